"""Expectation propagation on OFDM blocks, sixteen at a time, without their dense matrices.

The names are those of `expectation_propagation`: G and b are the normal equations, and each axis
has a Gaussian prior of precision lam and mean mu. A pass needs the posterior's mean m, which
`gradients` finds with the whole of G, and the diagonal of its covariance C, which comes from a band
of G. What the others say of an axis is then

    x = m + lam (m - mu) / rho,    with a variance of 1 / rho,    rho = 1 / C_aa - lam.

A band overrates rho where G is nearly singular, and the gradients show by how much. A block for
which it is rough gets more exact means, and its early passes trust rho less. If it is far out, the
block is left for a wider band.
"""

from typing import NamedTuple

import numpy as np

from hil.receivers.detection.expectation_propagation import CLEAR_SPACINGS, DAMPING, SETTLED_NATS
from hil.receivers.detection.gradients import (
    Solver,
    conjugate_gradients,
    find_left,
    furthest_from_levels,
    nearest,
    new_solver,
)
from hil.receivers.models.band import Pattern, build, factor, invert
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
from waveforms.lanes import N_LANES, Lanes, lanes, square, total, where

_CERTAIN = 1e12  # a settled axis's precision
_LEAST_PRECISION = 1e-6
# Squared errors of the means, in posterior variances: in the first pass, later, and later if rough.
_FIRST_TOLERANCE, _TOLERANCE, _ROUGH_TOLERANCE = 1e-3, 2e-2, 1e-4
# The gradients explore only part of the space, and find about this share of what a band misses.
_FOUND_SHARE = 0.25
# Even so, this share of the doubt that leaks in from beyond the band goes unseen.
_UNSEEN_SHARE = 0.4
# A block is wholly rough if they add this share to a variance, and too rough if rho falls to this.
_ROUGH_SHARE, _FAR_OUT = 0.08, 0.2
# A block is strong if one wrong axis would cost this many nats. Wrong decisions then stand out,
# by leaving more than this many times the noise.
_STRONG_NATS, _MOST_LEFT = 200, 1.6
# Unless a block is wholly rough, its passes end when no estimate moves by this many variances.
_STILL = 0.1


class Task(NamedTuple):
    coupling: ComplexArray  # (n_frames, n) for the band
    blur: FloatArray  # (n_frames,) the share of the coupling that it lacks
    distortion: ComplexArray  # (n_frames, n_symbols) the variance that each axis is sent with
    levels: FloatArray
    is_real: bool  # then the imaginary parts are known to be zero
    precision: float  # of the first pass's prior
    start: ComplexArray  # (n_symbols,) of the conjugate gradients
    n_passes: int  # with none, blocks are only tested for being clear
    max_steps: int  # of the conjugate gradients, in each pass
    is_hasty: bool  # strong blocks then skip the care for roughness, and are checked instead


class Answer(NamedTuple):
    """(n_frames, n_blocks, n_symbols), with a variance for each axis. That one may be empty."""

    mean: ComplexArray
    variance: ComplexArray
    is_done: BoolArray  # (n_frames, n_blocks), or else a wider band should try


class _Beliefs(NamedTuple):
    """Each but the last has an item for each symbol."""

    precision: LaneArray  # of the prior, before the distortion loosens it into lam
    distortion: LaneArray
    estimate: LaneArray  # x
    variance: LaneArray  # 1 / rho, or 0 once the axis has settled
    doubt: LaneArray  # its variance on the levels
    blur: LaneArray


@kernel
def solve_blocks(
    source: Source, cells: Cells, strips: Strips, pattern: Pattern, task: Task, out: Answer
) -> None:
    solver = new_solver(source, cells, pattern, task.coupling.shape[1])
    tile, band, pilots, n_frames = solver.tile, solver.band, new_symbols(cells), len(task.blur)
    rows, doubted = zeros((5, cells.n_data), lanes(0j)), np.empty(N_LANES, np.float32)
    beliefs = _Beliefs(rows[0], rows[1], rows[2], rows[3], rows[4], zeros((1,), lanes(0.0)))
    for number in range(len(strips.frames)):
        for step in range(strips.n_steps):
            enter(tile, source, cells, strips, number, step)
            observe(tile, source, cells)
            subtract(tile, cells, pilots, cells.n_data, len(pilots))
            match(tile, cells, solver.matched)
            if step == 0:
                load_frames(axes(band.coupling), floats(task.coupling), n_frames, tile.places)
                load_frames(
                    axes(beliefs.distortion), floats(task.distortion), n_frames, tile.places
                )
                load_frames(beliefs.blur, task.blur, n_frames, tile.places)
            if step == 0 or pattern.width:
                build(band, pattern, tile.gains, cells.flip)
            store(doubted, 0, _detect(solver, task, beliefs))
            for lane in range(N_LANES):
                out.is_done[tile.places[0, lane], tile.places[1, lane]] = doubted[lane] == 0
            store_blocks(beliefs.estimate, out.mean, tile.places)
            if len(out.variance):
                _complete_variance(solver, beliefs)
                store_blocks(beliefs.variance, out.variance, tile.places)


@leaf
def _detect(solver: Solver, task: Task, beliefs: _Beliefs) -> Lanes:
    """Returns 0 in the lanes whose answer can be trusted."""
    first, weakest = (
        complex(task.precision, _CERTAIN if task.is_real else task.precision),
        lanes(_CERTAIN),
    )
    spacing = task.levels[1] - task.levels[0]
    for p in range(len(solver.mean) if task.is_hasty else 0):
        weakest = min(weakest, own_precision(solver, 2 * p))
    is_hasty = (weakest > 2 * _STRONG_NATS / spacing**2) * int(task.is_hasty)
    for p in range(len(solver.mean)):
        solver.prior_mean[p] = beliefs.doubt[p] = beliefs.variance[p] = lanes(0j)
        solver.mean[p], solver.left[p] = (1 - is_hasty) * task.start[p], solver.matched[p]
        beliefs.precision[p], beliefs.estimate[p] = lanes(first), lanes(0j)
    near = 0 if task.n_passes else CLEAR_SPACINGS * spacing
    loose, firm, distortion = (
        axes(solver.precision),
        axes(beliefs.precision),
        axes(beliefs.distortion),
    )
    mean, estimate = axes(solver.mean), axes(beliefs.estimate)
    tolerance = where(is_hasty + near, lanes(_TOLERANCE), lanes(_FIRST_TOLERANCE))
    doubted = rough = n_open = lanes(0.0)
    for count in range(max(task.n_passes, 1)):
        if task.n_passes:
            find_left(solver)
        for a in range(len(firm)):
            loose[a] = firm[a] / (1 + firm[a] * distortion[a])
        factor(solver.band, solver.pattern, solver.precision)
        conjugate_gradients(solver, task.max_steps, tolerance, task.levels, task.is_real, near)
        if near:
            doubted = furthest_from_levels(solver.mean, task.levels, task.is_real) > near
            for a in range(0, len(mean), 1 + task.is_real):
                estimate[a], mean[a] = mean[a], nearest(mean[a], task.levels)
            break
        invert(solver.band, solver.pattern, solver.product)
        if count == 0:
            rough = _roughness(solver)
            tolerance = 1 / (1 / _TOLERANCE + rough * (1 - is_hasty) / _ROUGH_TOLERANCE)
        # The share of G_aa by which rho is lowered. It halves in each pass.
        mistrust = beliefs.blur[0] * (0.25 + 2 * rough) * ((task.n_passes > 1) / (1 << count))
        n_open, moved, is_far_out = _update(solver, task, beliefs, count, mistrust)
        doubted += is_far_out
        if total(n_open * ((moved > _STILL) + (rough > 0.99))) == 0:
            break
    find_left(solver)
    furthest, left = _soften_settled(solver, task, beliefs)
    if near:
        return doubted + (1 - (furthest < near))
    return where(is_hasty, (n_open + (left > _MOST_LEFT)) * (rough > 0.5), doubted)


@leaf
def _roughness(solver: Solver) -> Lanes:
    """From 0 to 1."""
    posterior, missed, most = axes(solver.product), axes(solver.missed), lanes(0.0)
    for a in range(len(missed)):
        most = max(most, missed[a] / posterior[a])
    return min(most / _ROUGH_SHARE, 1)


@leaf
def _update(
    solver: Solver, task: Task, beliefs: _Beliefs, count: int, mistrust: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Match each open axis's moments, and leave its expected value as the mean.

    Returns how many axes stay open, the most that one of their estimates has moved, in its
    variances, and in which lanes the band has proved far out.
    """
    mean, prior_mean, loose = axes(solver.mean), axes(solver.prior_mean), axes(solver.precision)
    posterior, missed, firm = axes(solver.product), axes(solver.missed), axes(beliefs.precision)
    estimate, variance, doubt = axes(beliefs.estimate), axes(beliefs.variance), axes(beliefs.doubt)
    distortion = axes(beliefs.distortion)
    # Early passes may not become too sure of themselves.
    least_doubt = (task.levels[1] - task.levels[0]) ** 2 / 16 / (1 << count)
    is_single = int(task.n_passes == 1)
    n_open = moved = is_far_out = lanes(0.0)
    for a in range(0, len(mean), 1 + task.is_real):
        was_open = firm[a] < _CERTAIN
        if total(was_open) == 0:
            mean[a] = prior_mean[a]
            continue
        rho = max(1 / posterior[a] - loose[a], _LEAST_PRECISION)
        x = mean[a] + loose[a] * (mean[a] - prior_mean[a]) / rho
        mended = 1 / (posterior[a] + max(missed[a], 0) * (1 / _FOUND_SHARE)) - loose[a]
        is_far_out += was_open * (mended < _FAR_OUT * rho)
        spread = 1 / max(mended - mistrust * own_precision(solver, a), rho / 16) + distortion[a]
        rho, best = 1 / spread, nearest(x, task.levels)
        expected, scatter, lead = moments(x, rho, best, task.levels)
        # Only a pass can take distortion out, so an axis that has any stays in the passes.
        is_open = was_open * ((lead < SETTLED_NATS) + distortion[a] + is_single > 0)
        moved = max(moved, is_open * rho * (x - estimate[a]) * (x - estimate[a]))
        estimate[a] = where(was_open, x, estimate[a])
        variance[a], doubt[a] = is_open * spread, is_open * scatter
        mean[a] = where(is_open, expected, where(was_open, best, prior_mean[a]))
        sureness = 1 / max(scatter, least_doubt)
        share, shift = DAMPING * (sureness > rho), firm[a] * prior_mean[a]
        shift += share * (expected * sureness - rho * x - shift)
        firm[a] = where(is_open, firm[a] + share * (sureness - rho - firm[a]), lanes(_CERTAIN))
        prior_mean[a] = where(is_open, shift / firm[a], mean[a])
        n_open += is_open
    return n_open, moved, is_far_out


@leaf
def moments(x: Lanes, rho: Lanes, best: Lanes, levels: FloatArray) -> tuple[Lanes, Lanes, Lanes]:
    """Given a Gaussian observation of a level: its mean, its variance and the winner's lead."""
    weights = first = second = lanes(0.0)
    lead = lanes(_CERTAIN)
    for level in levels:
        gap = level - best
        behind = rho * gap * (gap * 0.5 + best - x)
        lead = where(abs(gap) > 1e-3, min(lead, behind), lead)
        # exp(-behind), as a short series to the power of 16
        t = min(behind, 24) * (-1 / 16)
        weight = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24))))
        for _ in range(4):
            weight *= weight
        weights, first, second = weights + weight, first + weight * gap, second + weight * gap * gap
    first /= weights
    return best + first, second / weights - first * first, lead


@leaf
def own_precision(solver: Solver, axis: int) -> Lanes:
    """G_aa."""
    return axes(solver.band.gram[solver.pattern.rank[axis >> 1]])[3 * (axis & 1)] + 1e-30


@leaf
def _soften_settled(solver: Solver, task: Task, beliefs: _Beliefs) -> tuple[Lanes, Lanes]:
    """A settled axis left the passes early, so estimate it again with the others cancelled.

    Returns the furthest that any such estimate lies from its level, and their mean square over
    what noise alone would give.
    """
    mean, left = axes(solver.mean), axes(solver.left)
    estimate, variance = axes(beliefs.estimate), axes(beliefs.variance)
    half, furthest, energy = (task.levels[1] - task.levels[0]) / 2, lanes(0.0), lanes(0.0)
    for a in range(0, len(mean), 1 + task.is_real):
        error = left[a] / own_precision(solver, a)
        agrees = abs(nearest(mean[a] + error, task.levels) - mean[a]) < half
        estimate[a] = where(agrees * (1 - (variance[a] > 0)), mean[a] + error, estimate[a])
        furthest, energy = max(furthest, abs(error)), energy + error * left[a]
    return furthest, energy * ((1 + task.is_real) / len(mean))


@leaf
def _complete_variance(solver: Solver, beliefs: _Beliefs) -> None:
    """A settled axis has 1 / G_aa + sum_b (G_ab / G_aa)^2 doubt_b.

    Every axis also gets some of what the band lacks of that sum, as if the doubt were even.
    """
    leaked, rank, pairs = solver.product, solver.pattern.rank, solver.pattern.pairs
    clear(axes(leaked))
    for pair in range(len(pairs)):
        p, q = pairs[pair, 0], pairs[pair, 1]
        a, b, c, d = solver.band.gram[rank[p], rank[p] - rank[q]].entries
        squared = square(a * a, b * b, c * c, d * d)
        leaked[p] += squared * beliefs.doubt[q]
        if p != q:
            leaked[q] += squared.T * beliefs.doubt[p]
    variance, leaks, doubt = axes(beliefs.variance), axes(leaked), axes(beliefs.doubt)
    lacking, distortion = lanes(0.0), axes(beliefs.distortion)
    for axis in range(len(doubt)):
        lacking += doubt[axis] * own_precision(solver, axis)
    lacking *= beliefs.blur[0] * (_UNSEEN_SHARE / len(doubt))
    for axis in range(len(variance)):
        own = 1 / own_precision(solver, axis)
        within = where(variance[axis], variance[axis], own * (1 + own * leaks[axis]))
        noise = max(within - distortion[axis], 0)
        variance[axis] = within + noise * min(lacking * noise / own, 1)
