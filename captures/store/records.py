"""What a run holds: a header, and captures."""

import hashlib
import json
import platform
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

from captures.origin import Origin
from captures.recording import Recording
from captures.store.seal import Seal
from waveforms.frames import Frame
from waveforms.given import GivenArray, detach_arrays
from waveforms.json_values import to_json_values

FINAL = "final"
"""The phase of an ordinary capture: what the destination heard."""

BASELINE_PHASE = "direct"
"""What the destination heard of one transmitter that did without the relays."""

STOPPED_ON = "stopped_on"
"""In the metadata of a point's last capture, if its length was not planned: why it was the last."""

Key = tuple[int, int]
"""`(point, index)`: a capture's place in the plan."""

_PACKAGES = ("hil-bench", "numpy", "scipy", "h5py", "pyadi-iio", "pyvisa")


def utc_now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")


@cache
def software_versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "system": platform.system()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions


@dataclass(frozen=True)
class RunHeader:
    """Provenance, repeated in every part. The dictionaries hold JSON values.

    `planned_captures` counts keys, not phases; it is None while the length is not known.
    `fingerprint` identifies the plan: a run is resumed only with the same one.
    """

    planned_captures: int | None = None
    fingerprint: str = ""
    campaign: dict[str, Any] = field(default_factory=dict)
    bench: dict[str, Any] = field(default_factory=dict)
    instruments: Any = field(default_factory=dict)
    software: dict[str, str] = field(default_factory=software_versions)
    started_utc: str = field(default_factory=utc_now)

    @property
    def origin(self) -> Origin | Literal["unknown"]:
        """What took the captures. An imported recording does not say."""
        if not self.bench:
            return "unknown"
        if self.bench.get("simulated"):
            return "simulated"
        return "emulated" if self.bench.get("emulated") else "hardware"

    @property
    def doubts(self) -> list[str]:
        """Why the file that was imported may not have held the samples that were read."""
        source = self.campaign.get("imported") or {}
        return [f"{source.get('file')}, as imported: {doubt}" for doubt in source.get("doubts", ())]

    def lacks_captures(self, found: int) -> bool:
        """Whether a campaign's run is known to need more captures than these."""
        if self.planned_captures is None:
            return "min_errors" in self.campaign
        return found < self.planned_captures

    def shortfall(self, source: Path, found: int) -> list[str]:
        """A warning, unless a run with this many captures was recorded to its end."""
        planned = self.planned_captures
        if planned is not None and found >= planned:
            return []
        count = f"{found:,} of {planned:,} captures" if planned else f"{found:,} captures so far"
        return [f"{source} is not complete: {count}"]


class PartIdentity(NamedTuple):
    """A part as it was when it was opened."""

    path: Path
    changed_ns: int
    seal: Seal


class Stored(NamedTuple):
    """Where a capture was read from."""

    part: PartIdentity
    position: int


@dataclass(frozen=True, eq=False)
class Capture:
    """Received samples, and all that is known of how they were taken.

    `values` are the point's swept values, `index` counts within the point, and `frames` is how
    many the samples should hold. `frame` is what was sent. Captures that share a point and an
    index differ in `phase`, and are saved together.

    `arrays` say what was sent frame by frame, where that is not `frame` over and over. They are for
    payload bits, taps and the like: every frame's samples would outweigh the capture.
    """

    samples: Recording
    point: int = 0
    index: int = 0
    values: dict[str, Any] = field(default_factory=dict)
    frame: Frame | None = field(default=None, repr=False)
    frames: int | None = None
    phase: str = FINAL
    flags: tuple[str, ...] = ()
    metadata: dict[str, Any] = field(default_factory=dict)
    utc: str = field(default_factory=utc_now)
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict, repr=False)
    stored: Stored | None = field(default=None, repr=False)

    @property
    def key(self) -> Key:
        return self.point, self.index


def describe_run(header: RunHeader, given: dict[str, GivenArray] | None = None) -> dict[str, Any]:
    """A header's fields, with references in place of the user's arrays, which go into `given`."""
    return asdict(header) | {"campaign": detach_arrays(header.campaign, given)}


def describe(capture: Capture, frame: str | None) -> dict[str, Any]:
    """All of a capture but its samples and arrays, with its frame by name."""
    return {
        "point": capture.point,
        "index": capture.index,
        "phase": capture.phase,
        "values": capture.values,
        "utc": capture.utc,
        "sample_rate_hz": capture.samples.sample_rate_hz,
        "full_scale": capture.samples.full_scale,
        "frame": frame,
        "frames": capture.frames,
        "flags": capture.flags,
        "metadata": capture.metadata,
    }


def frame_name(frame: Frame) -> str:
    """Frames are named by their content, so that equal ones are stored once."""
    digest = hashlib.sha256(frame.waveform.model_dump_json().encode())
    digest.update(frame.samples.tobytes())
    digest.update(frame.bits.tobytes())
    return f"f{digest.hexdigest()[:20]}"


def given_name(digest: str) -> str:
    """Like a frame's, it begins with a letter and is short, so that MATLAB takes it as a name."""
    return f"g{digest[:20]}"


def to_json(value: Any) -> str:
    """Strict JSON. Arrays become lists, and what could not be measured becomes null."""
    try:
        return json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return json.dumps(to_json_values(value))
