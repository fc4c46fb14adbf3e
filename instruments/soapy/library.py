"""Loading libSoapySDR, which nothing but this driver needs, and the part of its C interface in use.

Its own Python binding is on no package index, and is built for one Python only.
"""

import ctypes
import ctypes.util
import os
from ctypes import (
    POINTER,
    c_bool,
    c_char_p,
    c_double,
    c_int,
    c_long,
    c_longlong,
    c_size_t,
    c_void_p,
)
from functools import cache
from typing import Any

from instruments.errors import LibraryMismatchError, LibraryMissingError

TX, RX = 0, 1
END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)

_ABI = "0.8"
_INSTALL = "install SoapySDR 0.8 (Debian and Ubuntu: sudo apt install libsoapysdr0.8)"
_LOG_WARNINGS = 4


class Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


class Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("vals", POINTER(c_char_p)))


# Results that the caller must free. ctypes would copy a `c_char_p` and lose the pointer.
Text, Texts, Ranges = POINTER(ctypes.c_char), POINTER(c_char_p), POINTER(Range)
_CHANNEL, _LENGTH = (c_int, c_size_t), POINTER(c_size_t)
_FLAGS, _TIME = POINTER(c_int), POINTER(c_longlong)
# SoapySDRDevice_NAME: the result, then the arguments after the device.
_DEVICE_CALLS: dict[str, tuple[Any, ...]] = {
    "unmake": (c_int,),
    "getDriverKey": (Text,),
    "getHardwareKey": (Text,),
    "getHardwareInfo": (Kwargs,),
    "getNumChannels": (c_size_t, c_int),
    "getFullDuplex": (c_bool, *_CHANNEL),
    "getNativeStreamFormat": (Text, *_CHANNEL, POINTER(c_double)),
    "setupStream": (c_void_p, c_int, c_char_p, POINTER(c_size_t), c_size_t, POINTER(Kwargs)),
    "closeStream": (c_int, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_longlong, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_longlong),
    "readStream": (c_int, c_void_p, POINTER(c_void_p), c_size_t, _FLAGS, _TIME, c_long),
    "writeStream": (c_int, c_void_p, POINTER(c_void_p), c_size_t, _FLAGS, c_longlong, c_long),
    "readStreamStatus": (c_int, c_void_p, _LENGTH, _FLAGS, _TIME, c_long),
    "listAntennas": (Texts, *_CHANNEL, _LENGTH),
    "setAntenna": (c_int, *_CHANNEL, c_char_p),
    "getAntenna": (Text, *_CHANNEL),
    "setIQBalanceMode": (c_int, *_CHANNEL, c_bool),
    "listGains": (Texts, *_CHANNEL, _LENGTH),
    "hasGainMode": (c_bool, *_CHANNEL),
    "setGainMode": (c_int, *_CHANNEL, c_bool),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getGain": (c_double, *_CHANNEL),
    "getGainRange": (Range, *_CHANNEL),
    "setGainElement": (c_int, *_CHANNEL, c_char_p, c_double),
    "getGainElement": (c_double, *_CHANNEL, c_char_p),
    "getGainElementRange": (Range, *_CHANNEL, c_char_p),
    "setFrequency": (c_int, *_CHANNEL, c_double, POINTER(Kwargs)),
    "getFrequency": (c_double, *_CHANNEL),
    "getFrequencyRange": (Ranges, *_CHANNEL, _LENGTH),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "getSampleRateRange": (Ranges, *_CHANNEL, _LENGTH),
    "setBandwidth": (c_int, *_CHANNEL, c_double),
    "getBandwidth": (c_double, *_CHANNEL),
    "listClockSources": (Texts, _LENGTH),
    "setClockSource": (c_int, c_char_p),
    "getClockSource": (Text,),
    "listTimeSources": (Texts, _LENGTH),
    "setTimeSource": (c_int, c_char_p),
    "getTimeSource": (Text,),
    "hasHardwareTime": (c_bool, c_char_p),
    "getHardwareTime": (c_longlong, c_char_p),
    "listSensors": (Texts, _LENGTH),
    "readSensor": (Text, c_char_p),
}
_OTHER_CALLS: dict[str, tuple[Any, ...]] = {
    "SoapySDRDevice_make": (c_void_p, POINTER(Kwargs)),
    "SoapySDRDevice_lastStatus": (c_int,),
    "SoapySDRDevice_lastError": (c_char_p,),
    "SoapySDR_getLibVersion": (c_char_p,),
    "SoapySDR_loadModule": (Text, c_char_p),
    "SoapySDR_loadModules": (None,),
    "SoapySDR_setLogLevel": (None, c_int),
    "SoapySDR_free": (None, c_void_p),
    "SoapySDRStrings_clear": (None, POINTER(Texts), c_size_t),
    "SoapySDRKwargs_clear": (None, POINTER(Kwargs)),
}


def load_library(name: str) -> ctypes.CDLL:
    """The library, or an error for instrument `name` that gives the fix. It loads no module."""
    try:
        library = _load()
    except OSError as error:
        raise LibraryMissingError(name, "SoapySDR is not installed", _INSTALL) from error
    if isinstance(library, str):
        raise LibraryMismatchError(name, f"SoapySDR {library} has another interface", _INSTALL)
    return library


def soapy_version(name: str = "soapy") -> str:
    """Check that the driver could run, without contacting anything."""
    return str(load_library(name).SoapySDR_getLibVersion().decode())


def as_kwargs(pairs: dict[str, str]) -> Kwargs:
    keys, values = ([each.encode() for each in part] for part in (pairs, pairs.values()))
    array = c_char_p * len(pairs)
    return Kwargs(len(pairs), array(*keys), array(*values))


@cache
def _load() -> ctypes.CDLL | str:
    """The library, or the version of one that does not fit."""
    try:
        library = ctypes.CDLL(f"libSoapySDR.so.{_ABI}")
    except OSError:
        if (found := ctypes.util.find_library("SoapySDR")) is None:
            raise
        library = ctypes.CDLL(found)
    library.SoapySDR_getABIVersion.restype = c_char_p
    # In 0.7, `setupStream` takes other arguments. Builds after a release add "-2" and so on.
    if (version := library.SoapySDR_getABIVersion().decode()).partition("-")[0] != _ABI:
        return str(version)
    calls = {
        f"SoapySDRDevice_{call}": (result, c_void_p, *arguments)
        for call, (result, *arguments) in _DEVICE_CALLS.items()
    }
    for call, (result, *arguments) in (calls | _OTHER_CALLS).items():
        function = getattr(library, call)
        function.restype, function.argtypes = result, arguments
    if "SOAPY_SDR_LOG_LEVEL" not in os.environ:
        library.SoapySDR_setLogLevel(_LOG_WARNINGS)
    return library
