"""Turn targets into commands, judge what then arrives, and correct the picture. It does no I/O.

The picture is four numbers for each transmitter i, each kept as an array (n_tx,): its oscillator's
own offset f_i, its path gain G_i, its skew s_i and a learnt stretch r_i. With S_i the power of its
samples, what arrives is modelled as

    offset = commanded offset + f_i              Hz
    power  = S_i + commanded level + G_i         dBFS
    delay  = commanded delay + s_i               samples, against the first transmitter

and `command` solves these for the targets, with the levels from `levels`. One crystal sets a
radio's carrier and its sample clock, so the clock runs fast by e_i = f_i / carrier, and a stream
keeps pace with the first if its periods are stretched by (1 + e_i) / (1 + e_0) - 1 + r_i.

`judge` is an acceptance test with a guard band: an error passes if |error| + 3 sigma is within its
tolerance, and the test counts only if 6 sigma is. `correct` is an integrator with a dead band: an
error beyond both that band and 2 sigma is added whole to f, G or s. A delay that comes back at a
steady rate goes into r, which makes the timing loop one of second order.
"""

from dataclasses import dataclass, replace

import numpy as np

from hil.bench.config import BenchConfig
from hil.bench.measurement.calibration import Calibration
from hil.bench.measurement.meter import Reading
from hil.bench.targets import Command, Targets
from waveforms.arrays import FloatArray
from waveforms.layout import Layout

DEFAULT_CFO_TOLERANCE = 0.003  # of a subcarrier spacing, or of the symbol rate
MIN_CFO_TOLERANCE_HZ = 5.0  # a synthesiser's step can be this coarse
# An offset that all transmitters share is harmless to a receiver, and drifts most.
COMMON_CFO_FACTOR = 5.0
# A capture is kept if its error and this many standard errors fit inside the tolerance.
GUARD_SIGMAS = 3.0
# Errors are corrected once they pass this part of the tolerance.
DEADBAND = 0.25
# Timing that slips faster than this has jumped; anything slower is a clock error to learn.
_MAX_LEARNT_STRETCH = 5e-6
_LEARNING_RATE = 0.7


def cfo_tolerance_hz(config: BenchConfig, layout: Layout) -> float:
    default_hz = max(DEFAULT_CFO_TOLERANCE * layout.spacing_hz, MIN_CFO_TOLERANCE_HZ)
    return config.tolerance.cfo_hz or default_hz


@dataclass(frozen=True, eq=False)
class Deviation:
    """Measured less wanted, per transmitter, with its standard error and its tolerance."""

    error: FloatArray
    sigma: FloatArray
    tolerance: float
    swing: FloatArray | float = 0.0  # how far the error moves to either side during the capture

    @property
    def precise(self) -> bool:
        return bool(np.all(2 * GUARD_SIGMAS * self.sigma <= self.tolerance))

    @property
    def outside(self) -> bool:
        # Noise alone gives a swing about as large as the guard.
        margin = np.maximum(GUARD_SIGMAS * self.sigma, np.abs(self.swing))
        return bool(np.any(np.abs(self.error) + margin > self.tolerance))

    def beyond(self, part: float) -> bool:
        return bool(np.any(np.abs(self.error) > np.maximum(part * self.tolerance, 2 * self.sigma)))


@dataclass(frozen=True, eq=False)
class Verdict:
    common_cfo: Deviation
    relative_cfo: Deviation
    delay: Deviation
    level: Deviation
    all_heard: bool
    in_place: bool

    @property
    def conclusive(self) -> bool:
        """Whether the capture was clear enough to be judged, for better or worse."""
        parts = (self.common_cfo, self.relative_cfo, self.delay, self.level)
        return self.all_heard and (not self.in_place or all(part.precise for part in parts))

    def delay_or_level_beyond(self, part: float) -> bool:
        return self.delay.beyond(part) or self.level.beyond(part)

    @property
    def flags(self) -> list[str]:
        if not self.all_heard:
            return ["missing"]
        if not self.in_place:
            return ["timing"]
        if not self.conclusive:
            return ["imprecise"]
        outside = {
            "offset": self.common_cfo.outside or self.relative_cfo.outside,
            "timing": self.delay.outside,
            "level": self.level.outside,
        }
        return [flag for flag, raised in outside.items() if raised]


class Steering:
    def __init__(
        self,
        config: BenchConfig,
        layout: Layout,
        calibration: Calibration,
        groups: dict[str, list[int]],
    ) -> None:
        n_tx, tolerance, self._config = layout.transmitters, config.tolerance, config
        # Channels of one instrument share a clock, so they are measured and moved as one.
        self._average = np.zeros((n_tx, n_tx))
        for members in groups.values():
            self._average[np.ix_(members, members)] = 1 / len(members)
        self.cfo_tolerance_hz = cfo_tolerance_hz(config, layout)
        self.delay_tolerance = tolerance.delay_samples or (
            0.25 if layout.is_single_carrier else 1.0
        )
        self._has_offset = ~calibration.is_receiver[:n_tx]
        self.own_cfo_hz = calibration.cfo_hz[:n_tx].copy()
        self.path_gain_db = calibration.path_gain_db[:n_tx].copy()
        self.skew_samples = np.zeros(n_tx)  # each one's delay when none is commanded
        self._learnt_stretch = np.zeros(n_tx)
        self._aligned_at: int | None = None

    @property
    def clock_error(self) -> FloatArray:
        """One crystal sets a radio's carrier and its sample clock, so the offset gives both."""
        return self.own_cfo_hz / self._config.carrier_hz

    def command(self, targets: Targets, level_dbm: FloatArray) -> Command:
        speed = 1 + self.clock_error
        return Command(
            cfo_hz=np.array(targets.cfo_hz) - self.own_cfo_hz,
            level_dbm=level_dbm,
            delay_samples=targets.relative_delays - self.skew_samples,
            own_cfo_hz=self.own_cfo_hz.copy(),
            stretch=speed / speed[0] - 1 + self._learnt_stretch,
        )

    def judge(self, reading: Reading, targets: Targets, command: Command) -> Verdict:
        cfo, cfo_sigma = self._pool(reading.cfo_hz - targets.cfo_hz, reading.cfo_sigma_hz)
        slip = reading.delay_samples - targets.relative_delays
        delay, delay_sigma = self._pool(slip, reading.delay_sigma)
        swing = self._average @ reading.delay_swing
        delay_tolerance, level_tolerance_db = self.delay_tolerance, self._config.tolerance.level_db
        if self._config.path == "antennas":
            # Among strong echoes, the peak that gives a delay may lie anywhere that they reach.
            delay_tolerance += np.sort(np.nan_to_num(reading.echo_samples))[-2:].sum()
            level_tolerance_db = np.inf
        timing = self._against_first(delay, delay_sigma, delay_tolerance)
        return Verdict(
            common_cfo=Deviation(cfo[:1], cfo_sigma[:1], COMMON_CFO_FACTOR * self.cfo_tolerance_hz),
            relative_cfo=self._against_first(cfo, cfo_sigma, self.cfo_tolerance_hz),
            delay=replace(timing, swing=swing - swing[0]),
            level=Deviation(
                reading.gain_db - command.level_dbm - self.path_gain_db,
                reading.gain_sigma_db,
                level_tolerance_db,
            ),
            all_heard=bool(reading.heard.all()),
            in_place=reading.in_place,
        )

    def correct(self, verdict: Verdict, clock_samples: int | None, deadband: float) -> bool:
        """Take in errors beyond `deadband` of their tolerance. Returns whether there were any."""
        if not verdict.in_place:
            self.skew_samples += np.nan_to_num(verdict.delay.error)
            self.forget_timing()
            return True
        if not verdict.all_heard:
            return False
        cfo = verdict.relative_cfo.beyond(deadband) or verdict.common_cfo.beyond(deadband / 2)
        delay, level = verdict.delay.beyond(deadband), verdict.level.beyond(deadband)
        if cfo:
            error_hz = verdict.common_cfo.error + verdict.relative_cfo.error
            self.own_cfo_hz += error_hz * self._has_offset
        if level:
            self.path_gain_db += verdict.level.error
        if delay:
            self.skew_samples += verdict.delay.error
            self._learn_stretch(verdict.delay.error, clock_samples)
        return cfo or delay or level

    def forget_timing(self) -> None:
        """The frames have jumped, so their next error says nothing about the clocks."""
        self._aligned_at = None

    def _learn_stretch(self, slip_samples: FloatArray, clock_samples: int | None) -> None:
        """Rounded sample rates make frames drift in a way that the offsets do not foretell."""
        if self._aligned_at is not None and clock_samples is not None:
            drift = slip_samples / max(1, clock_samples - self._aligned_at)
            if np.abs(drift).max() < _MAX_LEARNT_STRETCH:
                self._learnt_stretch -= _LEARNING_RATE * drift
        self._aligned_at = clock_samples

    def _pool(self, error: FloatArray, sigma: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._average @ error, np.sqrt(self._average**2 @ sigma**2)

    def _against_first(self, error: FloatArray, sigma: FloatArray, tolerance: float) -> Deviation:
        elsewhere = self._average[0] == 0
        return Deviation(error - error[0], np.hypot(sigma, sigma[0]) * elsewhere, tolerance)
