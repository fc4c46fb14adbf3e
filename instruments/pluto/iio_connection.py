"""One connection to a radio: the only place that touches pyadi-iio and libiio.

Two of their habits shape it. After a timeout, the late reply answers the next question, so a
connection that has failed once refuses all further use. And a buffer freed after its context
crashes the process, so both are freed here, in order, and never left to the garbage collector.
"""

import errno
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from instruments.errors import (
    BusyError,
    InstrumentError,
    InstrumentTimeoutError,
    MutedError,
    SettingRefusedError,
    TransientError,
    UnreachableError,
    WrongModelError,
)
from instruments.pluto.library import load_libraries

PHY, DAC, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"
_STATUS_REGISTER = 0x80000088
# A daemon takes a moment to notice that the last owner of a buffer has gone.
_CLAIM_WAIT_S = 1.0
_CLOSE_WAIT_S = 1.0

# What pyadi-iio has no property for: device, channel, whether that is an output, attribute.
_EXTRAS = {
    "tx_lo_powerdown": (PHY, "altvoltage1", True, "powerdown"),
    "rx_lo_powerdown": (PHY, "altvoltage0", True, "powerdown"),
    "tx_lo_range": (PHY, "altvoltage1", True, "frequency_available"),
    "rx_lo_range": (PHY, "altvoltage0", True, "frequency_available"),
    "sample_rate_range": (PHY, "voltage0", False, "sampling_frequency_available"),
    "rx_gain_range": (PHY, "voltage0", False, "hardwaregain_available"),
    "quadrature_tracking": (PHY, "voltage0", False, "quadrature_tracking_en"),
    "rf_dc_tracking": (PHY, "voltage0", False, "rf_dc_offset_tracking_en"),
    "bb_dc_tracking": (PHY, "voltage0", False, "bb_dc_offset_tracking_en"),
    "temperature_mc": (PHY, "temp0", False, "input"),
    "xo_correction": (PHY, None, False, "xo_correction"),
    "calib_mode": (PHY, None, False, "calib_mode"),
    "ensm_mode": (PHY, None, False, "ensm_mode"),
    "tone_phase": (DAC, "altvoltage1", True, "phase"),
    "dac_rate": (DAC, "voltage0", True, "sampling_frequency"),
    "adc_rate": (ADC, "voltage0", False, "sampling_frequency"),
}
# The radio answers with Linux's error numbers. These two differ on Windows and macOS.
_RADIO_EOPNOTSUPP, _RADIO_ETIMEDOUT = 95, 110


class IioConnection:
    def __init__(self, name: str, uri: str, timeout_s: float) -> None:
        """Connect to `uri`, which `radio_uri` has passed."""
        adi, self._iio = load_libraries(name)
        self.name, self.uri, self.timeout_s = name, uri, timeout_s
        self.usable = True
        self._lock = threading.RLock()
        self._buffers: set[Buffer] = set()
        self._context = self._connect()
        try:
            self.facts: dict[str, str] = dict(self._context.attrs)
            self._devices = {device: self._find(device) for device in (PHY, DAC, ADC)}
            self.channels = 2 if self._devices[DAC].find_channel("voltage3", True) else 1
            # adi.Pluto is adi.ad9364 with a repr that talks to the radio, even once it is closed.
            self._radio = (adi.ad9361 if self.channels == 2 else adi.ad9364)(uri_ctx=self._context)
            self.set_timeout(timeout_s)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with self._lock:
            self.usable = False
            for buffer in list(self._buffers):
                buffer.close(orderly=False)
            _free(self._context, "_context")

    def get(self, setting: str) -> Any:
        """Read a property of pyadi-iio, or one of the extras."""
        with self._asking(f"reading {setting}"):
            if setting not in _EXTRAS:
                return getattr(self._radio, setting)
            text = self._attribute(setting).value
        if setting.endswith("_range"):
            low, _, high = map(float, text.strip("[] ").split())
            return low, high
        # A calibration mode may be followed by the phase that was last found.
        return text.split()[0] if setting.endswith("_mode") else int(text)

    def set(self, setting: str, value: Any) -> None:
        with self._asking(f"setting {setting} to {value}"):
            if setting in _EXTRAS:
                self._attribute(setting).value = str(value)
            else:
                # Plain assignment would accept a misspelt name, and do nothing.
                getattr(type(self._radio), setting).fset(self._radio, value)

    def set_timeout(self, timeout_s: float) -> None:
        """The radio waits half as long for a block. Buffers keep the value they open with."""
        with self._asking("setting the timeout"):
            self._context.set_timeout(max(2, round(1000 * timeout_s)))
            self.timeout_s = timeout_s

    def take_flag(self, device: str, mask: int) -> bool:
        """Whether a sticky status bit is set. Clears it."""
        with self._asking("reading the status"):
            raised = bool(self._devices[device].reg_read(_STATUS_REGISTER) & mask)
        if raised:
            self.clear_flag(device, mask)
        return raised

    def clear_flag(self, device: str, mask: int) -> None:
        with self._asking("clearing the status"):
            self._devices[device].reg_write(_STATUS_REGISTER, mask)

    def claim(self, device: str, blocks: int) -> None:
        """Set the length of a kernel queue, which fails if anyone has that buffer open."""
        deadline = time.monotonic() + min(_CLAIM_WAIT_S, self.timeout_s)
        while True:
            try:
                with self._asking("claiming a buffer"):
                    self._devices[device].set_kernel_buffers_count(blocks)
                return
            except BusyError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.01)

    def open_buffer(
        self, device: str, channels: int, n_samples: int, *, cyclic: bool = False
    ) -> "Buffer":
        with self._asking(f"opening a buffer of {n_samples} samples"):
            for index in range(2 * self.channels):
                part = self._devices[device].find_channel(f"voltage{index}", device == DAC)
                part.enabled = index < 2 * channels
            # On the books before it is opened, so that not even Ctrl-C can strand it.
            wrapper = self._iio.Buffer.__new__(self._iio.Buffer)
            wrapper._buffer = None
            buffer = Buffer(self, wrapper)
            self._buffers.add(buffer)
            try:
                wrapper.__init__(self._devices[device], n_samples, cyclic)
            except BaseException as error:
                buffer.close(orderly=False)
                # If interrupted, libiio may hold a buffer that only hanging up releases.
                self.usable = isinstance(error, OSError)
                raise
            return buffer

    def forget(self, buffer: "Buffer") -> None:
        self._buffers.discard(buffer)

    def failure(self, error: OSError, doing: str, timed_out: bool) -> InstrumentError:
        """Name the cause of an error from libiio, and retire the connection if it is in doubt."""
        failure = _explain(self.name, error, doing, timed_out)
        if isinstance(failure, TransientError):
            self.usable = False
        return failure

    @contextmanager
    def _asking(self, doing: str) -> Iterator[None]:
        with self._lock:
            if not self.usable:
                raise UnreachableError(self.name, "the connection was lost", "open it again")
            started = time.monotonic()
            try:
                yield
            except OSError as error:
                timed_out = time.monotonic() - started > 0.9 * self.timeout_s
                raise self.failure(error, doing, timed_out) from error
            except KeyError as error:
                cause = f"the radio has no attribute {error}"
                raise WrongModelError(self.name, cause, "update its firmware") from error

    def _connect(self) -> Any:
        # Made here because pyadi-iio would report every cause as "No device found".
        try:
            return self._iio.Context(self.uri)
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise _explain(self.name, error, "connecting", timed_out=False) from error
            if error.errno in (errno.EINVAL, errno.EIO) and self.uri.startswith("ip:"):
                cause = f"what answers at {self.uri} is not a Pluto"
                raise WrongModelError(self.name, cause, "check the address") from error
            cause = f"cannot connect to {self.uri} ({error.strerror})"
            fix = "check the address, the cable and that the radio has finished starting"
            raise UnreachableError(self.name, cause, fix) from error

    def _find(self, device: str) -> Any:
        found = self._context.find_device(device)  # by name: ids differ between firmware versions
        if found is None:
            model = self.facts.get("hw_model", "the device")
            if "pluto" in model.lower() or "ad936" in model.lower():
                cause = f"the transceiver of {model} at {self.uri} did not start"
                fix = "check its reference clock and its boot settings, and restart it"
                raise WrongModelError(self.name, f"{cause} (there is no {device})", fix)
            cause = f"{model} at {self.uri} is not a Pluto (it has no {device})"
            raise WrongModelError(self.name, cause, "check the address")
        return found

    def _attribute(self, setting: str) -> Any:
        device, channel, output, attribute = _EXTRAS[setting]
        owner = self._devices[device]
        if channel and (owner := owner.find_channel(channel, output)) is None:
            raise KeyError(f"{channel} {attribute}")
        return owner.attrs[attribute]


class Buffer:
    """A buffer on the radio, with a connection of its own. Any thread may close it."""

    def __init__(self, connection: IioConnection, buffer: Any) -> None:
        self._connection, self._buffer = connection, buffer
        self._timeout_s = connection.timeout_s
        self._in_use = threading.Lock()
        self._closing = threading.RLock()
        self._closed = self._failed = False

    def push(self, data: bytearray) -> None:
        with self._using("sending samples"):
            self._buffer.write(data)
            self._buffer.push()

    def fetch(self) -> bytearray:
        with self._using("receiving samples"):
            self._buffer.refill()
            return self._buffer.read()

    def close(self, *, orderly: bool = True) -> None:
        """An orderly close waits for the radio's answer. The other kind just hangs up."""
        with self._closing:
            if self._buffer is None:
                return
            self._closed = True
            idle = self._in_use.acquire(timeout=_CLOSE_WAIT_S if orderly else 0)
            if idle:
                self._in_use.release()
            if self._buffer._buffer and (self._failed or not (idle and orderly)):
                self._buffer.cancel()
            with self._in_use:
                _free(self._buffer, "_buffer")
                self._buffer = None
            self._connection.forget(self)

    @contextmanager
    def _using(self, doing: str) -> Iterator[None]:
        with self._in_use:
            started = time.monotonic()
            try:
                if not self._closed:
                    yield
                    return
            except OSError as error:
                self._failed = True
                if not self._closed:
                    timed_out = time.monotonic() - started > 0.9 * self._timeout_s
                    raise self._connection.failure(error, doing, timed_out) from error
        raise MutedError(self._connection.name, f"it was muted while {doing}")


def _explain(name: str, error: OSError, doing: str, timed_out: bool) -> InstrumentError:
    if error.errno == errno.EBUSY:
        fix = "close that program; if its computer was cut off, wait 70 s or replug the radio"
        return BusyError(name, "another program is using the radio", fix)
    if error.errno == errno.ENOMEM:
        return SettingRefusedError(name, f"the radio ran out of memory {doing}", "ask for fewer")
    if error.errno in (errno.EINVAL, errno.EOPNOTSUPP, _RADIO_EOPNOTSUPP, errno.EFAULT):
        return SettingRefusedError(name, f"the radio refused {doing} ({error.strerror})")
    # libiio reports its own timeout as a broken pipe.
    if error.errno in (errno.ETIMEDOUT, _RADIO_ETIMEDOUT) or timed_out:
        return InstrumentTimeoutError(name, f"timed out {doing}")
    return UnreachableError(name, f"the connection was lost while {doing} ({error.strerror})")


def _free(wrapper: Any, handle: str) -> None:
    """Free a C object now. pylibiio has only `__del__`, which any traceback can put off."""
    try:
        wrapper.__del__()
    finally:
        setattr(wrapper, handle, None)
