"""Turn the signals that would end the process outright into an exception, so that it mutes."""

import ctypes
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FrameType

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")  # the last is Windows' Ctrl-Break
ENDING_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]

_CONSOLE_ENDINGS = (2, 5, 6)  # Windows' events: the window closes, a log-off, a shutdown
_CONSOLE_PATIENCE_S = 4.5  # It allows five seconds.

_Handler = Callable[[int, FrameType | None], None]


class Terminated(KeyboardInterrupt):
    """The process was told to stop. Whatever handles Ctrl-C handles this too."""


@contextmanager
def raising_on_signals() -> Iterator[None]:
    """Raise `Terminated` on a signal, unless the program already handles or ignores it.

    Only the main thread can do this. A program that opens its bench in a worker should wrap its
    main thread in this, and then close or mute the bench.
    """

    def terminate(number: int, frame: FrameType | None) -> None:
        raise Terminated(signal.Signals(number).name)

    unhandled = [number for number in ENDING_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    outlast_console()
    with _handling(unhandled, terminate):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold signals back until the block ends, so that a second Ctrl-C cannot cut muting short."""
    held: list[int] = []
    try:
        with _handling(ENDING_SIGNALS, lambda number, frame: held.append(number)):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@cache  # which also keeps the callback alive
def outlast_console() -> object:
    """On Windows, make closing the console a signal that there is time to answer, as SIGHUP is.

    Windows ends the process as soon as its handler returns, and Python's own returns at once.
    """
    if sys.platform != "win32":
        return None

    def on_event(event: int) -> bool:
        if event not in _CONSOLE_ENDINGS:
            return False
        signal.raise_signal(signal.SIGBREAK)
        time.sleep(_CONSOLE_PATIENCE_S)
        return True

    callback = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_event)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(callback, True)
    return callback


@contextmanager
def _handling(numbers: list[signal.Signals], handler: _Handler) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)
