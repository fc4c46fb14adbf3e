"""Vector arithmetic that the stages share, most of it for their kernels."""

from collections.abc import Iterable

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.jit import leaf
from waveforms.lane_arrays import load, store
from waveforms.lanes import N_LANES, lanes, total

# Single precision would lose more than its last digit in a longer sum.
_SUMMED_SAMPLES = 512


def summed_power(by_antenna: Iterable[ComplexArray]) -> FloatArray:
    """sum_a |x_a|^2, with one antenna's array in memory at a time."""
    summed = None
    for values in by_antenna:
        power = np.abs(values)
        power *= power
        summed = power if summed is None else np.add(summed, power, out=summed)
    assert summed is not None
    return summed


@leaf
def inner(first: ComplexArray, second: ComplexArray) -> complex:
    """The sum of conj(first) * second, over the length of `second`."""
    n_whole, result = len(second) & -N_LANES, 0j
    for begin in range(0, n_whole, _SUMMED_SAMPLES):
        straight = crossed = lanes(0j)
        for n in range(begin, min(begin + _SUMMED_SAMPLES, n_whole), N_LANES):
            left, right = load(first, n), load(second, n)
            straight, crossed = straight + left.real * right, crossed + left.imag * right
        result += complex(total(straight.real + crossed.imag), total(straight.imag - crossed.real))
    for n in range(n_whole, len(second)):
        result += first[n].conjugate() * second[n]
    return result


@leaf
def energy(samples: ComplexArray) -> float:
    return inner(samples, samples).real


@leaf
def add_scaled(target: ComplexArray, scale: complex, source: ComplexArray) -> None:
    n_whole = len(target) & -N_LANES
    for n in range(0, n_whole, N_LANES):
        store(target, n, load(target, n) + load(source, n) * scale)
    for n in range(n_whole, len(target)):
        target[n] += scale * source[n]


@leaf
def multiply(target: ComplexArray, first: ComplexArray, second: ComplexArray) -> None:
    """For a multiple of `N_LANES` samples."""
    for n in range(0, len(target), N_LANES):
        store(target, n, load(first, n) * load(second, n))


@leaf
def energy_of(value: complex | np.complex64) -> float:
    return value.real * value.real + value.imag * value.imag  # type: ignore[return-value]


@leaf
def turn(cycles: float) -> complex:
    return complex(np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles))


@leaf
def fill_cfo_phasor(out: ComplexArray, cfo_per_sample: float) -> None:
    """out[n] = exp(j 2 pi cfo n), for a multiple of `N_LANES` samples."""
    step, stride = turn(cfo_per_sample), 1 + 0j
    for n in range(N_LANES):
        out[n], stride = stride, stride * step
    first, turned = load(out, 0), stride
    for n in range(N_LANES, len(out), N_LANES):
        store(out, n, first * turned)
        turned *= stride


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


@leaf
def add_to_gram(
    gram: FloatArray, p: int, q: int, overlap: complex, flip_p: float, flip_q: float
) -> None:
    """Add the complex `overlap` of symbols p and q to the real Gram matrix of their axes.

    A flip is -1 if that symbol is conjugated, and otherwise 1.
    """
    gram[2 * p, 2 * q] += overlap.real
    gram[2 * p, 2 * q + 1] -= flip_q * overlap.imag
    gram[2 * p + 1, 2 * q] += flip_p * overlap.imag
    gram[2 * p + 1, 2 * q + 1] += flip_p * flip_q * overlap.real
