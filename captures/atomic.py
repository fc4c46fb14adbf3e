"""Files that appear whole or not at all."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from waveforms.errors import HilError, InputError

TEMPORARY_SUFFIX = ".unfinished"


class WriteError(HilError):
    """A file could not be written. Nothing of it is left behind."""


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Write under a hidden name; on success fsync and rename, on failure remove."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}{TEMPORARY_SUFFIX}")
    try:
        with temporary.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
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


def sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, on the systems that offer this."""
    if sys.platform == "win32":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network file systems.
            raise
    finally:
        os.close(descriptor)
