"""How hot loops are compiled."""

import gc
import logging
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from waveforms.linking import HELPER_OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., object])

# Reordering lets sums vectorise; infinities and NaN keep their meaning.
FAST_MATH = ("reassoc", "contract", "nsz", "arcp")
_OPTIONS: dict[str, Any] = {"fastmath": set(FAST_MATH), "error_model": "numpy"}
# Compiled code takes its helpers by `from module import name`, which is how the cache finds them.
_IMPORTED_MODULE = re.compile(r"^from ([\w.]+) import", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile on first use. The cache lies beside the source, or in the user's cache folder."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    # Numba notices changes to a kernel's own file only, and would go on running the old helpers
    # after an upgrade. Its cache is filed under the kernel's name, so the name stands in for them.
    name = function.__qualname__
    function.__qualname__ = f"{name}.{_stamp(function.__module__)}"
    with suppress(RuntimeError):  # Neither can be written, so every process compiles for itself.
        compiled.enable_caching()
    function.__qualname__ = name
    return cast(_Function, compiled)


def _stamp(module: str) -> str:
    """A checksum of all the compiled code that `module` can reach."""
    sources, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and (source := _compiled_source(name)):
            sources[name] = source
            waiting += _IMPORTED_MODULE.findall(source)
    return f"{zlib.crc32(''.join(sorted(sources.values())).encode()):08x}"


@cache
def _compiled_source(module: str) -> str:
    """A module's text if it uses these decorators, or is this one. Otherwise nothing."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    source = Path(file).read_text("utf-8", "replace") if file.endswith(".py") else ""
    return source if module == __name__ or f"from {__name__} import" in source else ""


def helper(function: _Function) -> _Function:
    """Let kernels call this. It compiles faster than a kernel, and from Python it runs as it is."""
    return cast(_Function, register_jitable(**_OPTIONS, **HELPER_OPTIONS)(function))


def leaf(function: _Function) -> _Function:
    """A helper that makes no arrays. It skips counting references, which can cost more than it."""
    return cast(_Function, register_jitable(_nrt=False, **_OPTIONS, **HELPER_OPTIONS)(function))


class _Compiling(event.Listener):
    """Says so the first time. It also holds off the garbage collector, which would add a fifth."""

    announced, depth, was_collecting = False, 0, False

    def on_start(self, _: object) -> None:
        if not self.announced:
            self.announced = True
            logging.getLogger("hil.jit").info("Compiling signal-processing kernels, this once.")
        self.depth += 1
        if self.depth == 1:
            self.was_collecting = gc.isenabled()
            gc.disable()

    def on_end(self, _: object) -> None:
        self.depth -= 1
        if self.depth == 0 and self.was_collecting:
            gc.enable()


event.register("numba:compile", _Compiling())
