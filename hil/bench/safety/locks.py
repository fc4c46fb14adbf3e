"""One user for each instrument on this computer. The system frees a lock when its holder dies."""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from captures.store.lock import file_lock
from hil.bench.config import BenchConfig
from hil.bench.errors import BenchLockedError

# Not the temporary folder, which depends on the user and on the shell.
_FOLDER = Path("C:/ProgramData" if sys.platform == "win32" else "/tmp") / "hil-bench-locks"


@contextmanager
def locked(config: BenchConfig) -> Iterator[None]:
    """Lock by address, so that two bench files which share an instrument exclude each other."""
    with ExitStack() as held:
        for name, path in _paths(config, "lock").items():
            in_use = BenchLockedError(
                f"{name}: {config.instruments[name].address} is in use by another hil on this "
                "computer",
                fix="wait for it to finish, or stop it",
            )
            _make_folder()
            held.enter_context(file_lock(path, in_use))
        lift_halt(config)
        yield


def is_locked(config: BenchConfig) -> bool:
    """Whether a lock lies there. Its holder may have been killed."""
    return _any_exists(config, "lock")


def halt(config: BenchConfig) -> None:
    """Tell whoever holds the bench to fall silent, even if no one else can reach its radios."""
    for path in _paths(config, "halt").values():
        _make_folder()
        with suppress(FileExistsError):
            path.touch(exist_ok=False)


def is_halted(config: BenchConfig) -> bool:
    return _any_exists(config, "halt")


def lift_halt(config: BenchConfig) -> None:
    for path in _paths(config, "halt").values():
        path.unlink(missing_ok=True)


def _any_exists(config: BenchConfig, suffix: str) -> bool:
    return any(map(os.path.exists, _paths(config, suffix).values()))


def _paths(config: BenchConfig, suffix: str) -> dict[str, Path]:
    addresses = {name: each.address for name, each in config.instruments.items()}
    return {
        name: _FOLDER / f"{hashlib.sha256(address.lower().encode()).hexdigest()[:16]}.{suffix}"
        for name, address in addresses.items()
        if address and config.origin != "simulated"
    }


def _make_folder() -> None:
    with suppress(FileExistsError):
        _FOLDER.mkdir()
        # Not sticky: Linux refuses to reopen another user's file in a sticky, shared folder.
        _FOLDER.chmod(0o777)
