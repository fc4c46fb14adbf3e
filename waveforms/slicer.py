"""Hard decisions: the nearest of some evenly spaced levels, for kernels and for arrays."""

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.jit import helper, kernel


@helper
def nearest_rank(place: np.float32, top: np.float32) -> np.float32:
    """The nearest of 0, 1 ... `top` to a place counted in spacings from the lowest level."""
    rank = np.rint(place)
    return min(rank, top) if rank > 0 else np.float32(0)


@helper
def nearest_level(value: float, levels: FloatArray) -> np.float32:
    place = (np.float32(value) - levels[0]) / (levels[1] - levels[0])
    return levels[int(nearest_rank(place, np.float32(len(levels) - 1)))]


@kernel
def fill_points(labels: IntArray, points: ComplexArray, out: ComplexArray) -> None:
    """The reverse of deciding. NumPy's `take` would first widen every label to eight bytes."""
    for n in range(len(labels)):
        out[n] = points[labels[n]]


@kernel
def fill_nearest(
    values: FloatArray, levels: FloatArray, first: np.float32, step: np.float32, out: FloatArray
) -> None:
    """first + step * rank for each value, which can give its level or its rank itself."""
    lowest, spacing, top = levels[0], levels[1] - levels[0], np.float32(len(levels) - 1)
    for n in range(len(values)):
        out[n] = first + step * nearest_rank((values[n] - lowest) / spacing, top)
