"""Open any recording. `hil import`, `hil find` and `hil replay` all come through here."""

import csv
import errno
import lzma
import math
import os
import struct
import tarfile
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from captures.formats import manifest, matlab, sigmf_reader
from captures.formats.file_names import stated_in_name
from captures.formats.identify import READERS, identify
from captures.formats.options import ReadOptions
from captures.formats.plausibility import NUMBER_TYPES
from captures.formats.sigmf_notes import NOTES_KEY, share_of
from captures.recording import Pairs, Recording
from captures.store.records import Capture, RunHeader
from captures.store.roster import Roster
from captures.store.run import is_run, open_run
from waveforms.errors import HilError, InputError, error_context
from waveforms.units import format_hz

_DEFAULTS = ReadOptions()
_WITH_VARIABLES = ("mat", "hdf5", "npz", "sigmf")
# What the standard library, NumPy and h5py raise on bytes that are not what they should be.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError),
    *(EOFError, OSError, SyntaxError, struct.error, csv.Error, tokenize.TokenError),
    *(tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError),
)


def open_recording(path: Path | str, options: ReadOptions = _DEFAULTS) -> Recording:
    """A file as lazy I/Q samples, or an `InputError` that says what is unclear.

    `details["cautions"]` lists what a user should be told. Those that are also in
    `details["doubts"]` say that the samples may be wrong or incomplete. The result can be pickled:
    another process opens the file again, once.
    """
    path = Path(path)
    if is_run(path):
        return _only_capture(path, options)
    if not path.exists():
        path = sigmf_reader.metadata_beside(path) or path
    with _explained(path, "file"):
        name = identify(path, options)
    with _explained(path, f"{name} file"):
        if options.variable is not None and name not in _WITH_VARIABLES:
            raise InputError(f"a {name} file has no variables: leave out --variable")
        for flag in ("num_channels", "skip_bytes"):
            if getattr(options, flag) is not None and name not in NUMBER_TYPES:
                fix = f"leave out --{flag.replace('_', '-')}, which is for raw files"
                raise InputError(f"a {name} file states its own layout", fix=fix)
        found = _with_name(READERS[name](path, options), path)
    fetch = _Fetch(path, options, uuid.uuid4(), found)
    found = replace(found, name=str(path), fetch=fetch, details=found.details | {"format": name})
    return _with_rate(found, options)


def open_captures(
    path: Path | str, options: ReadOptions = _DEFAULTS
) -> tuple[RunHeader, list[Capture], list[str]]:
    """A file as a run, with cautions for the user: an export as it was, or else one capture."""
    recording = open_recording(path, options)
    details = dict(recording.details)
    cautions, notes = details.pop("cautions", []), details.pop(NOTES_KEY, None)
    if "manifest" in details:
        read_packs = partial(_read_packs, Path(recording.name), details["format"], options)
        header, listed = manifest.split(recording, details["manifest"], read_packs)
        captures, repeats = Roster().admit(listed if notes is None else _annotated(listed, notes))
        return header, captures, [*cautions, *header.doubts, *filter(None, [repeats])]
    source = {"file": Path(path).name} | options.model_dump(exclude_none=True) | details
    header = RunHeader(1, "imported", {"imported": source})
    metadata = {"imported": source} | ({NOTES_KEY: notes} if notes else {})
    return header, [Capture(recording, metadata=metadata)], cautions


def require_rate(recording: Recording) -> float:
    if recording.sample_rate_hz is None:
        raise InputError(f"{recording.name}: does not state its sample rate: pass --sample-rate")
    return recording.sample_rate_hz


def _annotated(captures: list[Capture], notes: dict[str, Any]) -> list[Capture]:
    """The captures of a SigMF export, each with its share of what has been written about them."""
    annotated, start = [], 0
    for capture in captures:
        span = range(start, start := start + len(capture.samples))
        metadata = {key: value for key, value in capture.metadata.items() if key != NOTES_KEY}
        share = share_of(notes, capture.metadata.get(NOTES_KEY, {}), span)
        annotated.append(
            replace(capture, metadata=metadata | ({NOTES_KEY: share} if share else {}))
        )
    return annotated


def _with_name(recording: Recording, path: Path) -> Recording:
    """A file's name fills in what its content does not state."""
    stated = stated_in_name(path.name)
    carrier = {"carrier_hz": stated.carrier_hz} if stated.carrier_hz else {}
    rate_hz = recording.sample_rate_hz or stated.sample_rate_hz
    return replace(recording, sample_rate_hz=rate_hz, details=carrier | recording.details)


def _read_packs(path: Path, format: str, options: ReadOptions) -> manifest.Packs:
    with _explained(path, "export's arrays"):
        return (
            matlab.read_packs(path) if format == "mat" else sigmf_reader.read_packs(path, options)
        )


def _with_rate(recording: Recording, options: ReadOptions) -> Recording:
    stated, given = recording.sample_rate_hz, options.sample_rate_hz
    if stated is not None and not 0 < stated < math.inf:
        stated = None
    details = recording.details
    if stated and given and not math.isclose(stated, given, rel_tol=1e-9):
        caution = (
            f"it states {format_hz(stated, 'S/s')}, "
            f"but is read at {format_hz(given, 'S/s')} as --sample-rate says"
        )
        details = details | {"cautions": [*details.get("cautions", []), caution]}
    rate = given or stated
    return replace(recording, sample_rate_hz=rate and float(rate), details=details)


def _only_capture(path: Path, options: ReadOptions) -> Recording:
    run = open_run(path)
    captures = list(islice(run.captures(), 2))
    for error in run.damaged.values():
        raise error
    with _explained(path, "run"):
        if not captures:
            raise InputError("empty: it holds no captures")
        if len(captures) > 1:
            raise InputError("holds several captures: take one out with `hil export --capture K`")
    samples = options.pick_antennas(captures[0].samples)
    if cautions := run.warnings():
        samples = replace(samples, details={"cautions": cautions, "doubts": run.header.doubts})
    return _with_rate(samples, options)


class _Fetch:
    """Names the file in errors, and crosses to another process as the way to open it again."""

    def __init__(
        self, path: Path, options: ReadOptions, token: uuid.UUID, found: Recording | None = None
    ) -> None:
        self._path, self._found = path, found
        self._opening = path.absolute(), options, token

    def __call__(self, start: int, stop: int) -> Pairs:
        if self._found is None:
            return _reopen(*self._opening).fetch(start, stop)
        with _explained(self._path, "file"):
            return self._found.fetch(start, stop)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Fetch, self._opening


@lru_cache(maxsize=2)
def _reopen(path: Path, options: ReadOptions, token: uuid.UUID) -> Recording:
    return open_recording(path, options)


@contextmanager
def _explained(path: Path, kind: str) -> Iterator[None]:
    """Readers state causes; this puts the file's name before them."""
    try:
        with error_context(source=str(path)):
            yield
    except HilError:
        raise
    except MemoryError:
        raise InputError(f"{path}: damaged: its header claims more than fits in memory") from None
    except _DAMAGE as error:
        if isinstance(error, PermissionError | FileNotFoundError):
            raise InputError(f"{path}: {error.strerror}") from None
        # A damaged header can ask for an impossible offset. Any other code is the system's fault.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL, errno.EOVERFLOW):
            raise HilError(f"cannot read {path}: {os.strerror(error.errno or 0)}") from error
        cause = "".join(c if c.isprintable() else " " for c in str(error))[:160]
        raise InputError(f"{path}: truncated or damaged {kind} ({cause})") from error
