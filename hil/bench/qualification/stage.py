"""A calibrated rig on which the checks play their signals. Every level passes the rig's ceiling."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.bench.buffers import looped
from hil.bench.control.playback import Playback, StreamPlayback, create_playback
from hil.bench.control.steering import Steering
from hil.bench.errors import NoSignalError
from hil.bench.measurement.calibration import MAX_RMS_DBFS, Calibration, to_db
from hil.bench.measurement.probe import probe_frame
from hil.bench.qualification.signals import Arrivals, arrivals, noise_loops
from hil.bench.rig import Muting, Rig
from hil.bench.safety.signals import uninterrupted
from hil.bench.targets import Command
from instruments.errors import OverriddenError
from instruments.protocols import RawCapture
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.errors import HilError
from waveforms.frames import Frame, build_frame

# Makes a period that divides no power of two, so that the loss of whole blocks shows.
_SILENCE_SAMPLES = 134
# A receiver removes what lies at DC, so it listens this far from a transmitter's carrier. That
# is no simple fraction of the sample rate, where spurs are likely.
_ASIDE_CYCLES = 0.0591


@dataclass(frozen=True, eq=False)
class Chorus:
    """All transmitters at once."""

    rig: Rig
    playback: Playback
    sent: ComplexArray  # (n_tx, period)
    rate_hz: float
    cfo_hz: FloatArray  # where each arrives

    def listen(self, n_samples: int) -> tuple[RawCapture, list[Arrivals]]:
        capture = self.rig.capture(n_samples)
        samples = capture.samples
        return capture, [
            arrivals(samples, sent, cfo_hz / self.rate_hz)
            for sent, cfo_hz in zip(self.sent, self.cfo_hz, strict=True)
        ]


class Stage:
    """`seconds` is how long a check listens where longer is better."""

    def __init__(self, rig: Rig, calibration: Calibration, seconds: float) -> None:
        self.rig, self.config, self.calibration = rig, rig.config, calibration
        self.seconds, self.rate_hz = seconds, calibration.sample_rate_hz
        self.memo: dict[str, Any] = {}  # for a measurement that serves several checks
        self.n_tx = len(self.config.outputs)
        self.groups = rig.groups(self.n_tx)
        self.noise_power = float(calibration.antenna_noise_power.mean())
        layout = self._frame(self.rate_hz).waveform
        self.period_samples = layout.period_samples
        steering = Steering(self.config, layout, calibration, self.groups)
        self.cfo_tolerance_hz = steering.cfo_tolerance_hz
        self.delay_tolerance = steering.delay_tolerance
        self._speed = 1 + steering.clock_error
        # The part of each one's own offset that its carrier can cancel.
        self.carried_hz = np.array(
            [
                rig.carried_offset(name, -own_hz)
                for (name, _), own_hz in zip(self.config.outputs, calibration.cfo_hz, strict=True)
            ]
        )

    def level_for(self, index: int, arriving_dbfs: float, rms: float) -> float:
        """The level at which samples of this RMS arrive so strongly, or the nearest allowed."""
        lowest, highest = (limit[index] for limit in self.rig.level_limits_dbm(self.rate_hz))
        wanted_dbm = min(arriving_dbfs, MAX_RMS_DBFS) - to_db(rms**2)
        return float(np.clip(wanted_dbm - self.calibration.path_gain_db[index], lowest, highest))

    def set_level(self, index: int, level_dbm: float) -> float:
        name, channel = self.config.outputs[index]
        return float(self.rig.set_levels(name, [-1e3] * channel + [level_dbm])[channel])

    @contextmanager
    def solo(self, index: int, loop: ComplexArray, level_dbm: float) -> Iterator[float]:
        """One transmitter plays (n,) alone. Gives where its carrier arrives, in cycles a sample."""
        rig, (name, channel) = self.rig, self.config.outputs[index]
        own_hz, carrier_hz = self.calibration.cfo_hz[index], self.config.carrier_hz
        aside_hz = own_hz - _ASIDE_CYCLES * self.rate_hz
        lowest_hz, highest_hz = rig.receiver.rx_capabilities.carrier_hz
        if not lowest_hz <= carrier_hz + aside_hz:
            aside_hz = own_hz + _ASIDE_CYCLES * self.rate_hz
        aside_hz = float(np.clip(aside_hz, lowest_hz - carrier_hz, highest_hz - carrier_hz))
        aside_hz *= not rig.hears_itself(name)
        with self._transmitting():
            rig.configure(self.rate_hz, receiver_offset_hz=aside_hz)
            self.set_level(index, level_dbm)
            transmitter = rig.transmitters[name]
            samples = rig.padded(name, np.pad(loop[None], ((channel, 0), (0, 0))))
            rig.mute_state.refuse_if_muted()
            transmitter.play(looped(samples, transmitter.tx_capabilities))
            yield (own_hz + rig.set_offset(name, 0.0) - aside_hz) / self.rate_hz

    @contextmanager
    def chorus(
        self, loops: ComplexArray | None = None, rate_hz: float = 0.0, *, streamed: bool = False
    ) -> Iterator[Chorus]:
        """All play noise, or these loops, started as a campaign's are, at the reference SNR."""
        rig, rate_hz = self.rig, rate_hz or self.rate_hz
        sent = noise_loops(self.n_tx, self.period_samples) if loops is None else loops
        each_dbfs = min(to_db(self.noise_power) + self.config.reference_snr_db, MAX_RMS_DBFS - 3)
        each_dbfs -= to_db(self.n_tx)
        rms = float(np.sqrt(np.mean(np.abs(sent) ** 2)))
        command = Command(
            cfo_hz=self.carried_hz,
            level_dbm=np.array([self.level_for(i, each_dbfs, rms) for i in range(self.n_tx)]),
            delay_samples=np.zeros(self.n_tx),
            own_cfo_hz=-self.carried_hz,  # so that nothing goes into the samples
            stretch=self._speed / self._speed[0] - 1,
        )
        frame = self._frame(rate_hz)
        playback = StreamPlayback(rig, frame) if streamed else create_playback(rig, frame)
        try:
            with self._transmitting():
                rig.configure(rate_hz)
                playback.load(sent)
                moved_hz = playback.apply(command).cfo_hz
                playback.settle()
                yield Chorus(rig, playback, sent, rate_hz, self.calibration.cfo_hz + moved_hz)
        finally:
            playback.finish()

    def require_heard(self, found: list[Arrivals]) -> None:
        for index, each in enumerate(found):
            if not each.is_heard:
                raise NoSignalError(f"{self.config.label(index)} was not heard where it should be")

    def _frame(self, rate_hz: float) -> Frame:
        waveform = probe_frame(self.config, rate_hz).waveform
        return build_frame(waveform.replace(silence_samples=_SILENCE_SAMPLES))

    @contextmanager
    def _transmitting(self) -> Iterator[None]:
        rig = self.rig
        rig.mute_state.note_live(rig.transmitters)
        how: Muting = "now"
        try:
            yield
            rig.check()
            how = "for a while"
        except HilError as error:
            if isinstance(error, OverriddenError):
                rig.mute_state.note_override(error)
            how = "for a while"
            raise
        finally:
            with uninterrupted():
                failures = rig.silence(how)
        rig.mute_state.refuse_if_muted()
        if failures:
            raise failures[0]
