"""Sixteen FFTs at once, in place and of any length.

A power of two takes Cooley and Tukey's butterflies, two stages at a time, and its spectrum is left
in bit-reversed order. Any other length N is a convolution with the chirp c[n] = exp(-j pi n^2 / N),

    X[k] = c[k] sum_n x[n] c[n] conj(c[k - n]),

which two longer transforms carry out (Bluestein, IEEE Trans. Audio and Electroacoustics 18(4),
1970). Neither direction is scaled.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from waveforms.arrays import ComplexArray, IntArray
from waveforms.jit import leaf
from waveforms.lane_arrays import LaneArray
from waveforms.lanes import lanes


class Plan(NamedTuple):
    twiddles: ComplexArray  # as long as the butterflies' transform, and as `scratch` must be
    chirp: ComplexArray  # (2, n): c, and the spectrum of its conjugate. Empty for a power of two


def places(n_fft: int) -> IntArray:
    """Where a spectrum keeps each bin.

    >>> places(8).tolist(), places(3).tolist()
    ([0, 4, 2, 6, 1, 5, 3, 7], [0, 1, 2])
    """
    if n_fft & (n_fft - 1):
        return np.arange(n_fft)
    return np.arange(n_fft).reshape([2] * (n_fft.bit_length() - 1)).T.ravel()


@cache
def plan_for(n_fft: int) -> Plan:
    is_plain = not n_fft & (n_fft - 1)
    size = n_fft if is_plain else 1 << (2 * n_fft - 2).bit_length()
    twiddles = np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)
    if is_plain:
        return Plan(twiddles, np.zeros((2, 0), np.complex64))
    n = np.minimum(np.arange(size), size - np.arange(size))
    chirp = np.exp(-1j * np.pi * n**2 / n_fft)
    spectrum = np.fft.fft(chirp.conj())[places(size)] / size
    return Plan(twiddles, np.array([chirp, spectrum], np.complex64))


@leaf
def transform(x: LaneArray, sign: int, plan: Plan, scratch: LaneArray) -> None:
    """sum_n x[n] exp(sign j 2 pi k n / N), with the spectrum's side in the order of `places`."""
    twiddles, chirp = plan
    is_plain, flip = len(twiddles) == len(x), np.float32(-sign)
    work = x if is_plain else scratch
    for n in range(0 if is_plain else len(work)):
        work[n] = complex(x[n].real, flip * x[n].imag) * chirp[0, n] if n < len(x) else lanes(0j)
    if sign < 0 or not is_plain:
        _forward(work, twiddles)
    for n in range(0 if is_plain else len(work)):
        work[n] *= chirp[1, n]
    if sign > 0 or not is_plain:
        _backward(work, twiddles)
    for n in range(0 if is_plain else len(x)):
        value = work[n] * chirp[0, n]
        x[n] = complex(value.real, flip * value.imag)


@leaf
def _forward(x: LaneArray, twiddles: ComplexArray) -> None:
    """Decimation in frequency."""
    quarter, stride = len(x) >> 2, 1
    while quarter:
        for first in range(0, len(x), 4 * quarter):
            a, b = x[first:], x[first + quarter :]
            c, d = b[quarter:], b[2 * quarter :]
            for n in range(quarter):
                even, odd, near, far = a[n] + c[n], b[n] + d[n], a[n] - c[n], b[n] - d[n]
                far = complex(far.imag, -far.real)
                half, up, down = even - odd, near + far, near - far
                if n:
                    k = np.uint64(n * stride)
                    half *= twiddles[k + k]
                    up *= twiddles[k]
                    down *= twiddles[k + k + k]
                a[n], b[n], c[n], d[n] = even + odd, half, up, down
        quarter, stride = quarter >> 2, 4 * stride
    if stride < len(x):
        _pairs(x)


@leaf
def _backward(x: LaneArray, twiddles: ComplexArray) -> None:
    """The same stages undone, last first."""
    quarter = 1 if len(x) & 0x5555_5555 else 2
    if quarter == 2:
        _pairs(x)
    stride = len(x) // (4 * quarter)
    while stride:
        for first in range(0, len(x), 4 * quarter):
            a, b = x[first:], x[first + quarter :]
            c, d = b[quarter:], b[2 * quarter :]
            for n in range(quarter):
                half, up, down = b[n], c[n], d[n]
                if n:
                    k = np.uint64(n * stride)
                    half *= lanes(twiddles[k + k]).conj
                    up *= lanes(twiddles[k]).conj
                    down *= lanes(twiddles[k + k + k]).conj
                even, odd, near, far = a[n] + half, a[n] - half, up + down, up - down
                far = complex(-far.imag, far.real)
                a[n], b[n], c[n], d[n] = even + near, odd + far, even - near, odd - far
        quarter, stride = 4 * quarter, stride >> 2


@leaf
def _pairs(x: LaneArray) -> None:
    for n in range(len(x) // 2):
        x[2 * n], x[2 * n + 1] = x[2 * n] + x[2 * n + 1], x[2 * n] - x[2 * n + 1]
