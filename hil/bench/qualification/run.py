"""Run the checks on a bench, one after another. One that breaks down stops no other."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from hil.bench.checks import check_setup
from hil.bench.config import BenchConfig
from hil.bench.errors import HaltedError
from hil.bench.measurement.calibration import calibrate
from hil.bench.measurement.probe import DEFAULT_RATE_HZ, probe_frame
from hil.bench.qualification import flow, purity, timing
from hil.bench.qualification.check import Check, NotApplicableError
from hil.bench.qualification.stage import Stage
from hil.bench.rig import Rig
from hil.bench.session import open_bench
from hil.bench.targets import Targets
from instruments.errors import MutedError, OverriddenError, TransientError
from waveforms.errors import HilError, InputError
from waveforms.settings import suggest

# Streaming comes last, as it goes on until something fails.
CHECKS: dict[str, Callable[[Stage], Check]] = {
    "mute": purity.mute,
    "drift": timing.drift,
    "linearity": purity.linearity,
    "leakage": purity.leakage,
    "image": purity.image,
    "evm-floor": purity.evm_floor,
    "retuning": timing.retuning,
    "trigger-skew": timing.trigger_skew,
    "overflow-flag": flow.overflow_flag,
    "streaming": flow.streaming,
}
SECONDS = (0.25, 60.0)
_HEARD = "every transmitter is heard"


@dataclass
class Qualification:
    checks: dict[str, Check] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # with the reason
    instruments: dict[str, dict[str, object]] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.checks.values())


def qualify(
    config: BenchConfig,
    only: Collection[str] = (),
    seconds: float = 4.0,
    on_outcome: Callable[[str, Check | str], None] = lambda name, outcome: None,
    on_note: Callable[[str], None] | None = None,
) -> Qualification:
    """`on_outcome` gets each check as it ends, or the reason for which it was skipped."""
    for name in only:
        if name not in CHECKS:
            raise InputError(f"unknown check {name!r}: {suggest(name, CHECKS)}", key="--only")
    if not SECONDS[0] <= seconds <= SECONDS[1]:
        cause = f"must be from {SECONDS[0]:g} to {SECONDS[1]:g} (got {seconds:g})"
        raise InputError(cause, key="--seconds")
    check_setup(config, probe_frame(config), Targets())
    found = Qualification()

    def record(name: str, outcome: Check | str) -> None:
        if isinstance(outcome, str):
            found.skipped[name] = outcome
        else:
            found.checks[name] = outcome
        on_outcome(name, outcome)

    with open_bench(config, on_note) as bench, bench.rig.environment.without_fading():
        rig = bench.rig
        found.instruments = {name: asdict(each) for name, each in rig.identities.items()}
        stage = None
        try:
            rig.mute_state.note_live(rig.transmitters)
            stage = Stage(rig, calibrate(rig, DEFAULT_RATE_HZ, len(config.outputs)), seconds)
            record("signal", _signal(stage))
        except HilError as error:
            record("signal", _broken(rig, error, _HEARD))
        for name in (name for name in CHECKS if name in only or not only):
            if stage is None:
                record(name, "not tried until every transmitter is heard")
                continue
            try:
                record(name, CHECKS[name](stage))
            except NotApplicableError as reason:
                record(name, str(reason))
            except HilError as error:
                record(name, _broken(rig, error, "it can be measured"))
    return found


def _signal(stage: Stage) -> Check:
    config, calibration = stage.config, stage.calibration
    ppm = 1e6 * calibration.cfo_hz / config.carrier_hz
    values = {
        config.label(index): {"own_cfo_ppm": ppm[index], "path_gain_db": gain_db}
        for index, gain_db in enumerate(calibration.path_gain_db)
    }
    return Check(
        _HEARD,
        f"noise floor {calibration.noise_dbfs:.1f} dBFS; oscillators up to {abs(ppm).max():.1f} "
        "ppm from the receiver's",
        True,
        "The bench can be calibrated.",
        {"noise_dbfs": calibration.noise_dbfs, "transmitters": values},
    )


def _broken(rig: Rig, error: HilError, expected: str) -> Check:
    """A check that ended in an error. Someone else's mute ends them all."""
    if isinstance(error, OverriddenError):
        rig.mute_state.note_override(error)
    rig.silence("for a while")
    rig.mute_state.refuse_if_halted()
    if isinstance(error, HaltedError | MutedError):
        raise error
    if isinstance(error, TransientError):
        with suppress(TransientError):  # The next check will say so.
            rig.open()
    return Check(expected, str(error), False, "A campaign would meet the same fault.")
