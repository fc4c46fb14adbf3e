"""Tell whether numba is compiling just now. The `hil.jit` logger says only when it first does."""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import event


class _Watcher(event.Listener):
    def __init__(self) -> None:
        self.under_way: set[object] = set()

    def on_start(self, started: Any) -> None:
        self.under_way.add(started.data["dispatcher"])

    def on_end(self, ended: Any) -> None:
        self.under_way.discard(ended.data["dispatcher"])


@cache
def watch_compiler() -> Callable[[], bool]:
    event.register("numba:compile", watcher := _Watcher())
    return lambda: bool(watcher.under_way)
