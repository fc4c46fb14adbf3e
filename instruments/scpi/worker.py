"""A thread for calls that may never return. Unlike an executor's, it cannot hold up the exit."""

import queue
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Job(Generic[T]):
    def __init__(self, call: Callable[[], T]) -> None:
        self._call = call
        self._error: Exception | None = None
        self._done = threading.Event()

    def run(self) -> None:
        try:
            self._value = self._call()
        except Exception as error:
            self._error = error
        self._done.set()

    def wait(self, seconds: float) -> bool:
        return self._done.wait(seconds)

    def result(self) -> T:
        if self._error:
            raise self._error
        return self._value


class Worker:
    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Job[Any] | None] = queue.SimpleQueue()
        self._threaded = True
        try:
            threading.Thread(target=self._work, name="visa", daemon=True).start()
        except (RuntimeError, MemoryError):  # a mute must go out, even as the interpreter exits
            self._threaded = False

    def submit(self, call: Callable[[], T]) -> Job[T]:
        job = Job(call)
        if self._threaded:
            self._jobs.put(job)
        else:
            job.run()
        return job

    def retire(self) -> None:
        """Let the thread end once its calls have."""
        self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            job.run()
