"""Read one run or recording, and replay as much of it as a report needs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from captures.formats.options import with_chosen_antennas
from captures.formats.reader import open_captures
from captures.store.records import FINAL, Capture, RunHeader
from captures.store.run import is_excerpt, is_run, open_run
from hil.analysis.kept import Kept
from hil.analysis.replay import NotKeptError, Replay, planned_receivers
from hil.analysis.results import Results, carries_bits, describe_point
from hil.receivers.registry import ReceiverAlgorithm
from hil.report.capture_stats import CaptureStats
from hil.report.request import Request
from hil.runtime.parallel import Pool, usable_cores
from waveforms.errors import InputError
from waveforms.frames import Frame, build_frame

MAX_SAMPLES = 1 << 25
_SAMPLES_WORTH_WORKERS = 1 << 24
# Of a capture that is longer than its point's share, at least this many periods are replayed.
_LEAST_PERIODS = 4

Row = dict[str, Any]


@dataclass
class Point:
    """A replayed point: its first capture, and by receiver its rows and the simulation's."""

    capture: Capture
    rows: dict[str, Row]
    simulated: dict[str, Row] = field(default_factory=dict)

    @property
    def measured(self) -> Row:
        """For what every receiver's row has in common: frames, SNR, offsets and delays."""
        return next(iter(self.rows.values()))


@dataclass
class Source:
    name: str
    header: RunHeader
    capture_stats: CaptureStats
    receivers: Sequence[str | ReceiverAlgorithm]
    sent: Frame | None  # in place of the captures' own
    kept: Kept
    points: dict[str, Point] = field(default_factory=dict)  # by their values in words
    warnings: list[str] = field(default_factory=list)
    simulation_note: str = ""

    @property
    def origin(self) -> str:
        return self.header.origin

    @property
    def rows(self) -> list[Row]:
        return [row for point in self.points.values() for row in point.rows.values()]

    @property
    def carries_bits(self) -> bool:
        return any(map(carries_bits, self.rows))

    @property
    def is_simulated_too(self) -> bool:
        return any(point.simulated for point in self.points.values())

    def frame_of(self, capture: Capture) -> Frame:
        frame = self.sent or capture.frame
        if frame is None:
            raise InputError(f"{capture.samples.name} does not say what was sent: pass --waveform")
        return frame


def read_source(path: Path, name: str, request: Request) -> Source:
    header, captures, warnings = _open(path, request)
    capture_stats = CaptureStats()
    for capture in captures(FINAL):
        capture_stats.add(capture)
    receivers = request.receivers or (() if request.waveform else planned_receivers(header))
    sent = build_frame(request.waveform) if request.waveform else None
    kept = Kept.beside(path, FINAL, request.options, fresh=not is_run(path))
    source = Source(name, header, capture_stats, receivers, sent, kept)
    results = _replay(source, captures, request)
    firsts = {describe_point(each.values): each for each in capture_stats.first_of_point.values()}
    for row in results:
        title = describe_point(row["point"])
        source.points.setdefault(title, Point(firsts[title], {})).rows[row["receiver"]] = row
    source.warnings = list(dict.fromkeys([*warnings(), *results.warnings, *source.warnings]))
    if not source.points:
        raise InputError(source.warnings[-1] if source.warnings else f"{path} holds no captures")
    if not is_excerpt(path) and capture_stats.captures != header.planned_captures:
        planned = f" of {header.planned_captures:,}" if header.planned_captures else ""
        source.warnings.append(
            f"the run is not complete: {capture_stats.captures:,}{planned} captures"
        )
    return source


def _replay(
    source: Source, captures: Callable[[str], Iterable[Capture]], request: Request
) -> Results:
    """Of a large run only a share is decoded, unless the results of all of it are kept."""
    n_samples, workers = source.capture_stats.samples, request.workers
    if workers is None:
        workers = usable_cores() if n_samples > _SAMPLES_WORTH_WORKERS else 1
    with Pool(workers) as pool:
        whole = Replay(
            source.receivers, request.waveform, pool, request.on_progress, kept=source.kept
        )
        if n_samples <= MAX_SAMPLES or request.all_captures:
            return whole.phases(captures)
        with suppress(NotKeptError):
            return replace(whole, only_kept=True).phases(captures)
        share = replace(whole, kept=source.kept.of("share"))
        return share.phases(lambda phase: _first_share(source, captures(phase)))


def _open(
    path: Path, request: Request
) -> tuple[RunHeader, Callable[[str], Iterable[Capture]], Callable[[], list[str]]]:
    """The header, a way to go through a phase's captures, and what has been found wrong so far."""
    if is_run(path):
        run = open_run(path)
        noted: list[str] = []
        return (
            run.header,
            lambda phase: with_chosen_antennas(run.captures(phase), request.options, noted),
            lambda: [*noted, *run.warnings()],
        )
    header, captures, cautions = open_captures(path, request.options)
    return header, lambda phase: (c for c in captures if c.phase == phase), lambda: cautions


def _first_share(source: Source, captures: Iterable[Capture]) -> Iterator[Capture]:
    """Each point's first captures, up to an equal share of the limit. Says what it left out."""
    share = MAX_SAMPLES // len(source.capture_stats.first_of_point)
    taken: Counter[int] = Counter()
    for capture in captures:
        most = max(share, _LEAST_PERIODS * source.frame_of(capture).waveform.period_samples)
        if taken[capture.point] and taken[capture.point] + len(capture.samples) > most:
            continue
        if len(capture.samples) > most and capture.frames is None:
            capture = replace(capture, samples=capture.samples.window(0, most))
        taken[capture.point] += len(capture.samples)
        yield capture
    if taken.total() < source.capture_stats.samples:
        source.warnings.append(
            f"the rates come from the beginning of each point: {taken.total():,} of "
            f"{source.capture_stats.samples:,} samples. --all-captures replays them all"
        )
