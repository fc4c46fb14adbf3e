"""One transmission: a thread that keeps the radio's queue full, from a loop or from `put`.

SoapySDR has no looped playback, and a USRP's own queue lasts only milliseconds. So blocks wait
here, ready to go, and this thread does nothing but hand them over.
"""

import threading
import time
from collections import deque
from contextlib import suppress

import numpy as np

from instruments.errors import InstrumentError, MutedError, SettingRefusedError, TransientError
from instruments.soapy import library as soapy
from instruments.soapy.device import Device
from waveforms.arrays import ComplexArray

QUEUE_BLOCKS = 4
_MAX_MAGNITUDE = 1.0001
_WRITE_TIMEOUT_S = 0.02  # and so the time that it takes to notice a mute
_LOOPED_SAMPLES = 1 << 16  # A short loop is repeated up to this, to make calls few.
_FIRST_WRITE_S = 10.0
_MAX_EVENTS = 2000
_LAST_SAMPLES = 16  # UHD's answer to an empty write cannot be told from a timeout.
_LOST = (soapy.UNDERFLOW, soapy.TIME_ERROR, soapy.CORRUPTION)


def sendable(name: str, samples: ComplexArray) -> ComplexArray:
    """A copy as the radio takes it. Beyond full scale, a module's conversion may wrap round."""
    if not (peak := np.abs(samples).max()) <= _MAX_MAGNITUDE:
        cause = f"samples must be finite, with a magnitude of at most 1 (got {peak:.5g})"
        raise SettingRefusedError(name, cause)
    return np.multiply(samples, np.float32(1 - 2e-4), dtype=np.complex64, order="C")


class Transmission:
    """Nothing is sent until `start`. The radio queues at most `drain_s`."""

    def __init__(self, device: Device, channels: int, drain_s: float) -> None:
        self._device, self._drain_s = device, drain_s
        self._start_ns: int | None = None
        self._last = np.zeros((channels, _LAST_SAMPLES), np.complex64)
        self._changed = threading.Condition()
        self._blocks: deque[ComplexArray] = deque()
        self._is_looped = self._stopping = self._ran_dry = False
        self._failure: Exception | None = None
        self.written = 0
        self._thread = threading.Thread(target=self._send, name=device.name, daemon=True)
        self._stream = device.open_stream(soapy.TX, channels)

    @property
    def is_started(self) -> bool:
        return self._thread.ident is not None

    def start(self, start_ns: int | None) -> None:
        """At once, or at a time by the radio's clock."""
        self._start_ns = start_ns
        self.lost_timing()  # A B2xx still holds the reports of its last stream.
        if (code := self._stream.activate()) < 0:
            raise TransientError(self._device.name, f"it would not start sending (code {code})")
        self._thread.start()

    def loop(self, samples: ComplexArray) -> None:
        self._is_looped = True
        self.put(np.tile(samples, max(1, _LOOPED_SAMPLES // samples.shape[1])))

    def put(self, block: ComplexArray) -> None:
        """Waits for room and, the first time, until the radio has begun to take samples."""
        if unused := len(self._last) - len(block):
            block = np.pad(block, ((0, unused), (0, 0)))
        with self._changed:
            self._changed.wait_for(lambda: len(self._blocks) < QUEUE_BLOCKS or self._is_over)
            self._refuse_if_over()
            self._blocks.append(block)
            self._changed.notify_all()
            if not self._changed.wait_for(lambda: self.written or self._is_over, _FIRST_WRITE_S):
                raise TransientError(self._device.name, "it takes no samples")
            self._refuse_if_over()

    def lost_timing(self) -> bool:
        """Whether it has run dry, lost a packet or started late, since this was last asked."""
        self.raise_failure()
        lost, self._ran_dry = self._ran_dry, False
        for _ in range(_MAX_EVENTS):
            code, _ = self._stream.status(0)
            if code in (soapy.TIMEOUT, soapy.NOT_SUPPORTED):
                break
            lost |= code in _LOST
        return lost

    def raise_failure(self) -> None:
        if self._failure and not self._stopping:
            raise self._failure

    def stop(self) -> None:
        """Hand over nothing more. This returns at once."""
        with self._changed:
            self._stopping = True
            self._changed.notify_all()

    def finish(self, *, is_acknowledged: bool) -> bool:
        """After `stop`: wait for what the radio has queued. False if it may still be sending."""
        with suppress(RuntimeError):  # It was never started.
            self._thread.join(self._drain_s + 1)
        deadline = time.monotonic() + self._drain_s
        with suppress(InstrumentError):
            while is_acknowledged and self.written and time.monotonic() < deadline:
                code, flags = self._stream.status(0.1)
                if code == soapy.NOT_SUPPORTED or (code == 0 and flags & soapy.END_BURST):
                    break
        return self._stream.close()

    @property
    def _is_over(self) -> bool:
        return self._stopping or self._failure is not None

    def _refuse_if_over(self) -> None:
        self.raise_failure()
        if self._stopping:
            raise MutedError(self._device.name, "it was muted while sending")

    def _send(self) -> None:
        try:
            while (block := self._next_block()) is not None:
                self._write(block)
        except Exception as error:
            with self._changed:
                self._failure = error
                self._changed.notify_all()
        finally:
            self._end_burst()

    def _next_block(self) -> ComplexArray | None:
        with self._changed:
            self._changed.wait_for(lambda: self._blocks or self._stopping)
            if self._stopping:
                return None
            self._changed.notify_all()
            return self._blocks[0] if self._is_looped else self._blocks.popleft()

    def _write(self, block: ComplexArray) -> None:
        """A radio takes as much as it likes. Only the very first samples carry the time."""
        while block.shape[1] and not self._stopping:
            is_timed = self._start_ns is not None and not self.written
            flags, time_ns = soapy.HAS_TIME * is_timed, self._start_ns or 0
            count = self._stream.write(block, flags, time_ns, _WRITE_TIMEOUT_S)
            if count > 0:
                block = block[:, count:]
                with self._changed:
                    self.written += count
                    self._changed.notify_all()
            elif count in _LOST:
                self._ran_dry, self._start_ns = True, None
            elif count not in (0, soapy.TIMEOUT):
                raise TransientError(self._device.name, f"sending failed (code {count})")

    def _end_burst(self) -> None:
        """Deactivating does nothing to a USRP. This flag is what switches its transmitter off."""
        deadline = time.monotonic() + self._drain_s
        with suppress(InstrumentError, MemoryError):
            while self.written and time.monotonic() < deadline:
                count = self._stream.write(self._last, soapy.END_BURST, 0, _WRITE_TIMEOUT_S)
                if count not in (0, soapy.TIMEOUT, soapy.UNDERFLOW):
                    return
