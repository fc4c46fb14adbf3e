"""Detectors that solve a block's exact model, y = A s + noise, with all its interference.

A code's conjugates make that model linear only in the real and imaginary parts of the symbols. So
each block becomes a real `Block`, which one of four solvers then takes.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hil.receivers.detection.distortion import allow_for_distortion, excess_variance
from hil.receivers.detection.exhaustive import exhaustive_search
from hil.receivers.detection.expectation_propagation import expectation_propagation
from hil.receivers.detection.iterative import solve_iteratively
from hil.receivers.detection.linear import Block, zero_forcing
from hil.receivers.detection.soft import SoftSymbols
from hil.receivers.detection.spread import solve_spread
from hil.receivers.detection.trellis import viterbi
from hil.receivers.models.block_group import BlockGroup, NormalEquations
from hil.receivers.models.ofdm import OfdmBlockGroup
from hil.receivers.vectors import add_to_gram
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.constellations import CONSTELLATIONS, Constellation
from waveforms.jit import helper, kernel
from waveforms.spreading import despread, layer_means

_JOINT_EXHAUSTIVE_BITS = 8


class Solver(IntEnum):
    ZERO_FORCING = 0
    EXHAUSTIVE = 1
    EXPECTATION_PROPAGATION = 2
    VITERBI = 3


def zf(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """Zero forcing on the samples that an ordinary receiver uses: mean = (A^H A)^-1 A^H y.

    It is Sreedhar's (18), and for a flat single carrier Nasir's (14). It leaves no interference,
    but it amplifies the noise wherever A is nearly singular.
    """
    equations, constellation = group.normal_equations(whole=False), group.layout.constellation
    if not group.layout.is_spread:
        return _arranged(group, solve(equations, constellation, Solver.ZERO_FORCING, with_variance))
    # What spread symbols put on the subcarriers is complex, even if they are real.
    cells, variance = solve(equations, CONSTELLATIONS["qpsk"], Solver.ZERO_FORCING, with_variance)
    n_layers = group.layout.n_layers
    variance = None if variance is None else layer_means(variance, n_layers)
    return SoftSymbols(despread(cells, n_layers), variance)


def ml(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """Maximum likelihood, Sreedhar's (17): the symbols with the least |y - A s|^2.

    A block that stands alone is searched exhaustively. Single-carrier symbols that echoes or delays
    make overlap need the Viterbi algorithm, and take their variances from `joint`'s solver.
    """
    equations, constellation = group.normal_equations(whole=True), group.layout.constellation
    stands_alone = equations.gains.shape[-1] == group.layout.block_code.n_symbols
    solver = Solver.EXHAUSTIVE if stands_alone else Solver.VITERBI
    return _arranged(group, solve(equations, constellation, solver, with_variance))


def joint(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """Near-optimal detection on every sample that holds the block alone, the prefix's too.

    Each paper's receiver approximates this one model. Small blocks are searched exhaustively, and
    others get `expectation_propagation`. For separate streams, the model includes as much of each
    transmitter's own distortion as zero forcing shows.
    """
    layout = group.layout
    if isinstance(group, OfdmBlockGroup) and layout.is_spread:
        return solve_spread(group, with_variance)
    if not isinstance(group, OfdmBlockGroup) or _is_small(group.shape[-1], layout.constellation):
        return dense_joint(group, with_variance)
    distortion = None
    if _is_distorted(group):
        distortion = excess_variance(solve_iteratively(group, True, zero_forcing=True), layout)
    return solve_iteratively(group, with_variance, distortion)


def dense_joint(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """`joint` with each block's whole matrix, whose cost is cubic in the block's size."""
    equations, constellation = group.normal_equations(whole=True), group.layout.constellation
    distortion = None
    if _is_distorted(group):
        linear = solve(equations, constellation, Solver.ZERO_FORCING, True)
        distortion = excess_variance(linear, group.layout)
    is_small = _is_small(equations.gains.shape[-1], constellation)
    solver = Solver.EXHAUSTIVE if is_small else Solver.EXPECTATION_PROPAGATION
    return _arranged(group, solve(equations, constellation, solver, with_variance, distortion))


def _is_small(n_symbols: int, constellation: Constellation) -> bool:
    return n_symbols * constellation.bits_per_symbol <= _JOINT_EXHAUSTIVE_BITS


def _is_distorted(group: BlockGroup) -> bool:
    return group.is_estimated and 1 < group.layout.n_streams <= group.n_rx


def _arranged(group: BlockGroup, soft: SoftSymbols) -> SoftSymbols:
    variance = None if soft.variance is None else group.from_equations(soft.variance)
    return SoftSymbols(group.from_equations(soft.mean), variance)


class _Equations(NamedTuple):
    """`NormalEquations` and their `CodeMap`, for a kernel."""

    matched: ComplexArray
    gains: ComplexArray
    coupling: ComplexArray
    scale: FloatArray  # 2 / noise
    distortion: FloatArray  # (n_frames, 0 or n), what the transmitters add to each axis
    slot: IntArray
    position: IntArray
    cell: IntArray
    flip: FloatArray


def solve(
    equations: NormalEquations,
    constellation: Constellation,
    solver: Solver,
    with_variance: bool,
    distortion: FloatArray | None = None,
) -> SoftSymbols:
    """Solve every block. The results are (n_frames, n_blocks, n_symbols).

    `distortion` is that of `excess_variance`.
    """
    code_map, n_axes = equations.code_map, constellation.n_axes
    shape = (*equations.gains.shape[:2], n_axes * equations.gains.shape[-1])
    mean, variance = np.empty(shape, np.float32), np.empty(shape, np.float32)
    by_axis = np.zeros((shape[0], 0))
    if distortion is not None:
        by_word = np.repeat(distortion, n_axes, axis=1)
        by_axis = np.tile(by_word, shape[-1] // by_word.shape[1])
    compiled = _Equations(
        equations.matched,
        equations.gains,
        equations.coupling,
        (2 / np.maximum(equations.noise_power, 1e-30)).astype(np.float32),
        by_axis,
        code_map.slot,
        code_map.position,
        code_map.cell,
        code_map.flip,
    )
    _solve_all(compiled, constellation.levels, int(solver), with_variance, mean, variance)
    symbols = mean.view(np.complex64) if n_axes == 2 else mean.astype(np.complex64)
    if not with_variance:
        return SoftSymbols(symbols)
    return SoftSymbols(symbols, 2 * variance.reshape(*symbols.shape, n_axes).mean(axis=-1))


@kernel
def _solve_all(
    equations: _Equations,
    levels: FloatArray,
    solver: int,
    with_variance: bool,
    mean: FloatArray,
    variance: FloatArray,
) -> None:
    n_frames, n_blocks, size = mean.shape
    gram, work = np.empty((size, size), np.float32), np.empty((size, size), np.float32)
    matched = np.empty(size, np.float32)
    for f in range(n_frames):
        for b in range(n_blocks):
            gram.fill(0)
            matched.fill(0)
            for a in range(equations.gains.shape[2]):
                _add_matched(equations, f, b, a, matched)
                _add_gram(equations, f, b, a, gram)
            block = Block(gram, matched, levels, work, mean[f, b], variance[f, b])
            if equations.distortion[f].any():
                allow_for_distortion(block, equations.distortion[f])
            if solver == Solver.ZERO_FORCING.value:
                zero_forcing(block, with_variance)
            elif solver == Solver.EXHAUSTIVE.value:
                exhaustive_search(block, with_variance)
            elif solver == Solver.EXPECTATION_PROPAGATION.value or with_variance:
                expectation_propagation(block)
            if solver == Solver.VITERBI.value:
                viterbi(block)


@helper
def _add_matched(equations: _Equations, f: int, block: int, antenna: int, out: FloatArray) -> None:
    cells, gains = equations.matched[f, block, antenna], equations.gains[f, block, antenna]
    cell, flip, scale = equations.cell, equations.flip, equations.scale[f]
    n_tx, n_symbols = gains.shape
    n_axes = len(out) // n_symbols
    for tx in range(n_tx):
        for p in range(n_symbols):
            value = gains[tx, p].conjugate() * cells[tx, cell[tx, p]] * scale
            out[n_axes * p] += value.real
            if n_axes == 2:
                out[2 * p + 1] += flip[tx, p] * value.imag


@helper
def _add_gram(equations: _Equations, f: int, block: int, antenna: int, out: FloatArray) -> None:
    """To the lower triangle."""
    gains, scale = equations.gains[f, block, antenna], equations.scale[f]
    coupling = equations.coupling[f, antenna % equations.coupling.shape[1]]
    slot, position, flip = equations.slot, equations.position, equations.flip
    n_tx, n_symbols = gains.shape
    is_real, reach = len(out) == n_symbols, coupling.shape[2] // 2
    for p in range(n_symbols):
        for i in range(n_tx):
            gain = gains[i, p].conjugate() * scale
            for j in range(n_tx if gain != 0 else 0):
                for q in range(p + 1):
                    apart = position[j, q] - position[i, p]
                    if slot[i, p] != slot[j, q] or abs(apart) > reach:
                        continue
                    value = gain * gains[j, q] * coupling[i, j, reach + apart]
                    if is_real:
                        out[p, q] += value.real
                    else:
                        add_to_gram(out, p, q, value, flip[i, p], flip[j, q])
