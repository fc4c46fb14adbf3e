"""Bring recordings into the store, and take runs out of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from captures.atomic import atomic_file, make_folder
from captures.formats.npy import write_npy
from captures.formats.options import ReadOptions, with_chosen_antennas
from captures.formats.reader import open_captures, require_rate
from captures.formats.writer import export_csv, export_mat, export_sigmf
from captures.recording import Pairs, Recording
from captures.store.records import Capture, RunHeader
from captures.store.run import PART_NAME, Run, is_run, open_run
from captures.store.writer import check_new_run, write_part, write_run
from waveforms.errors import InputError
from waveforms.frames import Frame
from waveforms.settings import suggest

EXPORT_SUFFIXES = {
    "npy": (".npy",),
    "sigmf": (".sigmf", ".sigmf-meta", ".sigmf-data"),
    "mat": (".mat",),
    "hdf5": (".h5", ".hdf5"),
    "csv": (".csv",),
}


@dataclass(frozen=True)
class Transfer:
    """What was written, and what the user should know about it."""

    path: Path
    captures: int
    samples: int
    cautions: list[str]

    @classmethod
    def of(cls, path: Path, captures: list[Capture], cautions: list[str]) -> "Transfer":
        return cls(path, len(captures), sum(len(item.samples) for item in captures), cautions)


def import_recording(
    source: Path, out: Path, options: ReadOptions, sent: Frame | None = None
) -> Transfer:
    """Copy a recording into a new run. An export of ours comes back capture by capture.

    `sent` is stored with captures that do not say what was sent, and gives a rate they lack.
    """
    check_new_run(out)
    if is_run(source):
        run = open_run(source)
        header, captures = run.header, _select(run, None)
        cautions = _left_out(run)
        captures = list(with_chosen_antennas(captures, options, cautions))
        if options.sample_rate_hz not in (None, *(c.samples.sample_rate_hz for c in captures)):
            cautions.append(f"{source} is a run, and keeps its own sample rate")
    else:
        header, captures, cautions = open_captures(source, options)
        cautions = [f"{source}: {caution}" for caution in cautions]
        captures = [replace(each, samples=_size_checked(each.samples)) for each in captures]
    if sent is not None:
        if any(each.frame and each.frame.waveform != sent.waveform for each in captures):
            raise InputError(f"{source} says that another waveform was sent: leave out --waveform")
        captures = [_with_frame(capture, sent) for capture in captures]
    for capture in captures:
        require_rate(capture.samples)
    cautions += _shortfall(source, header, captures)
    write_run(out, header, captures)
    return Transfer.of(out, captures, cautions)


def _size_checked(samples: Recording) -> Recording:
    """What no replay could read is refused as it is copied."""

    def fetch(start: int, stop: int) -> Pairs:
        pairs = samples.stored(start, stop)
        samples.check_size(pairs, start)
        return pairs

    return replace(samples, fetch=fetch)


def _with_frame(capture: Capture, sent: Frame) -> Capture:
    rate_hz = capture.samples.sample_rate_hz or sent.waveform.sample_rate_hz
    samples = replace(capture.samples, sample_rate_hz=rate_hz)
    return replace(capture, samples=samples, frame=capture.frame or sent)


def export_run(
    source: Path,
    out: Path,
    format: str | None = None,
    capture: int | None = None,
    on_progress: Callable[[int], None] | None = None,
) -> Transfer:
    """Write a run, or one capture of it. An .npy file holds one: by default the first.

    `on_progress` is told how many more samples have been searched for frames, which SigMF marks.
    """
    format = _export_format(out, format)
    run = open_run(source)
    if out.is_dir():
        raise InputError(f"{out} is a folder: --out names the file to write")
    if out.exists() and (PART_NAME.fullmatch(out.name) or out.samefile(source)):
        raise InputError(f"{out} is a recorded part, and is never overwritten: choose another name")
    number = 0 if format == "npy" and capture is None else capture
    captures = _select(run, number)
    header = run.header if number is None else replace(run.header, planned_captures=1)
    cautions = _left_out(run) + (_shortfall(source, header, captures) if number is None else [])
    if number != capture and run.header.planned_captures != 1:
        cautions.append("an .npy file holds one capture, here the first: --capture K picks another")
    if format in ("npy", "csv") and any(each.arrays for each in captures):
        cautions.append(
            f"{format} holds samples only, without what was sent frame by frame: "
            "to replay the export, choose hdf5, sigmf or mat"
        )
    make_folder(out.parent)
    if format == "npy":
        with atomic_file(out) as file:
            write_npy(file, captures[0].samples)
    elif format == "sigmf":
        from hil.analysis.annotation import FrameMarker  # Slow to import, so only when needed.

        out = export_sigmf(out, header, captures, FrameMarker(on_progress))
    elif format == "mat":
        export_mat(out, header, captures)
    elif format == "csv":
        export_csv(out, captures)
    else:
        write_part(out, header, captures)
    return Transfer.of(out, captures, cautions)


def _export_format(out: Path, stated: str | None) -> str:
    word = out.suffix.lower() if stated is None else f".{stated.lower().removeprefix('.')}"
    for name, suffixes in EXPORT_SUFFIXES.items():
        if word in suffixes:
            return name
    if stated is None:
        raise InputError(f"{out}: pass --format {' or '.join(EXPORT_SUFFIXES)}")
    raise InputError(f"unknown --format {stated!r}: {suggest(stated, EXPORT_SUFFIXES)}")


def _select(run: Run, number: int | None) -> list[Capture]:
    """Every intact capture in all its phases, or the final phase of one."""
    if number is None:
        captures = list(run.captures(None, verify=True))
    else:
        captures = list(islice(run.captures(), number, number + 1)) if number >= 0 else []
    # Past a damaged part, a number would mean another capture than it did.
    if run.damaged and (number is not None or not captures):
        raise next(iter(run.damaged.values()))
    # Going through the rest also finds the strangers and repeats that lie past the chosen one.
    count = len(captures) if number is None else sum(1 for _ in run.captures())
    if not captures:
        asked = f", counted from 0 (got --capture {number})" if count else ""
        raise InputError(f"{run.path} holds {count} captures{asked}")
    return captures


def _left_out(run: Run) -> list[str]:
    damage = {str(error) for error in run.damaged.values()}
    return [each + "; its captures are left out" * (each in damage) for each in run.warnings()]


def _shortfall(source: Path, header: RunHeader, captures: list[Capture]) -> list[str]:
    return header.shortfall(source, len({capture.key for capture in captures}))
