"""Unit phasors in single precision."""

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.jit import helper, kernel

# A bare constant would make a kernel work in double precision.
_f32 = np.float32


def phasor(cycles: FloatArray) -> ComplexArray:
    """exp(j 2 pi cycles). Whole turns go first, so long frames lose no precision."""
    result = np.empty(np.shape(cycles), np.complex64)
    _fill_phasors(np.ascontiguousarray(cycles, float).ravel(), result.reshape(-1))
    return result


@helper
def turn(cycles: np.float32) -> np.complex64:
    """exp(j 2 pi cycles) within half a turn, in plain arithmetic that vectorises.

    It is Taylor's series for a quarter of the angle, squared twice.
    """
    angle_rad = cycles * _f32(np.pi / 2)
    x = -angle_rad * angle_rad
    cosine = _f32(1 / 2) + x * (_f32(1 / 24) + x * (_f32(1 / 720) + x * _f32(1 / 40320)))
    sine = _f32(1 / 6) + x * (_f32(1 / 120) + x * (_f32(1 / 5040) + x * _f32(1 / 362880)))
    quarter = np.complex64(complex(_f32(1) + x * cosine, angle_rad + angle_rad * x * sine))
    half = quarter * quarter
    return half * half


@kernel
def _fill_phasors(cycles: FloatArray, out: ComplexArray) -> None:
    for n in range(len(out)):
        out[n] = turn(_f32(cycles[n] - np.rint(cycles[n])))
