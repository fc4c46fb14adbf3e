"""Run independent tasks here, in local processes or on a cluster, with results in order."""

import logging
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from hil.runtime.blas import ONE_THREAD_ENVIRONMENT, one_blas_thread
from hil.runtime.garbage import collect_rarely, exempt_what_is_loaded
from waveforms.errors import HilError, InputError

MAX_WORKERS = 256
_CONNECT_TIMEOUT_S, _FIRST_WORKER_TIMEOUT_S = 10, 60
# Workers that outlive a killed parent end by themselves.
_IDLE_TIMEOUT_S = 30

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_workers(workers: int | None) -> None:
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers: must be 1 to {MAX_WORKERS} (got {workers})")


class Pool:
    """Use in a `with` block. A task's result must not depend on where or when it runs."""

    def __init__(self, workers: int = 1, scheduler: str | None = None) -> None:
        check_workers(workers)
        self._workers, self._scheduler = workers, scheduler
        self._submit: Callable[..., Any] | None = None
        self._losses: tuple[type[BaseException], ...] = (BrokenExecutor,)
        self._open = ExitStack()

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            client = self._open.enter_context(_connect(self._scheduler))
            self._workers = max(self._workers, sum(client.nthreads().values()))
            self._submit = partial(client.submit, _run, pure=False)
            self._losses = _cluster_losses()
        elif self._workers > 1:
            # Unlike multiprocessing, loky does not run the user's script again in each worker.
            import loky

            executor = loky.ProcessPoolExecutor(
                self._workers,
                timeout=_IDLE_TIMEOUT_S,
                initializer=_start_worker,
                initargs=(logging.getLogger("hil.jit").getEffectiveLevel(),),
                env=ONE_THREAD_ENVIRONMENT,
            )
            self._open.callback(_join_feeders, set(threading.enumerate()))
            self._open.callback(executor.shutdown, kill_workers=True)
            self._submit = partial(executor.submit, _run_in_worker)
        else:
            _keep_freed_memory()
            self._open.enter_context(one_blas_thread())
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def map(
        self, function: Callable[[_Task], _Result], tasks: Iterable[_Task], ahead: int = 2
    ) -> Iterator[_Result]:
        """There may be endlessly many tasks, as only `ahead` for each worker are drawn in advance.

        While one task is slow, the other workers have only those to go on with.
        """
        if self._submit is None:
            yield from map(function, tasks)
            return
        pending: deque[Any] = deque()
        try:
            for task in tasks:
                pending.append(self._submit(function, task))
                if len(pending) >= ahead * self._workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except self._losses:
            if self._scheduler is None:
                raise HilError("a worker process died, perhaps for lack of memory") from None
            raise HilError(f"lost the cluster at {self._scheduler}: see its logs") from None
        finally:
            for future in pending:
                if self._scheduler is None:
                    # As it closes, loky fails every task that waits, which a cancelled one refuses.
                    future.set_exception = lambda _: None
                future.cancel()


def _keep_freed_memory() -> None:
    """Stop glibc from handing every batch's arrays back to the system, only to ask for them again.

    It keeps up to twice the largest block that it has seen freed, if that was under 32 MiB.
    """
    np.empty(30 << 20, np.uint8)


def _join_feeders(earlier: set[threading.Thread]) -> None:
    """Loky does not wait for its own thread, and warns of a leak if the program ends before it."""
    for thread in set(threading.enumerate()) - earlier:
        if thread.name == "QueueFeederThread":
            thread.join(timeout=0.5)


def _start_worker(jit_log_level: int) -> None:
    # Ctrl-C reaches the whole process group, and the parent alone should answer it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("hil.jit").setLevel(jit_log_level)
    _keep_freed_memory()
    collect_rarely()


def _run_in_worker(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    exempt_what_is_loaded()  # Unpickling the task has imported all that it needs.
    return function(task)


def _run(function: Callable[[_Task], _Result], task: _Task) -> _Result:
    _keep_freed_memory()
    with one_blas_thread():
        return function(task)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise HilError('--scheduler needs the cluster extra: pip install ".[cluster]"') from None
    if not address.strip():
        raise InputError("--scheduler: give the scheduler's address, such as tcp://HOST:8786")
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: not an address ({error})") from None
    except OSError:
        raise HilError(f"no dask scheduler answers at {address}") from None
    try:
        client.wait_for_workers(1, timeout=_FIRST_WORKER_TIMEOUT_S)
    except TimeoutError:
        client.close()
        raise HilError(f"no worker has joined the scheduler at {address}") from None
    return client


def _cluster_losses() -> tuple[type[BaseException], ...]:
    """Dask reruns a lost worker's tasks. These mean that it gave up, or that it is gone."""
    from distributed import CancelledError, KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    return CancelledError, KilledWorker, ClosedClientError, CommClosedError
