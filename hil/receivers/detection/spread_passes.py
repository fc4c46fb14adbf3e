"""Expectation propagation on spread OFDM blocks, with one prior variance for each layer.

A prior that is the same for all the symbols of a layer is the same on all its subcarriers too. So a
pass solves the unspread block's own equations, as `iterative_kernels` does, and meets the
constellation only after despreading. This is vector approximate message passing (Rangan, Schniter
and Fletcher, 2017), but with an output variance for each symbol. With F the DFT,

    m = F^H C (b + lam F mu),    C = (G + lam)^-1,    c = diag(F^H C F),
    x = m + lam (m - mu) / rho,    with a variance of 1 / rho,    rho = 1 / c - lam.

If x gives the axes means e and variances v on the levels, the next prior of a layer has

    mu = (e - a x) / (1 - a),    1 / lam = mean(v) / (1 - a),    a = mean(v rho).
"""

from typing import NamedTuple

import numpy as np

from hil.receivers.detection.expectation_propagation import CLEAR_SPACINGS, DAMPING
from hil.receivers.detection.gradients import (
    Solver,
    conjugate_gradients,
    find_left,
    furthest_from_levels,
    nearest,
    new_solver,
)
from hil.receivers.detection.iterative_kernels import moments, own_precision
from hil.receivers.models.band import Pattern, build, factor, invert
from hil.receivers.models.lane_spreading import Spreading, new_room, to_cells, to_symbols
from hil.receivers.models.tile import (
    Cells,
    Source,
    Strips,
    clear,
    enter,
    load_frames,
    match,
    new_symbols,
    observe,
    store_blocks,
    subtract,
)
from waveforms.arrays import BoolArray, ComplexArray, FloatArray
from waveforms.jit import kernel, leaf
from waveforms.lane_arrays import LaneArray, axes, floats, store, zeros
from waveforms.lanes import N_LANES, Lanes, lanes, total, where

_FIRST_PRECISION = 2.0  # of an axis of a symbol of unit energy
_LEAST_RHO, _MOST_SLOPE = 1e-3, 0.9  # the first against lam
# A few diagonals ring, so no symbol's c is let fall below this share of the mean.
_LEAST_SHARE = 0.4
# Squared errors of the means: in posterior variances, and in the test for clearness in spacings.
_TOLERANCE, _CLEARING_TOLERANCE = 2e-2, 1.5e-3
# A block is settled if no axis, averaged over the passes, lies within this of another's region.
SETTLED_SPACINGS = 0.15
_FAR = 1e3


class Task(NamedTuple):
    coupling: ComplexArray  # (n_frames, n) for the band
    spreading: Spreading
    levels: FloatArray
    is_real: bool  # then the imaginary parts are known to be zero
    n_passes: int  # with one, blocks are only tested for being clear
    max_steps: int  # of the conjugate gradients, in each pass


class Answer(NamedTuple):
    """(n_frames, n_blocks, n_symbols), with a value for each axis. One pass fills only three."""

    mean: ComplexArray
    variance: ComplexArray
    is_settled: BoolArray  # (n_frames, n_blocks)
    expected: ComplexArray  # e
    doubt: ComplexArray  # its variance
    margin: ComplexArray  # how far inside its level's region x lay, averaged over the passes


class _Beliefs(NamedTuple):
    """The first has an item for each layer, and all but the last one for each symbol."""

    precision: LaneArray  # lam
    spread: LaneArray  # 1 / rho
    prior: LaneArray  # mu
    estimate: LaneArray  # x
    average: LaneArray  # of x over the passes
    expected: LaneArray
    doubt: LaneArray
    variance: LaneArray
    room: LaneArray


@kernel
def pass_messages(
    source: Source, cells: Cells, strips: Strips, pattern: Pattern, task: Task, out: Answer
) -> None:
    solver, pilots = new_solver(source, cells, pattern, task.coupling.shape[1]), new_symbols(cells)
    tile, band, settled = solver.tile, solver.band, np.empty(N_LANES, np.float32)
    precision = zeros((task.spreading.n_layers,), lanes(0.0))
    spread = zeros((cells.n_data,), lanes(0.0))
    v, room = zeros((6, cells.n_data), lanes(0j)), new_room(task.spreading)
    beliefs = _Beliefs(precision, spread, v[0], v[1], v[2], v[3], v[4], v[5], room)
    for number in range(len(strips.frames)):
        for step in range(strips.n_steps):
            enter(tile, source, cells, strips, number, step)
            observe(tile, source, cells)
            subtract(tile, cells, pilots, cells.n_data, len(pilots))
            match(tile, cells, solver.matched)
            if step == 0:
                n_frames = len(task.coupling)
                load_frames(axes(band.coupling), floats(task.coupling), n_frames, tile.places)
            if step == 0 or pattern.width:
                build(band, pattern, tile.gains, cells.flip)
            store(settled, 0, _detect(solver, task, beliefs))
            for lane in range(N_LANES):
                out.is_settled[tile.places[0, lane], tile.places[1, lane]] = settled[lane] > 0
            store_blocks(beliefs.estimate, out.mean, tile.places)
            store_blocks(beliefs.variance, out.variance, tile.places)
            if task.n_passes > 1:
                store_blocks(beliefs.expected, out.expected, tile.places)
                store_blocks(beliefs.doubt, out.doubt, tile.places)
                store_blocks(beliefs.average, out.margin, tile.places)


@leaf
def _detect(solver: Solver, task: Task, beliefs: _Beliefs) -> Lanes:
    """Returns 1 in the lanes that are settled."""
    spacing, n_layers = task.levels[1] - task.levels[0], len(beliefs.precision)
    near, tolerance, own = CLEAR_SPACINGS * spacing, lanes(_TOLERANCE), lanes(0.0)
    for p in range(len(solver.mean)):
        solver.mean[p] = solver.prior_mean[p] = beliefs.prior[p] = lanes(0j)
        beliefs.average[p] = beliefs.doubt[p] = lanes(0j)
        solver.left[p], own = solver.matched[p], own + own_precision(solver, 2 * p)
    for layer in range(n_layers):
        beliefs.precision[layer] = lanes(_FIRST_PRECISION)
    if task.n_passes == 1:
        tolerance = max(tolerance, own * (_CLEARING_TOLERANCE * spacing**2 / len(solver.mean)))
    settled = lanes(0.0)
    for count in range(task.n_passes):
        if count:
            to_cells(beliefs.prior, solver.prior_mean, task.spreading, beliefs.room)
            find_left(solver)
        _estimate(solver, task, beliefs, tolerance)
        if count == 0:
            settled = furthest_from_levels(beliefs.estimate, task.levels, task.is_real) < near
            if task.n_passes == 1 or total(settled) == N_LANES:
                break
        for layer in range(n_layers):
            _update(task, beliefs, layer, count)
    if task.n_passes > 1 and total(settled) < N_LANES:
        settled = max(settled, _find_margins(task, beliefs) > SETTLED_SPACINGS * spacing)
    furthest = _soften_settled(solver, task, beliefs, settled)
    return settled * (furthest < near) if task.n_passes == 1 else settled


@leaf
def _estimate(solver: Solver, task: Task, beliefs: _Beliefs, tolerance: Lanes) -> None:
    """x and 1 / rho."""
    n_layers, n_symbols = len(beliefs.precision), len(solver.mean)
    for layer in range(n_layers):
        for p in range(layer, n_symbols, n_layers):
            solver.precision[p] = complex(beliefs.precision[layer], beliefs.precision[layer])
    factor(solver.band, solver.pattern, solver.precision)
    conjugate_gradients(solver, task.max_steps, tolerance, task.levels, False, 0.0)
    invert(solver.band, solver.pattern, solver.product)
    _sum_diagonals(solver, n_layers, solver.product)
    to_symbols(solver.product, beliefs.variance, task.spreading, beliefs.room)
    to_symbols(solver.mean, beliefs.estimate, task.spreading, beliefs.room)
    size = n_symbols // n_layers
    for layer in range(n_layers):
        missed, precision = lanes(0j), beliefs.precision[layer]
        for p in range(layer, n_symbols, n_layers):
            missed += solver.missed[p]
        more = max(missed.real + missed.imag, 0) * (1 / (2 * size))
        least = solver.product[layer].real * (_LEAST_SHARE / size)
        for p in range(layer, n_symbols, n_layers):
            posterior = max(beliefs.variance[p].real * size**-0.5, least) + more
            beliefs.spread[p] = spread = 1 / max(1 / posterior - precision, _LEAST_RHO * precision)
            beliefs.estimate[p] += precision * spread * (beliefs.estimate[p] - beliefs.prior[p])


@leaf
def _sum_diagonals(solver: Solver, n_layers: int, out: LaneArray) -> None:
    """The sums along the diagonals of each layer's part of C, from the band of it that is known.

    Their inverse DFT is c. It varies slowly from symbol to symbol, so a few diagonals give it.
    """
    rank, pairs = solver.pattern.rank, solver.pattern.pairs
    clear(axes(out))
    for pair in range(len(pairs)):
        p, q = np.int32(pairs[pair, 0]), np.int32(pairs[pair, 1])
        if (p - q) % n_layers == 0:
            a, b, c, d = solver.band.factors[rank[p], rank[p] - rank[q]].entries
            # An entry below the diagonal stands for its mirror image too.
            weight = 0.5 if p == q else 1.0
            out[p % n_layers + p - q + len(out) * (p < q)] += complex(a + d, c - b) * weight


@leaf
def _update(task: Task, beliefs: _Beliefs, layer: int, count: int) -> None:
    """e, and the next prior."""
    estimate, expected, doubt = axes(beliefs.estimate), axes(beliefs.expected), axes(beliefs.doubt)
    n_layers, n_symbols, n_axes = len(beliefs.precision), len(beliefs.estimate), 2 - task.is_real
    size, scatter, doubts, slope = n_symbols // n_layers, lanes(0.0), lanes(0.0), lanes(0.0)
    for p in range(layer, n_symbols, n_layers):
        for a in range(2 * p, 2 * p + n_axes):
            gap = estimate[a] - nearest(estimate[a], task.levels)
            scatter += gap * gap / beliefs.spread[p]
    # Where the band or the links' estimate is rough, the scatter shows it.
    excess = max(scatter * (1 / (size * n_axes)), 1)
    for p in range(layer, n_symbols, n_layers):
        beliefs.spread[p] *= excess
        beliefs.expected[p], rho = lanes(0j), 1 / beliefs.spread[p]
        for a in range(2 * p, 2 * p + n_axes):
            x = estimate[a]
            expected[a], doubt[a], _ = moments(x, rho, nearest(x, task.levels), task.levels)
            doubts, slope = doubts + doubt[a], slope + doubt[a] * rho
    doubts, slope = doubts * (1 / (2 * size)), min(slope * (1 / (2 * size)), _MOST_SLOPE)
    growth = 1 / (1 - slope)
    for p in range(layer, n_symbols, n_layers):
        renewed = (beliefs.expected[p] - slope * beliefs.estimate[p]) * growth
        beliefs.prior[p] += DAMPING * (renewed - beliefs.prior[p])
        beliefs.average[p] += (beliefs.estimate[p] - beliefs.average[p]) * (1 / (count + 1))
    # Early passes may not become too sure of themselves.
    least = (task.levels[1] - task.levels[0]) ** 2 / 128 / (1 << count)
    kept = (1 - DAMPING) ** 2
    variance = (1 - kept) * max(doubts * growth, least) + kept / beliefs.precision[layer]
    beliefs.precision[layer] = 1 / variance


@leaf
def _find_margins(task: Task, beliefs: _Beliefs) -> Lanes:
    """Turn the averages into margins, and return the least.

    A last pass may have talked itself into a wrong level, but the earlier ones then show the doubt.
    """
    estimate, average, levels = axes(beliefs.estimate), axes(beliefs.average), task.levels
    half, least = (levels[1] - levels[0]) / 2, lanes(_FAR)
    for a in range(0, len(average), 1 + task.is_real):
        level = nearest(estimate[a], levels)
        above = where(level < levels[-1] - half, level + half - average[a], lanes(_FAR))
        below = where(level > levels[0] + half, average[a] - level + half, lanes(_FAR))
        average[a] = min(above, below)
        least = min(least, average[a])
    return least


@leaf
def _soften_settled(solver: Solver, task: Task, beliefs: _Beliefs, settled: Lanes) -> Lanes:
    """Fill in the variances, and estimate a settled block's symbols with the others cancelled.

    Returns the furthest that any such estimate lies from its level.
    """
    n_layers, n_symbols, levels = len(beliefs.precision), len(solver.mean), task.levels
    decisions, left, furthest = beliefs.prior, solver.residual, lanes(0.0)
    if total(settled):
        for p in range(n_symbols):
            x = beliefs.estimate[p]
            imag = lanes(0.0) if task.is_real else nearest(x.imag, levels)
            decisions[p] = complex(nearest(x.real, levels), imag)
        to_cells(decisions, solver.mean, task.spreading, beliefs.room)
        find_left(solver)
        to_symbols(solver.left, left, task.spreading, beliefs.room)
    for layer in range(n_layers):
        own = lanes(0.0)
        for p in range(layer, n_symbols, n_layers):
            own += own_precision(solver, 2 * p)
        least = n_symbols / n_layers / own
        for p in range(layer, n_symbols, n_layers):
            error, variance = left[p] * least, where(settled, least, beliefs.spread[p])
            furthest = max(furthest, max(abs(error.real), abs(error.imag)))
            beliefs.estimate[p] = where(settled, decisions[p] + error, beliefs.estimate[p])
            beliefs.variance[p] = complex(variance, variance)
    return furthest
