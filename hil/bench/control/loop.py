"""One frame on the air: hold it on its targets, and take captures that have been checked.

A capture verifies itself if it is clear enough. Otherwise a pilot follows it: a short capture with
the same offsets and delays, at the reference SNR. For a user's frame the pilots play a stand-in, so
that aligning never depends on what the user sends, and only pilots correct delays and levels.

Where the host fades, a capture is judged by the unfaded frames of its cycle: see `variation.cycle`.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hil.bench.control.levels import Levels
from hil.bench.control.playback import create_playback
from hil.bench.control.sequencer import PILOT_FRAMES, Placement, Sequencer, most_pilot_frames
from hil.bench.control.steering import DEADBAND, Steering, Verdict
from hil.bench.control.verified import VerifiedCapture
from hil.bench.measurement.calibration import Calibration, to_db
from hil.bench.measurement.fit import REACH
from hil.bench.measurement.meter import Reading, measure, whole_frames
from hil.bench.measurement.reference import Reference
from hil.bench.rig import Rig
from hil.bench.targets import Command, Targets
from hil.bench.variation.cycle import STEADY, Composer, Cycle, Draw, Variation
from hil.bench.variation.fading import FADE_HEADROOM_DB, headroom_db
from instruments.protocols import RawCapture
from waveforms.arrays import ComplexArray
from waveforms.frames import Frame
from waveforms.keys import ALIGNING_SAMPLES

_MAX_PLACINGS = 4
_MARKER_ROUNDING_SAMPLES = 2
_MAX_ALIGNMENTS = 8
_FINE_DEADBAND = 0.05
_CAPTURES_PER_PILOT = 16  # where the transmitters are one instrument


@dataclass(frozen=True, eq=False)
class _Take:
    raw: RawCapture
    targets: Targets
    command: Command
    cycle: Cycle
    placement: Placement
    reading: Reading
    verdict: Verdict
    faults: list[str]


class ControlLoop:
    def __init__(
        self, rig: Rig, frame: Frame, calibration: Calibration, variation: Variation = STEADY
    ) -> None:
        self.frame, self.calibration, self.variation = frame, calibration, variation
        self._rig, self._layout = rig, frame.waveform
        composer, groups = Composer(frame, variation), rig.groups(self._layout.transmitters)
        reference = unfaded = composer.reference
        self._one_clock, self._over_air = len(groups) == 1, rig.config.path == "antennas"
        # Where nothing needs aligning, a frame too brief to measure rests on the calibration.
        needed = ALIGNING_SAMPLES * max(4, self._layout.transmitters)
        self._blind = self._one_clock and reference.known_samples < needed
        self.steering = Steering(rig.config, self._layout, calibration, groups)
        paths = (
            calibration,
            self.steering.path_gain_db,
            rig.level_limits_dbm(self._layout.sample_rate_hz),
        )
        room_db = headroom_db(variation.channel) + FADE_HEADROOM_DB * self._over_air
        self.levels = self._pilot_levels = Levels(rig.config, reference, *paths, room_db)
        unsure_samples = REACH if self._over_air else _MARKER_ROUNDING_SAMPLES
        self._most_drift_samples = self.steering.delay_tolerance + unsure_samples
        self._stands_in = reference.is_users
        if self._stands_in:
            self._pilot_levels = Levels(rig.config, reference.stand_in(), *paths)
            if composer.fader:
                unfaded = reference.stand_in(rms=np.sqrt(reference.data_power.mean()))
        self._plain = Cycle(self._pilot_levels.reference.samples)
        self._sequencer = Sequencer(rig, composer, unfaded, calibration.antennas)
        self.stray_antenna: int | None = None  # the one behind the latest "antenna" flag
        self.playback = create_playback(rig, frame)
        self._pilot_frames = min(PILOT_FRAMES, most_pilot_frames(self._layout))
        self._since_pilot = self._clippings = 0
        self._loads_each_capture = composer.is_fresh or composer.fader is not None
        self._piloted_cfo_hz: tuple[float, ...] = ()

    def apply(self, targets: Targets) -> None:
        if self._stands_in and not self._loads_each_capture:
            self.playback.load(self.frame.samples)
        self._command(self.levels, targets)

    def align(self, targets: Targets) -> list[str]:
        """Measure and correct at the reference SNR until on target. Returns what is still wrong."""
        flags: list[str] = []
        for attempt in range(0 if self._blind else _MAX_ALIGNMENTS):
            pilot = self._pilot(targets)
            flags = pilot.faults + pilot.verdict.flags
            corrected = self._correct(pilot, _FINE_DEADBAND if attempt < 3 else DEADBAND)
            if not flags and (self._one_clock or not corrected):
                break
        self.apply(targets)
        return flags

    def capture(self, targets: Targets, frames: int, draw: Draw) -> VerifiedCapture:
        """Take one capture and judge it, and correct whatever has drifted."""
        take = witness = self._take_in_step(targets, frames, draw)
        cycle, reading = take.cycle, take.reading
        # Neither a frame that the air has faded nor other samples arrive as the meter expects.
        altered = self._rig.environment.fades or cycle.is_foreign
        settings = self._rig.settings()
        flags = list(take.faults)
        if not (altered or self._over_air) and self.levels.total_is_wrong(
            reading, targets, take.command
        ):
            flags.append("level")
        if take.placement.drift_samples > self._most_drift_samples:
            flags.append("timing")  # The unfaded frames show only the start of a long cycle.
        doubted = not self._over_air and self.levels.antennas_in_doubt(reading)
        verified_by: Literal["capture", "pilot", "design"] = "capture"
        if altered or self._blind or not take.verdict.conclusive or "sequence" in flags:
            self._since_pilot += 1
            rely = self._one_clock and not (flags or doubted or self._pilot_is_due(targets))
            verified_by = "design" if rely or self._blind else "pilot"
        if self._stands_in and not (altered or self._blind or cycle.faded):
            # A pilot is a new start of the transmitters, so it cannot clear this one's faults.
            flags += self._flags_of_users(take)
            moved = "antenna" in flags or take.verdict.delay_or_level_beyond(DEADBAND)
            if verified_by == "capture" and moved:
                verified_by = "pilot"
        if verified_by == "pilot":
            witness = self._pilot(targets, take)
        elif doubted:
            flags += self._pilot(targets, take).faults
        if verified_by != "design":
            flags += witness.faults + witness.verdict.flags
            self._correct(witness, DEADBAND)
            if not (witness.faults or witness.verdict.in_place):
                self.align(targets)  # That correction was in whole samples, and may be one off.
        if verified_by != "design" or doubted:
            self.apply(targets)
        self._rig.check()
        self._clippings = self._clippings + 1 if "clipped" in take.faults else 0
        self._sequencer.redraw(self._clippings)
        return self._kept(take, witness, verified_by, settings, flags)

    def _kept(
        self,
        take: _Take,
        witness: _Take,
        verified_by: Literal["capture", "pilot", "design"],
        settings: dict[str, dict[str, Any]],
        flags: list[str],
    ) -> VerifiedCapture:
        targets, reading, starts = take.targets, take.reading, take.placement.starts
        whole = whole_frames(self._layout, starts, targets.relative_delays)
        arrays = take.cycle.arrays(len(starts), take.placement.first)
        channel = self.variation.channel
        if self._rig.environment.fades:
            channel = self._rig.config.simulation.channel_model
        if arrays or channel:
            arrays["frame_starts"] = starts - whole.start
        power = reading.signal_power
        return VerifiedCapture(
            iq=take.raw.iq[..., whole, :].copy(),
            full_scale=take.raw.full_scale,
            sample_rate_hz=self._layout.sample_rate_hz,
            frames=len(starts),
            target=targets,
            commanded=take.command,
            measured=Targets(
                cfo_hz=tuple(witness.reading.cfo_hz),
                gain_db=tuple(self.levels.measured_gain_db(reading, targets)),
                delay_samples=tuple(witness.reading.delay_samples),
                snr_db=float(to_db(power) - self.calibration.noise_dbfs) if power > 0 else None,
            ),
            antenna_snr_db=tuple(self.levels.antenna_snr_db(reading)),
            leakage_to_noise=reading.leakage_power / reading.noise_power,
            verified_by=verified_by,
            settings=settings,
            flags=tuple(dict.fromkeys(flags)),
            arrays=arrays,
            channel=channel,
            limited_fades=take.cycle.faded.limited if take.cycle.faded else 0,
            echo_db=tuple(witness.reading.echo_db) if self._over_air else (),
        )

    def _take_in_step(self, targets: Targets, frames: int, draw: Draw) -> _Take:
        """A take whose frames are known, and the same from every instrument. Else it has faults."""
        snr_db, cycle = self.levels.snr_db(targets), None
        for _ in range(_MAX_PLACINGS):
            cycle = cycle or self._sequencer.cycle(
                draw, frames, targets, snr_db, self._pilot_frames
            )
            take = self._take(self.levels, targets, frames, cycle)
            placement = checked = take.placement
            if take.faults or (placement.is_certain and placement.is_in_step):
                return take
            if placement.is_found and not placement.is_certain:
                # An instrument too faint to be placed is as much in step when it is turned up.
                with self._rig.environment.without_fading():
                    checked = self._take(self.levels, _clear(targets), frames, cycle).placement
            if placement.is_found and checked.is_certain:
                if checked.is_in_step and placement.is_in_step:
                    return take
                self.playback.catch_up(checked.late)
            elif cycle.faded or self._is_astray(take):
                break
            else:
                self._sequencer.keep_to_one_payload()
                cycle = None
        return replace(take, faults=["sequence"])

    def _is_astray(self, take: _Take) -> bool:
        verdict = take.verdict
        return verdict.conclusive and bool(verdict.flags) and not self._rig.environment.fades

    def _pilot_is_due(self, targets: Targets) -> bool:
        # An offset moves a narrow signal to where its path may have another gain.
        moved = self._stands_in and targets.cfo_hz != self._piloted_cfo_hz
        return moved or self._since_pilot >= _CAPTURES_PER_PILOT

    def _flags_of_users(self, take: _Take) -> list[str]:
        """What a user's frame shows for certain. Its training may give only a rough level."""
        if not self._over_air and self.levels.one_is_missing(take.reading, take.command):
            return ["missing"]
        return [flag for flag in take.verdict.flags if flag in ("offset", "timing")]

    def _pilot(self, targets: Targets, after: _Take | None = None) -> _Take:
        """The same offsets and delays, with every transmitter loud and clear.

        Where it can, it plays on the cycle of the take that it comes `after`, which spares a load.
        """
        clear, most = _clear(targets), most_pilot_frames(self._layout)
        self._since_pilot, self._piloted_cfo_hz = 0, targets.cfo_hz
        cycle = after.cycle if after and self._can_pilot_on(after) else self._plain
        retries = self._rig.config.tolerance.retakes if self._over_air else 0
        with self._rig.environment.without_fading():
            while True:
                take = self._take(self._pilot_levels, clear, self._pilot_frames, cycle, place=False)
                placement = take.placement
                is_placed = placement.is_certain and placement.is_in_step
                if cycle.faded and not (is_placed and take.verdict.conclusive):
                    cycle = self._plain
                elif take.faults or take.verdict.conclusive:
                    break
                elif take.verdict.flags == ["imprecise"] and self._pilot_frames < most:
                    self._pilot_frames = min(2 * self._pilot_frames, most)
                elif retries:
                    retries -= 1  # A path that has faded away may come back.
                else:
                    break
        if (
            self._stands_in
            and take.verdict.conclusive
            and take.verdict.in_place
            and not take.faults
        ):
            self.levels.antenna_shares = take.reading.antenna_shares  # in the user's own band
        return take

    def _command(self, levels: Levels, targets: Targets) -> Command:
        return self.playback.apply(self.steering.command(targets, levels.level_dbm(targets)))

    def _can_pilot_on(self, take: _Take) -> bool:
        if take.faults or take.cycle.is_foreign or self._stands_in:
            return False
        return not (
            take.cycle.faded and self._one_clock
        )  # There, a load is quicker than two cycles.

    def _take(
        self, levels: Levels, targets: Targets, frames: int, cycle: Cycle, *, place: bool = True
    ) -> _Take:
        sequencer = self._sequencer
        self.playback.load(cycle.samples)
        command = self._command(levels, targets)
        self.playback.settle()
        raw = self._rig.capture(sequencer.capture_length(cycle, targets, frames))
        faults = {
            "underflow": self.playback.underflowed(),
            "overflow": raw.overflow,
            "clipped": raw.clipped,
        }
        samples, reference = raw.samples, levels.reference
        if cycle.faded:
            placement, unfaded = sequencer.place_faded(samples, cycle, targets)
            reading = self._measure(
                unfaded, sequencer.unfaded, targets, command, cycle.unfaded_frames
            )
            reading = sequencer.as_frames(reading, targets)
        else:
            if reference.is_users and cycle.bits is not None and not cycle.is_foreign:
                reference = reference.with_samples(cycle.samples)
            reading = self._measure(samples, reference, targets, command, frames)
            placement = Placement(reading.starts)
            if place and cycle.is_numbered:
                placement = sequencer.place_unfaded(samples, cycle, targets, reading)
        verdict = self.steering.judge(reading, targets, command)
        raised = [flag for flag, happened in faults.items() if happened]
        # Each antenna has fades of its own, and other samples have other powers.
        varies = self._rig.environment.fades or self._over_air or cycle.is_foreign
        if (
            reading.in_place
            and placement.is_found
            and placement.is_in_step
            and not (raised or varies)
        ):
            stray = levels.stray_antenna(reading, targets, command)
            if stray is not None:
                self.stray_antenna, raised = stray, ["antenna"]
        return _Take(raw, targets, command, cycle, placement, reading, verdict, raised)

    def _measure(
        self,
        samples: ComplexArray,
        reference: Reference,
        targets: Targets,
        command: Command,
        frames: int,
    ) -> Reading:
        return measure(
            samples,
            reference,
            frames=frames,
            cfo_hz=np.array(targets.cfo_hz),
            delay_samples=targets.relative_delays,
            clock_error=self.steering.clock_error[0],
            noise_power=self.calibration.antenna_noise_power,
            gain_db=np.array(targets.gain_db),
            carriers_hz=command.own_cfo_hz + command.carried_hz,
            leakage_power=float(self.calibration.leakage_power.sum()),
        )

    def _correct(self, take: _Take, deadband: float) -> bool:
        if take.faults:
            self.steering.forget_timing()
            return False
        return self.steering.correct(take.verdict, self.playback.clock_samples, deadband)


def _clear(targets: Targets) -> Targets:
    return replace(targets, gain_db=(0.0,) * len(targets.gain_db), snr_db=None, level_dbm=None)
