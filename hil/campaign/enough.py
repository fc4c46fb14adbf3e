"""Go on at a point until it has `min_errors`, with the decoding beside the recording.

A point is a fixed sequence of captures, and the run keeps the shortest start of it that is enough.
The bench runs ahead of the decoder, so any capture that may prove to be the last, or one too many,
is held in memory until its verdict comes. What is stored therefore does not depend on timing. The
last capture says why the point stopped, which is also how a reader knows that the point is whole.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from captures.store.records import BASELINE_PHASE, FINAL, STOPPED_ON, Capture
from hil.analysis.baseline import by_phase
from hil.analysis.decoder import Decoder
from hil.analysis.jobs import job_of, prepared
from hil.analysis.stopping import share_of_errors
from hil.campaign.config import Campaign
from hil.receivers.score import Score
from hil.runtime.worker import Worker
from waveforms.errors import HilError

# With this much to do the decoder is never idle, so running further ahead would gain nothing.
MAX_HELD_CAPTURES = 32
MAX_BACKLOG_BYTES = 256 << 20

Phases = Sequence[Capture]


class DecoderError(HilError):
    """Without its verdicts no point can end, so the run stops."""


class Verdict(NamedTuple):
    """Of a point's captures so far. They are enough once every receiver's `share` reaches 1."""

    captures: int
    errors: int  # the fewest of any receiver
    share: float  # the least


class ErrorCounter:
    """Takes each point's captures in order from its first, and decodes them as a replay will."""

    def __init__(self, receivers: Sequence[str], min_errors: int) -> None:
        self._receivers, self._min_errors = receivers, min_errors
        self._decoders: dict[str, tuple[tuple[int, int], Decoder]] = {}
        self._scores: dict[str, Score] = {}

    def __call__(self, phases: Phases) -> Verdict:
        if phases[0].index == 0:
            self._scores.clear()
        wanted = by_phase(self._receivers)
        for capture in (prepared(each, None) for each in phases if each.phase in wanted):
            job, decoder = self._decoders.get(capture.phase, (None, None))
            if decoder is None or job != job_of(capture):
                assert capture.frame is not None
                decoder = Decoder(capture.frame, wanted[capture.phase])
                self._decoders[capture.phase] = job_of(capture), decoder
            decoder.add_capture(capture)
            for name, score in decoder.finish().scores.items():
                self._scores[name] = self._scores.get(name, Score()) + score
        return Verdict(
            phases[0].index + 1,
            min(score.bit_errors for score in self._scores.values()),
            min(share_of_errors(score, self._min_errors) for score in self._scores.values()),
        )


@dataclass
class Earlier:
    """What a run already holds: the lengths of its points that stopped, and the rest's captures."""

    lengths: dict[int, int] = field(default_factory=dict)
    unsettled: dict[int, dict[int, list[Capture]]] = field(default_factory=dict)

    def read(self, captures: Iterable[Capture]) -> None:
        for capture in captures:
            if STOPPED_ON in capture.metadata:
                self.lengths[capture.point] = capture.index + 1
                self.unsettled.pop(capture.point, None)
            elif capture.point not in self.lengths:
                by_index = self.unsettled.setdefault(capture.point, defaultdict(list))
                by_index[capture.index].append(capture)


class _Pending(NamedTuple):
    verdict: futures.Future[Verdict]
    held: Phases  # empty if they are stored whatever the verdict
    size_bytes: int


class Gate:
    """Stands between the bench and the store for one point. Only `wait` ever waits."""

    def __init__(
        self, worker: Worker[Phases, Verdict], campaign: Campaign, saved: dict[int, list[Capture]]
    ) -> None:
        self.latest = Verdict(0, 0, 0.0)
        self.stopped_on = ""
        self._worker, self._saved = worker, dict(saved)
        # A saved capture that does not say that it was the last was followed by another.
        self._least = max(campaign.captures, max(saved, default=-1) + 2)
        self._most = campaign.most_captures
        self._pending: deque[_Pending] = deque()
        self._certain: deque[Phases] = deque()
        self._submitted = self._held = self._backlog_bytes = 0
        self._submit_saved()

    @property
    def fullness(self) -> float:
        """At 1, the bench is as far ahead of the decoder as it may be."""
        return max(self._held / MAX_HELD_CAPTURES, self._backlog_bytes / MAX_BACKLOG_BYTES)

    def add(self, phases: Phases) -> None:
        """Take the first capture that is neither saved nor added yet."""
        size_bytes = sum(each.samples.stored().nbytes for each in phases)
        is_certain = self._submitted + 1 < self._least
        if is_certain:
            self._certain.append(phases)
        self._submit(phases, () if is_certain else phases, size_bytes)
        self._submit_saved()

    def release(self) -> Iterator[Phases]:
        """The captures that are known to belong to the run, in order, each once."""
        while self._certain:
            yield self._certain.popleft()
        while self._pending and self._pending[0].verdict.done():
            verdict, held, size_bytes = self._pending.popleft()
            self._held -= bool(held)
            self._backlog_bytes -= size_bytes
            try:
                self.latest = verdict.result()
            except HilError as error:
                raise DecoderError(f"cannot count errors for min_errors: {error}") from None
            if held and (self.latest.share >= 1 or self.latest.captures == self._most):
                yield self._stop(held)
            elif held:
                yield held

    def wait(self, timeout_s: float) -> None:
        """For the next verdict."""
        futures.wait([self._pending[0].verdict], timeout_s)

    def _stop(self, last: Phases) -> Phases:
        self.stopped_on = "min_errors" if self.latest.share >= 1 else "max_captures"
        while self._pending:
            self._pending.pop().verdict.cancel()
        mark = {STOPPED_ON: self.stopped_on}
        return [replace(each, metadata=each.metadata | mark) for each in last]

    def _submit_saved(self) -> None:
        while self._submitted in self._saved:
            self._submit(self._saved.pop(self._submitted), (), 0)

    def _submit(self, phases: Phases, held: Phases, size_bytes: int) -> None:
        decoded = [each for each in phases if each.phase in (FINAL, BASELINE_PHASE)]
        self._pending.append(_Pending(self._worker.submit(decoded), held, size_bytes))
        self._submitted += 1
        self._held += bool(held)
        self._backlog_bytes += size_bytes
