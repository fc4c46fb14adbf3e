"""Drivers by name. Each is imported only when a bench asks for it.

A driver is a class, created as `Driver(name, config)`, that provides `Transmitter`, `Receiver` or
both. Its optional class attribute `emulator` names an `Emulator` as "module:Class". Other packages
register drivers in the entry point group `hil_bench.drivers`.
"""

import pkgutil
from importlib.metadata import entry_points

from instruments.config import InstrumentConfig
from instruments.errors import LibraryMissingError
from instruments.protocols import Instrument
from waveforms.errors import InputError
from waveforms.settings import suggest

ENTRY_POINT_GROUP = "hil_bench.drivers"
_BUILT_IN = {
    "pluto": "instruments.pluto.driver:Pluto",
    "scpi": "instruments.scpi.driver:Generator",
    "sim": "instruments.sim.radio:SimRadio",
    "soapy": "instruments.soapy.driver:create",
}
_OWN_KEYS = {"compatible_with": ("scpi", "a generator"), "options": ("soapy", "the soapy driver")}


def drivers() -> dict[str, str]:
    """Where each driver lives, by name."""
    return {entry.name: entry.value for entry in entry_points(group=ENTRY_POINT_GROUP)} | _BUILT_IN


def create_instrument(name: str, config: InstrumentConfig) -> Instrument:
    """Create an instrument without connecting to it."""
    known = _BUILT_IN if config.driver.lower() in _BUILT_IN else drivers()
    location = known.get(config.driver) or known.get(config.driver.lower())
    if location is None:
        raise InputError(
            f"instruments.{name}.driver: unknown driver {config.driver!r}: "
            f"{suggest(config.driver, known)}"
        )
    for key, (owner, who) in _OWN_KEYS.items():
        if getattr(config, key) and location in _BUILT_IN.values() and location != _BUILT_IN[owner]:
            raise InputError(f"instruments.{name}.{key}: only {who} has this key")
    try:
        driver = pkgutil.resolve_name(location)
    except (ImportError, AttributeError) as error:
        raise LibraryMissingError(name, f"cannot load driver {location}: {error}") from error
    return driver(name, config)
