"""Measure what arrives from each transmitter, from the samples and the training alone.

A receiver must find single frames that could be anywhere. A bench knows that its frames repeat and
roughly where they should be in frequency, so it pools a whole capture into one measurement, which
is quicker and more exact, and says how exact. It shares no code with the receivers, so that each
checks the other.

There are three steps, on samples (antennas, n):

1. Find where frames start: see `locate`. Ours start where the transmitters' matched filters, moved
   by the expected delays, add up to most after a silence.
2. Check the places. A matched filter that peaks clearly elsewhere gives its transmitter's delay to
   a sample, and no more. A user's frame may have such peaks of its own, so it skips this step, and
   a transmitter out of place is simply not heard.
3. Fit the offsets, delays and gains, with their standard errors: see `fit`.

The signal's power is that of K samples of data, T, less the noise floor N. Its standard error is
sqrt(2 T N / K). Carriers that leak are taken out first, if they are strong enough to count: see
`leakage`. A user's data may have a carrier of its own, so there T loses what the silence holds.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from hil.bench.measurement.fit import REACH, fit_training
from hil.bench.measurement.leakage import NEGLIGIBLE_SHARE, silence_of, without_leakage
from hil.bench.measurement.locate import fold, likeliest_start
from hil.bench.measurement.reference import Reference
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.layout import Layout

MAX_FRAMES = 64
MAX_CLOCK_ERROR = 500e-6
_MIN_LEAD_SAMPLES = 2 * REACH
# Correlation peaks, against the mean over all delays. Noise alone reaches about 10.
_CLEAR_PEAK = 16.0
_SEARCH_PEAK = 30.0
_MAX_UNEXPLAINED = 0.1
_LEAKAGE_SIGMAS = 6.0
# A narrow signal's delay is not reported if its standard error is over this many samples.
_MAX_DELAY_SIGMA = 1 / 3


@dataclass(frozen=True, eq=False)
class Reading:
    """Arrays hold a value per transmitter, NaN for one that was not heard."""

    starts: IntArray  # of each frame's training, on the earliest transmitter
    # Powers are those while data is sent, against full scale.
    antenna_power: FloatArray  # (antennas,), with the noise
    power_samples: int  # how many samples of each antenna that rests on
    noise_power: float  # the mean over the antennas, as calibrated
    leakage_power: float  # what the silence holds beyond that, DC apart. NaN if it is too short.
    heard: BoolArray
    # False: a transmitter is far from its delay. Then only `delay_samples` is known, to a sample.
    in_place: bool
    delay_samples: FloatArray  # relative to the first transmitter
    delay_swing: FloatArray  # how far that drifts to either side during the capture
    cfo_hz: FloatArray
    gain_db: FloatArray  # from the samples sent to those received, as a mean over the antennas
    # Standard errors.
    delay_sigma: FloatArray
    cfo_sigma_hz: FloatArray
    gain_sigma_db: FloatArray
    antenna_shares: FloatArray  # (antennas, n_tx): each one's gain over the mean
    # Each path's echoes: their power against its strongest part, and how far they widen its peak.
    echo_db: FloatArray
    echo_samples: FloatArray

    @property
    def signal_power(self) -> float:
        """Of all transmitters, as a mean over the antennas."""
        return float(self.antenna_power.mean()) - self.noise_power

    @property
    def signal_power_sigma(self) -> float:
        n_samples = self.power_samples * len(self.antenna_power)
        return math.sqrt(2 * self.antenna_power.mean() * self.noise_power / n_samples)


def capture_length(layout: Layout, delay_samples: FloatArray, frames: int) -> int:
    """The samples that hold `frames` whole frames wherever the first one starts."""
    periods = (frames + 1) * layout.period_samples * (1 + MAX_CLOCK_ERROR)
    return math.ceil(periods + np.ptp(delay_samples)) + 2 * lead_samples(layout) + 2


def whole_lags(delay_samples: FloatArray) -> IntArray:
    """Each transmitter's delay after the earliest, to the nearest sample."""
    return np.round(delay_samples - delay_samples.min()).astype(int)


def whole_frames(layout: Layout, starts: IntArray, delay_samples: FloatArray) -> slice:
    """The samples of the frames at `starts`, from silence to silence."""
    lead, spread = lead_samples(layout), whole_lags(delay_samples).max()
    return slice(starts[0] - lead, starts[-1] + layout.frame_samples + spread + lead)


def search_offset(samples: ComplexArray, reference: Reference, max_cfo_hz: float) -> float | None:
    """A lone transmitter's offset to a fraction of a cycle over the training, or None."""
    layout = reference.layout
    span = layout.period_samples + layout.training_samples
    size = scipy.fft.next_fast_len(max(span, 4 * layout.training_samples))
    spectra = scipy.fft.fft(centred(samples)[:, :span], size)
    matched = scipy.fft.fft(reference.training[0], size).conj()
    most = int(max_cfo_hz / layout.sample_rate_hz * size)
    shifts = np.arange(-most, most + 1)
    bins = (np.arange(size) + shifts[:, None]) % size
    power = np.zeros((len(shifts), layout.period_samples))
    for spectrum in spectra:
        power += np.abs(scipy.fft.ifft(spectrum[bins] * matched)[:, : layout.period_samples]) ** 2
    if power.max() <= _SEARCH_PEAK * power.mean():
        return None
    return float(shifts[power.max(axis=1).argmax()] * layout.sample_rate_hz / size)


def measure(
    samples: ComplexArray,
    reference: Reference,
    *,
    frames: int,
    cfo_hz: FloatArray,
    delay_samples: FloatArray,
    clock_error: float,
    noise_power: float | FloatArray,
    gain_db: FloatArray | float = 0.0,
    carriers_hz: FloatArray | None = None,
    leakage_power: float = 0.0,
) -> Reading:
    """Measure a capture of `capture_length` samples, (n,) or (antennas, n), as it is expected.

    `clock_error` is the fraction by which the first transmitter's sample clock runs fast.
    `noise_power` is one value, or one for each antenna. `carriers_hz` is where carriers may leak,
    and `leakage_power` how much the calibration expects of them.
    """
    layout, noise = reference.layout, float(np.mean(noise_power))
    samples = centred(samples)
    period = layout.period_samples / (1 + np.clip(clock_error, -MAX_CLOCK_ERROR, MAX_CLOCK_ERROR))
    used = np.unique(np.linspace(0, frames - 1, min(frames, MAX_FRAMES)).round())
    offsets = np.round(used * period).astype(int)
    lags = whole_lags(delay_samples)
    cfo_per_sample = cfo_hz / layout.sample_rate_hz

    if reference.is_users:
        delays = delay_samples - delay_samples.min()
        start = likeliest_start(samples, reference, offsets, cfo_per_sample, delays, noise)
    else:
        peaks, quiet = fold(samples, reference, offsets, cfo_per_sample)
        together = sum(np.roll(peak, -lag) for peak, lag in zip(peaks, lags, strict=True))
        start = int(np.argmax(together * quiet))
    lead = lead_samples(layout)
    start = (start - lead) % layout.period_samples + lead
    every, starts = start + np.round(np.arange(frames) * period).astype(np.int64), start + offsets
    silence, leaked = silence_of(layout, lead, lags.max()), np.array([np.nan])
    if silence:
        quiet_power, n_quiet = _mean_power(samples, starts, silence.start, silence.stop)
        leaked = quiet_power - noise_power
        is_clear = leaked.mean() > _LEAKAGE_SIGMAS * noise / math.sqrt(n_quiet * len(samples))
        leakage_power = max(leakage_power, leaked.mean() * (is_clear and not reference.is_users))

    if reference.is_users:
        # The bench knows all that it plays, so the fit can wait for the latest transmitter.
        known = reference.span(0, reference.known_samples + lags.max() + REACH)
        fit = fit_training(samples, known, starts, lags, cfo_per_sample, reference.band)
        # The mean of the samples may be part of the signal, as with on-off keying.
        samples = samples - fit.dc[:, None]
        floor = noise_power
        if silence and leakage_power > NEGLIGIBLE_SHARE * fit.signal_power:
            floor = _mean_power(samples, starts, silence.start, silence.stop)[0]
        power, n_samples = _scaled_power(samples, reference, starts, lags, gain_db, floor)
        power = np.maximum(0, power - (floor - noise_power))
        signal_power = fit.signal_power
    else:
        power, n_samples = _steady_power(samples, reference.steady, starts, lags.max())
        if (slips := _slips(peaks, start + lags)).any():
            unknown = np.full(len(lags), np.nan)
            heard = peaks.max(axis=1) > _CLEAR_PEAK * peaks.mean(axis=1)
            delays = np.where(heard & heard[0], lags + slips - lags[0] - slips[0], np.nan)
            powers = power, n_samples, noise, math.nan
            return Reading(every, *powers, heard, False, delays, *[unknown] * 9)
        negligible = NEGLIGIBLE_SHARE * max(power.mean() - noise, 0)
        if carriers_hz is not None and leakage_power > negligible:
            stop, cycles = layout.frame_samples + lags.max(), carriers_hz / layout.sample_rate_hz
            ratio = power.mean() / noise
            samples, left = without_leakage(samples, starts, silence, stop, cycles, ratio)
            power = _steady_power(samples, reference.steady, starts, lags.max())[0] / left
        known = reference.training
        fit = fit_training(samples, known, starts, lags, cfo_per_sample, reference.band)
        signal_power = power.mean() - noise

    # A fit that has locked onto a sidelobe explains only a little of the signal.
    heard = fit.heard & (fit.residual_power < 2 * noise + _MAX_UNEXPLAINED * signal_power)
    blank = np.where(heard, 1.0, np.nan)
    timed = np.where(reference.is_users & (fit.delay_sigma > _MAX_DELAY_SIGMA), np.nan, blank)
    return Reading(
        starts=every,
        antenna_power=power,
        power_samples=n_samples,
        noise_power=noise,
        heard=heard,
        in_place=True,
        delay_samples=fit.delay_samples * timed * timed[0],
        delay_swing=fit.delay_swing * timed * timed[0],
        cfo_hz=fit.cfo_per_sample * layout.sample_rate_hz * blank,
        gain_db=fit.gain_db * blank,
        delay_sigma=fit.delay_sigma * timed,
        cfo_sigma_hz=fit.cfo_sigma_per_sample * layout.sample_rate_hz * blank,
        gain_sigma_db=fit.gain_sigma_db * blank,
        antenna_shares=fit.antenna_shares,
        echo_db=fit.echo_db * blank,
        echo_samples=fit.echo_samples * blank,
        leakage_power=float(leaked.mean()),
    )


def centred(samples: ComplexArray) -> ComplexArray:
    """As (antennas, n), without each antenna's DC."""
    return np.atleast_2d(samples - samples.mean(axis=-1, keepdims=True))


def lead_samples(layout: Layout) -> int:
    return max(_MIN_LEAD_SAMPLES, layout.training_start // 2)


def _slips(peaks: FloatArray, expected: IntArray) -> IntArray:
    """How far each transmitter's peak is from where it should be, if clearly elsewhere."""
    period = peaks.shape[1]
    slips = np.zeros(len(peaks), dtype=int)
    for index, (peak, position) in enumerate(zip(peaks, expected, strict=True)):
        nearby = peak.take(position + np.arange(-REACH // 2, REACH // 2 + 1), mode="wrap").max()
        if peak.max() > max(_CLEAR_PEAK * peak.mean(), 2 * nearby):
            slips[index] = (peak.argmax() - position + period // 2) % period - period // 2
    return slips


def _steady_power(
    samples: ComplexArray, steady: slice, starts: IntArray, spread: int
) -> tuple[FloatArray, int]:
    """Each antenna's power while every transmitter sends data, and over how many samples."""
    first = min(steady.start + spread, steady.stop - REACH)
    return _mean_power(samples, starts, first, steady.stop)


def _scaled_power(
    samples: ComplexArray,
    reference: Reference,
    starts: IntArray,
    lags: IntArray,
    gain_db: FloatArray | float,
    noise_power: FloatArray | float,
) -> tuple[FloatArray, int]:
    """The same for a user's data, of which any part that is left out might be a burst.

    So the window holds all of it, and with it some training and silence. What these add is known,
    and is scaled away.
    """
    first = reference.steady.start - REACH // 2
    stop = reference.steady.stop + lags.max() + REACH // 2
    inside = [
        np.mean(np.abs(reference.span(first - lag, stop - lag)[index]) ** 2)
        for index, lag in enumerate(lags)
    ]
    gains = 10 ** (np.asarray(gain_db) / 10)
    scale = np.sum(gains * reference.data_power) / np.sum(gains * inside)
    power, n_samples = _mean_power(samples, starts, first, stop)
    scaled = np.maximum(0, noise_power + scale * (power - noise_power))
    return scaled, math.ceil(n_samples / max(1, scale) ** 2)


def _mean_power(
    samples: ComplexArray, starts: IntArray, first: int, stop: int
) -> tuple[FloatArray, int]:
    data = samples[:, starts[:, None] + np.arange(first, stop)]
    return np.mean(np.abs(data) ** 2, axis=(1, 2), dtype=np.float64), data[0].size
