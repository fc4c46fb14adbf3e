"""Near-optimal detection of a large block, by expectation propagation."""

import numpy as np

from hil.receivers.detection.lapack import inverse_diagonal
from hil.receivers.detection.linear import (
    Block,
    cancel_others,
    factor,
    own_variance,
    solve_ridge,
    substitute,
    subtract_column,
)
from waveforms.arrays import FloatArray, IntArray
from waveforms.jit import helper
from waveforms.slicer import nearest_level

_PASSES = 6
DAMPING = 0.7  # the share of a message that a pass renews
# An axis is settled when its best level is this many nats likelier than the next.
SETTLED_NATS = 16.0
# A block is clear, and needs no passes, if every linear estimate is this many spacings or less
# from a level.
CLEAR_SPACINGS = 0.25


@helper
def expectation_propagation(block: Block) -> None:
    """Approximate p(s | y), proportional to exp(b's - s'Gs / 2) p(s), one Gaussian for each axis.

    After J. Cespedes, P. M. Olmos, M. Sanchez-Fernandez and F. Perez-Cruz, "Expectation Propagation
    Detection for High-Order High-Dimensional MIMO Systems", IEEE Trans. Communications 62(8), 2014.
    Each axis's discrete prior is replaced by a Gaussian of precision lam and shift gam. A pass is

        C = (G + diag(lam))^-1,    m = C (b + gam)                  the posterior,
        v = 1 / (1 / C_aa - lam),  x = v (m / C_aa - gam)           what the others say of an axis,

    and then moves lam and gam to match the moments of N(x, v) on the levels. The first pass is
    unbiased linear MMSE. Unlike in the paper, an axis whose best level leads by 16 nats is fixed
    and leaves the system, so each pass solves a smaller one.

    The soft output of an axis that stays open is x and v of the last pass.
    """
    gram, levels, size = block.gram, block.levels, len(block.matched)
    spacing = levels[1] - levels[0]
    energy = spacing**2 * (len(levels) ** 2 - 1) / 12
    precision, shift = np.full(size, 1 / energy), np.zeros(size)
    # Each axis's posterior mean and variance on the levels. A settled one has no doubt.
    expected, doubt = np.empty(size, np.float32), np.zeros(size, np.float32)
    means, rows = np.empty(size, np.float32), np.arange(size)
    solve_ridge(block, precision[0], means)
    worst = 0.0
    for a in range(size):
        block.mean[a], expected[a] = means[a], nearest_level(means[a], levels)
        if gram[a, a] > 0:
            worst = max(worst, abs(means[a] - expected[a]))
    if worst < CLEAR_SPACINGS * spacing:
        _soften_settled(block, expected, doubt, rows[:0])
        return

    left = block.matched.astype(np.float64)
    for count in range(_PASSES):
        if count:
            factor(block, rows, precision)
            for a, row in enumerate(rows):
                means[a] = left[row] + shift[row]
            substitute(block.work, means[: len(rows)])
        variances = inverse_diagonal(block.work, len(rows))

        n_open = 0
        for a, row in enumerate(rows):
            others = max(1 / variances[a] - precision[row], 1e-6)
            estimate = (means[a] / variances[a] - shift[row]) / others
            block.mean[row], block.variance[row] = estimate, 1 / others
            mean, variance, lead = _moments(estimate, others, levels)
            if lead > SETTLED_NATS or gram[row, row] == 0:
                expected[row], doubt[row] = nearest_level(estimate, levels), 0
                subtract_column(gram, int(row), expected[row], left)
                continue
            expected[row], doubt[row] = mean, variance
            rows[n_open], n_open = row, n_open + 1
            # Early passes may not become too sure of themselves.
            variance = max(variance, spacing**2 / 4 * 0.25 * 0.5**count)
            if 1 / variance > others:
                precision[row] += DAMPING * (1 / variance - others - precision[row])
                shift[row] += DAMPING * (mean / variance - others * estimate - shift[row])
        rows = rows[:n_open]
        if n_open == 0:
            break
    _soften_settled(block, expected, doubt, rows)


@helper
def _soften_settled(
    block: Block, expected: FloatArray, doubt: FloatArray, open_rows: IntArray
) -> None:
    """A settled axis left the passes early, so estimate it again with the others cancelled.

    Its variance is 1 / G_aa + sum_b (G_ab / G_aa)^2 doubt_b, over the open axes b.
    """
    gram, estimates, n_passed = block.gram, cancel_others(block, expected), 0
    for a in range(len(estimates)):
        if n_passed < len(open_rows) and open_rows[n_passed] == a:
            n_passed += 1
            continue
        leaked, own = 0.0, own_variance(gram, a)
        for b in open_rows:
            leaked += (gram[max(a, b), min(a, b)] * own) ** 2 * doubt[b]
        block.variance[a] = own + leaked
        if nearest_level(estimates[a], block.levels) == expected[a]:
            block.mean[a] = estimates[a]


@helper
def _moments(mean: float, precision: float, levels: FloatArray) -> tuple[float, float, float]:
    """Given a Gaussian observation of a level: its mean, its variance and the winner's lead."""
    best = nearest_level(mean, levels)
    total = first = second = 0.0
    lead = np.inf
    for level in levels:
        behind = precision * ((mean - level) ** 2 - (mean - best) ** 2) / 2
        if level != best:
            lead = min(lead, behind)
        weight = np.exp(-behind) if behind < 30 else 0.0
        total, first, second = total + weight, first + weight * level, second + weight * level**2
    return first / total, second / total - (first / total) ** 2, lead
