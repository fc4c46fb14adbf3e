"""Read the arrays that a waveform's `_file` keys name."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from waveforms.errors import InputError
from waveforms.given import MAX_GIVEN_VALUES, GivenArray
from waveforms.keys import ARRAY_KEYS


def read_arrays(keys: Mapping[str, Any], source: str, folder: Path = Path()) -> dict[str, Any]:
    """A waveform's keys, with arrays in place of the names of files relative to `folder`.

    A file of samples that states its sample rate gives the default of `sample_rate_hz`.
    """
    keys = dict(keys)
    for key in ARRAY_KEYS:
        value = keys.get(key)
        names: list[Any] = list(value) if isinstance(value, list | tuple) else [value]
        if not names or not all(isinstance(name, str | os.PathLike) for name in names):
            continue
        try:
            keys[key], rate_hz = _read_files([path_from(name, folder) for name in names])
        except ValueError as error:
            raise InputError(str(error), source=source, key=key) from None
        if rate_hz and key == "samples_file":
            keys.setdefault("sample_rate_hz", rate_hz)
    return keys


def path_from(name: str | os.PathLike[str], folder: Path) -> Path:
    """A path as typed in a file in `folder`, on Windows too."""
    try:
        path = folder / Path(name).expanduser()
        if not path.exists() and "\\" in str(name):
            return folder / str(name).replace("\\", "/")
    except (OSError, RuntimeError) as error:  # too long a name, or an unknown user's home
        raise InputError(f"{str(name)[:200]}: {getattr(error, 'strerror', error)}") from None
    return path


def _read_files(paths: list[Path]) -> tuple[GivenArray, float | None]:
    """One file that holds it all, or a file for each row."""
    arrays, rates_hz = zip(*map(_read_file, paths), strict=True)
    if len(stated := set(filter(None, rates_hz))) > 1:
        raise ValueError("the files state different sample rates")
    if len(paths) > 1:
        for path, array in zip(paths, arrays, strict=True):
            if array.size != max(array.shape, default=0):
                raise ValueError(f"{path} must hold one signal, and has shape {array.shape}")
        if len({array.size for array in arrays}) > 1:
            lengths = ", ".join(str(array.size) for array in arrays)
            raise ValueError(f"the files must be equally long (got {lengths}): pad with zeros")
    values = arrays[0] if len(paths) == 1 else np.stack([array.ravel() for array in arrays])
    return GivenArray(values, ", ".join(map(str, paths))), next(iter(stated), None)


def _read_file(path: Path) -> tuple[NDArray[Any], float | None]:
    if path.suffix.lower() == ".npy":
        return _read_npy(path), None
    from captures.formats.options import REAL, ReadOptions
    from captures.formats.reader import open_recording

    try:
        recording = open_recording(path, ReadOptions(channel="all"))
    except InputError as error:
        # Bits and BPSK are real, which a recording may be only if it is said to be.
        try:
            recording = open_recording(path, ReadOptions(channel="all", iq=REAL))
        except InputError:
            raise error from None
    for doubt in recording.details.get("doubts", ()):  # What is to be sent must be certain.
        raise ValueError(f"{path} cannot be used as it is: {doubt}")
    if len(recording) * recording.antennas > MAX_GIVEN_VALUES:
        raise ValueError(f"{path} holds {len(recording)} samples, far more than any frame")
    return recording.read(), recording.sample_rate_hz


def _read_npy(path: Path) -> NDArray[Any]:
    """With the shape that it has. A recording's reader would take the longer axis for time."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except Exception:  # A damaged header is Python source, so any error may come of it.
        raise ValueError(f"{path} is damaged, or is not a NumPy file of numbers") from None
