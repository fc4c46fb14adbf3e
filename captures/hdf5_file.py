"""Open an HDF5 file to read it, whether or not its file system has locks."""

import errno
import os
from pathlib import Path

import h5py

from waveforms.errors import HilError, InputError

_VARIABLE = "HDF5_USE_FILE_LOCKING"


def open_hdf5(path: Path, *, is_sealed: bool = False) -> h5py.File:
    """A sealed file has been checked and never changes, so another program's lock is no obstacle.

    The usual way is tried first, because libhdf5 refuses to open a file in two ways at once, and a
    user's script may have it open too.
    """
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _is_about_locks(error):
            raise
        if error.errno in (errno.EAGAIN, errno.EACCES) and not is_sealed:
            raise InputError("another program is writing it: close it there first") from None
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if not _is_about_locks(error):
            raise
        setting = f"{_VARIABLE} is {os.environ.get(_VARIABLE, 'unset')}"
        raise HilError(f"{path} cannot be locked, and {setting}: set it to FALSE") from None


def _is_about_locks(error: OSError) -> bool:
    return "unable to lock" in str(error).lower() or "file locking" in str(error)
