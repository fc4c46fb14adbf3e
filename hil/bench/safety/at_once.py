"""Do something to several instruments at once if the system has threads to give, or else in turn.

It serves muting, so it must work while the interpreter exits and when memory has run out. An
executor refuses work once the main thread has ended, and `Thread.start` waits for ever for a thread
that fails as it starts. Here the caller does whatever no helper has taken up.
"""

import _thread
from collections.abc import Callable, Iterable
from contextlib import suppress


def at_once(action: Callable[[str], None], names: Iterable[str], *, helpers: bool = True) -> None:
    """Call `action` once for each name, and return when all are done. It must not raise."""
    turns = {name: _thread.allocate_lock() for name in names}
    waiting = set(turns)

    def take(name: str, wait: bool) -> None:
        if turns[name].acquire(wait):
            try:
                if name in waiting:
                    action(name)
                    waiting.remove(name)
            finally:
                turns[name].release()

    if helpers:
        with suppress(RuntimeError, MemoryError):
            for name in list(turns)[1:]:
                _thread.start_new_thread(take, (name, False))
    for wait in (False, True):
        for name in turns:
            take(name, wait)
