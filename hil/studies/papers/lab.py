"""Measure curves at a chosen effort, and remember points that several figures share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hil.receivers.registry import ReceiverAlgorithm, look_up
from hil.receivers.score import Score
from hil.runtime.parallel import Pool
from hil.studies.montecarlo import Progress, Trial, run_trials
from hil.studies.papers.figure import BIT_ERRORS, FRAME_ERRORS, SYMBOL_ERRORS, Curve, first_crossing
from hil.studies.scenario import Scenario
from waveforms.arrays import FloatArray

# One seed throughout: curves then share their fades, and their differences are less noisy.
SEED = 1
_SEARCH_DB = np.arange(10.0, 41, 3)
_SLOPE_SPAN_DB = 3
_RATE_KEYS = {BIT_ERRORS: "ber", SYMBOL_ERRORS: "ser", FRAME_ERRORS: "fer"}
_LEAST_SLOPE = 0.05  # nepers a decibel; diversity one gives 0.23


@dataclass(frozen=True)
class Effort:
    min_errors: int
    max_bits: float
    estimation_frames: int


QUICK = Effort(min_errors=500, max_bits=6e5, estimation_frames=2500)
FULL = Effort(min_errors=2500, max_bits=3e6, estimation_frames=12_500)


class Lab:
    def __init__(self, pool: Pool, effort: Effort, on_progress: Progress | None = None) -> None:
        self.pool, self.effort, self._on_progress = pool, effort, on_progress
        self._scores: dict[tuple[Scenario, str | ReceiverAlgorithm], Score] = {}

    @cached_property
    def deeper(self) -> "Lab":
        """Four times the effort, for cheap curves against which others are read."""
        effort = self.effort
        effort = replace(effort, min_errors=4 * effort.min_errors, max_bits=4 * effort.max_bits)
        return Lab(self.pool, effort, self._on_progress)

    def scores(
        self, scenarios: Sequence[Scenario], receiver: str | ReceiverAlgorithm
    ) -> list[Score]:
        new = [each for each in scenarios if (each, receiver) not in self._scores]
        chosen, effort = look_up(receiver) if isinstance(receiver, str) else receiver, self.effort
        trials = [Trial(each, (chosen,), effort.min_errors, effort.max_bits, SEED) for each in new]
        tallies = run_trials(trials, self.pool, self._on_progress)
        for scenario, tally in zip(new, tallies, strict=True):
            self._scores[scenario, receiver] = tally.scores[chosen.name]
        return [self._scores[each, receiver] for each in scenarios]

    def curve(
        self,
        points: Mapping[float, Scenario],
        receiver: str,
        rate: str,
        label: str = "",
        *,
        family: str = "",
        variant: int = 0,
    ) -> Curve:
        """The `rate` of one receiver against the keys of `points`."""
        scores, key = self.scores(list(points.values()), receiver), _RATE_KEYS[rate]
        low, high = np.transpose([each.interval95(key) for each in scores])
        counts = [each.spread(key) for each in scores]
        return Curve(
            label or receiver,
            family or receiver,
            variant,
            x=np.array(list(points), float),
            y=np.array([each.errors / each.trials for each in counts]),
            low=low,
            high=high,
            errors=[int(each.errors) for each in counts],
            trials=[int(each.trials) for each in counts],
        )

    def snr_needed(self, scenarios: Sequence[Scenario], receiver: str, ser: float) -> FloatArray:
        """The SNR in dB for that symbol error rate, then its interval, as (3, n_scenarios).

        A cheap climb finds it roughly. The effort goes into one point there, which is then moved
        along the slope that the climb showed.
        """
        climbs = self._climb(scenarios, receiver, ser)
        rough = {each: first_crossing(_SEARCH_DB, rates / ser) for each, rates in climbs.items()}
        near = {each: each.at(round(db, 1)) for each, db in rough.items() if math.isfinite(db)}
        needed = {each: np.full(3, np.inf) for each in scenarios}
        for each, score in zip(near, self.scores([*near.values()], receiver), strict=True):
            row, snr_db = score.as_row(), near[each].snr_db
            rates = np.log(np.maximum([row["ser"], *row["ser_ci95"]], ser / 100))
            earlier_db = snr_db - _SLOPE_SPAN_DB
            earlier = np.interp(earlier_db, _SEARCH_DB[: len(climbs[each])], np.log(climbs[each]))
            slope = max((earlier - rates[0]) / _SLOPE_SPAN_DB, _LEAST_SLOPE)
            needed[each] = snr_db + (rates - math.log(ser)) / slope
        return np.transpose([needed[each] for each in scenarios])

    def _climb(
        self, scenarios: Sequence[Scenario], receiver: str, ser: float
    ) -> dict[Scenario, FloatArray]:
        """Rough rates at rising SNRs, as far as the first that is below `ser`."""
        effort = replace(self.effort, min_errors=200, max_bits=min(self.effort.max_bits, 2e5))
        cheap = Lab(self.pool, effort, self._on_progress)
        rates: dict[Scenario, list[float]] = {each: [] for each in scenarios}
        for snr_db in _SEARCH_DB.tolist():
            climbing = [each for each, seen in rates.items() if not seen or seen[-1] > ser]
            scores = cheap.scores([each.at(snr_db) for each in climbing], receiver)
            for scenario, score in zip(climbing, scores, strict=True):
                rates[scenario].append(max(score.symbol_errors, 0.5) / score.symbols)
        return {each: np.array(seen) for each, seen in rates.items()}
