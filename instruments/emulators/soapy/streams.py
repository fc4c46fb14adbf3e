"""The two streams of an emulated radio. Times here are those of the air, in seconds."""

import math
import time
from collections import deque

import numpy as np

from instruments.sim.air import Air
from instruments.sim.ports import RxPort, TxPort
from instruments.sim.sources import Stream
from instruments.soapy import library as soapy
from waveforms.arrays import ComplexArray

# Reads and writes are cut to this, which divides no length that a caller would choose.
MOST_SAMPLES = 16 * 2040
_QUEUE_PIECES = 4
_TRANSIENT_SAMPLES = 200
_LOST_SAMPLES = 100


class Sender:
    """As on a USRP, the output is on from a burst's first sample until its last has left."""

    def __init__(self, air: Air, port: TxPort) -> None:
        self._air, self.port = air, port
        self.channels = 0  # 0 while there is no stream
        self.queue_pieces = _QUEUE_PIECES
        self._events: deque[tuple[int, int]] = deque()
        self._is_ending = False
        air.on_step.append(self._end_if_drained)

    def write(
        self, block: ComplexArray, flags: int, start_s: float | None, timeout_s: float
    ) -> int:
        port = self.port
        with self._air.changed:
            if port.source is None or self._is_ending:
                self._is_ending = False
                port.open_stream(self.queue_pieces, start_s)
                port.set_output(True)
                if start_s is not None and start_s < self._air.now_s:
                    self._events.append((soapy.TIME_ERROR, 0))
            stream = port.source
            assert isinstance(stream, Stream)
            if flags & soapy.END_BURST:
                stream.append(block, port.position)
                self._is_ending = stream.starved = True  # The clock need not wait for more.
                self._air.changed.notify_all()
                return block.shape[1]
        if not port.has_room_within(timeout_s):
            return soapy.TIMEOUT
        return block.shape[1] if port.push(block) else soapy.STREAM_ERROR

    def status(self, timeout_s: float) -> tuple[int, int]:
        port, stream = self.port, self.port.source
        if self._is_ending and timeout_s and isinstance(stream, Stream):
            self._air.advance(
                min(timeout_s, (stream.end - port.position + 99) / port.sample_rate_hz)
            )
        with self._air.changed:
            if port.underflow and not self._is_ending:
                port.underflow = False
                return soapy.UNDERFLOW, 0
            return self._events.popleft() if self._events else (soapy.TIMEOUT, 0)

    def cut(self) -> None:
        with self._air.changed:
            self.port.stop()
            self.port.set_output(False)
            self.port.underflow = self._is_ending = False
            self._events.clear()

    def _end_if_drained(self) -> None:
        stream = self.port.source
        if self._is_ending and isinstance(stream, Stream) and self.port.position >= stream.end:
            self.cut()
            # One for each channel. They belong to the device, and outlast the stream.
            self._events.extend([(0, soapy.END_BURST)] * stream.channels)


class Listener:
    """Each start brings a transient. Samples that were not read wait for the stream's next user."""

    def __init__(self, air: Air, port: RxPort) -> None:
        self._air, self.port = air, port
        self.channels = 0  # 0 while there is no stream
        self.lose_samples = ""  # once, in mid-capture: "reported" or "unreported"
        self.latency_s = 0.0  # of the command to start
        self._unread = np.empty((1, 0), np.complex64)
        self._unread_s = self._start_s = 0.0
        self._wanted, self._taken = 0.0, 0

    def start(self, start_s: float | None, n_samples: int) -> None:
        self._wanted, self._taken = n_samples or math.inf, 0
        self._start_s = self._air.now_s if start_s is None else start_s
        if self._start_s < self._air.now_s + self.latency_s * (start_s is not None):
            self._wanted = -1
            return
        self._air.advance(self._start_s - self._air.now_s)
        length = int(min(self._wanted, MOST_SAMPLES))
        pieces = 1 if self._wanted == length else _QUEUE_PIECES
        self.port.open(length, pieces, antennas=range(self.channels))
        self.port.overflow = False

    def stop(self) -> None:
        self._wanted = 0
        self.port.close()

    def close(self) -> None:
        self.stop()
        self.channels, self._unread = 0, self._unread[:, :0]

    def read(self, count: int, timeout_s: float) -> tuple[int, float, ComplexArray]:
        """A count or a code, the time of the first sample, and the samples."""
        if not self._unread.size and (code := self._refill(timeout_s)):
            return code, 0.0, self._unread
        samples, self._unread = np.split(self._unread, [count], axis=1)
        time_s = self._unread_s
        self._unread_s += samples.shape[1] / self.port.sample_rate_hz
        return samples.shape[1], time_s, samples

    def _refill(self, timeout_s: float) -> int:
        if self._wanted < 0:
            self._wanted = 0
            return soapy.STREAM_ERROR  # which is what SoapyUHD makes of a late command
        if self._taken >= self._wanted:
            time.sleep(timeout_s)
            return soapy.TIMEOUT
        losing = self.lose_samples if self._taken else ""
        self.lose_samples = "" if losing else self.lose_samples
        if self.port.overflow or losing == "reported":
            self.stop()
            return soapy.OVERFLOW
        iq = self.port.read().reshape(self.channels, -1, 2)
        samples = (iq / np.float32(self.port.full_scale)).astype(np.float32).view(np.complex64)
        # No converter's rail is quite at full scale once the module has scaled it.
        samples = np.clip(samples.view(np.float32), -0.9953, 0.9969).view(np.complex64)[..., 0]
        if not self._taken:
            samples[:, :_TRANSIENT_SAMPLES] = 0.5
        skipped = _LOST_SAMPLES * bool(losing)
        self._unread_s = self._start_s + (self._taken + skipped) / self.port.sample_rate_hz
        self._unread = samples[:, skipped : int(min(self._wanted - self._taken, MOST_SAMPLES))]
        self._taken += samples.shape[1]
        if self._taken >= self._wanted:
            self.port.close()
        return 0
