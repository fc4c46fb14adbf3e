"""One process of low priority that works through a queue in order, and may keep state.

A pool's workers come and go, so they can keep none. Run as a program, this is that process. It ends
when its input closes, and so outlives a killed parent by one task at most.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Generic, Self, TypeVar

from hil.runtime.blas import ONE_THREAD_ENVIRONMENT
from hil.runtime.system import own_process_group
from waveforms.errors import HilError

_NICENESS = 5

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class Worker(Generic[_Task, _Result]):
    """Use in a `with` block. Neither `submit` nor leaving the block waits for a task."""

    def __init__(self, function: Callable[[_Task], _Result]) -> None:
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # It would write across a progress bar, or the UI.
            env=os.environ | ONE_THREAD_ENVIRONMENT | {"PYTHONPATH": paths},
            **own_process_group(),  # Ctrl-C is for the parent, which then ends this.
        )
        self._courier = ThreadPoolExecutor(1, "hil-worker")
        self._courier.submit(self._send, function)

    def submit(self, task: _Task) -> Future[_Result]:
        """Whatever goes wrong in the process comes back as a `HilError`."""
        return self._courier.submit(self._ask, task)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._courier.shutdown(cancel_futures=True)
        with suppress(OSError), self._process:
            pass

    def _send(self, message: object) -> None:
        assert self._process.stdin
        self._process.stdin.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        self._process.stdin.flush()

    def _ask(self, task: _Task) -> _Result:
        assert self._process.stdout
        result: _Result
        try:
            self._send(task)
            result, failure = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise HilError("a worker process died, perhaps for lack of memory") from None
        if failure:
            raise HilError(failure)
        return result


def _serve() -> None:
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    # What a task prints must not get among the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        function = pickle.load(sys.stdin.buffer)
        while True:
            task = pickle.load(sys.stdin.buffer)
            try:
                answer = function(task), ""
            except Exception as error:
                answer = None, str(error) if isinstance(error, HilError) else repr(error)
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
