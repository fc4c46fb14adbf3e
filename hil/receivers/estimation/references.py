"""Known waveforms, prepared once for detection and estimation."""

from functools import cached_property

import numpy as np
import scipy.fft

from hil.receivers.estimation.estimate import Estimate
from hil.receivers.vectors import summed_power
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.lanes import N_LANES
from waveforms.metrics import spectrum_db

_STEPS_PER_SAMPLE = 4


class References:
    """One waveform per transmitter, as (n_tx, n_samples), and the lags at which they may arrive."""

    def __init__(self, samples: ComplexArray, lags: range, colour: float | None = None) -> None:
        self.samples = np.ascontiguousarray(samples, np.complex64)
        self.n_tx, self.n_samples = samples.shape[-2:]
        self.lags = lags
        self.margin = max(abs(lags.start), abs(lags.stop))
        # How much more than white noise a signal of the same spectrum correlates with these.
        # Thresholds allow for it, since a frame's own data and filtered noise are such signals.
        self.colour = colour or _colour(samples)

    @cached_property
    def padded(self) -> ComplexArray:
        """After `margin` zeros, and followed by more, so that every lag is a slice."""
        widths = [(0, 0)] * (self.samples.ndim - 1) + [(self.margin, self.margin + 2 * N_LANES)]
        return np.pad(self.samples, widths)

    @cached_property
    def slopes(self) -> ComplexArray:
        """The derivative of `padded` in time."""
        n_padded = self.padded.shape[-1]
        n_bins = scipy.fft.next_fast_len(n_padded)
        spectrum = scipy.fft.fft(self.padded, n_bins)
        spectrum *= (2j * np.pi * scipy.fft.fftfreq(n_bins)).astype(np.complex64)
        return np.ascontiguousarray(scipy.fft.ifft(spectrum)[..., :n_padded])

    @cached_property
    def power(self) -> FloatArray:
        return np.mean(np.abs(self.samples) ** 2, axis=-1, dtype=float)

    @cached_property
    def _autocorrelation(self) -> ComplexArray:
        """Interpolated between the samples; negative lags count from the end."""
        n_bins = scipy.fft.next_fast_len(self.n_samples + 4 * self.margin + 8)
        spectrum = np.zeros((self.n_tx, _STEPS_PER_SAMPLE * n_bins), np.complex64)
        bins = np.rint(scipy.fft.fftfreq(n_bins) * n_bins).astype(int)
        spectrum[:, bins] = np.abs(scipy.fft.fft(self.samples, n_bins)) ** 2
        return scipy.fft.ifft(spectrum)

    @cached_property
    def alike(self) -> list[tuple[int, int]]:
        """The pairs that correlate far more than unrelated waveforms would."""
        shares = np.abs(self.samples.conj() @ self.samples.T / self.n_samples) ** 2
        shares = shares / np.outer(self.power, self.power)
        is_alike = np.triu(shares > max(0.05, 8 * self.colour / self.n_samples), k=1)
        return [(first, second) for first, second in np.argwhere(is_alike).tolist()]

    @cached_property
    def side_lobe(self) -> float:
        """The largest share of a reference's energy that a delayed copy of it explains."""
        lobes = np.abs(scipy.fft.ifft(np.abs(scipy.fft.fft(self.samples, 2 * self.n_samples)) ** 2))
        main_lobe = min(int(4 * self.colour), self.n_samples // 2)
        return float(np.max(lobes[:, main_lobe : self.n_samples] / lobes[:, :1]) ** 2)

    def strongest_paths(self, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
        """Each link's matched-filter peak: its lag between the samples, and its power.

        With R the reference's autocorrelation, that is the peak over t of
        mean_a |sum_l h_al R(t - l)|^2, refined by a parabola. Both are (n_frames, n_tx).
        """
        estimate = estimate.trimmed()
        tap_steps = _STEPS_PER_SAMPLE * estimate.lags
        steps = np.arange(tap_steps[0] - _STEPS_PER_SAMPLE, tap_steps[-1] + _STEPS_PER_SAMPLE + 1)
        responses = self._autocorrelation[:, steps - tap_steps[:, None]]
        outputs = (taps @ responses for taps in estimate.taps.transpose(1, 2, 0, 3))
        profile = np.sqrt(summed_power(outputs) / estimate.n_rx).swapaxes(0, 1)
        peak = 1 + profile[..., 1:-1].argmax(axis=-1)
        before, at, after = np.moveaxis(
            np.take_along_axis(profile, peak[..., None] + np.arange(-1, 2), axis=-1), -1, 0
        )
        vertex = 0.5 * (after - before) / np.maximum(2 * at - before - after, 1e-30)
        power = (at / self._autocorrelation[:, 0].real) ** 2 * self.power
        return (steps[peak] + np.clip(vertex, -1, 1)) / _STEPS_PER_SAMPLE, power


def _colour(samples: ComplexArray) -> float:
    spectrum = np.sum(10 ** (spectrum_db(samples, 1, n_bins=16)[1] / 10), axis=0)
    return float(np.mean(spectrum**2) / np.mean(spectrum) ** 2)
