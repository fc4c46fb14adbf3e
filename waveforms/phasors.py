"""Unit phasors in single precision."""

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray


def phasor(cycles: FloatArray) -> ComplexArray:
    """exp(j 2 pi cycles). Whole turns go first, so long frames lose no precision."""
    angle_rad = (cycles - np.rint(cycles)).astype(np.float32, copy=False)
    angle_rad *= np.float32(2 * np.pi)
    result = np.empty(angle_rad.shape, np.complex64)
    result.real, result.imag = np.cos(angle_rad), np.sin(angle_rad)
    return result
