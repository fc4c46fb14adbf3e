"""Compiled vector arithmetic that the kernels share."""

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.jit import leaf

# Sums over a multiple of this many samples take half the time of those with a remainder.
VECTOR_SAMPLES = 32


@leaf
def inner(first: ComplexArray, second: ComplexArray) -> np.complex64:
    """The sum of conj(first) * second, over the length of `second`."""
    total = np.complex64(0)
    for n in range(len(second)):
        total += first[n].conjugate() * second[n]
    return total


@leaf
def energy(samples: ComplexArray) -> float:
    return np.float64(inner(samples, samples).real)


@leaf
def add_scaled(target: ComplexArray, scale: np.complex64, source: ComplexArray) -> None:
    for n in range(len(target)):
        target[n] += scale * source[n]


@leaf
def multiply(target: ComplexArray, first: ComplexArray, second: ComplexArray) -> None:
    for n in range(len(target)):
        target[n] = first[n] * second[n]


@leaf
def energy_of(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@leaf
def turn(cycles: float) -> complex:
    return complex(np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles))


@leaf
def fill_rotor(rotor: ComplexArray, first_cycles: float, step_cycles: float) -> None:
    """rotor[n] = exp(j 2 pi (first + step n)), by doubling the part that is filled."""
    rotor[0] = turn(first_cycles)
    filled, step = 1, turn(step_cycles)
    while filled < len(rotor):
        rest, short_step = rotor[filled : 2 * filled], np.complex64(step)
        for n in range(len(rest)):
            rest[n] = rotor[n] * short_step
        filled, step = 2 * filled, step * step


@leaf
def invert_in_place(matrix: FloatArray | ComplexArray) -> None:
    """Gauss-Jordan for a tiny positive-definite matrix, where calling LAPACK costs more."""
    size = len(matrix)
    for pivot in range(size):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor = matrix[row, pivot]
                matrix[row, pivot] = 0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]
