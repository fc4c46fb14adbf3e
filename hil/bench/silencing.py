"""Mute a bench that this program does not have open, whoever holds its lock, or release it."""

import time
from contextlib import suppress

from hil.bench.config import BenchConfig
from hil.bench.rig import Muting, Rig
from hil.bench.safety.locks import halt, is_locked, locked
from hil.bench.safety.mute import MuteState
from hil.bench.safety.signals import uninterrupted
from instruments.errors import InstrumentError
from instruments.protocols import ParkedInstrument

Outcomes = dict[str, InstrumentError | None]

# In this time, a bench that was switching an output on has done so, and has seen the halt.
_SETTLING_S = 0.5
# A radio on USB has room for one program, which takes a moment to let go of it.
_LETTING_GO_S = 3.0


def mute_bench(
    config: BenchConfig, mute_state: MuteState | None = None, how: Muting = "now"
) -> Outcomes:
    """Mute every instrument that can be reached. Maps names to failures."""
    rig = Rig(config, mute_state)
    with uninterrupted():
        failures = {error.instrument: error for error in rig.silence(how, everything=True)}
        rig.close()
    return {name: failures.get(name) for name in rig.instruments}


def halt_bench(config: BenchConfig) -> Outcomes:
    """Mute, and stop whoever is using the bench, on this computer or another.

    That user is told twice: by a file beside the locks, and by a mark in each instrument.
    """
    with suppress(OSError):  # The marks need no disk.
        halt(config)
    outcomes = mute_bench(config, how="halt")
    if config.origin == "simulated" or (all(outcomes.values()) and not is_locked(config)):
        return outcomes
    deadline = time.monotonic() + _LETTING_GO_S
    while True:
        time.sleep(_SETTLING_S)
        outcomes = mute_bench(config, how="halt" if any(outcomes.values()) else "now")
        if not (any(outcomes.values()) and is_locked(config) and time.monotonic() < deadline):
            return outcomes


def release_bench(config: BenchConfig) -> Outcomes:
    """Undo the mute of those instruments that other software would find dead."""
    rig, outcomes = Rig(config), Outcomes()
    rig.level_limits_dbm()  # They will leak again, and may surge.
    with locked(config):
        for name, instrument in rig.instruments.items():
            if isinstance(instrument, ParkedInstrument):
                try:
                    outcomes[name] = None
                    instrument.hand_back()
                except InstrumentError as error:
                    outcomes[name] = error
    return outcomes
