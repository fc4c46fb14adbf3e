"""Read a run, given its folder or one of its parts."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from captures.store.part import Part
from captures.store.records import FINAL, STOPPED_ON, Capture, Key, RunHeader
from captures.store.roster import Roster, RunIdentity, elect
from captures.store.seal import MAGIC, DamagedPartError, looks_sealed
from waveforms.description import describe_waveform
from waveforms.errors import InputError
from waveforms.given import detach_arrays
from waveforms.layout import Waveform

PART_NAME = re.compile(r"part-(\d{6,})\.h5")


def part_path(folder: Path, number: int) -> Path:
    return folder / f"part-{number:06d}.h5"


def part_paths(folder: Path) -> list[Path]:
    paths = (path for path in folder.iterdir() if PART_NAME.fullmatch(path.name))
    return sorted(paths, key=lambda path: (len(path.name), path.name))


def is_blank(folder: Path) -> bool:
    """Whether a folder holds only hidden files, as a run does until its first part is saved."""
    return all(path.name.startswith(".") for path in folder.iterdir())


def is_run(path: Path | str) -> bool:
    """Whether `path` is a run's folder, a part or a merged run, rather than another recording."""
    path = Path(path)
    if path.is_dir():
        # In this order, because a writer may save its first part between the two looks.
        return is_blank(path) or bool(part_paths(path))
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return looks_sealed(file.read(len(MAGIC))) or bool(PART_NAME.fullmatch(path.name))


def is_excerpt(path: Path) -> bool:
    """Whether `path` is one part by name, which nobody takes for the whole of its run."""
    return PART_NAME.fullmatch(path.name) is not None and not path.is_dir()


def open_run(path: Path | str) -> "Run":
    """Open a run's folder, a single part or a merged run. Nothing is read yet."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such run")
    if not is_run(path):
        advice = "it holds no parts" if path.is_dir() else "bring it in with `hil import`"
        raise InputError(f"{path} is not a run: {advice}")
    return Run(path, part_paths(path) if path.is_dir() else [path])


class Run:
    """The parts that existed when the run was opened.

    Reading passes over damaged parts, the parts of other runs, and captures that it has met
    already. It notes them in `damaged` and `left_out`, and the caller must report `warnings()`.
    """

    def __init__(self, path: Path, part_paths: list[Path]) -> None:
        self.path = path
        self.part_paths = part_paths
        self.damaged: dict[Path, DamagedPartError] = {}
        self.left_out: dict[Path, str] = {}  # why, for each part that is left out whole or in part
        self._format = 1  # the latest among the parts read so far

    def parts(self, *, verify: bool = False) -> Iterator[Part]:
        """The run's own parts, without repeats. `verify` checks their samples first, too."""
        return self.admit(self.part_paths, Roster(), verify=verify)

    def admit(
        self, paths: Iterable[Path], roster: Roster, *, verify: bool = False
    ) -> Iterator[Part]:
        """As `parts`, for a reader that takes a few at a time and keeps its own `roster`."""
        for part in self._own(paths, verify):
            part.captures, repeats = roster.admit(part.captures)
            if repeats:
                self.left_out[part.path] = repeats
            yield part

    def captures(self, phase: str | None = FINAL, *, verify: bool = False) -> Iterator[Capture]:
        """The captures of one phase (None: of all phases), in the order they were saved."""
        for part in self.parts(verify=verify):
            yield from (capture for capture in part.captures if phase in (None, capture.phase))

    def warnings(self) -> list[str]:
        """What has been passed over so far, and what was doubted when the run was imported."""
        return [*self.header.doubts, *self.passed_over()]

    def passed_over(self) -> list[str]:
        misfits = (f"{path}: {cause}" for path, cause in self.left_out.items())
        return [*map(str, self.damaged.values()), *misfits]

    @cached_property
    def identity(self) -> RunIdentity | None:
        """None while no part can be read."""
        return elect(self.part_paths, _identity_of)

    @cached_property
    def header(self) -> RunHeader:
        """The header of the run's latest readable part, or a blank one."""
        latest = next(self._own(self.part_paths[::-1], verify=False), None)
        return latest.header if latest else RunHeader(software={}, started_utc="")

    def whole_points(self, length: int | None) -> tuple[int, dict[int, dict[str, Any]]]:
        """How many captures it has, and the values of each point that has all of its own.

        A point has `length` captures, unless one of them says that it was the last.
        """
        counts: Counter[int] = Counter()
        lengths, whole = {}, {}
        for capture in self.captures():
            counts[capture.point] += 1
            if STOPPED_ON in capture.metadata:
                lengths[capture.point] = capture.index + 1
            if counts[capture.point] == lengths.get(capture.point, length):
                whole[capture.point] = capture.values
        return counts.total(), whole

    def summary(self, *, verify: bool = True) -> dict[str, Any]:
        """What `hil info` prints: counts, points, flags and provenance, as JSON values."""
        keys: set[Key] = set()
        points: dict[int, dict[str, Any]] = {}
        flags: dict[str, int] = {}
        rates, phases, samples, last_utc = set(), set(), 0, ""
        antennas, frame = 1, None
        waveforms: dict[Waveform, None] = {}
        for capture in self.captures(None, verify=verify):
            point = points.setdefault(
                capture.point, {"point": capture.point, "values": capture.values, "captures": 0}
            )
            point["captures"] += capture.key not in keys
            keys.add(capture.key)
            if STOPPED_ON in capture.metadata:
                point[STOPPED_ON] = capture.metadata[STOPPED_ON]
            for flag in capture.flags:
                flags[flag] = flags.get(flag, 0) + 1
            rates.add(capture.samples.sample_rate_hz)
            phases.add(capture.phase)
            samples += len(capture.samples)
            antennas = max(antennas, capture.samples.antennas)
            last_utc = max(last_utc, capture.utc)
            if capture.phase == FINAL and capture.frame and capture.frame is not frame:
                frame = capture.frame
                waveforms[frame.waveform] = None
        header = self.header
        return {
            "captures": len(keys),
            "complete": len(keys) == header.planned_captures and not self.passed_over(),
            "planned_captures": header.planned_captures,
            "format": self._format,
            "parts": len(self.part_paths),
            "damaged": [
                {"part": path.name, "cause": error.cause}
                for path, error in sorted(self.damaged.items())
            ],
            "left_out": [
                {"part": path.name, "cause": cause} for path, cause in sorted(self.left_out.items())
            ],
            "origin": header.origin,
            "waveforms": [_described(waveform) for waveform in waveforms],
            "bytes": sum(path.stat().st_size for path in self.part_paths),
            "samples": samples,
            "antennas": antennas,
            "sample_rates_hz": sorted(rate for rate in rates if rate is not None),
            "phases": sorted(phases),
            "flags": flags,
            "points": [points[number] for number in sorted(points)],
            "started_utc": header.started_utc or None,
            "last_capture_utc": last_utc or None,
            "campaign": detach_arrays(header.campaign),
            "bench": header.bench,
            "instruments": header.instruments,
            "software": header.software,
        }

    def _own(self, paths: Iterable[Path], verify: bool) -> Iterator[Part]:
        for path in paths:
            if (part := self._open(path, verify)) is None:
                continue
            if self.identity is None or part.run == self.identity:
                self._format = max(self._format, part.format)
                yield part
            else:
                self.left_out[path] = self.identity.describe_stranger(part.run)

    def _open(self, path: Path, verify: bool) -> Part | None:
        try:
            part = Part(path)
            if verify:
                part.verify()
        except DamagedPartError as error:
            self.damaged[path] = error
            return None
        return part


def _identity_of(path: Path) -> RunIdentity | None:
    try:
        return Part(path).run
    except DamagedPartError:  # It is reported when reading reaches it.
        return None


def _described(waveform: Waveform) -> dict[str, Any]:
    keys = detach_arrays(waveform.model_dump(mode="json"))
    return {"description": describe_waveform(waveform), "keys": keys}
