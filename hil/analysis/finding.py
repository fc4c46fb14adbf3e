"""Search a recording on disk for references on disk."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from captures.formats.options import ReadOptions
from captures.formats.reader import open_recording, require_rate
from captures.recording import Recording
from captures.resample import resampled
from captures.store.records import Capture
from captures.store.run import is_run, open_run
from hil.receivers.sync.find import Finder
from waveforms.arrays import ComplexArray
from waveforms.errors import InputError
from waveforms.keys import MAX_TRAINING_SAMPLES
from waveforms.settings import Settings
from waveforms.units import Hertz

Found = tuple[list[dict[str, Any]], list[str]]
"""The frames as JSON values, and cautions for the user."""


class _Range(Settings):
    max_cfo_hz: Hertz | None = Field(ge=0)


def find_in_file(
    source: Path,
    sent: Sequence[Recording],
    options: ReadOptions,
    max_cfo_hz: float | str | None = None,
    on_progress: Callable[[int], None] | None = None,
) -> Found:
    """In a run of several captures, each frame also says in which `capture` it is."""
    run = open_run(source) if is_run(source) else None
    head = list(islice(run.captures(), 2)) if run else []
    if run is None or len(head) < 2:
        recording, known = open_recording(source, options), _known_samples(head, sent)
        return find_in_recording(recording, sent, max_cfo_hz, on_progress, known)
    frames, cautions = [], []
    for number, capture in enumerate(run.captures()):
        samples, known = options.pick_antennas(capture.samples), _known_samples([capture], sent)
        found, noted = find_in_recording(samples, sent, max_cfo_hz, on_progress, known)
        frames += [{"capture": number} | frame for frame in found]
        cautions += noted
    return frames, list(dict.fromkeys([*cautions, *run.warnings()]))


def _known_samples(captures: list[Capture], sent: Sequence[Recording]) -> int | None:
    """How much of references that are whole periods was sent, if the payloads were fresh."""
    if not (captures and "payloads" in captures[0].arrays and (frame := captures[0].frame)):
        return None
    layout = frame.format.layout
    is_period = all(len(each) == layout.period_samples for each in sent)
    return layout.training_start + layout.training_samples if is_period else None


def find_in_recording(
    recording: Recording,
    sent: Sequence[Recording],
    max_cfo_hz: float | str | None = None,
    on_progress: Callable[[int], None] | None = None,
    known_samples: int | None = None,
) -> Found:
    """References are brought to the recording's rate."""
    limit_hz = _Range.parse({"max_cfo_hz": max_cfo_hz}, "--max-cfo-hz").max_cfo_hz
    cautions = [
        f"{each.name}: {caution}"
        for each in (recording, *sent)
        for caution in each.details.get("cautions", ())
    ]
    rate_hz = require_rate(recording)
    references = _stack([resampled(each, rate_hz) for each in sent], cautions)
    if known_samples:
        references = references[:, :known_samples]
        cautions.append("this run sent fresh payloads, so only the references' training is used")
    finder = Finder(references, rate_hz, limit_hz)
    if len(recording) < finder.n_samples:
        raise InputError(
            f"{recording.name}: too short or truncated: {len(recording)} samples, "
            f"and the references take {finder.n_samples}"
        )

    def read(start: int, stop: int) -> ComplexArray:
        if on_progress:
            on_progress(stop - start)
        return recording.read(start, stop)

    return [asdict(frame) for frame in finder.find(read, len(recording))], cautions


def _stack(sent: list[Recording], cautions: list[str]) -> ComplexArray:
    """References start together, and the shorter ones end in silence."""
    longest = max(sent, key=len)
    if len(longest) > MAX_TRAINING_SAMPLES:
        cautions.append(f"{longest.name}: only its first {MAX_TRAINING_SAMPLES} samples are used")
    references = np.zeros((len(sent), min(len(longest), MAX_TRAINING_SAMPLES)), np.complex64)
    for row, reference in zip(references, sent, strict=True):
        if reference.antennas > 1:
            raise InputError(
                f"{reference.name}: holds {reference.antennas} antennas, "
                "and a reference is the one signal that a transmitter sent"
            )
        row[: len(reference)] = reference.read(0, len(row))
        if not row.any():
            raise InputError(f"{reference.name}: holds only zeros, so it cannot be a reference")
    return references
