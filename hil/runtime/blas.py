"""Keep BLAS to one thread.

Our matrices are small, so its threads would only change their sums and spin, taking the processor
from the radios' feeders.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

# Read when numpy loads, so for a process of our own.
ONE_THREAD_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",  # macOS's Accelerate
}

_lock, _limit, _holders = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a user's process. The limit is process-wide, so the last block to end lifts it."""
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(threadpool_limits(1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
