"""Solve (G + diag(lam)) (m - mu) = b - G mu for sixteen OFDM blocks, by conjugate gradients.

This is the method of Hestenes and Stiefel (J. Research of the National Bureau of Standards 49(6),
1952). G is applied whole, by FFTs, and a band of it is the preconditioner M.

The steps also show what that band's inverse lacks. With r a step's residual, z = M^-1 r and p its
direction, the true inverse differs from M^-1, in the space that they have explored, by

    sum over the steps of  p p' / (p' (G + diag(lam)) p) - z z' / (r' z).
"""

from typing import NamedTuple

import numpy as np

from hil.receivers.models.band import Band, Pattern, new_band, solve
from hil.receivers.models.tile import Cells, Source, Tile, clear, match, new_tile, subtract
from waveforms.arrays import FloatArray
from waveforms.jit import helper, leaf
from waveforms.lane_arrays import LaneArray, axes, zeros
from waveforms.lanes import Lanes, lanes, total, where


class Solver(NamedTuple):
    """Each vector has an item for each symbol."""

    tile: Tile
    cells: Cells
    band: Band
    pattern: Pattern
    matched: LaneArray  # b
    precision: LaneArray  # lam
    prior_mean: LaneArray  # mu
    mean: LaneArray  # m
    left: LaneArray  # b - G m, as of the last `find_left`
    missed: LaneArray  # the diagonal of what the band's inverse lacks
    residual: LaneArray
    direction: LaneArray
    product: LaneArray


@helper
def new_solver(source: Source, cells: Cells, pattern: Pattern, n_couplings: int) -> Solver:
    tile, band = new_tile(source, cells), new_band(pattern, n_couplings)
    v = zeros((9, cells.n_data), lanes(0j))
    return Solver(tile, cells, band, pattern, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8])


@leaf
def find_left(solver: Solver) -> None:
    _apply(solver.tile, solver.cells, solver.mean, solver.left)
    for p in range(len(solver.left)):
        solver.left[p] += solver.matched[p]


@leaf
def _apply(tile: Tile, cells: Cells, symbols: LaneArray, out: LaneArray) -> None:
    """-G symbols."""
    clear(axes(tile.folded))
    subtract(tile, cells, symbols, 0, len(symbols))
    match(tile, cells, out)


@leaf
def conjugate_gradients(
    solver: Solver, max_steps: int, tolerance: Lanes, levels: FloatArray, is_real: bool, near: float
) -> None:
    """Move `mean` until its squared error is `tolerance` times the posterior's variance.

    A lane also stops when all its axes are `near` their levels, unless that is 0.
    """
    mean, prior_mean, precision = axes(solver.mean), axes(solver.prior_mean), axes(solver.precision)
    residual, direction, product = (
        axes(solver.residual),
        axes(solver.direction),
        axes(solver.product),
    )
    left, missed = axes(solver.left), axes(solver.missed)
    for a in range(len(mean)):
        residual[a] = left[a] + precision[a] * (prior_mean[a] - mean[a])
        direction[a] = missed[a] = lanes(0.0)
    going, previous = lanes(1.0), lanes(1.0)
    for count in range(max_steps + 1):
        solve(solver.band, solver.pattern, solver.residual, solver.product)
        error = _dot(solver.residual, solver.product)
        going *= error > tolerance * len(mean)
        if total(going) == 0 or count == max_steps:
            # Half a step more is free, and an axis with a firm prior needs it.
            for a in range(0 if near else len(mean)):
                mean[a] += product[a]
            return
        kept, weight = (
            where(going, error / previous, lanes(0.0)),
            where(going, 1 / error, lanes(0.0)),
        )
        for a in range(len(mean)):
            direction[a] = product[a] + kept * direction[a]
            if not near:
                missed[a] -= weight * product[a] * product[a]
        _apply(solver.tile, solver.cells, solver.direction, solver.product)
        for a in range(len(mean)):
            product[a] = precision[a] * direction[a] - product[a]
        curvature, previous = _dot(solver.direction, solver.product), error
        length = where(going * (curvature > 0), error / curvature, lanes(0.0))
        for a in range(len(mean)):
            mean[a] += length * direction[a]
            residual[a] -= length * product[a]
            if not near:
                missed[a] += length * weight * direction[a] * direction[a]
        if near:
            going *= furthest_from_levels(solver.mean, levels, is_real) > near
            if total(going) == 0:
                return


@leaf
def _dot(first: LaneArray, second: LaneArray) -> Lanes:
    real = imag = lanes(0.0)
    for p in range(len(first)):
        real, imag = real + first[p].real * second[p].real, imag + first[p].imag * second[p].imag
    return real + imag


@leaf
def nearest(value: Lanes, levels: FloatArray) -> Lanes:
    spacing = levels[1] - levels[0]
    rank = np.rint((value - levels[0]) * (np.float32(1) / spacing))
    return levels[0] + spacing * min(max(rank, 0), len(levels) - 1)


@leaf
def furthest_from_levels(symbols: LaneArray, levels: FloatArray, is_real: bool) -> Lanes:
    real = imag = lanes(0.0)
    for symbol in symbols:
        real = max(real, abs(symbol.real - nearest(symbol.real, levels)))
        imag = max(imag, abs(symbol.imag - nearest(symbol.imag, levels)))
    return real if is_real else max(real, imag)
