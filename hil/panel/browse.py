"""Find runs, and reach any point or capture of one without holding them all in memory."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from captures.store.part import Part, changed_ns
from captures.store.records import BASELINE_PHASE, FINAL, Capture, RunHeader, Stored
from captures.store.roster import Roster, RunIdentity
from captures.store.run import Run, open_run, part_paths
from captures.store.seal import DamagedPartError
from hil.analysis.results import Results
from waveforms.errors import InputError
from waveforms.frames import Frame, build_frame
from waveforms.layout import Waveform

if TYPE_CHECKING:
    from hil.panel.picture import Picture

_PICTURE_SAMPLES = 1 << 18


class Entry(NamedTuple):
    """Where a capture is. `number` is what `hil export --capture` calls it."""

    stored: Stored
    number: int
    in_point: int
    flags: tuple[str, ...]


@dataclass
class PointIndex:
    values: dict[str, Any]
    entries: list[Entry] = field(default_factory=list)


class RunIndex:
    """The captures of one phase, by point. `waveform` stands in for any that do not name one."""

    def __init__(self, path: Path, phase: str = FINAL, waveform: Waveform | None = None) -> None:
        self.path, self.phase = path, phase
        self._fallback = waveform
        self._forget()

    def _forget(self) -> None:
        self.header = RunHeader(software={}, started_utc="")
        self.points: dict[int, PointIndex] = {}
        self.phases: set[str] = set()
        self.waveforms: set[Waveform] = set()
        self.antennas: set[int] = set()
        self.assumed: Waveform | None = None
        self.damage: list[str] = []  # and the strangers and repeats that were left out
        self.captures = 0
        self._baseline: dict[int, list[Entry]] = {}
        self._seen: list[tuple[Path, int]] = []  # each part, and when it last changed
        self._identity: RunIdentity | None = None
        self._roster = Roster()
        self._latest: Part | None = None

    def read(self, run: Run) -> None:
        """Take in the parts that are new since the last call, or all if any other has changed."""
        parts = [(path, changed_ns(path)) for path in run.part_paths]
        if parts[: len(self._seen)] != self._seen or run.identity != self._identity:
            self._forget()
        fresh = run.part_paths[len(self._seen) :]
        self._seen, self._identity = parts, run.identity
        for part in run.admit(fresh, self._roster):
            for capture in part.captures:
                self.phases.add(capture.phase)
                if capture.phase == self.phase:
                    self._add(capture)
                elif capture.phase == BASELINE_PHASE and self.phase == FINAL:
                    self._baseline.setdefault(capture.point, []).append(_entry(capture, 0))
        self.header = run.header
        self.damage = list(dict.fromkeys(self.damage + run.warnings()))

    @property
    def unfinished(self) -> bool:
        return self.header.lacks_captures(self.captures)

    def capture(self, entry: Entry) -> Capture:
        wanted, part = entry.stored.part, self._latest
        if part is None or part.seal != wanted.seal:
            part = self._latest = Part(wanted.path)
        if part.seal != wanted.seal:
            raise DamagedPartError(wanted.path, "it was replaced after the run was opened")
        return part.captures[entry.stored.position]

    def replay(
        self,
        point: int,
        receivers: Sequence[str],
        on_progress: Callable[[int], None] | None = None,
    ) -> Results:
        """One point's rows, the same as `hil replay` gives."""
        from hil.analysis.kept import Kept  # Slow to import, so only when needed.
        from hil.analysis.replay import Replay

        damage: list[str] = []
        entries = {
            FINAL: self.points[point].entries if point in self.points else [],
            BASELINE_PHASE: self._baseline.get(point, []),
        }
        kept = Kept.beside(self.path, self.phase)
        replay = Replay(receivers, self.assumed, on_progress=on_progress, kept=kept)
        results = replay.phases(lambda phase: self._captures(entries[phase], damage))
        return Results(results.rows, list(dict.fromkeys(self.damage + damage + results.warnings)))

    def picture(self, entry: Entry, receivers: Sequence[str]) -> "Picture":
        """A capture in detail; of a long one, the beginning."""
        from hil.analysis.baseline import cooperating
        from hil.analysis.decoder import Decoder
        from hil.analysis.jobs import prepared
        from hil.panel.picture import picture_of_beginning

        capture = self.capture(entry)
        frame = self._frame_of(capture)
        decoder = Decoder(frame, cooperating(receivers))
        return picture_of_beginning(decoder, prepared(capture, frame), _PICTURE_SAMPLES)

    def fitting_receivers(self) -> list[str]:
        """Those that fit every waveform in the run."""
        from hil.analysis.baseline import NON_COOPERATIVE
        from hil.receivers.registry import RECEIVERS, fitting_receivers

        each = [fitting_receivers(w.layout, min(self.antennas)) for w in self.waveforms]
        fitting = [name for name in RECEIVERS if all(name in names for names in each)]
        return fitting + [NON_COOPERATIVE.name] * bool(self._baseline)

    def checked(self, receivers: list[str]) -> list[str]:
        """The same names, unless one is unknown or does not fit."""
        from hil.analysis.baseline import cooperating
        from hil.receivers.registry import choose_receivers

        for waveform in self.waveforms:
            choose_receivers(cooperating(receivers), waveform.layout, min(self.antennas))
        return receivers

    def _add(self, capture: Capture) -> None:
        if capture.point not in self.points:
            self.points[capture.point] = PointIndex(capture.values)
            self.antennas.add(capture.samples.antennas)
            if capture.frame is None:
                self.assumed = self._fallback
            if waveform := capture.frame.waveform if capture.frame else self.assumed:
                self.waveforms.add(waveform)
        self.points[capture.point].entries.append(_entry(capture, self.captures))
        self.captures += 1

    def _captures(self, entries: list[Entry], damage: list[str]) -> Iterator[Capture]:
        for _, in_part in groupby(entries, lambda entry: entry.stored.part):
            try:
                yield from map(self.capture, in_part)
            except DamagedPartError as error:
                damage.append(str(error))

    def _frame_of(self, capture: Capture) -> Frame:
        if capture.frame is not None:
            return capture.frame
        if self.assumed is None:
            raise InputError(f"{capture.samples.name} does not say what was sent")
        return build_frame(self.assumed)


def _entry(capture: Capture, number: int) -> Entry:
    assert capture.stored is not None
    return Entry(capture.stored, number, capture.index, capture.flags)


def index_run(path: Path, phase: str = FINAL, waveform: Waveform | None = None) -> RunIndex:
    index = RunIndex(path, phase, waveform)
    index.read(open_run(path))
    return index


def find_runs(folder: Path) -> list[Path]:
    """The runs directly inside `folder`, newest first."""
    found = []
    for path in folder.iterdir() if folder.is_dir() else ():
        with suppress(OSError):
            if path.is_dir() and (parts := part_paths(path)):
                # Not the folder's own time, which a replay changes by keeping its results.
                found.append((parts[-1].stat().st_mtime, path))
    return [path for _, path in sorted(found, reverse=True)]
