"""Detection on a block's exact model: zero forcing, exhaustive search, expectation propagation.

The unknowns are the symbols' real axes, and the log-likelihood is matched . s - s . gram . s / 2.
"""

from enum import IntEnum

import numpy as np

from hil.receivers.lapack import cholesky, invert_triangle
from hil.receivers.stretch import System
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.constellations import Constellation
from waveforms.jit import helper, kernel

_PASSES = 6
_DAMPING = 0.7  # the share of a message that a pass renews
# An axis is settled when its best level is this many nepers likelier than the next.
_SETTLED_NEPERS = 16.0
# A block is settled at once if every linear estimate lies this near a level, in level spacings.
_SETTLED_SPACINGS = 0.25
# Single precision cannot factor a matrix whose smallest eigenvalue is further down than this.
_RIDGE = 1e-6


class Method(IntEnum):
    ZERO_FORCING = 0
    EXHAUSTIVE = 1
    PROPAGATION = 2


def solve(system: System, constellation: Constellation, method: Method) -> ComplexArray:
    """Soft symbols, (n_frames, n_blocks, n_symbols), whose nearest points are the decisions."""
    placement = system.placement
    n_frames, n_blocks, _, n_symbols = system.gains.shape
    n_unknowns = constellation.n_axes * n_symbols
    axes = np.empty((n_frames, n_blocks, n_unknowns), np.float32)
    gram, matched = np.empty((n_unknowns, n_unknowns), np.float32), np.empty(n_unknowns, np.float32)
    scales = 2 / np.maximum(system.noise_power, 1e-30)
    _solve_all(
        system.matched,
        system.gains,
        system.coupling,
        scales,
        placement.slot,
        placement.position,
        placement.cell,
        placement.flip,
        constellation.levels,
        int(method),
        gram,
        matched,
        axes,
    )
    if constellation.n_axes == 1:
        return axes.astype(np.complex64)
    return (axes[..., 0::2] + np.complex64(1j) * axes[..., 1::2]).astype(np.complex64)


@kernel
def _solve_all(
    cells: ComplexArray,
    gains: ComplexArray,
    coupling: ComplexArray,
    scales: FloatArray,
    slot: IntArray,
    position: IntArray,
    cell: IntArray,
    flip: FloatArray,
    levels: FloatArray,
    method: int,
    gram: FloatArray,
    matched: FloatArray,
    out: FloatArray,
) -> None:
    work = np.empty_like(gram)
    for f in range(out.shape[0]):
        for block in range(out.shape[1]):
            scale = np.float32(scales[f])
            _fill_matched(cells[f, block], gains[f, block], scale, cell, flip, matched)
            _fill_gram(gains[f, block], coupling[f], scale, slot, position, flip, gram)
            if method == Method.ZERO_FORCING.value:
                _linear(gram, matched, 0.0, work, out[f, block])
            elif method == Method.EXHAUSTIVE.value:
                _soften(gram, matched, _exhaustive(gram, matched, levels), levels, out[f, block])
            else:
                decided = _propagate(gram, matched, levels, work)
                _soften(gram, matched, decided, levels, out[f, block])


@helper
def _fill_matched(
    cells: ComplexArray,
    gains: ComplexArray,
    scale: float,
    cell: IntArray,
    flip: FloatArray,
    out: FloatArray,
) -> None:
    n_tx, n_symbols = gains.shape
    n_axes = len(out) // n_symbols
    out.fill(0)
    for tx in range(n_tx):
        for p in range(n_symbols):
            value = gains[tx, p].conjugate() * cells[tx, cell[tx, p]] * scale
            out[n_axes * p] += value.real
            if n_axes == 2:
                out[2 * p + 1] += flip[tx, p] * value.imag


@helper
def _fill_gram(
    gains: ComplexArray,
    coupling: ComplexArray,
    scale: float,
    slot: IntArray,
    position: IntArray,
    flip: FloatArray,
    out: FloatArray,
) -> None:
    """The lower triangle."""
    n_tx, n_symbols = gains.shape
    n_axes, reach = len(out) // n_symbols, coupling.shape[2] // 2
    out.fill(0)
    for p in range(n_symbols):
        for i in range(n_tx):
            gain = gains[i, p].conjugate() * scale
            for j in range(n_tx):
                for q in range(p + 1):
                    apart = position[j, q] - position[i, p]
                    if slot[i, p] != slot[j, q] or abs(apart) > reach:
                        continue
                    value = gain * gains[j, q] * coupling[i, j, reach + apart]
                    out[n_axes * p, n_axes * q] += value.real
                    if n_axes == 2:
                        out[2 * p, 2 * q + 1] -= flip[j, q] * value.imag
                        out[2 * p + 1, 2 * q] += flip[i, p] * value.imag
                        out[2 * p + 1, 2 * q + 1] += flip[i, p] * flip[j, q] * value.real


@helper
def _factor(gram: FloatArray, rows: IntArray, precision: FloatArray, work: FloatArray) -> None:
    """Leave in `work` the Cholesky factor of those rows and columns of gram + diag(precision)."""
    largest = 1e-30
    for row in rows:
        largest = max(largest, gram[row, row])
    for attempt in range(7):
        for a, row in enumerate(rows):
            for b in range(a + 1):
                work[a, b] = gram[row, np.uint64(rows[b])]
            work[a, a] += precision[row] + _RIDGE * 10.0**attempt * largest
        if cholesky(work, len(rows)):
            return


@helper
def _substitute(factor: FloatArray, values: FloatArray) -> None:
    """Solve factor . factor^T . x = values, in place."""
    for a in range(len(values)):
        total = np.float32(0)
        for b in range(a):
            total += factor[a, b] * values[b]
        values[a] = (values[a] - total) / factor[a, a]
    for a in range(len(values) - 1, -1, -1):
        solved = values[a] = values[a] / factor[a, a]
        for b in range(a):
            values[b] -= factor[a, b] * solved


@helper
def _linear(
    gram: FloatArray, matched: FloatArray, precision: float, work: FloatArray, out: FloatArray
) -> None:
    _factor(gram, np.arange(len(gram)), np.full(len(gram), precision), work)
    for a in range(len(out)):
        out[a] = matched[a]
    _substitute(work, out)


@helper
def _nearest(value: float, levels: FloatArray) -> float:
    rank = np.floor(value / (levels[1] - levels[0]) + len(levels) / 2)
    return float(levels[int(min(rank, len(levels) - 1)) if rank > 0 else 0])


@helper
def _subtract(gram: FloatArray, k: int, amount: float, values: FloatArray) -> None:
    """Take `amount` times column k of the symmetric `gram` from `values`."""
    for a in range(len(values)):
        values[a] -= amount * gram[max(a, k), min(a, k)]


@helper
def _soften(
    gram: FloatArray, matched: FloatArray, decided: FloatArray, levels: FloatArray, out: FloatArray
) -> None:
    """Each axis's estimate with all the others cancelled, kept on the side of its decision."""
    left = matched.copy()
    for a in range(len(left)):
        total = gram[a, a] * decided[a]
        for b in range(a):
            total += gram[a, b] * decided[b]
            left[b] -= gram[a, b] * decided[a]
        left[a] -= total
    limit = 0.499 * (levels[1] - levels[0])
    for a in range(len(left)):
        error = left[a] / (gram[a, a] + 1e-30)
        crosses = _nearest(decided[a] + error, levels) != decided[a]
        out[a] = decided[a] + (min(max(error, -limit), limit) if crosses else error)


@helper
def _exhaustive(gram: FloatArray, matched: FloatArray, levels: FloatArray) -> FloatArray:
    """Count through every block like an odometer, updating the likelihood as each wheel turns."""
    size = len(matched)
    gradient, wheels = matched.astype(np.float64), np.zeros(size, np.int64)
    for k in range(size):
        _subtract(gram, k, levels[0], gradient)
    best, best_likelihood, likelihood = np.full(size, levels[0]), 0.0, 0.0
    for _ in range(len(levels) ** size - 1):
        for k in range(size):
            turned = (wheels[k] + 1) % len(levels)
            change = np.float64(levels[turned]) - levels[wheels[k]]
            likelihood += change * (gradient[k] - change * gram[k, k] / 2)
            _subtract(gram, k, change, gradient)
            wheels[k] = turned
            if turned:
                break
        if likelihood > best_likelihood:
            best_likelihood = likelihood
            for k in range(size):
                best[k] = levels[wheels[k]]
    return best


@helper
def _moments(mean: float, precision: float, levels: FloatArray) -> tuple[float, float, float]:
    """Given a Gaussian observation of a level: its mean, its variance and the winner's lead."""
    best = _nearest(mean, levels)
    total = first = second = 0.0
    lead = np.inf
    for level in levels:
        behind = precision * ((mean - level) ** 2 - (mean - best) ** 2) / 2
        if level != best:
            lead = min(lead, behind)
        weight = np.exp(-behind) if behind < 30 else 0.0
        total, first, second = total + weight, first + weight * level, second + weight * level**2
    return first / total, second / total - (first / total) ** 2, lead


@helper
def _propagate(
    gram: FloatArray, matched: FloatArray, levels: FloatArray, work: FloatArray
) -> FloatArray:
    """Expectation propagation. Settled axes are cancelled, so each pass solves a smaller system."""
    size, spacing = len(matched), levels[1] - levels[0]
    energy = spacing**2 * (len(levels) ** 2 - 1) / 12
    # Each axis's discrete prior is stood in for by a Gaussian of this precision and shift.
    precision, shift = np.full(size, 1 / energy), np.zeros(size)
    means, decided = np.empty(size, np.float32), np.empty(size, np.float32)
    _linear(gram, matched, precision[0], work, means)
    worst = 0.0
    for a in range(size):
        decided[a] = _nearest(means[a], levels)
        if gram[a, a] > 0:
            worst = max(worst, abs(means[a] - decided[a]))
    if worst < _SETTLED_SPACINGS * spacing:
        return decided

    left, rows, variances = matched.astype(np.float64), np.arange(size), np.empty(size, np.float32)
    for count in range(_PASSES):
        if count:
            _factor(gram, rows, precision, work)
            for a, row in enumerate(rows):
                means[a] = left[row] + shift[row]
            _substitute(work, means[: len(rows)])
        invert_triangle(work, len(rows))
        variances.fill(0)
        for a in range(len(rows)):
            for b in range(a + 1):
                variances[b] += work[a, b] * work[a, b]

        n_open = 0
        for a, row in enumerate(rows):
            # What all the other axes say about this one: on the first pass, unbiased linear MMSE.
            others = max(1 / variances[a] - precision[row], 1e-6)
            estimate = (means[a] / variances[a] - shift[row]) / others
            decided[row] = _nearest(estimate, levels)
            mean, variance, lead = _moments(estimate, others, levels)
            if lead > _SETTLED_NEPERS or gram[row, row] == 0:
                _subtract(gram, row, decided[row], left)
                continue
            rows[n_open], n_open = row, n_open + 1
            # Early passes may not become too sure of themselves.
            variance = max(variance, spacing**2 / 4 * 0.25 * 0.5**count)
            if 1 / variance > others:
                precision[row] += _DAMPING * (1 / variance - others - precision[row])
                shift[row] += _DAMPING * (mean / variance - others * estimate - shift[row])
        rows = rows[:n_open]
        if n_open == 0:
            break
    return decided
