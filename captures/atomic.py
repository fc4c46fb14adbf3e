"""Files that appear whole or not at all."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

from waveforms.errors import HilError, InputError

TEMPORARY_SUFFIX = ".unfinished"
_RENAME_PAUSES_S = (0.01, 0.03, 0.1, 0.3, 1.0)


class WriteError(HilError):
    """A file could not be written. Nothing of it is left behind."""


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Write under a hidden name; on success fsync and rename, on failure remove."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}{TEMPORARY_SUFFIX}")
    try:
        with temporary.open("w+b") as file:
            yield file
            sync_file(file)
        rename(temporary, path)
        sync_folder(path.parent)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def make_folder(folder: Path) -> None:
    """With its parents, unless it exists."""
    if taken := next((each for each in (folder, *folder.parents) if each.is_file()), None):
        raise InputError(f"{taken} is a file, not a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error


def write_error(path: Path, error: OSError) -> WriteError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    cause = "the disk is full (no space left)" if full else error.strerror or error
    return WriteError(f"cannot write {path}: {cause}")


def rename(old: Path, new: Path) -> None:
    """Over a file or an empty folder, if one is there.

    Windows refuses while any program has either open, as virus scanners and indexers briefly do.
    """
    if old.is_dir() and new.is_dir():  # Only POSIX replaces an empty folder by itself.
        new.rmdir()
    for pause_s in _RENAME_PAUSES_S:
        with suppress(PermissionError):
            old.replace(new)
            return
        time.sleep(pause_s)
    old.replace(new)


def sync_file(file: IO[Any]) -> None:
    """Make what has been written survive a power cut."""
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":  # There fsync leaves it in the drive's own cache.
        import fcntl

        with suppress(OSError):  # Not every file system offers more.
            fcntl.fcntl(file.fileno(), fcntl.F_FULLFSYNC)


def sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, on the systems that offer this."""
    if not hasattr(os, "O_DIRECTORY"):  # Windows cannot open a folder.
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise
    finally:
        os.close(descriptor)
