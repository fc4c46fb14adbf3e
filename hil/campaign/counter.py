"""Count a run's captures as they are taken and saved, and turn the counts into events."""

import time
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from captures.store.records import Key
from hil.campaign.events import Listener, PointFinished, Progress, Saved
from hil.campaign.plan import Plan

_PROGRESS_INTERVAL_S = 0.1
# The plan's estimate counts for as much as this many seconds of measured pace.
_PRIOR_S = 0.5


class CaptureCounter:
    def __init__(self, plan: Plan, saved: Collection[Key], emit: Listener) -> None:
        self._plan, self._emit = plan, emit
        self._saved_by_point = Counter(point for point, _ in saved)
        self._taken = self._saved = len(saved)
        missing = [plan.campaign.captures - self._saved_by_point[p.number] for p in plan.points]
        shares = [count / plan.campaign.captures for count in missing]
        pairs = list(zip(shares, plan.costs, strict=True))
        self.missing_bytes = round(sum(share * cost.disk_bytes for share, cost in pairs))
        # Work is measured in estimated seconds, so that long points weigh more.
        self._work_s = sum(share * cost.seconds for share, cost in pairs)
        self._done_s = 0.0
        self._started_s = time.monotonic()
        self._reported_s = self._started_s

    def took(self, point: int) -> None:
        self._taken += 1
        self._done_s += self._plan.costs[point].seconds / self._plan.campaign.captures
        if time.monotonic() - self._reported_s >= _PROGRESS_INTERVAL_S:
            self.report()

    def saved(self, keys: list[Key]) -> None:
        if not keys:
            return
        self._saved += len(keys)
        self._emit(Saved(keys=tuple(keys)))
        for point, _ in keys:
            self._saved_by_point[point] += 1
            if self._saved_by_point[point] == self._plan.campaign.captures:
                self._emit(PointFinished(point=point, values=self._plan.points[point].values))
        self.report()

    def report(self) -> None:
        self._reported_s = time.monotonic()
        elapsed_s = self._reported_s - self._started_s
        slowness = (elapsed_s + _PRIOR_S) / (self._done_s + _PRIOR_S)
        self._emit(
            Progress(
                taken=self._taken,
                saved=self._saved,
                captures=self._plan.captures,
                elapsed_s=round(elapsed_s, 3),
                eta_s=round(max(0.0, self._work_s - self._done_s) * slowness, 3),
            )
        )

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        began_s = time.monotonic()
        yield
        self._started_s += time.monotonic() - began_s
