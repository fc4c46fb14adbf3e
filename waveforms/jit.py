"""How hot loops are compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., object])

# Reordering lets sums vectorise; infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}


def kernel(function: _Function) -> _Function:
    """Compile on first use. The cache lies beside the source, or in the user's cache folder."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # Neither can be written, so every process compiles for itself.
        compiled.enable_caching()
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """Let kernels call this. It compiles faster than a kernel, and from Python it runs as it is."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def leaf(function: _Function) -> _Function:
    """A helper that makes no arrays. It skips counting references, which can cost more than it."""
    return cast(_Function, register_jitable(_nrt=False, **_OPTIONS)(function))


class _FirstCompilation(event.Listener):
    announced = False

    def on_start(self, _: object) -> None:
        if not self.announced:
            self.announced = True
            logging.getLogger("hil.jit").info("Compiling signal-processing kernels, this once.")

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _FirstCompilation())
