"""One user for each instrument on this computer. The system frees a lock when its holder dies."""

import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from hil.bench.config import BenchConfig
from hil.bench.errors import BenchLockedError


@contextmanager
def locked(config: BenchConfig) -> Iterator[None]:
    """Lock by address, so that two bench files which share an instrument exclude each other."""
    with ExitStack() as held:
        for name, instrument in config.instruments.items():
            if config.in_process or not instrument.address:
                continue
            digest = hashlib.sha256(instrument.address.lower().encode()).hexdigest()[:16]
            lock = filelock.FileLock(_folder() / f"{digest}.lock", mode=0o666, thread_local=False)
            try:
                held.enter_context(lock.acquire(blocking=False))
            except filelock.Timeout:
                raise BenchLockedError(
                    f"{name}: {instrument.address} is in use by another hil on this computer: "
                    "wait for it to finish, or stop it"
                ) from None
        yield


def is_locked(config: BenchConfig) -> bool:
    try:
        with locked(config):
            return False
    except BenchLockedError:
        return True


def _folder() -> Path:
    folder = Path(tempfile.gettempdir()) / "hil-bench-locks"
    with suppress(FileExistsError):
        folder.mkdir()
        # Not sticky: Linux refuses to reopen another user's file in a sticky, shared folder.
        folder.chmod(0o777)
    return folder
