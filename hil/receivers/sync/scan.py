"""Detect frames: a correlation over time and offset proposes them, and the joint fit decides."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from hil.receivers.estimation.estimate import Estimate
from hil.receivers.estimation.fit import Fit, fit, taps_near
from hil.receivers.estimation.projection import FOLLOW_REACH, Search, balancing_gains
from hil.receivers.vectors import energy_of, summed_power
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.jit import kernel
from waveforms.lane_arrays import load, store
from waveforms.lanes import N_LANES, lanes

FALSE_ALARMS_PER_SAMPLE = 1e-8
MAX_CFO_PER_SAMPLE = 1 / 8
# Proposals are cheap to refuse, and with many transmitters no single path is strong.
_PROPOSALS_PER_SAMPLE = 1e-4
_MAX_SCAN_SAMPLES = 2048
_OFFSETS_AT_ONCE = 32
_N_SEGMENTS, _SEGMENT_SAMPLES = 8, 16
# Enough taps make a narrow filter, and any reference through one fits a tone. A real channel has
# a path with at least this share of its power, even among forty equal ones.
_LEAST_PATH_SHARE = 0.07


class Scanner:
    """Finds where references start, with a stated rate of false alarms in noise.

    A start t is proposed where the squared correlation coefficient, at its best over the
    transmitters i and the offsets f, is a peak:

        sum_a |sum_n r_a[t + n] conj(x_i[n]) exp(-j 2 pi f n)|^2 / (|x_i|^2 sum_a |r_a[t + .]|^2).

    It is the generalised likelihood ratio test for one path in noise of unknown power. The
    thresholds are those of one antenna, which still hold if the antennas' noise is correlated.
    """

    def __init__(
        self, search: Search, false_alarms_per_sample: float = FALSE_ALARMS_PER_SAMPLE
    ) -> None:
        self.search = search
        self._rate = false_alarms_per_sample
        heads = search.references.samples[:, :_MAX_SCAN_SAMPLES]
        self._length = heads.shape[1]
        self._n_bins = 1 << (4 * self._length - 1).bit_length()
        heads = heads / (np.linalg.norm(heads, axis=1, keepdims=True) + np.float32(1e-30))
        spectra = scipy.fft.fft(heads, self._n_bins).conj()
        # An offset of whole bins is a rotation of the spectrum.
        self._rotations = sliding_window_view(np.tile(spectra, 2), self._n_bins, axis=-1)
        step = self._n_bins // (2 * self._length)
        reach = int(np.ceil(search.max_cfo_per_sample * self._n_bins / step))
        self._offset_bins = step * np.arange(-reach, reach + 1)

    def propose(self, samples: ComplexArray, hint: tuple[int, float] | None = None) -> IntArray:
        """Likely starts in (n_rx, n), best first. A `hint` tries one (transmitter, offset)."""
        if samples.shape[1] < self._length:
            return np.zeros(0, int)
        if hint is None:
            n_tx = self.search.references.n_tx
            score = self._correlate(samples, range(n_tx), self._offset_bins)
        else:
            offset_bin = np.array([round(hint[1] * self._n_bins)])
            score = self._correlate(samples, range(hint[0], hint[0] + 1), offset_bin)
        is_peak = maximum_filter1d(score, self._length // 2 + 1) == score
        threshold = self._least_share(max(self._rate, _PROPOSALS_PER_SAMPLE), self._length)
        starts = np.flatnonzero(is_peak & (score > threshold))
        return starts[np.argsort(-score[starts], kind="stable")]

    def confirm(self, result: Fit) -> BoolArray:
        """Whether each fit is a frame: too strong for noise, and there from end to end."""
        estimate, references = result.estimate, self.search.references
        explained = np.max(self.search.evidence(estimate), axis=1) * references.colour
        # What unheard links soaked up was noise.
        unheard = ~self.search.present(estimate) & (estimate.power.max(1) > estimate.power.T).T
        left = references.n_samples + np.sum(estimate.link_snr * unheard, axis=1) / estimate.n_rx
        least = self._least_share(self._rate, references.n_samples)
        _, path_power = references.strongest_paths(estimate)
        has_path = path_power.max(axis=1) > _LEAST_PATH_SHARE * estimate.power.max(axis=1)
        return (explained > least * (np.abs(explained) + left)) & has_path & self._is_whole(result)

    def _least_share(self, rate: float, n_samples: int) -> float:
        """A share of the energy that noise gives one of the hypotheses at this rate.

        The squared correlation of n independent noise samples is Beta(1, n - 1).
        """
        references = self.search.references
        n_hypotheses = references.n_tx * self.search.n_offsets
        n_independent = max(n_samples / references.colour, 2)
        return float(1 - (rate / n_hypotheses) ** (1 / (n_independent - 1)))

    def _is_whole(self, result: Fit) -> BoolArray:
        """A repeat of part of a reference fits some segments far better than others."""
        model, noise_power = result.signals.sum(axis=2), result.estimate.noise_power
        edges = np.arange(_N_SEGMENTS) * model.shape[-1] // _N_SEGMENTS
        energy = np.add.reduceat(np.abs(model) ** 2, edges, axis=-1).astype(float)
        misfit = np.abs(np.add.reduceat(model.conj() * result.residual, edges, axis=-1))
        uneven = np.sum(misfit.astype(float) ** 2 / (energy + 1e-300), axis=-1)
        excess = np.mean((uneven - 0.25 * energy.sum(axis=-1)) / noise_power, axis=1)
        return excess < _N_SEGMENTS * self.search.references.colour

    def _correlate(self, samples: ComplexArray, txs: range, offset_bins: IntArray) -> FloatArray:
        """At each start, the best squared correlation coefficient, by overlap and save."""
        n_starts, hop = samples.shape[1] - self._length + 1, self._n_bins - self._length + 1
        samples = samples - samples.mean(axis=1, keepdims=True)
        samples *= balancing_gains(samples)
        best = np.zeros(n_starts, np.float32)
        for first in range(0, n_starts, hop):
            spectra = scipy.fft.fft(samples[:, first : first + self._n_bins], self._n_bins)
            part = best[first : first + hop]
            for tx in txs:
                for k in range(0, len(offset_bins), _OFFSETS_AT_ONCE):
                    turned = self._rotations[
                        tx, -offset_bins[k : k + _OFFSETS_AT_ONCE] % self._n_bins
                    ]
                    matches = scipy.fft.ifft(turned[:, None] * spectra, overwrite_x=True)
                    _keep_largest_power(matches, part)
        total = np.concatenate([[0], np.cumsum(summed_power(samples), dtype=float)])
        energy = total[self._length :] - total[:n_starts]
        return best / (energy + 1e-9 * energy.max() + 1e-300)


@kernel
def _keep_largest_power(matches: ComplexArray, best: FloatArray) -> None:
    """Over the offsets of (n_offsets, n_rx, n), with the antennas' powers summed."""
    power = np.empty(len(best), np.float32)
    for k in range(len(matches)):
        power.fill(0)
        for a in range(matches.shape[1]):
            row = matches[k, a]
            for n in range(len(best)):
                power[n] += energy_of(row[n])
        for n in range(len(best)):
            best[n] = max(best[n], power[n])


def likelihood_of_start(windows: ComplexArray, estimate: Estimate, search: Search) -> FloatArray:
    """How much likelier each of (n, n_rx, n_samples) is to be the training than anything else.

    The other account is noise whose power may change from one short segment to the next. So the
    log-likelihood ratio is the segments' sum of log(power / what the strongest paths leave).
    A weak transmitter's part then counts for nearly as much as a strong one's.
    """
    peaks = estimate.tap_power == estimate.tap_power.max(axis=-1, keepdims=True)
    allowed = taps_near(peaks & estimate.used_taps, FOLLOW_REACH)
    whole = np.zeros(len(windows), int), np.full(len(windows), windows.shape[-1])
    left = fit(
        windows, search.references, estimate.cfo_per_sample, allowed, whole, search.impairments
    )
    edges = np.arange(0, windows.shape[-1], _SEGMENT_SAMPLES)
    before, after = (
        np.add.reduceat(summed_power(each.swapaxes(0, 1)), edges, axis=-1).astype(float)
        for each in (windows - left.estimate.dc[..., None], left.residual)
    )
    floor = 1e-6 * before.max() + 1e-300
    return np.sum(np.log((before + floor) / (after + floor)), axis=-1)


def cut(
    samples: ComplexArray,
    starts: IntArray,
    n_samples: int,
    dc: ComplexArray | None = None,
    out: ComplexArray | None = None,
) -> ComplexArray:
    """Windows of (n_rx, n) from each start, less their `dc`, with zeros beyond the samples' ends.

    >>> cut(np.array([[1, 2, 3]], np.complex64), np.array([-1, 2]), 2).real
    array([[[0., 1.]],
    <BLANKLINE>
           [[3., 0.]]], dtype=float32)
    """
    shape = len(starts), len(samples)
    out = np.empty((*shape, n_samples), np.complex64) if out is None else out
    dc = np.zeros(shape, np.complex64) if dc is None else dc
    _fill_windows(np.ascontiguousarray(samples, np.complex64), starts, dc, out)
    return out


@kernel
def _fill_windows(
    samples: ComplexArray, starts: IntArray, dc: ComplexArray, out: ComplexArray
) -> None:
    n_frames, n_rx, n_samples = out.shape
    for f in range(n_frames):
        for a in range(n_rx):
            stop = max(starts[f] + n_samples, 0)
            part = samples[a, max(starts[f], 0) : stop]
            if len(part) < n_samples:
                for n in range(n_samples):
                    out[f, a, n] = 0
            window, level = out[f, a, max(-starts[f], 0) :], dc[f, a]
            n_whole = len(part) & -N_LANES
            for n in range(0, n_whole, N_LANES):
                store(window, n, load(part, n) - lanes(level))
            for n in range(n_whole, len(part)):
                window[n] = part[n] - level
