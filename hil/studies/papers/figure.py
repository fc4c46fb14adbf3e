"""A figure as data: its curves, and the claims that they test."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from waveforms.arrays import FloatArray

SYMBOL_ERRORS, BIT_ERRORS = "symbol error rate", "bit error rate"
FRAME_ERRORS = "frame error rate"


@dataclass(frozen=True, eq=False)
class Curve:
    """`family` picks the colour and `variant` the dashes. `low` to `high` is a 95 % interval."""

    label: str
    family: str
    variant: int
    x: FloatArray
    y: FloatArray
    low: FloatArray
    high: FloatArray
    errors: Sequence[int] = ()
    trials: Sequence[int] = ()

    @classmethod
    def exact(
        cls, label: str, family: str, x: Iterable[float], y: Iterable[float], variant: int = 0
    ) -> "Curve":
        values = np.array(list(y))
        return cls(label, family, variant, np.array(list(x), float), values, values, values)

    def index(self, x: float) -> int:
        return int(np.flatnonzero(np.isclose(self.x, x))[0])

    @property
    def _y_or_bound(self) -> FloatArray:
        """A point without errors counts at the top of its interval."""
        return np.where(self.y > 0, self.y, self.high)

    def at(self, x: float) -> float:
        return float(self._y_or_bound[self.index(x)])

    def reaches(self, rate: float) -> float:
        """Where the curve first falls to `rate`, or infinity."""
        return first_crossing(self.x, self._y_or_bound / rate)

    def lag_behind(self, other: "Curve", rate: float) -> tuple[float, float]:
        """How much later it reaches `rate`, and the 95 % margin of that."""
        lag = self.reaches(rate) - other.reaches(rate)
        if not math.isfinite(lag):
            return lag, 0.0
        widths = [c.reaches(rate) - first_crossing(c.x, c.low / rate) for c in (self, other)]
        return lag, math.hypot(*widths)


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    logarithmic: bool = True


@dataclass(frozen=True)
class Check:
    passed: bool
    measured: str


@dataclass(frozen=True)
class Claim:
    """`test` is what each check had to meet, and `reason` explains one that did not."""

    text: str
    test: str
    checks: Sequence[Check]
    reason: str = ""
    is_ours: bool = False

    @property
    def verdict(self) -> str:
        passed = [check.passed for check in self.checks]
        return "holds" if all(passed) else "holds in part" if any(passed) else "does not hold"

    @property
    def why(self) -> str:
        return "" if self.verdict == "holds" else self.reason


@dataclass(frozen=True)
class Figure:
    title: str
    setup: str
    panels: Sequence[Panel]
    claims: Sequence[Claim] = field(default_factory=list)


def first_crossing(x: FloatArray, ratio: FloatArray) -> float:
    """Where `ratio` first falls to 1, interpolating its logarithm; infinity if it never does."""
    below = np.flatnonzero(ratio <= 1)
    if not len(below) or below[0] == 0:
        return float(x[0]) if len(below) else math.inf
    pair = [below[0], below[0] - 1]
    return float(np.interp(0, np.log(np.maximum(ratio[pair], 1e-30)), x[pair]))


def decibels(value: float, margin: float = 0) -> str:
    if not math.isfinite(value):
        return "never reached"
    return f"{value:z.1f} \N{PLUS-MINUS SIGN} {margin:.1f} dB" if margin else f"{value:z.1f} dB"


def never_worse(pairs: Iterable[tuple[Curve, Curve]]) -> Claim:
    """Each pair is `joint` and a paper's receiver, which has all of its points."""
    points = [
        (ours.low[n] > theirs.high[k], ours.high[n] < theirs.low[k])
        for ours, theirs in pairs
        for n, k in enumerate(map(theirs.index, ours.x))
    ]
    worse, better = np.sum(points, axis=0)
    measured = f"of {len(points)} comparisons, better in {better} and worse in {worse}"
    return Claim(
        "joint is never worse than the paper's receivers.",
        "At no point does its 95 % interval lie above theirs.",
        [Check(worse == 0, measured)],
        is_ours=True,
    )
