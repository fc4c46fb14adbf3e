"""Loading pyadi-iio and libiio, which nothing but this driver needs."""

import ctypes.util
import importlib
import sys
from types import ModuleType

from instruments.errors import LibraryMismatchError, LibraryMissingError

_PINS = "pip install pyadi-iio==0.0.21 pylibiio==0.25"
_WAYS_TO_INSTALL = {
    "win32": "with its Windows installer, and put the folder of libiio.dll on PATH",
    "darwin": "with its macOS package, or name the folder of libiio.dylib in DYLD_LIBRARY_PATH",
}


def load_libraries(name: str) -> tuple[ModuleType, ModuleType]:
    """The modules `adi` and `iio`, or an error for instrument `name` that gives the fix."""
    iio = _load(name, "iio")
    major, minor = iio.version[:2]
    if major >= 1:
        cause = f"libiio {major}.{minor} makes pyadi-iio cut transmit buffers short"
        raise LibraryMismatchError(name, cause, f"{_c_library()}, and run {_PINS}")
    return _load(name, "adi"), iio


def libiio_version(name: str = "pluto") -> str:
    """Check that the driver could run, without contacting anything."""
    major, minor = load_libraries(name)[1].version[:2]
    return f"{major}.{minor}"


def _load(name: str, module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise LibraryMissingError(name, f"cannot import {module}", f"run {_PINS}") from error
    # The binding loads the C library on import, and fails in these ways if it is absent or wrong.
    # On Windows, a library that is not found is a TypeError.
    except (OSError, AttributeError, TypeError) as error:
        found = ctypes.util.find_library("libiio.dll" if sys.platform == "win32" else "iio")
        if found is None:
            raise LibraryMissingError(name, "libiio is not installed", _c_library()) from error
        cause = f"pylibiio does not match {found} ({error})"
        raise LibraryMismatchError(name, cause, f"{_c_library()}, and run {_PINS}") from error


def _c_library() -> str:
    way = _WAYS_TO_INSTALL.get(sys.platform, "(Debian and Ubuntu: sudo apt install libiio0)")
    return f"install libiio 0.24 or 0.25 {way}"
