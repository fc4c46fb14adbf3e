"""Locks on runs, queues and benches, between processes.

The system's own lock is used where there is one, because the system lifts a dead holder's. Some
cluster and network mounts have none. There a holder leaves a claim: a file named for its process.
"""

import os
import re
import secrets
import socket
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from waveforms.errors import HilError, InputError

_ANYONE = 0o666
_CLAIM = re.compile(r"\.by-(?P<host>.*)-(?P<process>\d{1,9})-[0-9a-f]{8}")


def _module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        return None


_fcntl, _msvcrt = _module("fcntl"), _module("msvcrt")  # POSIX has one, and Windows the other.


@contextmanager
def file_lock(path: Path, if_held: HilError) -> Iterator[None]:
    """Hold `path`, or raise `if_held` at once. The file is there only while it is held."""
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)
    with os.fdopen(os.open(path, flags, _ANYONE), "rb") as file, ExitStack() as claim:
        try:
            is_locked = _lock(file.fileno())
            # The previous holder may have removed the file between our opening and locking it.
            ours = not is_locked or os.path.samestat(os.fstat(file.fileno()), path.stat())
        except (BlockingIOError, PermissionError, FileNotFoundError):
            ours = False
        if not ours:
            raise if_held
        if not is_locked:
            claim.enter_context(_claimed(path, if_held))
        try:
            yield
        finally:
            # Windows removes only a file that nobody has open, so there that order is safe too.
            if _fcntl is None:
                file.close()
            with suppress(OSError):
                path.unlink()


def locked(folder: Path) -> AbstractContextManager[None]:
    """One writer to a folder."""
    return file_lock(folder / ".lock", InputError(f"{folder} is being written by another process"))


def _lock(descriptor: int) -> bool:
    """False if this file system has no locks. Raises if another process has this one."""
    # Another user must be able to open a file that a killed holder has left behind.
    if fchmod := getattr(os, "fchmod", None):
        with suppress(OSError):
            fchmod(descriptor, _ANYONE)
    try:
        if _fcntl:
            _fcntl.flock(descriptor, _fcntl.LOCK_EX | _fcntl.LOCK_NB)
        elif _msvcrt:
            _msvcrt.locking(descriptor, _msvcrt.LK_NBLCK, 1)
    except (BlockingIOError, PermissionError):
        raise
    except OSError:  # File systems say it in many ways: ENOLCK, ENOSYS, ENOTSUP and others.
        return False
    return bool(_fcntl or _msvcrt)


@contextmanager
def _claimed(path: Path, if_held: HilError) -> Iterator[None]:
    """Each contender makes its claim and only then looks for others, so two never both win."""
    host = re.sub(r"[^\w.-]", "_", socket.gethostname())[:64]
    own = path.with_name(f"{path.name}.by-{host}-{os.getpid()}-{secrets.token_hex(4)}")
    own.touch(exist_ok=False)
    try:
        for other in path.parent.iterdir():
            claim = _CLAIM.fullmatch(other.name.removeprefix(path.name))
            if other == own or claim is None:
                continue
            if claim["host"] != host or _may_be_running(int(claim["process"])):
                holder = f"process {claim['process']} on {claim['host']}"
                fix = f"this file system has no locks, so if {holder} has ended, delete {other}"
                raise type(if_held)(if_held.cause, fix=fix)
            other.unlink(missing_ok=True)
        yield
    finally:
        with suppress(OSError):
            own.unlink()


def _may_be_running(process: int) -> bool:
    if os.name != "posix":  # On Windows, signal 0 is Ctrl-C.
        return True
    try:
        os.kill(process, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
