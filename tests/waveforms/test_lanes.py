"""Arithmetic in lanes is NumPy's, lane by lane."""

import numpy as np
import pytest

from waveforms.jit import kernel
from waveforms.lane_arrays import axes, floats, gather, load, scatter, store, zeros
from waveforms.lanes import N_LANES, lanes, square, total, where


def draw(*shape):
    return np.random.default_rng(1).normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)


@kernel
def arithmetic(given, out):
    x, y, z = load(given[0], 0), load(given[1], 0), load(given[2], 0)
    matrix = square(x.real, x.imag, y.real, y.imag)
    a, b, c, d = (matrix * matrix.T - matrix * 2).entries
    store(out[0], 0, (x * y.conj - z) / y.real + (1 - 2j) * -x)
    store(out[1], 0, matrix * z)
    store(out[2], 0, complex(a, b))
    store(out[3], 0, complex(c, d))
    store(out[4], 0, complex(max(abs(x.real), 0.5), min(np.rint(3 * x.imag), y.imag)))
    store(out[5], 0, where(x.real > y.real, x, lanes(1j)) * (0 < z.real))  # noqa: SIM300
    return total(x.real)


def test_arithmetic():
    x, y, z = given = draw(3, N_LANES)[..., 0]
    out = np.zeros((6, N_LANES), np.complex64)
    assert arithmetic(given, out) == pytest.approx(x.real.sum(), abs=1e-5)
    matrix = np.array([[x.real, x.imag], [y.real, y.imag]]).transpose(2, 0, 1)
    expected = [
        (x * y.conj() - z) / y.real - (1 - 2j) * x,
        np.einsum("kij,jk,i->k", matrix, [z.real, z.imag], [1, 1j]),
        *((matrix @ matrix.mT - 2 * matrix) @ [1, 1j]).T,
        np.maximum(abs(x.real), 0.5) + 1j * np.minimum(np.rint(3 * x.imag), y.imag),
        np.where(x.real > y.real, x, 1j) * (z.real > 0),
    ]
    np.testing.assert_allclose(out, expected, rtol=1e-4, atol=1e-5)


@kernel
def running_sums(given, out, starts, n):
    items = zeros((n,), lanes(0j))
    gather(axes(items), floats(given), starts)
    for k in range(1, len(items)):
        items[k] += items[k - 1]
    scatter(axes(items), floats(out), starts)


@pytest.mark.parametrize("n", [1, 7, 8, 9, 40])
def test_rows_go_into_lanes_and_back_and_touch_nothing_else(n):
    given = draw(20, 43)[..., 0]
    out, expected = np.zeros_like(given), np.zeros_like(given)
    rows = np.random.default_rng(2).permutation(20)[:N_LANES]
    running_sums(given, out, 2 * (43 * rows + 2), n)
    expected[rows, 2 : 2 + n] = given[rows, 2 : 2 + n].cumsum(axis=1)
    np.testing.assert_allclose(out, expected, atol=1e-5)
