"""One receiver's intervals at one point, resting on what was independent, and whether they hold.

Errors are grouped in every way in which frames depend on each other. Each grouping gives an
interval, and the one reported spans them all. docs/statistics.md has the method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from hil.analysis.dependence import Dependence
from hil.analysis.sums import in_runs
from hil.receivers.intervals import Spread, chance_of, unseen_share
from hil.receivers.notes import Note
from hil.receivers.score import WORST_RATES, Score
from waveforms.arrays import FloatArray
from waveforms.layout import Layout
from waveforms.units import format_count

LEAST_FADES, LEAST_EVENTS = 30, 8
# Runs of this many correlation times are nearly independent. If the correlation decays
# exponentially, their scatter shows this share of the variance: the rest lies between neighbours.
_RUN_CORRELATIONS = 2
_RUN_SHARE = 1 - 1 / (2 * _RUN_CORRELATIONS)
# Without fading, errors this clustered are suspect. Estimated links alone give up to about 2.
_SUSPECT_CLUSTERING, _ORDINARY_CLUSTERING = 5, 2
_INTERFERENCE_OVER_NOISE = 4
_ALWAYS_CORRECTED = 2e-3  # a raw error rate that even the weakest code nearly always mends
_HINT, _CERTAIN = 0.05, 1e-4


@dataclass(frozen=True)
class Missed:
    """Frames that were due and not found. Those lost together count as one event."""

    frames: int = 0
    runs_squared: int = 0

    def __add__(self, other: "Missed") -> "Missed":
        return Missed(self.frames + other.frames, self.runs_squared + other.runs_squared)


@dataclass(frozen=True)
class Uncertainty:
    layout: Layout
    receiver: str
    score: Score
    dependence: Dependence
    missed: Missed
    snr: float  # as a ratio of powers

    def fields(self) -> dict[str, list[float]]:
        return {
            "ber_ci95": self._interval("ber"),
            "ser_ci95": self._interval("ser"),
            "fer_ci95": self._interval("fer", missed_rate=1),
            "ber_with_missed_ci95": self._interval("ber", missed_rate=0.5),
        }

    @cached_property
    def fades(self) -> bool:
        """Whether the channel is said to, or seen to."""
        return self.score.in_fading or self.dependence.gains_vary

    @property
    def independent_fades(self) -> float:
        return min(each.groups for _, each in self._certain_spreads)

    def notes(self) -> list[Note]:
        """Why the intervals cannot be trusted, if they cannot."""
        if not self.score.bits:
            return []
        why = self._doubt_in_fading() if self.fades else self._doubt_without_fading()
        return [Note("few-fades", f"the interval is only a guide: {why}")] if why else []

    def _doubt_in_fading(self) -> str | None:
        if self.independent_fades < LEAST_FADES:
            count = format_count(max(round(self.independent_fades), 1), "independent fade")
            return f"it rests on about {count}; record for longer, or through more fades"
        if min(each.events for _, each in self._certain_spreads) < LEAST_EVENTS:
            return "too few fades were deep enough to cause errors; take more frames"
        low, high = self._interval("ber")
        if self.missed.frames / 2 > (high - low) / 4 * self.score.frames:
            return "the deepest fades were missed, so ber is too low and ber_with_missed too high"
        return None

    def _doubt_without_fading(self) -> str | None:
        for shared, spread in self._certain_spreads:
            chance = chance_of(spread.clustering / _ORDINARY_CLUSTERING, spread.groups)
            is_clustered = spread.clustering > _SUSPECT_CLUSTERING and chance < 1e-3
            if spread.events < LEAST_EVENTS and (
                is_clustered or spread.unseen > _SUSPECT_CLUSTERING
            ):
                if shared == "payloads":
                    return "the rate depends on the payload, and too few were sent; send fresh ones"
                return f"a few {shared} hold nearly all the errors; take more of them"
        return None

    def _interval(self, rate: str, missed_rate: float = 0) -> list[float]:
        if not self.layout.n_bits:
            return [0.0, 1.0]
        spreads = [each for _, each in self._spreads(rate)]
        if rate == "ber" and (code := self.layout.channel_code):
            # A decoder's next failure would bring a burst of errors, even if none was seen yet.
            burst = code.burst_bits * unseen_share(self.score.frame_errors)
            spreads = [replace(each, unseen=max(each.unseen, burst)) for each in spreads]
        if missed_rate and self.missed.frames:
            trials = self.layout.n_bits if rate == "ber" else 1
            spreads = [self._with_missed(each, trials, missed_rate) for each in spreads]
        lows, highs = zip(*(each.interval95() for each in spreads), strict=True)
        return [min(lows), max(highs)]

    def _with_missed(self, found: Spread, trials: int, missed_rate: float) -> Spread:
        """With `trials` more for each missed frame, of which that share are errors."""
        frames, (missed, squared) = self.score.frames, vars(self.missed).values()
        due = frames + missed
        excess = trials * missed_rate - found.errors / max(frames, 1)
        groups = due**2 / (squared + (frames and frames**2 / found.groups))
        return replace(
            found,
            errors=found.errors + missed * trials * missed_rate,
            trials=due * trials,
            groups=groups,
            most_together=max(found.most_together, trials * squared / missed),
            variance=found.variance + excess**2 * squared * min(frames / due + 1 / groups, 1),
        )

    @cached_property
    def _certain_spreads(self) -> list[tuple[str, Spread]]:
        """A hint that groups differ widens the interval, but a warning needs more."""
        return list(self._spreads("ber", _CERTAIN))

    def _spreads(self, rate: str, level: float = _HINT) -> Iterator[tuple[str, Spread]]:
        """The errors in each grouping that applies, and what its groups are.

        Payloads and captures apply if they differ by more than they would by chance at `level`.
        """
        by_frame = self.score.spread(rate)
        if not by_frame.trials:
            yield "frames", by_frame
            return
        for shared, spread in [("frames", by_frame), *self._groupings(rate, by_frame, level)]:
            yield shared, spread.in_fading(WORST_RATES[rate]) if self.fades else spread
        if self.dependence.payloads.frames_each > 1:
            yield "payloads", self._with_payload_effect(by_frame)

    def _groupings(self, rate: str, by_frame: Spread, level: float) -> Iterator[tuple[str, Spread]]:
        dependence, frames = self.dependence, self.score.frames
        if not dependence.receivers:
            return

        def spread_of(sums: FloatArray) -> Spread:
            errors = sums[:, dependence.column(self.receiver, rate)]
            return Spread.of_groups(errors, sums[:, 0] * (by_frame.trials / frames))

        if (frames_each := dependence.fades.frames_each) > 1:
            spread = spread_of(dependence.fades.groups.sums)
            yield "fades", replace(spread, groups=frames / frames_each)
        if run_frames := _RUN_CORRELATIONS * self._correlation_frames:
            n_runs = max(int(frames / run_frames), 1)
            spread = spread_of(in_runs(dependence.series, n_runs))
            yield "stretches of time", replace(spread, variance=spread.variance / _RUN_SHARE)
        is_undescribed = (
            self.score.in_fading and len(dependence.series) and not dependence.fades.groups
        )
        if is_undescribed and not dependence.gains_vary:
            yield "fades", spread_of(in_runs(dependence.series, 1))
        # Few groups cost much width, so they need stronger evidence.
        payloads = dependence.payloads.groups if dependence.payloads.frames_each > 1 else None
        for shared, groups in (("payloads", payloads), ("captures", dependence.captures)):
            if groups and 1 < len(groups) < frames:
                spread = spread_of(groups.sums)
                chance = chance_of(spread.clustering / by_frame.clustering, spread.groups)
                if chance < (level if spread.groups >= 8 else level / 5):
                    yield shared, spread

    @cached_property
    def _correlation_frames(self) -> float:
        return self.dependence.correlation_frames(self.receiver)

    def _with_payload_effect(self, by_frame: Spread) -> Spread:
        """It is measured in bits, and taken to be the same share of the other counts."""
        effect, in_bits = self.dependence.payload_effects[self.receiver], self.score.spread("ber")
        frames_each, weakest = self.dependence.payloads.frames_each, effect.worst
        if self._is_limited_by_interference():
            # Other payloads have patterns that this one lacks, and those may fail half the time.
            events = replace(in_bits, variance=in_bits.variance + effect.variance).events
            weakest = max(weakest, unseen_share(events) * frames_each / 2)
        share = by_frame.errors / in_bits.errors if in_bits.errors else 1
        share *= 1 - by_frame.errors / by_frame.trials
        return replace(
            by_frame,
            variance=by_frame.variance + effect.variance * share**2,
            unseen=weakest * share,
            most_together=frames_each,
        )

    def _is_limited_by_interference(self) -> bool:
        """Whether the EVM is far more than the noise, and enough to cause errors."""
        score, spacing = self.score, self.layout.constellation.spacing
        evm = score.error_energy / score.symbols
        if self.fades or not evm * self.snr > _INTERFERENCE_OVER_NOISE:
            return False
        gaussian_rate = special.ndtr(-spacing / np.sqrt(2 * evm))
        if self.layout.is_coded and gaussian_rate < _ALWAYS_CORRECTED:
            gaussian_rate = 0
        return bool(score.bit_errors or score.bits * gaussian_rate > 0.1)
