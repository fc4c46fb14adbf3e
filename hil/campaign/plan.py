"""A campaign expanded into points, checked whole before anything transmits, and its cost."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from hil.analysis.baseline import cooperating
from hil.bench.checks import cautions, check_antennas, check_rig, rig_cautions
from hil.bench.config import BenchConfig
from hil.bench.measurement.reference import is_users
from hil.bench.rig import Rig
from hil.campaign.config import LEVEL_KEY, MAX_CAPTURES, Campaign, Source, load_campaign
from hil.campaign.cost import Cost, estimate_cost
from hil.campaign.relaying import check_relaying
from hil.campaign.strategies import targets_of
from hil.campaign.variation import capture_load, fading_cautions, variation_at
from hil.inputs.sweep import CFO_KEYS, Point, expand
from hil.receivers.blind_spots import warnings_for
from hil.receivers.diagnose import training_faults
from hil.receivers.notes import Note
from hil.receivers.registry import choose_receivers
from hil.receivers.sync.acquire import searched_cfo_hz
from waveforms.errors import InputError, error_context
from waveforms.frames import build_frame
from waveforms.layout import Waveform
from waveforms.units import format_bytes, format_duration, format_hz

_MAX_WARNINGS = 10
_NAMED_POINTS = 4
_HELD_SNR = (
    "the bench holds the SNR, which undoes any loss that user code puts in the path: "
    f"give {LEVEL_KEY} in the sweep to hold the transmitters' level instead"
)


@dataclass(frozen=True)
class Plan:
    """A campaign that its bench can run. `costs` has one entry for each point.

    With `min_errors`, the captures and the costs are the most that it can take.
    """

    campaign: Campaign
    points: tuple[Point, ...]
    costs: tuple[Cost, ...]
    warnings: tuple[str, ...]
    least_cost: Cost

    @property
    def captures(self) -> int:
        return len(self.points) * self.campaign.most_captures

    @property
    def cost(self) -> Cost:
        return _total(self.costs)

    @cached_property
    def by_waveform(self) -> dict[Waveform, list[Point]]:
        return _by_waveform(self.points)

    @cached_property
    def lowest_snr_db(self) -> float:
        return _lowest_snr_db(self.points)

    def summary(self) -> dict[str, Any]:
        """What `hil run --dry-run` prints, as JSON values."""
        most = self._amounts(self.campaign.most_captures, self.cost)
        least = self._amounts(self.campaign.captures, self.least_cost)
        return {
            "points": len(self.points),
            "antennas": self.campaign.antennas,
            **most,
            **({"least": least} if self.campaign.min_errors else {}),
            "simulated": self.campaign.bench.origin != "hardware",
            "origin": self.campaign.bench.origin,
            "values": [point.values for point in self.points],
            "warnings": list(self.warnings),
        }

    def in_words(self) -> dict[str, str]:
        """The captures, frames, bits, seconds and disk_bytes: from the least to the most."""
        least = self._amounts(self.campaign.captures, self.least_cost)
        most = self._amounts(self.campaign.most_captures, self.cost)
        least["seconds"], most["seconds"] = self.least_cost.seconds, self.cost.seconds
        forms: dict[str, Callable[[Any], str]] = {
            "seconds": format_duration,
            "disk_bytes": format_bytes,
        }
        return {
            key: " to ".join(dict.fromkeys(map(forms.get(key, "{:,}".format), (value, most[key]))))
            for key, value in least.items()
        }

    def _amounts(self, captures_a_point: int, cost: Cost) -> dict[str, Any]:
        frames = captures_a_point * self.campaign.frames
        return {
            "captures": captures_a_point * len(self.points),
            "frames": frames * len(self.points),
            "bits": frames * sum(point.waveform.n_bits for point in self.points),
            "seconds": round(cost.seconds, 1),
            "disk_bytes": cost.disk_bytes,
        }


def load_plan(
    source: Source | Mapping[str, Any], bench: Source | BenchConfig | None = None
) -> Plan:
    """`load_campaign`, then `make_plan`."""
    name = "campaign" if isinstance(source, Mapping) else os.fspath(source)
    return make_plan(load_campaign(source, bench), name)


def make_plan(campaign: Campaign, name: str = "campaign") -> Plan:
    """Check every point, touching no instrument. An `InputError` has `name` as its source."""
    with error_context(source=name):
        points = expand(campaign.sweep, campaign.waveform, user_keys=campaign.user_keys)
        if len(points) * campaign.most_captures > MAX_CAPTURES:
            raise InputError(
                f"{campaign.most_captures} at each of {len(points)} points is over the limit "
                f"of {MAX_CAPTURES} in a run: put more frames in each capture",
                key="max_captures" if campaign.min_errors else "captures",
            )
        rig, by_waveform = Rig(campaign.bench), _by_waveform(points)
        check_antennas(rig, campaign.antennas)
        costs = {waveform: _check(campaign, rig, group) for waveform, group in by_waveform.items()}
    return Plan(
        campaign,
        tuple(points),
        tuple(costs[point.waveform][1] for point in points),
        _warnings(campaign, rig, points),
        _total([costs[point.waveform][0] for point in points]),
    )


def _total(costs: Sequence[Cost]) -> Cost:
    return Cost(sum(cost.seconds for cost in costs), sum(cost.disk_bytes for cost in costs))


def _lowest_snr_db(points: Iterable[Point]) -> float:
    return min((point.snr_db for point in points if point.snr_db is not None), default=math.inf)


def _by_waveform(points: Iterable[Point]) -> dict[Waveform, list[Point]]:
    groups: dict[Waveform, list[Point]] = defaultdict(list)
    for point in points:
        groups[point.waveform].append(point)
    return groups


def _check(campaign: Campaign, rig: Rig, points: list[Point]) -> tuple[Cost, Cost]:
    """Check points that share a waveform, and return the least and the most that each costs."""
    waveform = points[0].waveform
    if campaign.min_errors and not waveform.n_bits:
        raise InputError(
            'it counts errors in bits, and scheme = "samples" carries none',
            key="min_errors",
            fix="leave it out, and set captures",
        )
    if campaign.records_baseline and not campaign.relay:
        raise InputError(
            "a campaign records non-cooperative only with a [relay] table",
            key="receivers",
            fix="sweep transmitters = [1, 2] to compare with one transmitter",
        )
    choose_receivers(cooperating(campaign.receivers), waveform.layout, campaign.antennas)
    frame = build_frame(waveform)
    if campaign.relay:
        check_relaying(campaign, points)
    for point in points:
        with error_context(f"at {point}" if point.values else ""):
            channel = variation_at(campaign, point).channel
            check_rig(rig, frame, targets_of(point), campaign.frames, campaign.antennas, channel)
    cost_of = partial(estimate_cost, campaign, frame, capture_load(campaign, rig, frame, points))
    return cost_of(campaign.captures), cost_of(campaign.most_captures)


def _warnings(campaign: Campaign, rig: Rig, points: list[Point]) -> tuple[str, ...]:
    found = dict.fromkeys(fading_cautions(campaign))
    for waveform, group in _by_waveform(points).items():
        found |= dict.fromkeys(rig_cautions(rig, waveform, _lowest_snr_db(group)))
    if campaign.user_keys and LEVEL_KEY not in campaign.sweep:
        found[_HELD_SNR] = None
    for waveform in filter(is_users, dict.fromkeys(point.waveform for point in points)):
        found |= dict.fromkeys(cautions(build_frame(waveform)))
    links: dict[tuple[Waveform, tuple[float, ...], tuple[float, ...]], list[Point]] = {}
    for point in points:
        links.setdefault((point.waveform, point.cfo_hz, point.delay_samples), []).append(point)
    blind: dict[str, tuple[Note, list[Point]]] = {}
    for (waveform, cfo_hz, delay_samples), alike in links.items():
        zeros = (0.0,) * waveform.transmitters
        if max(map(abs, cfo_hz or zeros)) > (reach_hz := searched_cfo_hz(waveform)):
            found[f"the receivers cannot decode offsets past {format_hz(reach_hz)}"] = None
        delays = delay_samples or zeros
        if max(delays) - min(delays) > (most := waveform.ambiguity.max_delay_samples):
            found[f"this training lets the receivers tell delays only {most} samples apart"] = None
        found |= dict.fromkeys(training_faults(waveform))
        receivers = cooperating(campaign.receivers)
        for note in warnings_for(receivers, waveform.layout, cfo_hz or zeros, delays):
            blind.setdefault(note.topic, (note, []))[1].extend(alike)
    found |= dict.fromkeys(_at_points(*each, len(points)) for each in blind.values())
    shown, more = tuple(found)[:_MAX_WARNINGS], len(found) - _MAX_WARNINGS
    return (*shown, f"and {more} more warnings like these") if more > 0 else shown


def _at_points(note: Note, points: list[Point], n_all: int) -> str:
    """The note of the first of these points, and which they are, unless they are all."""
    if len(points) == n_all:
        return note
    keys: tuple[str, ...] = (*CFO_KEYS, "delay_samples")
    if not any(key in points[0].values for key in keys):
        keys = tuple(points[0].values)
    named = dict.fromkeys(
        ", ".join(f"{key} = {value}" for key, value in point.values.items() if key in keys)
        for point in points
    )
    shown, more = "; ".join(list(named)[:_NAMED_POINTS]), len(named) - _NAMED_POINTS
    return f"{note} (at {shown}{f'; and {more} more' * (more > 0)})"
