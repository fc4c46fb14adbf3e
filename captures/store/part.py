"""Read one part. It needs nothing from the rest of its run."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import cache, cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import h5py
import numpy as np
from numpy.typing import NDArray

from captures.hdf5_file import open_hdf5
from captures.recording import Pairs, Recording, pairs_shape
from captures.store.arrays import Arrays, LazyArray, from_plain
from captures.store.chunks import read_samples
from captures.store.records import Capture, PartIdentity, RunHeader, Stored, given_name
from captures.store.roster import RunIdentity
from captures.store.seal import DamagedPartError, check_seal
from waveforms.errors import HilError
from waveforms.frames import Frame
from waveforms.given import GivenArray, attach_arrays
from waveforms.layout import Waveform

# These are named by their content, so parts that hold the same one share one object.
_frames: WeakValueDictionary[str, Frame] = WeakValueDictionary()
_given: WeakValueDictionary[str, GivenArray] = WeakValueDictionary()


class _Rows(NamedTuple):
    """A capture's place in `/samples`: `length` rows for each antenna in turn."""

    first: int
    length: int
    antennas: int


class Part:
    """A part's header and captures, of every phase. Samples and arrays stay on disk until read.

    Raises `DamagedPartError` here for damaged metadata, and on the first read for damaged
    samples or arrays. Its captures can be pickled, and read in another process.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self.seal = check_seal(self.path, samples=False)
        self.format = self.seal.format
        self._identity = PartIdentity(self.path.absolute(), changed_ns(self.path), self.seal)
        with _blaming(self.path), open_hdf5(self.path, is_sealed=True) as file:
            self._header = json.loads(file["header"][()])
            self.run = RunIdentity(self._header["fingerprint"], self._header["started_utc"])
            given = file["given"] if self.format > 1 else {}
            self._given = {name: _given_array(given, name) for name in given}
            rows = json.loads(b"[%s]" % b",".join(file["captures"][()]))
            frames = {name: self._frame(file, name) for name in {row["frame"] for row in rows}}
            self._dtype = file["samples"].dtype
            spans, scales = file["spans"][()].tolist(), file["scales"][()].tolist()
            antennas = file["antennas"][()].tolist() if self.format > 1 else [1] * len(rows)
            places = (
                _Rows(first, length, n) for (first, length), n in zip(spans, antennas, strict=True)
            )
            self.captures = [
                self._capture(position, row, place, scale, frames[row["frame"]])
                for position, (row, place, scale) in enumerate(
                    zip(rows, places, scales, strict=True)
                )
            ]

    @cached_property
    def header(self) -> RunHeader:
        with _blaming(self.path):
            values = self._header | {"campaign": self._with_given(self._header["campaign"])}
            return RunHeader(**{key.name: values[key.name] for key in fields(RunHeader)})

    def verify(self) -> None:
        """Check every byte against the checksums."""
        check_seal(self.path, samples=True)

    def _capture(
        self, position: int, row: dict[str, Any], rows: _Rows, scale: float, frame: Frame | None
    ) -> Capture:
        samples = Recording(
            f"{self.path} (point {row['point']}, capture {row['index']})",
            rows.length,
            partial(_fetch, self._identity, self._dtype, rows),
            row["sample_rate_hz"],
            scale,
            row["full_scale"],
            antennas=rows.antennas,
        )
        plain = ("point", "index", "values", "frames", "phase", "metadata", "utc")
        known = {key: row[key] for key in plain}
        known["stored"] = Stored(self._identity, position)
        if "arrays" in row:
            read = partial(_read_pack, self._identity)
            places = row["arrays"].items()
            known["arrays"] = Arrays({name: LazyArray.at(place, read) for name, place in places})
        return Capture(samples, frame=frame, flags=tuple(row["flags"]), **known)

    def _frame(self, file: h5py.File, name: str | None) -> Frame | None:
        if name is None:
            return None
        frame = _frames.get(name)
        if frame is None:
            group = file["frames"][name]
            keys = self._with_given(json.loads(group.attrs["waveform"]))
            waveform = Waveform.parse(keys, f"{file.filename}: waveform")
            samples = from_plain(group["samples"][()], "complex64")
            frame = _frames[name] = Frame(waveform, samples, group["bits"][()])
        return frame

    def _with_given(self, tree: Any) -> Any:
        if not self._given:
            return tree
        return attach_arrays(tree, lambda digest: self._given[given_name(digest)])


def changed_ns(path: Path) -> int:
    """When a file last changed. A copy may keep an old mtime, and Windows' ctime is its birth."""
    status = path.stat()
    return status.st_mtime_ns if sys.platform == "win32" else status.st_ctime_ns


def close_parts() -> None:
    """Let go of the parts that were read last. Windows cannot rename an open file."""
    _verified.cache_clear()


def is_intact(part: PartIdentity) -> bool:
    """Whether every byte is still as it was written."""
    try:
        _verified(part)
    except DamagedPartError:
        return False
    return True


def _given_array(group: h5py.Group, name: str) -> GivenArray:
    array = _given.get(name)
    if array is None:
        plain = group[name][()]
        values = from_plain(plain, "complex64") if plain.dtype.kind == "f" else plain
        array = _given[name] = GivenArray(values)
    return array


def _fetch(
    identity: PartIdentity, dtype: np.dtype[Any], rows: _Rows, start: int, stop: int
) -> Pairs:
    shape = pairs_shape(rows.antennas, stop - start)
    if start == stop:
        return np.empty(shape, dtype)
    dataset = _verified(identity)
    with _blaming(identity.path):
        samples = dataset("samples")
        firsts = range(rows.first, rows.first + rows.antennas * rows.length, rows.length)
        if rows.antennas == 1 or stop - start == rows.length:
            return read_samples(samples, firsts[0] + start, firsts[-1] + stop).reshape(shape)
        return np.stack([read_samples(samples, first + start, first + stop) for first in firsts])


def _read_pack(identity: PartIdentity, dtype: str, start: int, stop: int) -> NDArray[Any]:
    dataset = _verified(identity)
    with _blaming(identity.path):
        return from_plain(dataset(f"arrays/{dtype}")[start:stop], dtype)


@lru_cache(maxsize=4)
def _verified(part: PartIdentity) -> Callable[[str], h5py.Dataset]:
    """Datasets by name. Only the few latest parts stay open, however many captures are held."""
    if check_seal(part.path, samples=True) != part.seal:
        raise DamagedPartError(part.path, "it was replaced while it was being read")
    with _blaming(part.path):
        return cache(open_hdf5(part.path, is_sealed=True).__getitem__)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except HilError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        if isinstance(error, OSError) and error.errno:  # The system's fault, not the part's.
            raise
        raise DamagedPartError(path, f"it does not read as a part ({error})") from None
