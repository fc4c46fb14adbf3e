"""Replay runs for clients, in a process of low priority, so that no campaign waits for them.

Run as a program, this is that process: it answers each line of JSON until its input closes.
"""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.runtime.system import own_process_group
from hil.service.errors import ServiceUnreachableError
from waveforms.errors import HilError

if TYPE_CHECKING:
    from hil.panel.browse import RunIndex

_REMEMBERED = 256
_NICENESS = 5

Answer = dict[str, Any]


class Scorer:
    """Answers one request at a time. Clients that ask the same thing share one replay."""

    def __init__(self) -> None:
        self._turns = ThreadPoolExecutor(1, "hil-scorer")
        self._answers: dict[str, Future[Answer]] = {}
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()
        self._closed = False

    def results(self, folder: Path, parts: list[str], point: int | None) -> Future[Answer]:
        """What `hil replay --json` prints, for the run as these parts make it up."""
        request = json.dumps([str(folder), [len(parts), *parts[-1:]], point])
        known = self._answers.pop(request, None)
        if known is None or (known.done() and known.exception()):
            known = self._turns.submit(self._ask, request)
        self._answers[request] = known
        if len(self._answers) > _REMEMBERED:
            del self._answers[next(iter(self._answers))]
        return known

    def stop(self) -> None:
        """Tell those who wait, and those who ask from now on, to come back later."""
        with self._lock:
            self._closed = True
            if process := self._process:
                process.kill()

    def close(self) -> None:
        self.stop()
        self._turns.shutdown()
        self._reap()

    def _ask(self, request: str) -> Answer:
        reply = json.loads(self._exchange(request))
        if "error" in reply:
            raise HilError(reply["error"])
        return reply

    def _exchange(self, request: str) -> str:
        process = self._running()
        assert process.stdin and process.stdout
        with suppress(OSError):
            print(request, file=process.stdin, flush=True)
            if line := process.stdout.readline():
                return line
        self._reap()
        self._refuse_if_closed()
        raise HilError("the replay died, perhaps for lack of memory: fetch the run and replay it")

    def _refuse_if_closed(self) -> None:
        if self._closed:
            raise ServiceUnreachableError("the service is stopping")

    def _running(self) -> "subprocess.Popen[str]":
        with self._lock:
            self._refuse_if_closed()
            if self._process is None or self._process.poll() is not None:
                self._reap()
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],  # -P: import nothing from this folder
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                    **own_process_group(),  # Ctrl-C is for the service, which then ends this.
                )
            return self._process

    def _reap(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError), process:
                process.kill()


def answer(request: str) -> str:
    from captures.store.run import open_run
    from hil.analysis.replay import planned_receivers, replay

    folder, _, point = json.loads(request)
    try:
        if point is None:
            return json.dumps(replay(folder).as_json())
        index = _index_of(folder)
        index.read(open_run(folder))
        return json.dumps(index.replay(point, planned_receivers(index.header)).as_json())
    except (HilError, OSError) as error:
        return json.dumps({"error": str(error)})


@lru_cache(4)
def _index_of(folder: str) -> "RunIndex":
    from hil.panel.browse import RunIndex

    return RunIndex(Path(folder))


def _serve() -> None:
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    with suppress(BrokenPipeError):
        for request in sys.stdin:
            print(answer(request), flush=True)


if __name__ == "__main__":
    _serve()
