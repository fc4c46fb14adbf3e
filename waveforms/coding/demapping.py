"""From soft symbols to the log-likelihood ratios of their bits.

The axes of a square constellation are independent. On one axis, with x received, v the variance of
the complex error and the sums over the levels a whose label has that bit at 0 and at 1:

    llr = ln sum_0 exp(-(x - a)^2 / v) - ln sum_1 exp(-(x - a)^2 / v)

The sums are kept whole. Their largest terms alone (max-log) are miscalibrated just where a code
works, since there a symbol has several likely neighbours.
"""

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.constellations import Constellation
from waveforms.jit import kernel

# A term this many nats below the largest changes a ratio by less than 0.001.
_NEGLIGIBLE_NATS = np.float32(8)
_LEAST_VARIANCE = 1e-12


def log_likelihood_ratios(
    mean: ComplexArray, variance: FloatArray, constellation: Constellation
) -> FloatArray:
    """(..., n_symbols) to float32 (..., n_symbols * bits_per_symbol), in the order of the bits.

    >>> from waveforms.constellations import CONSTELLATIONS
    >>> log_likelihood_ratios(np.array([-0.5 + 0j]), np.array([0.25]), CONSTELLATIONS["bpsk"])
    array([8.], dtype=float32)
    """
    axes = np.ascontiguousarray(mean, np.complex64).view(np.float32).reshape(-1, 2)
    precision = (1 / np.maximum(variance, _LEAST_VARIANCE, dtype=np.float32)).ravel()
    shape = len(axes), constellation.n_axes, constellation.bits_per_axis
    llrs = np.empty(shape, np.float32)
    _demap(axes, precision, constellation.levels, llrs)
    return llrs.reshape(*mean.shape[:-1], mean.shape[-1] * constellation.bits_per_symbol)


@kernel
def _demap(axes: FloatArray, precision: FloatArray, levels: FloatArray, llrs: FloatArray) -> None:
    n_symbols, n_axes, n_bits = llrs.shape
    if n_bits == 1:
        for n in range(n_symbols):
            for axis in range(n_axes):
                llrs[n, axis, 0] = np.float32(4) * levels[0] * axes[n, axis] * precision[n]
        return
    # For each bit, the ranks of the levels where it is 0, and of those where it is 1.
    ranks, filled = (
        np.empty((n_bits, 2, len(levels) // 2), np.int64),
        np.zeros((n_bits, 2), np.int64),
    )
    for rank in range(len(levels)):
        for bit in range(n_bits):
            value = (rank ^ (rank >> 1)) >> (n_bits - 1 - bit) & 1
            ranks[bit, value, filled[bit, value]] = rank
            filled[bit, value] += 1
    metrics = np.empty(len(levels), np.float32)
    for n in range(n_symbols):
        for axis in range(n_axes):
            for rank in range(len(levels)):
                # The term in x^2 is the same for every level, and would only cost precision.
                twice = axes[n, axis] + axes[n, axis]
                metrics[rank] = levels[rank] * (twice - levels[rank]) * precision[n]
            for bit in range(n_bits):
                llr, ratio = np.float32(0), np.float32(1)
                for value in range(2):
                    best, total = metrics[ranks[bit, value, 0]], np.float32(0)
                    for k in range(1, ranks.shape[2]):
                        best = max(best, metrics[ranks[bit, value, k]])
                    for k in range(ranks.shape[2]):
                        gap = best - metrics[ranks[bit, value, k]]
                        if gap < _NEGLIGIBLE_NATS:
                            total += np.exp(-gap) if gap else np.float32(1)
                    llr += -best if value else best
                    ratio = ratio / total if value else total
                llrs[n, axis, bit] = llr if ratio == 1 else llr + np.log(ratio)
