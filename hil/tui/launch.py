"""Run the app in a terminal, and leave the transmitters muted however it ends."""

import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

from hil.bench.config import BenchConfig
from hil.bench.safety.signals import ENDING_SIGNALS, outlast_console
from hil.tui.app import HilApp
from waveforms.errors import HilError

# The UI waits this long for Python's lock whenever a worker has it, many times for each key.
_SWITCH_INTERVAL_S = 0.001
_JOB_PATIENCE_S, _TERMINAL_PATIENCE_S = 0.5, 3.0


def launch(config: BenchConfig, bench_name: str, *, run: Path | None = None) -> int:
    return run_app(HilApp(config, bench_name, run=run))


def run_app(app: HilApp) -> int:
    """Returns the exit status."""
    with _ending_on_signals(app) as signals:
        try:
            with responsive(app):
                app.run()
        finally:
            with suppress(HilError):  # `unmuted` has it
                app.shut_down()
        status = 128 + signals[0] if signals else app.return_code or 0
        if error := app.station.unmuted:
            _tell(f"hil: {error.instrument} may still be transmitting: {error.cause}")
            status = status or 1
        if not app.jobs.finish(_JOB_PATIENCE_S):
            # The interpreter can crash if it ends around a thread inside LLVM or HDF5.
            os._exit(status)
    return status


@contextmanager
def responsive(app: HilApp) -> Iterator[None]:
    """Set the process up for a UI, and show the notice of compilation there."""
    logger, interval_s = logging.getLogger("hil.jit"), sys.getswitchinterval()
    handlers, level = logger.handlers, logger.level
    logger.handlers = [_CompilationNotice(app)]
    logger.setLevel(logging.INFO)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.callbacks.append(freezer := _ImportFreezer())
    try:
        yield
    finally:
        gc.callbacks.remove(freezer)
        gc.unfreeze()
        sys.setswitchinterval(interval_s)
        logger.handlers = handlers
        logger.setLevel(level)


class _ImportFreezer:
    """Hides what imports create from the garbage collector, whose full passes would stall keys."""

    _modules = 0

    def __call__(self, phase: str, details: dict[str, int]) -> None:
        if phase == "start" and self._modules != len(sys.modules):
            self._modules = len(sys.modules)
            gc.freeze()


class _CompilationNotice(logging.Handler):
    def __init__(self, app: HilApp) -> None:
        super().__init__()
        self._app = app

    def emit(self, record: logging.LogRecord) -> None:
        from hil.panel.compiling import watch_compiler  # By now numba is loaded.

        self._app.compiling = watch_compiler()


@contextmanager
def _ending_on_signals(app: HilApp) -> Iterator[list[int]]:
    """Yields the signals received. After a hang-up the UI may be stuck, so nothing relies on it."""
    received: list[int] = []

    def end() -> None:
        with suppress(HilError):
            app.shut_down()
        app.jobs.post(app.leave)
        time.sleep(_TERMINAL_PATIENCE_S)
        app.jobs.finish(0)
        os._exit(128 + received[0])

    def handle(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) == 1:
            threading.Thread(target=end, name="hil-signal", daemon=True).start()

    outlast_console()
    previous = {number: signal.signal(number, handle) for number in ENDING_SIGNALS}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _tell(line: str) -> None:
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)
