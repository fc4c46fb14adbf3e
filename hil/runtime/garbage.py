"""Spare a process of our own the garbage collector's passes over its libraries.

SciPy and Numba load hundreds of thousands of objects that live to the end, and each full pass over
them takes about a tenth of a second.
"""

import atexit
import gc
from functools import cache

_YOUNGER_PASSES_PER_FULL = 100  # more than starting up takes


def collect_rarely() -> None:
    """No full pass while the program starts, and none as it ends."""
    gc.set_threshold(*gc.get_threshold()[:2], _YOUNGER_PASSES_PER_FULL)
    atexit.register(gc.freeze)


@cache
def exempt_what_is_loaded() -> None:
    """Once. Without psutil, loky makes each worker do a full pass every second."""
    gc.freeze()
