"""Soft symbols: what every detector gives, and how its variances are worked out and checked."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hil.receivers.detection.levels import level_moments, likeliest_factors
from hil.receivers.models.block_group import BlockGroup, Combiner
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.constellations import Constellation

# Symbols this many code words apart are probed together, as they seldom disturb the same one.
_PROBED_WORDS = 8
_LARGEST_VARIANCE = 1e12


class SoftSymbols(NamedTuple):
    """mean = symbol sent + error, with the error taken as circular Gaussian of this `variance`.

    The mean owes nothing to the symbol's own prior, so the nearest point is the decision and

        p(s | mean) is proportional to exp(-|mean - s|^2 / variance).

    The variance is None unless it was asked for, since it can cost more than the mean.
    """

    mean: ComplexArray
    variance: FloatArray | None = None

    @classmethod
    def joined(cls, parts: Sequence["SoftSymbols"]) -> "SoftSymbols":
        """Consecutive parts of the same frames."""
        if len(parts) == 1:
            return parts[0]
        variances = [part.variance for part in parts if part.variance is not None]
        mean = np.concatenate([part.mean for part in parts], axis=1)
        return cls(mean, np.concatenate(variances, axis=1) if variances else None)

    def own(self, group: BlockGroup) -> "SoftSymbols":
        """Without those that the group borrowed from its neighbours."""
        variance = None if self.variance is None else group.own(self.variance)
        return SoftSymbols(group.own(self.mean), variance)

    def of_frames(self, frames: BoolArray) -> "SoftSymbols":
        return SoftSymbols(
            self.mean[frames], None if self.variance is None else self.variance[frames]
        )

    def put(self, frames: BoolArray | IntArray, better: "SoftSymbols") -> None:
        self.mean[frames] = better.mean
        if self.variance is not None:
            self.variance[frames] = better.variance


Detector = Callable[[BlockGroup, bool], SoftSymbols]
"""Takes a group of blocks, and whether the variance is wanted."""


def interference_power(
    group: BlockGroup, combiner: Combiner, doubt: FloatArray | float
) -> FloatArray:
    """What a linear detector leaves of the other symbols, in each one's estimate.

    Without noise its output is M e for symbols e, with M = L A, and ideally M = I. If the symbols
    are independent with powers `doubt`, symbol p is disturbed by

        sum_q |(M - I)_pq|^2 doubt_q.

    M is nearly banded, so a few combs of symbols find that sum almost as well as single symbols
    (probing: Bekas, Kokiopoulou and Saad, 2007). A comb on I has teeth of equal sign, and one
    on Q of alternating sign, so that what neighbouring teeth add together cancels between the two.
    """
    shape, n_axes, plain = group.shape, group.layout.constellation.n_axes, combiner.combine()
    period = min(_PROBED_WORDS * max(group.layout.code.n_symbols, 2), shape[-1])
    amplitudes = np.broadcast_to(np.sqrt(doubt / 2, dtype=np.float32), shape)
    alternating = (-1) ** (np.arange(shape[-1]) // period) * (1j if n_axes == 2 else 1)
    comb, squares = np.zeros(shape, np.complex64), np.zeros((*shape, 2), np.float32)
    for first in range(period):
        teeth = slice(first, None, period)
        for signs in (1, alternating[teeth].astype(np.complex64)):
            comb[..., teeth] = signs * amplitudes[..., teeth]
            error = combiner.combine(comb)
            error -= plain
            parts = error[..., None].view(np.float32)
            with np.errstate(over="ignore"):  # A word that is singular has no limit.
                squares += np.square(parts, out=parts)
        comb[..., teeth] = 0
    real, imag = np.moveaxis(squares.clip(max=_LARGEST_VARIANCE), -1, 0)
    return real + (imag if n_axes == 2 else real)


def decision_doubt(soft: SoftSymbols, constellation: Constellation) -> FloatArray:
    """E|s - decision|^2 for each symbol: what a wrong decision would leave, times its chance."""
    return _moments(soft, constellation)[2].sum(axis=-2).reshape(soft.mean.shape)


def calibrated(
    mean: ComplexArray, variance: FloatArray, constellation: Constellation
) -> FloatArray:
    """Scale each frame's variances, (n_frames, n_symbols), to the scatter that its means show.

    A detector's variance assumes that the estimate is exact, and that radios distort nothing. The
    likeliest factor k in mean ~ sum_s N(s, k variance), over the points s, makes up for both. It is
    found by expectation maximisation, without the payload:

        k = mean over the symbols of  sum_s p(s | mean, k) |mean - s|^2 / variance.

    >>> from waveforms.constellations import CONSTELLATIONS
    >>> noise = np.random.default_rng(1).normal(0, 0.3, (1, 20000))  # a variance of 2 * 0.3^2
    >>> claimed = np.full(noise.shape, 0.01)
    >>> calibrated(1 + noise + 0j, claimed, CONSTELLATIONS["bpsk"])[0, 0].round(2)
    np.float32(0.18)
    """
    variance = np.clip(variance, 1e-12, _LARGEST_VARIANCE).astype(np.float32)
    values, precision = _by_axis(SoftSymbols(mean, variance), constellation)
    return likeliest_factors(values, precision, constellation.levels)[:, None] * variance


def _by_axis(soft: SoftSymbols, constellation: Constellation) -> tuple[FloatArray, FloatArray]:
    """A row for each frame, with its real parts and then any imaginary ones, and 1 / variance."""
    assert soft.variance is not None
    limit, size = np.sqrt(_LARGEST_VARIANCE), math.prod(soft.mean.shape[1:])
    mean, variance = (each.reshape(len(each), size) for each in (soft.mean, soft.variance))
    values = np.hstack([mean.real, mean.imag][: constellation.n_axes], dtype=np.float32)
    precision = (1 / (variance + 1e-20)).astype(np.float32)
    return values.clip(-limit, limit, out=values), np.tile(precision, constellation.n_axes)


def _moments(soft: SoftSymbols, constellation: Constellation) -> FloatArray:
    """Those of `level_moments`, as (3, n_frames, n_axes, n_symbols)."""
    moments = level_moments(*_by_axis(soft, constellation), constellation.levels)
    return moments.reshape(3, len(soft.mean), constellation.n_axes, -1)


def expected_error(distances: FloatArray, variance: FloatArray) -> FloatArray:
    """E|mean - s|^2 over the points s that may have been sent, from `squared_distances`."""
    return np.sum(_chances(distances, variance) * distances, axis=(-2, -1))


def _axes(symbols: ComplexArray, constellation: Constellation) -> FloatArray:
    pairs = np.ascontiguousarray(symbols, np.complex64)[..., None].view(np.float32)
    return pairs[..., : constellation.n_axes]


def squared_distances(mean: ComplexArray, constellation: Constellation) -> FloatArray:
    """Of each axis from each level: (..., n_axes, n_levels)."""
    limit = np.sqrt(_LARGEST_VARIANCE)
    return (
        np.clip(_axes(mean, constellation), -limit, limit)[..., None] - constellation.levels
    ) ** 2


def _chances(distances: FloatArray, variance: FloatArray) -> FloatArray:
    nearest = distances.min(axis=-1, keepdims=True)
    weights = np.exp((nearest - distances) / (variance[..., None, None] + 1e-20))
    return weights / weights.sum(axis=-1, keepdims=True)


def posterior(soft: SoftSymbols, constellation: Constellation) -> tuple[ComplexArray, FloatArray]:
    """Each symbol's mean and variance, given its soft value and that it is on the constellation."""
    best, shift, square = _moments(soft, constellation)
    mean = np.array([1, 1j])[: constellation.n_axes] @ (best + shift)
    return mean, np.sum(square - shift**2, axis=1)
