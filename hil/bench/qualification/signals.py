"""Test signals, and what their captures show. No I/O. All frequencies are in cycles a sample."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from hil.bench.measurement.fit import REACH
from waveforms.arrays import BoolArray, ComplexArray, FloatArray
from waveforms.phasors import phasor

NOISE_RMS, NOISE_BAND = 0.2, 0.75
# A correlation peak against the mean over all delays. Noise alone reaches about 10.
_CLEAR_PEAK = 30.0
_UPSAMPLING, _SEARCHED_TURNS = 16, 12
_FIT_TAPS = 16  # to either side


@dataclass(frozen=True, eq=False)
class Arrivals:
    """One value for each period of a capture, of a signal that repeats."""

    period_samples: int
    cycles: float  # its carrier offset
    lag_samples: FloatArray  # where it starts
    heard: BoolArray

    @property
    def is_heard(self) -> bool:
        return bool(self.heard.mean() > 0.5)

    @property
    def gaps(self) -> int:
        """How often it fell silent, or jumped further than an echo can explain."""
        steps = wrapped(np.diff(self.lag_samples[self.heard]), self.period_samples)
        lost = np.diff(self.heard.astype(int), prepend=1) < 0
        return max(int(np.sum(np.abs(steps) > REACH)), int(lost.sum()))


def noise_loops(n_tx: int, n_samples: int) -> ComplexArray:
    """(n_tx, n): a flat band without DC. Each has its own phases, so that they hardly correlate."""
    cycles = np.abs(scipy.fft.fftfreq(n_samples))
    inside = (cycles > 0) & (cycles < NOISE_BAND / 2)
    phases = np.random.default_rng(0).random((n_tx, n_samples))
    loops = scipy.fft.ifft(inside * np.exp(2j * np.pi * phases), norm="ortho")
    return (NOISE_RMS * loops / np.sqrt(inside.mean())).astype(np.complex64)


def tones(cycles: FloatArray, n_samples: int, amplitude: float) -> ComplexArray:
    return np.complex64(amplitude) * phasor(np.outer(cycles, np.arange(n_samples)))


def wrapped(lag_samples: FloatArray, period_samples: int) -> FloatArray:
    return (lag_samples + period_samples / 2) % period_samples - period_samples / 2


def periods_of(samples: ComplexArray, period_samples: int, cycles: float) -> ComplexArray:
    """A capture as (periods, period_samples), moved down by so many cycles a sample."""
    n_samples = len(samples) // period_samples * period_samples
    turned = samples[:n_samples] * tones(np.array([-cycles]), n_samples, 1.0)[0]
    return turned.reshape(-1, period_samples)


def arrivals(samples: ComplexArray, sent: ComplexArray, near: float) -> Arrivals:
    """Find a loop by circular correlation, with an offset within some cycles a period of `near`.

    Delays are to 1/16 of a sample. The offset is searched for in the middle period, and refined by
    the turn of the peak from each period to the next.
    """
    n_samples, matched = len(sent), scipy.fft.fft(sent).conj()
    middle = samples[(len(samples) - n_samples) // 2 :][:n_samples]
    tried = near + np.arange(-_SEARCHED_TURNS, _SEARCHED_TURNS + 0.1, 0.5) / n_samples
    found = scipy.fft.ifft(scipy.fft.fft(middle * tones(-tried, n_samples, 1.0)) * matched)
    cycles = float(tried[np.abs(found).max(axis=1).argmax()])
    for _ in range(2):
        products = scipy.fft.fft(periods_of(samples, n_samples, cycles)) * matched
        lag_samples, gain, heard = _peaks(products)
        cycles += float(np.angle(np.vdot(gain[:-1], gain[1:]))) / (2 * np.pi * n_samples)
    return Arrivals(n_samples, cycles, lag_samples, heard)


def _peaks(products: ComplexArray) -> tuple[FloatArray, ComplexArray, BoolArray]:
    power = np.abs(scipy.fft.ifft(products)) ** 2
    whole, frequencies = power.argmax(axis=1), scipy.fft.fftfreq(products.shape[1])
    fractions = np.arange(-_UPSAMPLING, _UPSAMPLING + 1) / _UPSAMPLING
    centred = products * tones(whole / len(frequencies), len(frequencies), 1.0)
    near = centred @ np.exp(2j * np.pi * np.outer(frequencies, fractions)).astype(np.complex64)
    best = np.abs(near).argmax(axis=1)
    heard = power.max(axis=1) > _CLEAR_PEAK * power.mean(axis=1)
    return whole + fractions[best], near[np.arange(len(near)), best], heard


def peak_cycles(samples: ComplexArray, near: float, reach: float) -> float:
    """The strongest tone within `reach` of `near`, by a parabola through a Hann window's peak.

    >>> round(peak_cycles(np.exp(2j * np.pi * 0.1234 * np.arange(4096)), 0.12, 0.01), 5)
    0.1234
    """
    n_samples = len(samples)
    spectrum = np.log(np.abs(scipy.fft.fft(samples * np.hanning(n_samples))) + 1e-30)
    cells = np.arange(round((near - reach) * n_samples), round((near + reach) * n_samples) + 1)
    cell = cells[spectrum.take(cells, mode="wrap").argmax()]
    below, top, above = spectrum.take([cell - 1, cell, cell + 1], mode="wrap")
    between = np.clip((above - below) / (2 * max(2 * top - above - below, 1e-12)), -1, 1)
    return float((cell + between) / n_samples)


def unexplained_power(
    period: ComplexArray, sent: ComplexArray, lag: int, tone_cycles: float
) -> float:
    """What is left of one period y after the least-squares fit of all that a receiver undoes:

        y[n] = sum over k of (h_k + n g_k) x[n - lag - k] + a + b exp(2 pi j tone_cycles n)

    h is the path, g its drift through an error of clock or carrier, a the transmitter's leakage
    and b the receiver's DC. The fit takes its share of the noise with it, which is put back.
    """
    times = np.arange(len(sent))
    delayed = sent[(times[:, None] - lag - np.arange(-_FIT_TAPS, _FIT_TAPS + 1)) % len(sent)]
    ramp = (times / len(sent) - 0.5)[:, None]
    lines = np.exp(2j * np.pi * np.outer(times, [0, tone_cycles]))
    model = np.hstack([delayed, ramp * delayed, lines])
    weights, _, rank, _ = np.linalg.lstsq(model, period, rcond=1e-6)
    return float(np.sum(np.abs(period - model @ weights) ** 2) / (len(sent) - rank))
