"""Blocking calls, each on a thread that reports back to the UI.

Textual's own thread workers are joined when the app exits, so one that is compiling or replaying
would hold up quitting.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from textual.app import App


class _CancelledError(Exception):
    pass


class Job(threading.Thread):
    def __init__(self, target: Callable[[], None], status: str, essential: bool) -> None:
        super().__init__(target=target, name="hil-job", daemon=True)
        self.status, self.essential = status, essential
        self.cancelled = False


class Jobs:
    """Start jobs from the UI thread. `post` and `check` are for the jobs themselves."""

    def __init__(self, app: App[Any]) -> None:
        self._app = app
        self._jobs: list[Job] = []
        self._lanes: dict[str, Job] = {}

    def start(
        self,
        work: Callable[[], Any],
        done: Callable[[Any], object] | None = None,
        *,
        failed: Callable[[Exception], object],
        status: str = "",
        lane: str = "",
        replace: bool = False,
        essential: bool = False,
    ) -> None:
        """Jobs in one `lane` run in order, and with `replace` this one cancels those before it.

        `status` is shown meanwhile. Quitting waits for an `essential` job, such as writing a file.
        """
        ahead = [self._lanes[lane]] if lane in self._lanes else []
        if replace:
            self.cancel(lane)

        def run() -> None:
            while ahead:
                ahead.pop().join()
            try:
                self.check()
                result = work()
                if done:
                    self.post(done, result)
            except _CancelledError:
                pass
            except Exception as error:
                self.post(failed, error)

        job = Job(run, status, essential)
        self._jobs = [*self.running, job]
        if lane:
            self._lanes[lane] = job
        job.start()

    @property
    def running(self) -> list[Job]:
        return [job for job in self._jobs if job.is_alive()]

    def busy(self, lane: str) -> bool:
        return lane in self._lanes and self._lanes[lane].is_alive()

    def cancel(self, lane: str) -> None:
        if lane in self._lanes:
            self._lanes[lane].cancelled = True

    def check(self, *_: object) -> None:
        """End the calling job here if it has been cancelled."""
        if _is_cancelled(threading.current_thread()):
            raise _CancelledError

    def post(self, callback: Callable[..., object], *arguments: object) -> None:
        """Call back on the UI thread, unless the calling job is cancelled before then."""
        thread = threading.current_thread()

        def deliver() -> None:
            if self._app.is_running and not _is_cancelled(thread):
                callback(*arguments)

        with suppress(RuntimeError):  # The app's loop has closed.
            self._app.call_later(deliver)

    def finish(self, patience_s: float) -> bool:
        """Wait for the essential jobs, and a while for the rest. Returns whether all ended."""
        for job in self._jobs:
            job.cancelled |= not job.essential
        limit_s = time.monotonic() + patience_s
        for job in self._jobs:
            job.join(None if job.essential else max(limit_s - time.monotonic(), 0))
        return not self.running


def _is_cancelled(thread: threading.Thread) -> bool:
    return isinstance(thread, Job) and thread.cancelled
