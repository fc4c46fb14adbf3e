"""Carry out a command on the transmitters, in the way that the bench's `sync` mode calls for."""

import math
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from hil.bench.buffers import delay, looped, offset
from hil.bench.control.feeder import Feeder, Timeline
from hil.bench.control.pulses import common_start_ns
from hil.bench.rig import Rig
from hil.bench.targets import Command
from instruments.errors import InstrumentTimeoutError, MutedError, StateLostError
from instruments.protocols import StreamingTransmitter, TriggeredTransmitter
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.frames import Frame

# A radio that queues four blocks lets the host be away for a quarter of a second.
BLOCK_S = 0.064
_MIN_BLOCK_SAMPLES, _MAX_BLOCK_SAMPLES = 1 << 12, 1 << 20
# A write takes Python's lock many times. At the default 5 ms a turn, a busy main thread starves it.
SWITCH_INTERVAL_S = 0.0005
_STALLED_S = 30.0


class Playback:
    """Looped buffers: from one instrument, or from several started by one trigger."""

    def __init__(self, rig: Rig, frame: Frame) -> None:
        self._rig, self._frame = rig, frame
        self._groups = rig.groups(frame.waveform.transmitters)
        self._samples = frame.samples
        self._in_samples: FloatArray | None = None
        self._late_periods = dict.fromkeys(self._groups, 0)

    def load(self, samples: ComplexArray) -> None:
        """Play other whole periods, (n_tx, n), from the next `apply` on."""
        if samples is not self._samples:
            self._samples, self._in_samples = samples, None

    def catch_up(self, late_periods: Sequence[int | None]) -> None:
        """From the next `apply` on, move each instrument so many periods ahead in its cycle."""
        for name, late in zip(self._groups, late_periods, strict=True):
            self._late_periods[name] += late or 0
        self._in_samples = None

    def apply(self, command: Command) -> Command:
        """Change only what differs from the last command. Returns what was really set."""
        cfo_hz, level_dbm = command.cfo_hz.copy(), command.level_dbm.copy()
        digital_hz, carried_hz = np.zeros((2, len(cfo_hz)))
        for name, members in self._groups.items():
            level_dbm[members] = self._rig.set_levels(name, level_dbm[members])
            # Channels that share a carrier use it only to cancel their oscillator's error.
            # A radio that hears itself has none, and its two oscillators must stay equal.
            first, is_free = members[0], len(members) == 1 and not self._rig.hears_itself(name)
            wanted_hz = cfo_hz[first] if is_free else -command.own_cfo_hz[first]
            wanted_hz = self._rig.carried_offset(name, wanted_hz)
            if not self._rig.hears_itself(name):
                carried_hz[members] = self._rig.set_offset(name, wanted_hz)
            digital_hz[members] = np.round(cfo_hz[members] - wanted_hz, 3)
            cfo_hz[members] = carried_hz[members] + digital_hz[members]
        self._send(command, digital_hz)
        self._rig.mute_state.refuse_if_muted()
        return replace(command, cfo_hz=cfo_hz, level_dbm=level_dbm, carried_hz=carried_hz)

    def settle(self) -> None:
        """Wait until what leaves the transmitters reflects the last command."""

    def wait(self, seconds: float) -> None:
        """Let every stream play for so long. Loops have no clock to tell that by."""

    def underflowed(self) -> bool:
        return False

    @property
    def clock_samples(self) -> int | None:
        """Samples streamed since the start, which is the only clock that the radios share."""
        return None

    def finish(self) -> None:
        """Clean up after the transmitters have been muted."""

    def _changed(self, digital_hz: FloatArray, delay_samples: FloatArray) -> bool:
        before, self._in_samples = self._in_samples, np.array([digital_hz, delay_samples])
        return before is None or not np.array_equal(before, self._in_samples)

    def _cycle(self, name: str, digital_hz: FloatArray, delay_samples: FloatArray) -> ComplexArray:
        members, layout = self._groups[name], self._frame.waveform
        ahead = np.roll(
            self._samples[members], -self._late_periods[name] * layout.period_samples, 1
        )
        turned = offset(ahead, layout, digital_hz[members])
        return self._rig.padded(name, delay(turned, delay_samples[members]))

    def _send(self, command: Command, digital_hz: FloatArray) -> None:
        if not self._changed(digital_hz, command.delay_samples):
            return
        leader, layout = next(iter(self._groups)), self._frame.waveform
        # A leader pulses the trigger cable while it plays, so it stops first and is armed last.
        if len(self._groups) > 1:
            self._rig.check_control(leader)
            self._rig.transmitters[leader].mute()
        for name in reversed(self._groups):
            transmitter = cast(TriggeredTransmitter, self._rig.transmitters[name])
            cycle = self._cycle(name, digital_hz, command.delay_samples)
            buffer = looped(cycle, transmitter.tx_capabilities)
            self._rig.mute_state.refuse_if_muted()
            if len(self._groups) == 1:
                transmitter.play(buffer)
            else:
                transmitter.arm(buffer, leader=name == leader)
            for start in range(layout.training_start // 2, buffer.shape[1], layout.period_samples):
                self._rig.environment.note_period(name, start)
        if len(self._groups) > 1:
            transmitter.fire()


class StreamPlayback(Playback):
    """A stream to each radio, whose frames the host moves."""

    def __init__(self, rig: Rig, frame: Frame) -> None:
        super().__init__(rig, frame)
        self._feeders: dict[str, Feeder] = {}
        self._delay_samples = dict.fromkeys(self._groups, 0.0)
        self._settled_at = dict.fromkeys(self._groups, 0.0)
        self._switch_interval_s = sys.getswitchinterval()

    def settle(self) -> None:
        for name, position in self._settled_at.items():
            self._wait_for(name, position)

    def wait(self, seconds: float) -> None:
        n_samples = seconds * self._frame.waveform.sample_rate_hz
        positions = {name: feeder.played + n_samples for name, feeder in self._feeders.items()}
        for name, position in positions.items():
            self._wait_for(name, position)

    def underflowed(self) -> bool:
        self._raise_failures()
        # Asking clears the flag, so every radio must be asked.
        return sum(feeder.transmitter.underflowed() for feeder in self._feeders.values()) > 0

    @property
    def clock_samples(self) -> int:
        return next(iter(self._feeders.values())).played

    def finish(self) -> None:
        for name, feeder in self._feeders.items():
            feeder.join(self._rig.config.instruments[name].timeout_s)
        sys.setswitchinterval(self._switch_interval_s)

    def _send(self, command: Command, digital_hz: FloatArray) -> None:
        # The stream moves an instrument's first channel; the others are delayed against that.
        within = command.delay_samples.copy()
        for members in self._groups.values():
            within[members] = np.round(within[members] - within[members[0]], 6)
        starting, reload = not self._feeders, self._changed(digital_hz, within)
        if starting:
            self._start({name: self._cycle(name, digital_hz, within) for name in self._groups})
        for name, members in self._groups.items():
            timeline = self._feeders[name].timeline
            if reload and not starting:
                timeline.load(self._cycle(name, digital_hz, within))
            timeline.stretch = float(command.stretch[members[0]])
            shift = float(command.delay_samples[members[0]]) - self._delay_samples[name]
            if shift or reload:
                timeline.move(shift)
                self._delay_samples[name] = float(command.delay_samples[members[0]])
                self._settled_at[name] = timeline.next_start + self._frame.waveform.training_start
        if starting:
            self.underflowed()  # a radio runs dry while it waits for its first block

    def _start(self, cycles: dict[str, ComplexArray]) -> None:
        rig, layout, feeders = self._rig, self._frame.waveform, {}
        for name, cycle in cycles.items():
            on_period = partial(rig.environment.note_period, name)
            timeline = Timeline(cycle[:, : layout.period_samples], layout.training_start, on_period)
            timeline.load(cycle)
            transmitter = cast(StreamingTransmitter, rig.transmitters[name])
            feeders[name] = Feeder(transmitter, timeline, block_length(layout.sample_rate_hz))
        is_timed = rig.config.sync == "timed" and len(feeders) > 1
        times_ns = common_start_ns(rig, list(feeders)) if is_timed else {}
        sys.setswitchinterval(min(self._switch_interval_s, SWITCH_INTERVAL_S))
        for name, feeder in feeders.items():
            rig.mute_state.refuse_if_muted()
            self._feeders[name] = feeder
            feeder.start(times_ns.get(name))

    def _wait_for(self, name: str, position: float) -> None:
        # Asking the receiver, rather than sleeping, makes time pass on a virtual clock as well.
        feeder, played, limit_s = self._feeders[name], -math.inf, math.inf
        while feeder.played < position:
            self._raise_failures()
            if feeder.played > played:
                played, limit_s = feeder.played, time.monotonic() + _STALLED_S
            elif time.monotonic() > limit_s:
                raise InstrumentTimeoutError(name, "it has stopped taking samples")
            self._rig.receiver.ping()

    def _raise_failures(self) -> None:
        self._rig.mute_state.refuse_if_muted()
        for name, feeder in self._feeders.items():
            try:
                feeder.raise_failure()
            except MutedError as error:
                raise StateLostError(name, "its stream was ended from elsewhere") from error


def block_length(sample_rate_hz: float) -> int:
    block_samples = 1 << round(math.log2(max(1, BLOCK_S * sample_rate_hz)))
    return min(max(block_samples, _MIN_BLOCK_SAMPLES), _MAX_BLOCK_SAMPLES)


def create_playback(rig: Rig, frame: Frame) -> Playback:
    streams = rig.streams(frame.waveform.transmitters)
    return StreamPlayback(rig, frame) if streams else Playback(rig, frame)
