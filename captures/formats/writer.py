"""Write samples and runs in other tools' formats. Each file appears whole or not at all."""

from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.io

from captures.atomic import atomic_file
from captures.formats.csv_scan import LABEL_COLUMNS
from captures.formats.manifest import make_manifest
from captures.formats.matlab import MANIFEST_VARIABLE, PACKS_VARIABLE
from captures.formats.npy import write_npy
from captures.formats.sigmf_notes import NOTES_KEY, START, Mark, agreed_fields, frame_mark, shifted
from captures.formats.sigmf_writer import write_sigmf
from captures.recording import Recording, common_type
from captures.store.records import Capture, RunHeader, to_json
from waveforms.arrays import ComplexArray
from waveforms.errors import InputError
from waveforms.settings import suggest
from waveforms.wv import encode_wv, wv_counts

SAMPLE_SUFFIXES = {
    "npy": ".npy",
    "sigmf": ".sigmf-meta",
    "wv": ".wv",
    "mat": ".mat",
    "raw": ".cf32",
}
MAX_MAT_BYTES = (1 << 31) - 1024

_Value = TypeVar("_Value")

FrameFinder = Callable[[Capture], Iterable[tuple[int, int]]]
"""Gives the first sample and the length of each frame in a capture."""


def write_samples(stem: Path, samples: ComplexArray, sample_rate_hz: float, format: str) -> Path:
    """Write one complex vector to `stem` plus the format's suffix, and return that path."""
    name = format.strip().lower().removeprefix(".").replace("cf32", "raw")
    if name not in SAMPLE_SUFFIXES:
        raise InputError(f"unknown --format {format!r}: {suggest(format, SAMPLE_SUFFIXES)}")
    path = stem.with_name(stem.name + SAMPLE_SUFFIXES[name])
    recording = Recording.of(samples, sample_rate_hz)
    if name == "sigmf":
        return write_sigmf(path, [recording])
    with atomic_file(path) as file:
        if name == "npy":
            write_npy(file, recording)
        elif name == "wv":
            file.write(encode_wv(wv_counts(samples), sample_rate_hz))
        elif name == "mat":
            variables = {"samples": samples, "sample_rate_hz": float(sample_rate_hz)}
            scipy.io.savemat(file, variables, oned_as="column")
        else:
            file.write(samples.astype("<c8").tobytes())
    return path


def export_sigmf(
    path: Path, header: RunHeader, captures: Sequence[Capture], find_frames: FrameFinder
) -> Path:
    """One capture segment for each capture, and one annotation for each frame.

    A capture that was imported from SigMF keeps its own segments and annotations too.
    """
    _common_rate(captures, "SigMF")
    _common_antennas(captures, "SigMF")
    segments: list[Mark] = []
    annotations: list[Mark] = []
    notes = [capture.metadata.get(NOTES_KEY, {}) for capture in captures]
    offset = 0
    for capture, noted in zip(captures, notes, strict=True):
        own = {0: {START: 0} | _circumstances(capture)}
        for mark in noted.get("captures", ()):
            if mark[START] < len(capture.samples):
                own[mark[START]] = own.get(mark[START], {}) | mark
        segments += shifted(map(own.__getitem__, sorted(own)), offset)
        frames = (frame_mark(*span, *capture.key) for span in find_frames(capture))
        marks = shifted(noted.get("annotations", ()), offset)
        marks += [mark | {START: mark[START] + offset} for mark in frames]
        annotations += sorted(marks, key=itemgetter(START))
        offset += len(capture.samples)
    recordings = [capture.samples for capture in captures]
    manifest, packs = make_manifest(header, captures)
    kept = agreed_fields(notes)
    return write_sigmf(path, recordings, segments, annotations, manifest, packs, kept)


def export_mat(path: Path, header: RunHeader, captures: Sequence[Capture]) -> None:
    """`samples` has a column for each antenna, and capture k in rows `first(k)` to `last(k)`."""
    rate = _common_rate(captures, "a .mat export")
    antennas = _common_antennas(captures, "a .mat export")
    lengths = np.array([len(capture.samples) for capture in captures])
    ends = np.cumsum(lengths)
    dtype = common_type([capture.samples for capture in captures])
    manifest, packs = make_manifest(header, captures)
    sample_bytes = int(ends[-1]) * antennas * dtype.itemsize
    if max(sample_bytes, sum(pack.nbytes for pack in packs.values())) > MAX_MAT_BYTES:
        raise InputError(
            "a .mat variable holds 2 GiB at most: export one capture with --capture, "
            "or all with --format hdf5, which MATLAB reads too"
        )
    samples = np.empty((antennas, ends[-1]), dtype)
    for capture, offset in zip(captures, ends - lengths, strict=True):
        for start, stop in capture.samples.spans():
            samples[:, offset + start : offset + stop] = capture.samples.read_exactly(start, stop)
    table = {
        "first": ends - lengths + 1,
        "last": ends,
        "point": [capture.point for capture in captures],
        "index": [capture.index for capture in captures],
    }
    variables: dict[str, Any] = {
        "samples": samples.T,
        "sample_rate_hz": np.nan if rate is None else float(rate),
        "captures": {name: np.array(column, float) for name, column in table.items()},
        MANIFEST_VARIABLE: to_json(manifest),
    }
    if packs:
        variables[PACKS_VARIABLE] = {
            name: pack.view(np.uint8) if name == "bool" else pack for name, pack in packs.items()
        }
    with atomic_file(path) as file:
        scipy.io.savemat(file, variables, oned_as="column")


def export_csv(path: Path, captures: Sequence[Capture]) -> None:
    """One instant to a row, with every digit that it needs to read back exactly."""
    antennas = _common_antennas(captures, "a CSV export")
    suffixes = range(antennas) if antennas > 1 else [""]
    names = [f"{axis}{suffix}" for suffix in suffixes for axis in "iq"]
    with atomic_file(path) as file:
        file.write(f"{','.join(names + LABEL_COLUMNS)}\n".encode())
        for number, capture in enumerate(captures):
            row = "%r," * len(names) + f"{number},{capture.samples.sample_rate_hz or ''}\n"
            for start, stop in capture.samples.spans((1 << 16) // antennas):
                values = capture.samples.read_exactly(start, stop).T.ravel()
                numbers = values.view(values.real.dtype).tolist()
                file.write((row * (stop - start) % tuple(numbers)).encode())


def _common_rate(captures: Sequence[Capture], what: str) -> float | None:
    return _only({each.samples.sample_rate_hz for each in captures}, f"{what} has one sample rate")


def _common_antennas(captures: Sequence[Capture], what: str) -> int:
    return _only({each.samples.antennas for each in captures}, f"{what} has one number of antennas")


def _only(values: set[_Value], rule: str) -> _Value:
    if len(values) > 1:
        raise InputError(
            f"{rule}, and this run has {len(values)}: "
            "export one capture with --capture, or all with --format hdf5"
        )
    return values.pop()


def _circumstances(capture: Capture) -> Mark:
    """When and where a capture was taken. An imported one keeps what its file said."""
    imported = capture.metadata.get("imported")
    if imported is None:
        found = {"core:datetime": capture.utc, "core:frequency": capture.metadata.get("carrier_hz")}
    else:
        found = {
            "core:datetime": imported.get("recorded_utc"),
            "core:frequency": imported.get("carrier_hz"),
        }
    return {key: value for key, value in found.items() if isinstance(value, str | int | float)}
