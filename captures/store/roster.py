"""Which parts belong to a run, and which of its captures have been met already.

Parts are plain files, so people copy them between folders. Pooled with a run's own, a stranger
would change its error rates, and a repeat would narrow their intervals.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from captures.store.records import Capture


class RunIdentity(NamedTuple):
    """What all the parts of a run share, however often it was resumed."""

    fingerprint: str
    started_utc: str

    def describe_stranger(self, stranger: "RunIdentity") -> str:
        plan = "the same plan" if stranger.fingerprint == self.fingerprint else "another plan"
        return (
            f"it is left out, because it belongs to another run, with {plan}: that one started "
            f"at {stranger.started_utc}, and this one at {self.started_utc}"
        )


def elect(
    paths: Sequence[Path], identity_of: Callable[[Path], RunIdentity | None]
) -> RunIdentity | None:
    """The run that a folder holds. `identity_of` gives None for a part that cannot be read.

    If the first and last parts agree, that spares opening the others. Otherwise the run with the
    most parts wins, and in a tie the one whose parts come first.
    """

    def readable(order: Iterable[Path]) -> Iterable[RunIdentity]:
        return filter(None, map(identity_of, order))

    first = next(iter(readable(paths)), None)
    if len(paths) < 2 or first == next(iter(readable(reversed(paths))), None):
        return first
    return next((identity for identity, _ in Counter(readable(paths)).most_common(1)), None)


class Roster:
    """The captures that have been met. Those that come in order take no memory."""

    def __init__(self) -> None:
        self._next: Counter[tuple[int, str]] = Counter()
        self._ahead: dict[tuple[int, str], set[int]] = defaultdict(set)

    def admit(self, captures: Sequence[Capture]) -> tuple[list[Capture], str | None]:
        """Those that are new, and what to tell a user if any are not."""
        new: list[Capture] = []
        repeats: list[Capture] = []
        for capture in captures:
            (new if self._is_new(capture) else repeats).append(capture)
        if not repeats:
            return new, None
        first = f"capture {repeats[0].index} of point {repeats[0].point}"
        more = len({capture.key for capture in repeats}) - 1
        return new, f"it repeats {first}{f' and {more:,} more' * bool(more)}: repeats are left out"

    def _is_new(self, capture: Capture) -> bool:
        series = capture.point, capture.phase
        ahead = self._ahead[series]
        if 0 <= capture.index < self._next[series] or capture.index in ahead:
            return False
        ahead.add(capture.index)
        while self._next[series] in ahead:
            ahead.remove(self._next[series])
            self._next[series] += 1
        return True
