"""SciPy's LAPACK, callable from compiled kernels.

Matrices are square, C-ordered and single precision, and only their lower triangles count. The
routines are linked by name, because a kernel that holds a raw address cannot be cached.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from waveforms.arrays import FloatArray
from waveforms.jit import helper

_UPPER, _NOT_UNIT = ord("U"), ord("N")  # Fortran's upper triangle is our lower one


def _link(name: str, n_arguments: int) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"hil_{name}", address)
    return types.ExternalFunction(f"hil_{name}", types.void(*[types.voidptr] * n_arguments))


_spotrf, _strtri = _link("spotrf", 5), _link("strtri", 6)


@helper
def cholesky(matrix: FloatArray, size: int) -> bool:
    """Factor the leading `size` rows in place. False if they are not positive definite."""
    words = np.array([_UPPER, size, matrix.shape[1], 0], np.int32)
    at = words.ctypes.data
    _spotrf(at, at + 4, matrix.ctypes.data, at + 8, at + 12)
    return bool(words[3] == 0)


@helper
def invert_triangle(matrix: FloatArray, size: int) -> bool:
    words = np.array([_UPPER, _NOT_UNIT, size, matrix.shape[1], 0], np.int32)
    at = words.ctypes.data
    _strtri(at, at + 4, at + 8, matrix.ctypes.data, at + 12, at + 16)
    return bool(words[4] == 0)
