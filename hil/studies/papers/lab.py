"""Measure curves at a chosen effort, and remember points that several figures share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hil.parallel import Pool
from hil.receivers.catalogue import Receiver, look_up
from hil.receivers.score import Score
from hil.studies.montecarlo import Progress, Trial, run_trials
from hil.studies.papers.figure import BIT_ERRORS, Curve, first_crossing
from hil.studies.scenario import Scenario
from waveforms.arrays import FloatArray

# One seed throughout: curves then share their fades, and their differences are less noisy.
SEED = 1
_SEARCH_START_DB, _SEARCH_STEP_DB, _SEARCH_STOP_DB = 13, 3, 40


@dataclass(frozen=True)
class Effort:
    min_errors: int
    max_bits: float
    estimation_frames: int


QUICK = Effort(min_errors=500, max_bits=6e5, estimation_frames=2500)
FULL = Effort(min_errors=4000, max_bits=6e6, estimation_frames=20_000)


class Lab:
    def __init__(self, pool: Pool, effort: Effort, on_progress: Progress | None = None) -> None:
        self.pool, self.effort, self._on_progress = pool, effort, on_progress
        self._scores: dict[tuple[Scenario, str | Receiver], Score] = {}

    def scores(self, scenarios: Sequence[Scenario], receiver: str | Receiver) -> list[Score]:
        new = [each for each in scenarios if (each, receiver) not in self._scores]
        chosen, effort = look_up(receiver) if isinstance(receiver, str) else receiver, self.effort
        trials = [Trial(each, (chosen,), effort.min_errors, effort.max_bits, SEED) for each in new]
        outcomes = run_trials(trials, self.pool, self._on_progress)
        for scenario, outcome in zip(new, outcomes, strict=True):
            self._scores[scenario, receiver] = outcome.scores[chosen.name]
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
        rows = [each.as_row() for each in self.scores(list(points.values()), receiver)]
        key, unit = ("ber", "bit") if rate == BIT_ERRORS else ("ser", "symbol")
        low, high = np.transpose([row[f"{key}_ci95"] for row in rows])
        return Curve(
            label or receiver,
            family or receiver,
            variant,
            x=np.array(list(points), float),
            y=np.array([row[key] for row in rows]),
            low=low,
            high=high,
            errors=[row[f"{unit}_errors"] for row in rows],
            trials=[row[f"{unit}s"] for row in rows],
        )

    def snr_needed(self, scenarios: Sequence[Scenario], receiver: str, ser: float) -> FloatArray:
        """The SNR in dB for that symbol error rate, then its interval, as (3, n_scenarios).

        Each search climbs until it is past the rate, and so spends little beyond it.
        """
        grid = np.arange(_SEARCH_START_DB, _SEARCH_STOP_DB + 1.0, _SEARCH_STEP_DB)
        rates: dict[Scenario, list[list[float]]] = {each: [] for each in scenarios}
        for snr_db in grid:
            climbing = [each for each, seen in rates.items() if not seen or seen[-1][0] > ser]
            scores = self.scores([each.at(float(snr_db)) for each in climbing], receiver)
            for scenario, score in zip(climbing, scores, strict=True):
                row = score.as_row()
                rates[scenario].append([row["ser"], *row["ser_ci95"]])
        return np.transpose([_needed(grid, np.array(rates[each]) / ser) for each in scenarios])


def _needed(grid: FloatArray, ratios: FloatArray) -> list[float]:
    """The interval is that of the last two rates, over the slope between them."""
    snr_db = first_crossing(grid, ratios[:, 0])
    if math.isinf(snr_db) or len(ratios) < 2:
        return [snr_db] * 3
    (above, *_), (below, *_) = last = np.log(np.maximum(ratios[-2:], 1e-3))
    margin_db = np.mean(last[:, 2] - last[:, 1]) / 2 * _SEARCH_STEP_DB / (above - below)
    return [snr_db, snr_db - margin_db, snr_db + margin_db]
