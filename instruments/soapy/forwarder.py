"""Build the SoapySDR module that forwards every call to an emulator. Real radios never need it."""

import hashlib
import os
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from instruments.errors import LibraryMissingError
from instruments.soapy.library import soapy_version

_SOURCE = Path(__file__).with_suffix(".cpp")
_FIX = "install a C++ compiler and SoapySDR's headers (sudo apt install g++ libsoapysdr-dev)"
_SIMULATE = "or use the bench with sim: before its name, which needs neither"


def built_module(name: str) -> Path:
    """The module's file, compiled on first use. `name` is the instrument to blame."""
    try:
        return _build(soapy_version(name))
    except (OSError, subprocess.CalledProcessError) as error:
        said = getattr(error, "stderr", None) or str(error)
        line = next((line for line in said.splitlines() if "error" in line), said).strip()
        cause = f"cannot build the emulator's SoapySDR module ({line[-200:]})"
        raise LibraryMissingError(name, cause, f"{_FIX}, {_SIMULATE}") from error


@cache
def _build(version: str) -> Path:
    digest = hashlib.sha256(_SOURCE.read_bytes() + version.encode()).hexdigest()[:16]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hil-bench"
    module = folder / f"soapy-forwarder-{digest}.so"
    if not module.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            compiler = shlex.split(os.environ.get("CXX") or "c++")
            options = ["-std=gnu++14", "-shared", "-fPIC", "-o", f"{scratch}/new.so"]
            command = [*compiler, *options, str(_SOURCE), "-lSoapySDR", "-pthread"]
            subprocess.run(command, check=True, capture_output=True, text=True)
            Path(scratch, "new.so").replace(module)
    return module
