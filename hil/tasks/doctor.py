"""Check the installation, then a bench from its file to its signal, and name each fault's fix."""

import importlib
import platform
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

from hil.bench.characterisation import characterise
from hil.bench.checks import check_setup
from hil.bench.config import BenchConfig
from hil.bench.errors import BenchLockedError, NoSignalError, OverloadError
from hil.bench.measurement.probe import probe_frame
from hil.bench.rig import Rig
from hil.bench.safety.locks import locked
from hil.bench.safety.signals import raising_on_signals
from hil.bench.targets import Targets
from instruments import errors
from instruments.pluto.library import libiio_version
from instruments.registry import create_instrument
from instruments.soapy.library import soapy_version
from waveforms.errors import HilError

Status = Literal["ok", "warning", "failed", "skipped"]

_PROBLEMS: tuple[tuple[type[HilError], str], ...] = (
    (errors.LibraryMissingError, "missing library"),
    (errors.LibraryMismatchError, "mismatched library"),
    (errors.AddressError, "wrong address"),
    (errors.UnreachableError, "wrong address"),
    (errors.InstrumentTimeoutError, "no reply"),
    (errors.WrongModelError, "wrong model"),
    (errors.BusyError, "busy"),
    (BenchLockedError, "busy"),
    (NoSignalError, "no signal"),
    (OverloadError, "overload"),
)
_GENERAL_FIX = "check the instrument's power, cable and address, then restart it"


@dataclass(frozen=True)
class Finding:
    """`problem` is the kind of fault in a word or two, and `detail` is what was seen."""

    check: str
    status: Status
    detail: str
    problem: str = ""
    fix: str = ""


def examine(bench: BenchConfig | None = None) -> Iterator[Finding]:
    """Findings as they are made. Only a bench's own addresses are contacted.

    Once every instrument answers, the bench transmits a probe at its reference SNR, then mutes.
    """
    yield from _installation(bench)
    if bench is None:
        return
    healthy = True
    stages: dict[str, Callable[[BenchConfig], Iterable[Finding]]] = {
        "bench file": _bench_file,
        "instruments": _instruments,
        "signal": _signal,
    }
    for name, stage in stages.items():
        if not healthy:
            yield Finding(name, "skipped", "not tried until the faults above are cured")
            continue
        for finding in stage(bench):
            healthy &= finding.status != "failed"
            yield finding


def _installation(bench: BenchConfig | None) -> Iterator[Finding]:
    """A library that is absent is a failure only for a bench that needs it."""
    real = bench.instruments.values() if bench and bench.origin != "simulated" else ()
    drivers = {instrument.driver.lower() for instrument in real}
    version = metadata.version("hil-bench")
    yield Finding("hil-bench", "ok", f"{version} on Python {platform.python_version()}")
    libraries = [("libiio", "pluto", _libiio), ("PyVISA", "scpi", _pyvisa)]
    libraries += [("SoapySDR", "soapy", _soapy)] * ("soapy" in drivers)
    for check, driver, describe in libraries:
        try:
            yield Finding(check, "ok", describe())
        except errors.InstrumentError as error:
            yield _fault(check, error, "failed" if driver in drivers else "warning")


def _libiio() -> str:
    return f"{libiio_version()} with pyadi-iio {metadata.version('pyadi-iio')}, for Plutos"


def _soapy() -> str:
    return f"{soapy_version()}, for USRPs and other radios"


def _pyvisa() -> str:
    try:
        visa, backend = (importlib.import_module(name) for name in ("pyvisa", "pyvisa_py"))
    except ImportError as error:
        fix = "run pip install pyvisa pyvisa-py"
        raise errors.LibraryMissingError("PyVISA", f"cannot import {error.name}", fix) from error
    return f"{visa.__version__} with pyvisa-py {backend.__version__}, for generators"


def _bench_file(bench: BenchConfig) -> Iterator[Finding]:
    try:
        check_setup(bench, probe_frame(bench), Targets(), antennas=bench.antennas or 1)
    except HilError as error:
        yield _fault("bench file", error)
        return
    verdict = f"{bench.origin} instruments, within their limits and at safe power"
    yield Finding("bench file", "ok", verdict)


def _instruments(bench: BenchConfig) -> list[Finding]:
    if bench.origin == "simulated":
        return [Finding(name, "ok", "simulated in this process") for name in bench.instruments]
    try:
        # Opening an instrument mutes it, which must not happen to someone else's campaign.
        with locked(bench), raising_on_signals():
            return [_instrument(bench, name) for name in bench.instruments]
    except BenchLockedError as error:
        return [_fault("instruments", error)]


def _instrument(bench: BenchConfig, name: str) -> Finding:
    instrument = create_instrument(name, bench.instruments[name])
    try:
        found = instrument.open()
    except errors.InstrumentError as error:
        return _fault(name, error)
    finally:
        instrument.close()
    detail = f"{found.model} at {found.address}, serial {found.serial}, firmware {found.firmware}"
    return Finding(name, "ok", detail)


def _signal(bench: BenchConfig) -> Iterator[Finding]:
    try:
        found = characterise(bench, probe_frame(bench))
    except HilError as error:
        yield _fault("signal", error)
        return
    where = f" on {found['antennas']} antennas" * (found["antennas"] > 1)
    if bench.antennas is None and Rig(bench).receiver.rx_capabilities.antennas > 1:
        where = " on the first antenna (state antennas in the bench file to check more)"
    yield Finding(
        "signal",
        "ok",
        f"every transmitter is heard and aligned{where}; "
        f"noise floor {found['noise_dbfs']:.0f} dBFS, SNR up to {found['max_snr_db']:.0f} dB",
    )
    for warning in found["warnings"]:
        fix = "check the attenuators and cables, and correct attenuation_db"
        yield Finding("signal", "warning", warning, "unexpected loss", fix)


def _fault(check: str, error: HilError, status: Status = "failed") -> Finding:
    problem = next((name for kind, name in _PROBLEMS if isinstance(error, kind)), "fault")
    if isinstance(error, errors.InstrumentError):
        cause = error.cause if check != "signal" else f"{error.instrument}: {error.cause}"
        return Finding(check, status, cause, problem, error.fix or _GENERAL_FIX)
    fix = error.fix or "correct the bench file"
    return Finding(check, status, error.message(fix=False), problem, fix)
