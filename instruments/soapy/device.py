"""One open device: the only place that calls libSoapySDR.

Any thread may close a device or a stream while another is inside a call. Freeing it then would
crash the process, so closing waits for those calls, and refuses new ones.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import byref, c_double, c_int, c_longlong, c_size_t, c_void_p
from functools import cache
from typing import Any

from instruments.errors import (
    InstrumentError,
    LibraryMissingError,
    SettingRefusedError,
    UnreachableError,
)
from instruments.soapy import library as soapy
from instruments.soapy.address import EMULATOR_MODULE
from instruments.soapy.forwarder import built_module
from waveforms.arrays import ComplexArray

_CLOSE_WAIT_S = 5.0
_SAMPLE_BYTES = 8


class Device:
    def __init__(self, name: str, arguments: dict[str, str]) -> None:
        """Open the one radio that `device_arguments` has passed."""
        self.name, self._library = name, soapy.load_library(name)
        self.usable = True
        self._lock = threading.RLock()  # for settings; samples flow without it
        self._streams: set[Stream] = set()
        module = arguments["driver"]
        _load_modules(self._library, str(built_module(name)) if module == EMULATOR_MODULE else "")
        self._handle = self._library.SoapySDRDevice_make(byref(soapy.as_kwargs(arguments)))
        if not self._handle:
            raise _not_made(name, module, self._last_error())

    def close(self) -> None:
        """A call that never returns leaves the device open, which is better than a crash."""
        self.usable = False
        closed = [stream.close() for stream in list(self._streams)]
        if all(closed) and self._lock.acquire(timeout=_CLOSE_WAIT_S):
            handle, self._handle = self._handle, None
            self._lock.release()
            if handle:
                self._library.SoapySDRDevice_unmake(handle)

    def call(self, function: str, *arguments: Any) -> Any:
        """Call SoapySDRDevice_`function`, with text and lists as Python's own types."""
        call = getattr(self._library, f"SoapySDRDevice_{function}")
        given = [each.encode() if isinstance(each, str) else each for each in arguments]
        length = c_size_t()
        if call.restype in (soapy.Texts, soapy.Ranges):
            given.append(byref(length))
        with self._lock:
            if not self.usable:
                raise UnreachableError(self.name, "the connection was lost", "open it again")
            result = call(self._handle, *given)
            if self._library.SoapySDRDevice_lastStatus():
                raise self._failure(function, self._last_error())
        return self._taken(result, length.value)

    def ping(self) -> None:
        """UHD answers most questions from memory. It has to ask the radio for the time."""
        self.call("getHardwareTime", "")

    def full_scale(self, direction: int) -> int:
        """The counts of its own sample format, as a power of two that 16 bits can hold."""
        native = c_double()
        kind = self.call("getNativeStreamFormat", direction, 0, byref(native))
        if not kind.startswith("CS") or not 64 <= native.value < 32768:
            return 32768
        return 1 << (round(native.value) - 1).bit_length()

    def open_stream(self, direction: int, channels: int) -> "Stream":
        numbers = (c_size_t * channels)(*range(channels))
        with self._lock:
            handle = self.call("setupStream", direction, "CF32", numbers, channels, None)
            stream = Stream(self, handle)
            self._streams.add(stream)
        return stream

    def stream_call(self, function: str, *arguments: Any) -> int:
        """A call that returns a count or a code. It takes no lock, as the stream has its own."""
        code = getattr(self._library, f"SoapySDRDevice_{function}")(self._handle, *arguments)
        if self._library.SoapySDRDevice_lastStatus():
            self.usable = False
            raise UnreachableError(self.name, f"its stream broke down ({self._last_error()})")
        return int(code)

    def forget(self, stream: "Stream") -> None:
        self._streams.discard(stream)

    def _failure(self, function: str, message: str) -> InstrumentError:
        """Modules throw alike for a bad value and for a lost radio, so see if it still answers."""
        if function.startswith("set"):
            self._library.SoapySDRDevice_getHardwareTime(self._handle, b"")
            if not self._library.SoapySDRDevice_lastStatus() and "timeout" not in message.lower():
                return SettingRefusedError(self.name, f"the radio refused {function} ({message})")
        self.usable = False
        return UnreachableError(self.name, f"the connection was lost in {function} ({message})")

    def _last_error(self) -> str:
        return " ".join(_text(self._library.SoapySDRDevice_lastError()).split())[:300]

    def _taken(self, result: Any, length: int) -> Any:
        """A copy of what the library allocated, which is freed."""
        library, value = self._library, result
        if isinstance(result, soapy.Text):
            value = _text(ctypes.string_at(result))
            library.SoapySDR_free(result)
        elif isinstance(result, soapy.Texts):
            value = [_text(result[index]) for index in range(length)]
            library.SoapySDRStrings_clear(byref(result), length)
        elif isinstance(result, soapy.Ranges):
            value = [(result[index].minimum, result[index].maximum) for index in range(length)]
            library.SoapySDR_free(result)
        elif isinstance(result, soapy.Kwargs):
            value = {_text(result.keys[i]): _text(result.vals[i]) for i in range(result.size)}
            library.SoapySDRKwargs_clear(byref(result))
        return value


class Stream:
    """Samples are complex64, (channels, n). Calls return a count, or a code of `library`."""

    def __init__(self, device: Device, handle: int) -> None:
        self._device, self._handle = device, handle
        self._idle = threading.Condition()
        self._calls = 0

    def activate(self, flags: int = 0, time_ns: int = 0, n_samples: int = 0) -> int:
        return self._call("activateStream", flags, time_ns, n_samples)

    def write(self, samples: ComplexArray, flags: int, time_ns: int, timeout_s: float) -> int:
        arguments = samples.shape[1], byref(c_int(flags)), time_ns, round(1e6 * timeout_s)
        return self._call("writeStream", _rows(samples), *arguments)

    def read(self, into: ComplexArray, timeout_s: float) -> tuple[int, int | None]:
        """Also returns the time of the first sample, if the radio gives one."""
        flags, time_ns = c_int(), c_longlong()
        arguments = into.shape[1], byref(flags), byref(time_ns), round(1e6 * timeout_s)
        count = self._call("readStream", _rows(into), *arguments)
        return count, time_ns.value if flags.value & soapy.HAS_TIME else None

    def status(self, timeout_s: float) -> tuple[int, int]:
        """The next event's code, and its flags."""
        flags = c_int()
        arguments = byref(c_size_t()), byref(flags), byref(c_longlong()), round(1e6 * timeout_s)
        return self._call("readStreamStatus", *arguments), flags.value

    def close(self) -> bool:
        """Deactivate and free it. False if a call would not return."""
        with self._idle:
            handle, self._handle = self._handle, 0
            if not self._idle.wait_for(lambda: not self._calls, _CLOSE_WAIT_S):
                self._handle = handle
                return False
            for function, *arguments in (("deactivateStream", 0, 0), ("closeStream",)) * bool(
                handle
            ):
                with suppress(InstrumentError):
                    self._device.stream_call(function, handle, *arguments)
            self._device.forget(self)
            return True

    def _call(self, function: str, *arguments: Any) -> int:
        with self._in_use() as handle:
            return self._device.stream_call(function, handle, *arguments)

    @contextmanager
    def _in_use(self) -> Iterator[int]:
        with self._idle:
            if not (handle := self._handle):
                raise UnreachableError(self._device.name, "its stream has been closed")
            self._calls += 1
        try:
            yield handle
        finally:
            with self._idle:
                self._calls -= 1
                self._idle.notify_all()


@cache
def _load_modules(library: ctypes.CDLL, path: str) -> None:
    """The emulator's module alone, or all that are installed. Loading them searches for nothing."""
    if path:
        library.SoapySDR_free(library.SoapySDR_loadModule(path.encode()))
    else:
        library.SoapySDR_loadModules()


def _not_made(name: str, module: str, message: str) -> InstrumentError:
    if "make() no match" in message:
        fix = f"on Debian and Ubuntu: sudo apt install soapysdr0.8-module-{module[:40]}"
        return LibraryMissingError(name, f"SoapySDR has no module {module[:40]!r}", fix)
    fix = "check the address and the cable, and that no other program has the radio open"
    return UnreachableError(name, f"cannot open it ({message})", fix)


def _rows(samples: ComplexArray) -> Any:
    assert samples.dtype == "complex64" and samples.strides[1] == _SAMPLE_BYTES
    return (c_void_p * len(samples))(*(row.ctypes.data for row in samples))


def _text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace")
