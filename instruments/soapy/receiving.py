"""Fresh, unbroken captures.

A radio with a clock is asked for one burst, a moment ahead. That is the only way in which a USRP
starts several channels together, and its timestamps expose stale samples and silent gaps. Any other
radio gets a new stream for each capture. The first samples are dropped while its filters settle.
"""

import time

import numpy as np
from numpy.typing import NDArray

from instruments.errors import InstrumentTimeoutError, TransientError
from instruments.protocols import RawCapture
from instruments.soapy import library as soapy
from instruments.soapy.device import Device, Stream
from waveforms.arrays import ComplexArray

_LEAD_S, _MAX_LEAD_S = 0.01, 1.0
_SETTLING_S = 0.002
_READ_TIMEOUT_S = 0.1
_MAX_RESTARTS = 8
_LATE = (soapy.STREAM_ERROR, soapy.TIME_ERROR)
_LOST = (soapy.OVERFLOW, soapy.CORRUPTION)
# An RTL-SDR's rails are at -0.995 and +0.997, and a USRP's filters round the clipped peaks off.
_CLIPPED = 0.99
# A host's buffers hold from milliseconds to many seconds.
_UNREAD_S, _PAUSE_S = (0.2, 3.0, 30.0), 0.002


class Capturer:
    """Of the stream's `channels`, the first `antennas` are kept."""

    def __init__(
        self, device: Device, channels: int, antennas: int, rate_hz: float, timeout_s: float
    ) -> None:
        self._device, self.channels, self.antennas = device, channels, antennas
        self._rate_hz, self._timeout_s = rate_hz, timeout_s
        self._full_scale = device.full_scale(soapy.RX)
        self._is_timed: bool = device.call("hasHardwareTime", "")
        self._lead_s = _LEAD_S
        # Kept between bursts: making one restarts a B2xx's signal paths, the transmitter's too.
        self._stream: Stream | None = device.open_stream(soapy.RX, channels)
        if not self._is_timed:
            self.close()

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.close()

    def capture(self, n_samples: int) -> RawCapture:
        """After a loss it starts again and fills the rest, and the capture is flagged."""
        samples = np.empty((self.channels, n_samples), np.complex64)
        filled, overflow = 0, False
        for _ in range(_MAX_RESTARTS):
            overflow |= filled > 0
            try:
                filled += self._burst(samples[:, filled:])
            except BaseException:
                self.close()
                raise
            if filled < n_samples or not self._is_timed:
                self.close()
            if filled == n_samples:
                iq = _counts(samples[: self.antennas], self._full_scale)
                return RawCapture(iq, self._full_scale, overflow)
        fix = "lower sample_rate_hz, or use a faster port"
        raise TransientError(self._device.name, "it keeps losing samples, or starting late", fix)

    def provoke_overflow(self) -> bool:
        scrap = np.empty((self.channels, 1 << 16), np.complex64)
        for seconds in _UNREAD_S:
            try:
                stream, _ = self._start(0)
                for _ in range(round(seconds / _PAUSE_S)):
                    self._device.ping()
                    time.sleep(_PAUSE_S)
                unread = seconds * self._rate_hz
                while unread > 0 and (count := self._read(stream, scrap)[0]) > 0:
                    unread -= count
                if count in _LOST:
                    return True
            finally:
                self.close()
        return False

    def _start(self, n_samples: int) -> tuple[Stream, int | None]:
        """So many samples, or with 0 no end of them. Also returns when the first is due."""
        stream = self._stream = self._stream or self._device.open_stream(soapy.RX, self.channels)
        code, start_ns = soapy.NOT_SUPPORTED, None
        if self._is_timed:
            start_ns = self._device.call("getHardwareTime", "") + round(1e9 * self._lead_s)
            flags = soapy.HAS_TIME | soapy.END_BURST * bool(n_samples)
            code = stream.activate(flags, start_ns, n_samples)
        if code == soapy.NOT_SUPPORTED:  # An RTL-SDR's clock is only a count of its samples.
            self._is_timed, start_ns = False, None
            code = stream.activate()
        if code < 0:
            raise TransientError(self._device.name, f"it would not start receiving (code {code})")
        return stream, start_ns

    def _burst(self, into: ComplexArray) -> int:
        """Returns how many samples came before any was lost."""
        settling = np.empty((self.channels, 1 + round(_SETTLING_S * self._rate_hz)), np.complex64)
        stream, start_ns = self._start(settling.shape[1] + into.shape[1])
        taken, sample_ns = 0, 1e9 / self._rate_hz
        for part in (settling, into):
            while part.shape[1]:
                count, time_ns = self._read(stream, part)
                if count > 0 and start_ns is not None and time_ns is not None:
                    # The first may come at the next tick. All others must follow it exactly.
                    late = (time_ns - start_ns) / sample_ns - taken
                    if late < -1.5 or (taken and abs(late) > 0.75):
                        count = soapy.OVERFLOW
                    elif not taken:
                        start_ns = time_ns
                if count in _LATE and not taken:
                    self._lead_s = min(2 * self._lead_s, _MAX_LEAD_S)
                if count in _LATE + _LOST:
                    return max(0, taken - settling.shape[1])
                if count < 0:
                    raise TransientError(self._device.name, f"receiving failed (code {count})")
                part, taken = part[:, count:], taken + count
        return into.shape[1]

    def _read(self, stream: Stream, into: ComplexArray) -> tuple[int, int | None]:
        deadline = time.monotonic() + self._timeout_s + self._lead_s
        while time.monotonic() < deadline:
            count, time_ns = stream.read(into, _READ_TIMEOUT_S)
            if count not in (0, soapy.TIMEOUT):
                return count, time_ns
        self._device.usable = False
        raise InstrumentTimeoutError(self._device.name, "timed out receiving samples")


def _counts(samples: ComplexArray, full_scale: int) -> NDArray[np.int16]:
    """As (n, 2) or (antennas, n, 2). What is as good as clipped goes to the rail, and so shows."""
    parts = samples.view(np.float32).reshape(len(samples), -1, 2)
    parts[np.abs(parts) >= _CLIPPED] *= 2
    parts *= np.float32(full_scale)
    iq = np.clip(np.rint(parts, out=parts), -full_scale, full_scale - 1).astype(np.int16)
    return iq[0] if len(iq) == 1 else iq
