"""Replay a run or a recording: split it into jobs, decode them anywhere, and add up the tallies."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

from captures.formats.options import ReadOptions, with_chosen_antennas
from captures.store.part import is_intact
from captures.store.records import (
    BASELINE_PHASE,
    FINAL,
    Capture,
    PartIdentity,
    RunHeader,
    frame_name,
)
from captures.store.run import is_excerpt, is_run, open_run
from hil.analysis.baseline import by_phase, is_baseline
from hil.analysis.jobs import Job, Outcome, gaps, jobs_of, run_job
from hil.analysis.kept import Kept
from hil.analysis.results import Results
from hil.receivers.registry import ReceiverAlgorithm
from hil.runtime.parallel import Pool, usable_cores
from waveforms.errors import InputError
from waveforms.frames import build_frame
from waveforms.layout import Waveform

# Below this, starting more processes takes longer than the replay.
_BYTES_WORTH_WORKERS = 64 << 20
# A noisy point can take ten times as long as the next, and workers should not wait for it.
_AHEAD = 6
_STORED_PAYLOADS = (
    "the waveform given is not the one stored: its payload is ignored, and each frame is scored "
    "against the payload that the run stores for it"
)

Progress = Callable[[int], None]
"""Told how many more samples have been replayed."""

Rows = list[dict[str, Any]]


class NotKeptError(LookupError):
    """Only kept results were asked for, and some point has none."""


def replay(
    source: Path | str,
    *,
    waveform: Waveform | None = None,
    receivers: Sequence[str | ReceiverAlgorithm] = (),
    options: ReadOptions | None = None,
    phase: str = FINAL,
    workers: int | None = 1,
    scheduler: str | None = None,
    on_progress: Progress | None = None,
    per_frame: bool = False,
    fresh: bool = False,
) -> Results:
    """Replay a run, a part or any readable recording.

    A `waveform` replaces the one that was stored. With no `receivers`, a run's own are used.
    With `workers` None, large sources get every core. With `fresh`, results that are kept
    beside a run are neither read nor written.
    """
    source = Path(source)
    run = open_run(source) if is_run(source) else None
    warnings: list[str] = []
    if run is None:
        from captures.formats.reader import open_captures

        header, captures, warnings = open_captures(source, options or ReadOptions())
    else:
        header = run.header

    def captures_of(wanted: str) -> Iterable[Capture]:
        wanted = phase if wanted == FINAL else wanted
        if run is None:
            return [capture for capture in captures if capture.phase == wanted]
        return with_chosen_antennas(run.captures(wanted), options, warnings)

    if workers is None:
        n_bytes = sum(path.stat().st_size for path in (run.part_paths if run else [source]))
        workers = usable_cores() if n_bytes > _BYTES_WORTH_WORKERS else 1
    if not receivers and waveform is None and phase == FINAL:
        receivers = planned_receivers(header)
    kept = Kept.beside(source, phase, options, fresh=fresh or not run)
    with Pool(workers, scheduler) as pool:
        results = Replay(receivers, waveform, pool, on_progress, per_frame, kept).phases(
            captures_of
        )
    warnings = [*warnings, *results.warnings, *(run.warnings() if run else ())]
    if not results.rows:
        which = "" if phase == FINAL else f" of phase {phase!r}"
        raise InputError(warnings[-1] if warnings else f"{source} holds no captures{which}")
    together = [row for row in results if not is_baseline(row["receiver"])] or results.rows
    found = sum({id(row["point"]): row["captures"] for row in together}.values())
    if not is_excerpt(source) and header.lacks_captures(found):
        warnings += header.shortfall(source, found)
    return Results(results.rows, list(dict.fromkeys(warnings)))


def planned_receivers(header: RunHeader) -> list[str]:
    return list(header.campaign.get("receivers") or ())


@dataclass(frozen=True)
class Replay:
    """How captures are replayed: in an open `pool`, or else right here.

    A point whose rows are `kept` is not decoded again.
    """

    receivers: Sequence[str | ReceiverAlgorithm] = ()
    waveform: Waveform | None = None
    pool: Pool = field(default_factory=Pool)
    on_progress: Progress | None = None
    per_frame: bool = False
    kept: Kept = field(default_factory=Kept)
    only_kept: bool = False

    def phases(self, captures_of: Callable[[str], Iterable[Capture]]) -> Results:
        """The final phase, with the non-cooperative baseline, if wanted, from its own phase."""
        wanted = by_phase(self.receivers)
        if BASELINE_PHASE not in wanted:
            return self.captures(partial(captures_of, FINAL))
        baseline = replace(self, receivers=wanted[BASELINE_PHASE], waveform=None)
        alone = baseline.captures(partial(captures_of, BASELINE_PHASE))
        if not alone.rows and not alone.warnings and any(captures_of(FINAL)):
            raise InputError(
                "receiver 'non-cooperative' needs captures of its own, and these were not recorded",
                fix="name it among the receivers of a relay campaign",
            )
        if FINAL not in wanted:
            return alone
        together = replace(self, receivers=wanted[FINAL]).captures(partial(captures_of, FINAL))
        by_point: dict[str, Rows] = {}
        for row in (*together, *alone):
            by_point.setdefault(repr(row["point"]), []).append(row)
        rows = [row for group in by_point.values() for row in group]
        return Results(rows, list(dict.fromkeys(together.warnings + alone.warnings)))

    def captures(self, captures: Callable[[], Iterable[Capture]]) -> Results:
        """It goes through them twice if only some of the points are kept."""
        sent = build_frame(self.waveform) if self.waveform else None
        kept = self.kept.of_receivers(self.receivers).of(sent and frame_name(sent), self.per_frame)
        cautions: list[str] = []
        damage: list[str] = []

        def jobs() -> Iterator[Job]:
            noted = _noting_stored_payloads(captures(), self.waveform, cautions)
            for job in jobs_of(noted, self.receivers, sent):
                yield replace(job, per_frame=self.per_frame, is_to_be_kept=bool(kept.run))

        rows, is_all = ({}, False) if kept.is_empty else self._recall(jobs(), kept)
        if not is_all:
            if self.only_kept:
                raise NotKeptError
            rows |= self._decode((job for job in jobs() if job.point not in rows), kept, damage)
        in_order = [row for point in sorted(rows) for row in rows[point]]
        return Results(in_order, list(dict.fromkeys(cautions + damage)))

    def _recall(self, jobs: Iterable[Job], kept: Kept) -> tuple[dict[int, Rows], bool]:
        """The rows that are kept, by point, and whether that is all the points."""
        digests: dict[int, list[str]] = defaultdict(list)
        parts: dict[int, set[PartIdentity]] = defaultdict(set)
        n_samples: Counter[int] = Counter()
        for job in jobs:
            digests[job.point].append(job.digest())
            parts[job.point].update(each.stored.part for each in job.captures if each.stored)
            n_samples[job.point] += job.n_samples
        rows, intact = {}, cache(is_intact)
        for point, inputs in digests.items():
            content = kept.read(f"point-{point}", inputs)
            if content is not None and all(map(intact, parts[point])):
                values, own = json.loads(content)
                rows[point] = [row | {"point": values} for row in own]
                if self.on_progress and not self.only_kept:
                    self.on_progress(n_samples[point])
        return rows, len(rows) == len(digests)

    def _decode(self, jobs: Iterable[Job], kept: Kept, damage: list[str]) -> dict[int, Rows]:
        """Each point is kept as soon as the next begins, so an interrupt loses little."""
        rows, totals = dict[int, Rows](), dict[int, Outcome]()
        digests: dict[int, list[str | None]] = defaultdict(list)
        last_arrival: list[float] = []

        def conclude(point: int) -> None:
            rows[point] = totals[point].rows()
            if all(digests[point]):
                content = json.dumps([totals[point].values, rows[point]]).encode()
                kept.write(f"point-{point}", digests[point], content)

        revisited = set()
        for point, outcomes in groupby(self.pool.map(run_job, jobs, _AHEAD), attrgetter("point")):
            for outcome in outcomes:
                damage += outcome.damage
                digests[point].append(outcome.digest)
                last_arrival = last_arrival if outcome.continues else []
                period = outcome.tally.layout.period_samples
                outcome.tally.add_missed(gaps(last_arrival + outcome.edges[:1], period))
                last_arrival = outcome.edges[1:] or last_arrival
                if point in totals:
                    totals[point].merge(outcome)
                elif outcome.tally.captures:
                    totals[point] = outcome
                if self.on_progress:
                    self.on_progress(outcome.n_samples)
            if point in rows:
                revisited.add(point)
            elif point in totals:
                conclude(point)
        for point in revisited:
            conclude(point)
        return rows


def replay_captures(
    captures: Iterable[Capture],
    receivers: Sequence[str | ReceiverAlgorithm] = (),
    waveform: Waveform | None = None,
    pool: Pool | None = None,
    per_frame: bool = False,
) -> Results:
    """Replay any captures, in an open `pool` or else right here. Nothing is kept."""
    replaying = Replay(receivers, waveform, pool or Pool(), per_frame=per_frame)
    return replaying.captures(lambda: captures)


def _noting_stored_payloads(
    captures: Iterable[Capture], waveform: Waveform | None, warnings: list[str]
) -> Iterator[Capture]:
    for capture in captures:
        is_other = waveform and (capture.frame is None or capture.frame.waveform != waveform)
        if is_other and "payloads" in capture.arrays and _STORED_PAYLOADS not in warnings:
            warnings.append(_STORED_PAYLOADS)
        yield capture
