"""The two converter cores and their kernel buffers, which one connection at a time may hold."""

import errno
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from instruments.emulators.iiod.chip import refusal, within
from instruments.sim.ports import RxPort, TxPort

ALIGN_BYTES = 8
_MAX_BLOCK_BYTES = 64 << 20
_MAX_QUEUE_BYTES = 256 << 20
_BUSY_WAIT_S = 0.05
_STATUS_REGISTER = 0x80000088
# Bits 0 and 1 of a scan mask are I and Q of the first channel, and bits 2 and 3 of the second.
_MASK_CHANNELS = {0x3: [0], 0xC: [1], 0xF: [0, 1]}
_LOST_SAMPLES = 100


@dataclass
class Tone:
    """One of the four real test tones of a channel: two on I, two on Q."""

    frequency: int = 9_279_985
    scale: float = 0.0
    phase: int = 0  # thousandths of a degree; kept, but without effect


class Core(ABC):
    status_bit: int

    def __init__(self, channels: int) -> None:
        self.channels = channels
        self.owner: object | None = None
        self.enabled = [0]
        self.mask = self.block_samples = 0
        self.cyclic = False
        self._freed = threading.Condition()
        self.reset()

    def reset(self) -> None:
        self.close(self.owner)
        self.blocks = 4
        self.divider = 1  # 8 with the filter in the programmable logic
        self._register = 0

    @property
    def sample_bytes(self) -> int:
        return 4 * len(self.enabled)

    def set_blocks(self, blocks: int) -> None:
        within(blocks, 1, 64)
        with self._freed:
            self._wait_until_free()
            self.blocks = blocks

    def open(self, owner: object, n_samples: int, mask: int, cyclic: bool) -> None:
        enabled = _MASK_CHANNELS.get(mask)
        if not enabled or enabled[-1] >= self.channels:
            raise refusal()
        block_bytes = 4 * len(enabled) * n_samples // ALIGN_BYTES * ALIGN_BYTES
        within(block_bytes, ALIGN_BYTES, np.inf)
        queue_bytes = block_bytes * (1 if cyclic else self.blocks)
        if block_bytes > _MAX_BLOCK_BYTES or queue_bytes > _MAX_QUEUE_BYTES:
            raise refusal(errno.ENOMEM)
        with self._freed:
            self._wait_until_free()
            self.owner, self.mask, self.enabled, self.cyclic = owner, mask, enabled, cyclic
            self.block_samples = block_bytes // self.sample_bytes
            self._start()

    def close(self, owner: object | None) -> None:
        with self._freed:
            if owner is not None and owner is self.owner:
                self._stop()
                self.owner = None
                self._freed.notify_all()

    def read_register(self) -> str:
        raised = self._register == _STATUS_REGISTER and self._flag()
        return f"0x{self.status_bit if raised else 0:X}"

    def write_register(self, text: str) -> None:
        """An address alone selects a register. With a value, set bits clear the sticky flags."""
        self._register, *values = (int(word, 0) for word in text.split())
        if self._register == _STATUS_REGISTER and values and values[0] & self.status_bit:
            self._clear_flag()

    def _wait_until_free(self) -> None:
        if not self._freed.wait_for(lambda: self.owner is None, _BUSY_WAIT_S):
            raise refusal(errno.EBUSY)

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _stop(self) -> None: ...

    @abstractmethod
    def _flag(self) -> bool: ...

    @abstractmethod
    def _clear_flag(self) -> None: ...


class TxCore(Core):
    status_bit = 1

    def __init__(self, port: TxPort) -> None:
        self.port = port
        super().__init__(len(port.level_dbm))

    def reset(self) -> None:
        super().reset()
        self.tones = [Tone() for _ in range(4 * self.channels)]
        self.select_tones(True)
        self._clear_flag()

    def select_tones(self, on: bool) -> None:
        self.tones_on = on
        self.route_tones()

    def route_tones(self) -> None:
        """Tones on I and Q are taken to be in quadrature, so a pair makes one complex tone."""
        self.port.tones = [
            [
                (float(tone.frequency), tone.scale / 2)
                for tone in self.tones[4 * channel : 4 * channel + 4]
                if tone.scale and self.tones_on
            ]
            for channel in range(self.channels)
        ]

    def write(self, data: bytes) -> None:
        """Take one block, less whatever does not fill 8 bytes, and the low 4 bits of the rest."""
        counts = np.frombuffer(data, "<i2", count=self.block_samples * self.sample_bytes // 2)
        scaled = (counts >> 4).astype(np.float32)
        scaled *= np.float32(1 / 2048)
        block = scaled.view(np.complex64).reshape(-1, len(self.enabled)).T
        if self.enabled == [1]:
            block = np.concatenate([np.zeros_like(block), block])
        if not self.cyclic:
            if not self.port.push(block):
                raise ConnectionResetError  # the radio has gone from under the stream
        elif self.port.source is None:
            self.port.play(block)
        else:
            raise refusal(errno.EBUSY)

    def _start(self) -> None:
        if not self.cyclic:
            # The daemon takes a block back before it replies, so that one is no margin.
            self.port.open_stream(max(1, self.blocks - 1))

    def _stop(self) -> None:
        self.port.stop()
        self.select_tones(True)

    def _flag(self) -> bool:
        return self.port.underflow

    def _clear_flag(self) -> None:
        self.port.underflow = False


class RxCore(Core):
    status_bit = 4

    def __init__(self, port: RxPort, channels: int) -> None:
        self.port = port
        self.lose_samples = False  # once: the next block has a gap, as when memory is too slow
        super().__init__(channels)

    def read(self) -> NDArray[np.int16]:
        """The oldest block, as (enabled channels, n, 2). A gap falls on all channels alike."""
        iq = self._next_block()
        if self.lose_samples:
            self.lose_samples, self.port.overflow = False, True
            length = iq.shape[1]
            middle = length // 2
            both = np.concatenate([iq, self._next_block()], axis=1)
            iq = np.delete(both, slice(middle, middle + min(middle, _LOST_SAMPLES)), 1)[:, :length]
        return iq

    def _next_block(self) -> NDArray[np.int16]:
        iq = self.port.read()
        return iq if iq.ndim == 3 else iq[np.newaxis]

    def _start(self) -> None:
        self.port.open(self.block_samples, self.blocks, antennas=self.enabled)

    def _stop(self) -> None:
        self.port.close()
        self.port.overflow = True  # the converter runs on, with nowhere to put its samples

    def _flag(self) -> bool:
        return self.port.overflow

    def _clear_flag(self) -> None:
        self.port.overflow = False
