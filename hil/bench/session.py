"""Open a bench, keep it working through faults, and leave it silent whatever happens."""

import atexit
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np

from hil.bench.checks import check_rig
from hil.bench.config import BenchConfig
from hil.bench.control.loop import ControlLoop
from hil.bench.control.verified import VerifiedCapture
from hil.bench.errors import HaltedError, explain, give_up
from hil.bench.measurement.calibration import Calibration, calibrate
from hil.bench.measurement.leakage import leakage_caution
from hil.bench.rig import Muting, Rig
from hil.bench.safety.locks import locked
from hil.bench.safety.mute import MuteState
from hil.bench.safety.signals import raising_on_signals, uninterrupted
from hil.bench.safety.watch import HaltWatch
from hil.bench.targets import Targets
from hil.bench.variation.cycle import STEADY, Draw, Variation
from hil.runtime.blas import one_blas_thread
from instruments.errors import (
    BusyError,
    InstrumentError,
    MutedError,
    OverriddenError,
    TransientError,
)
from waveforms.errors import HilError
from waveforms.frames import Frame

# Pauses before each attempt to reconnect. The last one outlasts a radio's reboot.
RECONNECT_PAUSES_S = (0.0, 3.0, 30.0)
_EMULATED_PAUSE_S = 0.05

_Result = TypeVar("_Result")
_log = logging.getLogger(__name__)


class Bench:
    """An open bench. One thread uses it, except that any thread may call `mute`."""

    def __init__(
        self,
        config: BenchConfig,
        on_note: Callable[[str], None] | None = None,
        mute_state: MuteState | None = None,
        lender: Rig | None = None,
    ) -> None:
        self.config = config
        self.rig = Rig(config, mute_state, lender)
        self.mute_state, self._environment = self.rig.mute_state, self.rig.environment
        self.instruments, self.receiver = self.rig.instruments, self.rig.receiver
        self.identities = self.rig.identities
        self.calibration: Calibration | None = None
        self.loop: ControlLoop | None = None
        self._note = on_note or _log.info
        self._frame: Frame | None = None
        self._targets, self._antennas, self._variation = Targets(), 1, STEADY
        self._seed: int | None = None
        self._hops: dict[str | None, Bench] = {}
        self._watch = None if lender else HaltWatch(self.mute_state, self.rig.silence)
        self._connected = self._cautioned = False
        self._calibrated_at_zero = False  # of a repeatable environment's time
        self._fresh = False  # the calibration has not been used yet, so repeating it cannot help

    @property
    def transmitting(self) -> bool:
        """Whether RF may be on. It stays true if a transmitter could not be reached to mute it."""
        return bool(self.mute_state.live)

    def provenance(self) -> dict[str, Any]:
        """The fields of a run's header that say which bench took it."""
        identities = {name: asdict(identity) for name, identity in self.identities.items()}
        return {"bench": self.config.as_recorded(), "instruments": identities}

    def reseed(self, seed: int) -> None:
        """Make what follows the next `set_up` depend on `seed`, and on nothing done before.

        This works on simulated instruments, and does nothing on any others.
        """
        if self._environment.repeatable:
            self._stop()
            self._seed = seed
            if not self._calibrated_at_zero:
                self.calibration = None

    def set_up(
        self, frame: Frame, targets: Targets, antennas: int = 1, variation: Variation = STEADY
    ) -> None:
        """Transmit `frame` on `targets`, calibrating first if need be. Undoes `mute`."""
        check_rig(self.rig, frame, targets, antennas=antennas, channel=variation.channel)
        changed = (antennas, variation) != (self._antennas, self._variation)
        changed |= bool(self.loop and not _same(frame, self.loop.frame))
        if self.loop and (self.mute_state.muted or changed):
            self._stop()
        self.mute_state.unmute()
        self._frame, self._targets = frame, targets.filled(frame.waveform.transmitters)
        self._antennas, self._variation = antennas, variation
        self._attempt(self._steer)

    def check_reach(self, targets: Targets) -> None:
        """After `set_up`: raise if the frame on the air could not be brought to `targets`."""
        if loop := self.loop:
            loop.levels.check(targets.filled(loop.frame.waveform.transmitters))

    def new_caution(self, lowest_snr_db: float = np.inf) -> str | None:
        """After `set_up`: what the calibration says against its SNR or a later one, said once."""
        if self.loop is None or self._cautioned:
            return None
        snr_db = min(self.loop.levels.snr_db(self._targets), lowest_snr_db)
        caution = leakage_caution(self.loop.calibration.leakage_to_noise, snr_db, "measures")
        self._cautioned = caution is not None
        return caution

    def retarget(self, targets: Targets) -> None:
        self.set_up(self._current_frame(), targets, self._antennas, self._variation)

    def capture(
        self, frames: int = 10, *, strict: bool = True, draw: Draw | None = None
    ) -> VerifiedCapture:
        """A capture within the tolerances, or with `strict=False` the first one, with its flags.

        `draw` decides its payloads and fades. A retake has the same fades.
        """
        frame, channel, drawn = self._current_frame(), self._variation.channel, draw or Draw()
        check_rig(self.rig, frame, self._targets, frames, self._antennas, channel)
        return self._attempt(lambda loop: self._capture_until_good(loop, frames, strict, drawn))

    def hop_to(self, index: int) -> AbstractContextManager["Bench"]:
        """Lend the instruments to a bench from the source to transmitter `index`, as a relay.

        These transmitters are silent meanwhile, and the source is silent afterwards.
        """
        config = self.config.hop_to(index)
        return self._lend(config.receiver, config)

    def alone(self) -> AbstractContextManager["Bench"]:
        """Lend them to a bench like this one, which keeps a calibration for one transmitter."""
        return self._lend(None, self.config)

    @contextmanager
    def _lend(self, name: str | None, config: BenchConfig) -> Iterator["Bench"]:
        if name not in self._hops:
            self._hops[name] = Bench(config, self._note, lender=self.rig)
        hop = self._hops[name]
        self._hand_over(hop)
        try:
            yield hop
        finally:
            with uninterrupted():
                hop._hand_over(self)
        self.mute_state.refuse_if_muted()  # or the next set-up would undo it

    def forget_calibration(self) -> None:
        """The path has changed, so the next `set_up` calibrates again."""
        self._stop()
        self.calibration = None
        for hop in self._hops.values():
            hop.calibration = None

    def mute(self) -> None:
        """Silence every transmitter until the next `set_up`. Raises if one cannot be reached."""
        self.mute_state.mute()
        if failures := self.rig.silence():
            raise failures[0]

    def open(self) -> None:
        self.rig.level_limits_dbm()
        self.rig.open()
        if self._watch and not self._environment.repeatable:
            self._watch.start()
        self._connected = True

    def close(self) -> None:
        with uninterrupted():
            self.mute_state.mute()
            try:
                if self.transmitting:
                    self._stop(warn=True)
            finally:
                if self._watch:
                    self._watch.stop()
                self.rig.close()

    def _hand_over(self, other: "Bench") -> None:
        self._stop()
        other.rig.forget_settings()
        other._connected = self._connected

    def _current_frame(self) -> Frame:
        if self._frame is None:
            raise HilError("the bench has no frame yet: call set_up first")
        return self._frame

    def _steer(self, loop: ControlLoop) -> None:
        loop.levels.check(self._targets)
        loop.apply(self._targets)

    def _capture_until_good(
        self, loop: ControlLoop, frames: int, strict: bool, draw: Draw
    ) -> VerifiedCapture:
        for retakes in range(self.config.tolerance.retakes + 1):
            capture = loop.capture(self._targets, frames, draw)
            if not capture.flags or not strict:
                return replace(capture, retakes=retakes)
            self._note(f"retake: {explain(capture.flags)}")
            if "missing" in capture.flags and retakes == 1:
                # It may have jumped too far in frequency to be followed.
                self._stop()
                self.calibration = None
                loop = self._ready()
        raise give_up(capture.flags, f"in {retakes + 1} takes", loop.stray_antenna)

    def _attempt(self, action: Callable[[ControlLoop], _Result]) -> _Result:
        """Run `action` on a working loop, reconnecting as needed. Any failure ends in silence."""
        failures = 0
        while True:
            try:
                return action(self._ready())
            except BaseException as error:
                if isinstance(error, OverriddenError):
                    self.mute_state.note_override(error)
                # Someone else's mute lands in mid-step, where it looks like any fault.
                is_fault = isinstance(error, HilError) and not isinstance(error, HaltedError)
                with uninterrupted():
                    self._stop("for a while" if is_fault else "now")
                if is_fault:
                    self.mute_state.refuse_if_halted()
                if isinstance(error, InstrumentError) and self.mute_state.muted:
                    raise MutedError("bench", "the transmitters are muted") from None
                if not isinstance(error, TransientError | BusyError):
                    raise
                self._connected = False
                if failures >= self.config.tolerance.reconnects:
                    raise
                self._note(f"reconnecting: {error}")
                self._pause(failures)
                failures += 1

    def _pause(self, failures: int) -> None:
        if self.config.origin != "hardware":
            time.sleep(_EMULATED_PAUSE_S * failures)
        else:
            self.mute_state.wait(RECONNECT_PAUSES_S[min(failures, len(RECONNECT_PAUSES_S) - 1)])

    def _ready(self) -> ControlLoop:
        """The control loop, after doing whatever it still takes to have one."""
        self.mute_state.refuse_if_muted()
        if self.loop:
            return self.loop
        if not self._connected:
            self.open()
        frame = self._current_frame()
        self.mute_state.note_live(self.rig.transmitters)
        rate_hz = frame.waveform.sample_rate_hz
        calibration = self._calibrated(rate_hz, frame.waveform.transmitters)
        if self._seed is not None:
            self._environment.restart(self._seed)
            self._seed = None
            # The same commands, and so the same virtual time, whatever was set before.
            self.rig.configure(rate_hz, self._antennas)
        elif not self.rig.is_configured(rate_hz, self._antennas):
            self.rig.configure(rate_hz, self._antennas)
        self.loop = loop = ControlLoop(self.rig, frame, calibration, self._variation)
        loop.levels.check(self._targets)
        flags = loop.align(self._targets)
        if "missing" in flags and not self._fresh:
            self._stop()
            self.calibration = None
            return self._ready()
        if flags:
            self.rig.check()
            raise give_up(flags, "while aligning the transmitters", loop.stray_antenna)
        self._fresh = False
        return loop

    def _calibrated(self, sample_rate_hz: float, n_tx: int) -> Calibration:
        known, wanted = self.calibration, (sample_rate_hz, n_tx, self._antennas)
        if known and (known.sample_rate_hz, len(known.cfo_hz), known.antennas) == wanted:
            return known
        self._note("calibrating")
        self._calibrated_at_zero = self._seed is not None
        if self._calibrated_at_zero:
            self._environment.restart(None)
        with self._environment.without_fading():
            self.calibration = calibrate(self.rig, *wanted)
        self._fresh = True
        return self.calibration

    def _stop(self, how: Muting = "for a while", *, warn: bool = False) -> None:
        """Mute and end the loop, keeping what it learnt about the oscillators."""
        failures = self.rig.silence("now" if self.mute_state.muted else how)
        loop, self.loop = self.loop, None
        if loop:
            loop.playback.finish()
        if loop and self.calibration and not self._environment.repeatable:
            self.calibration = replace(self.calibration, cfo_hz=loop.steering.own_cfo_hz)
        for error in failures if warn else ():
            _log.warning("%s may still be transmitting: %s", error.instrument, error.cause)


@contextmanager
def open_bench(
    config: BenchConfig,
    on_note: Callable[[str], None] | None = None,
    mute_state: MuteState | None = None,
) -> Iterator[Bench]:
    """Lock, connect and mute. However the block ends, the transmitters are muted again."""
    bench = Bench(config, on_note, mute_state)
    with locked(config), one_blas_thread(), raising_on_signals():
        # A daemon thread never leaves its block when the program ends.
        atexit.register(bench.rig.close)
        try:
            bench.mute_state.lift_halt()
            bench.open()
            yield bench
        finally:
            bench.close()
            atexit.unregister(bench.rig.close)
            if bench.identities and (parked := bench.rig.parked):
                (on_note or _log.info)(parked)


def _same(frame: Frame, other: Frame) -> bool:
    return frame is other or (
        frame.waveform == other.waveform and np.array_equal(frame.samples, other.samples)
    )
