"""Compiled decisions. `Constellation.decide` is their plain definition."""

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.constellations import Constellation
from waveforms.jit import helper, kernel


def nearest_points(symbols: ComplexArray, constellation: Constellation) -> ComplexArray:
    symbols = np.ascontiguousarray(symbols, np.complex64)
    points = np.empty_like(symbols)
    _fill_levels(as_axes(symbols).ravel(), constellation.levels, as_axes(points).ravel())
    if constellation.n_axes == 1:
        points.imag = 0
    return points


def as_axes(symbols: ComplexArray) -> FloatArray:
    """(..., n) symbols as (..., 2 n) values of I and Q, without a copy where possible."""
    return np.ascontiguousarray(symbols, np.complex64).view(np.float32)


@helper
def rank_of(
    value: np.float32, lowest: np.float32, spacing: np.float32, top: np.float32
) -> np.float32:
    """Which level is nearest, counting from 0 at `lowest` up to `top`."""
    rank = np.rint((value - lowest) / spacing)
    return min(rank, top) if rank > 0 else np.float32(0)


@kernel
def _fill_levels(values: FloatArray, levels: FloatArray, out: FloatArray) -> None:
    lowest, spacing, top = levels[0], levels[1] - levels[0], np.float32(len(levels) - 1)
    for n in range(len(values)):
        out[n] = lowest + spacing * rank_of(values[n], lowest, spacing, top)
