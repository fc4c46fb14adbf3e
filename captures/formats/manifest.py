"""A run's description as JSON, which SigMF and .mat exports carry so that they import whole."""

import base64
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Base64Bytes, Field

from captures.recording import Recording
from captures.store.records import FINAL, Capture, RunHeader, describe, frame_name, utc_now
from waveforms.errors import InputError
from waveforms.frames import Frame
from waveforms.layout import Waveform
from waveforms.settings import Settings

_Positive = Annotated[float, Field(gt=0)]


class _Frame(Settings):
    waveform: Waveform
    samples_cf32: Base64Bytes
    bits: Base64Bytes


class _Capture(Settings):
    length: Annotated[int, Field(ge=0)]
    point: int = 0
    index: int = 0
    phase: str = FINAL
    values: dict[str, Any] = Field(default_factory=dict)
    utc: str = Field(default_factory=utc_now)
    sample_rate_hz: _Positive | None = None
    full_scale: _Positive | None = None
    frame: str | None = None
    frames: int | None = None
    flags: tuple[str, ...] = ()
    metadata: dict[str, Any] = Field(default_factory=dict)


class _Manifest(Settings):
    captures: list[_Capture]
    header: RunHeader | None = None
    frames: dict[str, _Frame] = Field(default_factory=dict)


def make_manifest(header: RunHeader, captures: Sequence[Capture]) -> dict[str, Any]:
    """Describe captures whose samples are written one after another."""
    frames = {capture.frame for capture in captures if capture.frame is not None}
    names = {frame: frame_name(frame) for frame in frames}
    return {
        "header": asdict(header),
        "captures": [
            describe(capture, names[capture.frame] if capture.frame else None)
            | {"length": len(capture.samples)}
            for capture in captures
        ],
        "frames": {
            name: {
                "waveform": frame.waveform.model_dump(mode="json"),
                "samples_cf32": base64.b64encode(frame.samples.astype("<c8").tobytes()).decode(),
                "bits": base64.b64encode(frame.bits.astype(np.uint8).tobytes()).decode(),
            }
            for frame, name in sorted(names.items(), key=lambda item: item[1])
        },
    }


def split(recording: Recording, values: Any) -> tuple[RunHeader, list[Capture]]:
    """Cut an exported recording back into its captures."""
    source = f"{recording.name}: its description of the run"
    manifest = _Manifest.parse(values, source)
    if (claimed := sum(row.length for row in manifest.captures)) != len(recording):
        raise InputError(f"{source} lists {claimed} samples, but it holds {len(recording)}")
    frames = {name: _frame(stored, source) for name, stored in manifest.frames.items()}
    captures, start = [], 0
    for row in manifest.captures:
        if row.frame is not None and row.frame not in frames:
            raise InputError(f"{source} lacks frame {row.frame!r}")
        samples = replace(
            recording.window(start, start + row.length),
            sample_rate_hz=recording.sample_rate_hz or row.sample_rate_hz,
            full_scale=row.full_scale,
            details={},
        )
        rest = row.model_dump(exclude={"length", "sample_rate_hz", "full_scale", "frame"})
        captures.append(Capture(samples, frame=frames.get(row.frame or ""), **rest))
        start += row.length
    return manifest.header or RunHeader(len(captures)), captures


def _frame(stored: _Frame, source: str) -> Frame:
    layout = stored.waveform.layout
    shape = layout.transmitters, layout.period_samples
    if len(stored.samples_cf32) != 8 * shape[0] * shape[1]:
        raise InputError(f"{source} has a frame that does not fit its waveform")
    samples = np.frombuffer(stored.samples_cf32, "<c8").reshape(shape)
    return Frame(stored.waveform, samples, np.frombuffer(stored.bits, np.uint8))
