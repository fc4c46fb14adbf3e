"""Obey `hil mute` while the bench's own thread is elsewhere, as in a script that sleeps."""

import threading
from collections.abc import Callable
from contextlib import suppress

from hil.bench.safety.mute import MuteState

_POLL_S = 0.1


class HaltWatch:
    """Some radios take one program at a time, so that none but their user can mute them."""

    def __init__(self, state: MuteState, silence: Callable[[], object]) -> None:
        self._state, self._silence = state, silence
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="hil-halt", daemon=True)

    def start(self) -> None:
        with suppress(RuntimeError):  # It runs already, or the system has no thread to give.
            self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        with suppress(RuntimeError):  # It was never started.
            self._thread.join(_POLL_S)

    def _watch(self) -> None:
        while not self._stopping.wait(_POLL_S):
            if self._state.live and self._state.halted:
                self._silence()
