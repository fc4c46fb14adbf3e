"""Everything measured at one point, in sums that add across captures, batches and workers."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from hil.analysis.causes import Events
from hil.analysis.dependence import Dependence, FrameFacts
from hil.analysis.results import rounded
from hil.analysis.schedule import Schedule, fades
from hil.analysis.uncertainty import LEAST_FADES, Missed, Uncertainty
from hil.receivers.blind_spots import receiver_warnings
from hil.receivers.notes import LIKE_FADES, Note, as_fields, by_topic
from hil.receivers.registry import ReceiverAlgorithm
from hil.receivers.score import FrameScores, Score
from hil.receivers.sync.measure import Acquisition
from waveforms.arrays import BoolArray, FloatArray, IntArray
from waveforms.errors import InputError
from waveforms.layout import Layout
from waveforms.units import format_count

# A deep fade can turn a clean frame over, so it takes this share of them to accuse the payload.
_OTHER_DATA_SHARE = 0.3
_STEADY_SHARE = 0.8
_IMAGE = "iq_image_db"
# The columns that give a root mean square over the frames. The others give a mean.
_RMS_COLUMNS = ("cfo_error_hz", "cfo_bound_hz")
_ALWAYS_SHOWN = ("cfo_hz", "cfo_bound_hz", "delay_samples")


@dataclass
class Tally:
    """The one accumulator of replays and studies, and the source of their result rows."""

    layout: Layout
    scores: dict[str, Score]
    captures: int = 0
    missed: Missed = field(default_factory=Missed)
    signal_power: float = 0.0
    noise_power: float = 0.0
    faults: Counter[Note] = field(default_factory=Counter)  # in how many captures each was seen
    flags: Counter[str] = field(default_factory=Counter)
    antennas: int = 0  # as yet unknown
    first_antenna_only: frozenset[str] = frozenset()  # the receivers that use no others
    channels: dict[str | None, None] = field(default_factory=dict)  # in words, in order
    limited_fades: int = 0
    silent_relays: int | None = None  # frames that a relay did not forward, if there are relays
    dependence: Dependence = field(default_factory=Dependence)
    events: Events = field(default_factory=Events)
    frame_rows: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # if asked for
    # By column, each transmitter's sum and the number of frames in it, as (2, n_tx).
    _links: dict[str, FloatArray] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, layout: Layout, receivers: Sequence[ReceiverAlgorithm]) -> Self:
        """With nothing counted yet."""
        limited = frozenset(each.name for each in receivers if not each.uses_antennas)
        return cls(layout, {each.name: Score() for each in receivers}, first_antenna_only=limited)

    @property
    def frames(self) -> int:
        """How many were decoded. Every receiver gets them all."""
        return max((score.frames for score in self.scores.values()), default=0)

    @property
    def frames_missed(self) -> int:
        return self.missed.frames

    @property
    def is_faded(self) -> bool:
        """Whether the captures or the study say so."""
        return any(map(fades, self.channels))

    def add_capture(self, schedule: Schedule) -> None:
        self.captures += 1
        self.channels[schedule.channel] = None
        self.limited_fades += schedule.limited_fades
        if schedule.is_relayed:
            self.silent_relays = (self.silent_relays or 0) + schedule.silent_relays

    def add_missed(self, runs: Iterable[int]) -> None:
        """Each run is a number of frames that were missed together."""
        self.missed = sum((Missed(each, each**2) for each in runs), self.missed)

    def add_scores(self, scores: Mapping[str, FrameScores], facts: FrameFacts | None) -> None:
        """Take in every receiver's scores on a batch. Frames without `facts` share nothing."""
        for name, each in scores.items():
            self.scores[name] += replace(each.total, in_fading=self.is_faded)
        if facts is not None and self.layout.n_bits:
            # A decoder's errors lie in the payload, which the interleaver spreads over all blocks.
            n_blocks = 1 if self.layout.is_coded else self.layout.n_blocks
            batch = Dependence.of(scores, facts, n_blocks)
            self.dependence = self.dependence.followed_by(batch)

    def add_antennas(self, antennas: int) -> None:
        """One rate over captures with different numbers of antennas would mean nothing."""
        if antennas and self.antennas not in (0, antennas):
            raise InputError(
                f"captures of one point have {self.antennas} and {antennas} antennas",
                fix="replay them separately",
            )
        self.antennas = self.antennas or antennas

    def add_frames(self, found: Acquisition) -> None:
        """Take in what was measured of the frames found in a capture."""
        heard, arrivals = found.present, found.arrival_samples
        self.signal_power += float(found.signal_power.sum())
        self.noise_power += float(found.noise_power.sum())
        bound_hz = np.sqrt(found.estimate.cfo_variance) * self.layout.sample_rate_hz
        self.add_links(heard, cfo_hz=found.cfo_hz, cfo_bound_hz=bound_hz)
        self.add_links(heard & heard[:, :1], delay_samples=arrivals - arrivals[:, :1])
        self.add_links(heard, gain_db=found.gain_db)

    def add_image(self, power: float | None) -> None:
        """Take in a capture's I/Q image, against the signal, if it could be measured."""
        if power:
            self._add(_IMAGE, np.array([[10 * np.log10(power)], [1]]))

    def add_frame_rows(
        self, places: IntArray, found: Acquisition, own: slice, scores: Mapping[str, FrameScores]
    ) -> None:
        """Keep the results of the frames `own` one by one, after their capture and their number."""
        links = {"snr_db": found.snr_db, "cfo_hz": found.cfo_hz, "gain_db": found.gain_db}
        measured = rounded(
            {key: each[own].tolist() for key, each in links.items()}, self.layout.sample_rate_hz
        )
        for name, each in scores.items():
            columns = {"capture": places[:, 0].tolist(), "frame": places[:, 1].tolist()}
            columns |= {
                "bit_errors": each.errors[0].tolist(),
                "symbol_errors": each.errors[1].tolist(),
            }
            columns |= {"evm_db": np.round(10 * np.log10(each.evm + 1e-20), 3).tolist(), **measured}
            rows = (
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            )
            self.frame_rows.setdefault(name, []).extend(rows)

    def add_links(self, valid: BoolArray | bool = True, **columns: FloatArray) -> None:
        """Take in each frame's values of some columns, (n_frames, n_tx), where they are `valid`."""
        for column, values in columns.items():
            counted = np.broadcast_to(valid, values.shape)
            terms = values**2 if column in _RMS_COLUMNS else values
            self._add(column, np.array([terms.sum(axis=0, where=counted), counted.sum(axis=0)]))

    def merge(self, other: "Tally", *, same_capture: bool = False) -> None:
        """Add `other`, which may be a further piece of this tally's latest capture."""
        self.scores = {name: score + other.scores[name] for name, score in self.scores.items()}
        self.add_antennas(other.antennas)
        first_capture = self.captures - same_capture
        self.dependence = self.dependence.followed_by(other.dependence, first_capture)
        self.captures += max(other.captures - same_capture, 0)
        self.missed += other.missed
        self.signal_power += other.signal_power
        self.noise_power += other.noise_power
        self.faults = by_topic(self.faults + other.faults)
        self.flags += other.flags
        self.events.merge(other.events)
        for name, rows in other.frame_rows.items():
            self.frame_rows.setdefault(name, []).extend(rows)
        self.channels |= other.channels
        self.limited_fades += other.limited_fades
        if other.silent_relays is not None and not same_capture:
            self.silent_relays = (self.silent_relays or 0) + other.silent_relays
        for column, sums in other._links.items():
            self._add(column, sums)

    def as_one_capture(self) -> Self:
        """Count what was added in pieces as the single capture that it is."""
        self.captures, self.faults = min(self.captures, 1), Counter(by_topic(self.faults).keys())
        self.dependence = self.dependence.as_one_capture()
        return self

    def row(self, point: dict[str, Any], receiver: str) -> dict[str, Any]:
        """The fields that replays and studies share. What could not be measured is None."""
        score, missed_bits = self.scores[receiver], self.frames_missed * self.layout.n_bits
        due_bits = score.bits + missed_bits
        row = {"point": point, "receiver": receiver, **score.as_row()}
        row["frames_missed"] = self.frames_missed
        row["ber_with_missed"] = (
            (score.bit_errors + missed_bits / 2) / due_bits if due_bits else None
        )
        due_frames = (score.frames + self.frames_missed) * (due_bits > 0)
        row["frame_errors"] = (score.frame_errors + self.frames_missed) * (due_bits > 0)
        row["fer"] = row["frame_errors"] / due_frames if due_frames else None
        row |= self.uncertainty(receiver).fields()
        if self.silent_relays is not None:
            row["silent_relays"] = self.silent_relays
        measured = {
            "evm_db": row["evm_db"],
            "snr_db": 10 * np.log10(self.signal_power / self.noise_power + 1e-30)
            if self.noise_power
            else None,
            **{
                column: self._means(column)
                for column in (*self._links, *_ALWAYS_SHOWN)
                if column != _IMAGE
            },
        }
        antennas = 1 if receiver in self.first_antenna_only else max(self.antennas, 1)
        row |= rounded(measured, self.layout.sample_rate_hz)
        channel = "; ".join(filter(None, self.channels)) or None
        row["coding"] = self.layout.coding if self.layout.is_coded else "none"
        return row | {"antennas": antennas, "channel": channel, "limited_fades": self.limited_fades}

    def rows(self, point: dict[str, Any]) -> list[dict[str, Any]]:
        """A replay's row for each receiver, which also tells of the captures."""
        return [
            self.row(point, name)
            | rounded(
                {"gain_db": self._means("gain_db"), _IMAGE: self._means(_IMAGE)[0]},
                self.layout.sample_rate_hz,
            )
            | {"captures": self.captures, "flags": dict(self.flags)}
            | as_fields(self._notes(name, score))
            | ({"per_frame": self.frame_rows[name]} if self.frame_rows else {})
            for name, score in self.scores.items()
        ]

    def uncertainty(self, receiver: str) -> Uncertainty:
        score, snr = self.scores[receiver], self.signal_power / (self.noise_power or np.inf)
        return Uncertainty(self.layout, receiver, score, self.dependence, self.missed, snr)

    def _add(self, column: str, sums: FloatArray) -> None:
        self._links[column] = self._links.get(column, 0) + sums

    def _means(self, column: str) -> list[float | None]:
        sums, counts = self._links.get(column, np.zeros((2, self.layout.transmitters))).tolist()
        root = 0.5 if column in _RMS_COLUMNS else 1
        return [(each / n) ** root if n else None for each, n in zip(sums, counts, strict=True)]

    def _notes(self, receiver: str, score: Score) -> list[str]:
        uncertainty = self.uncertainty(receiver)
        notes: list[str] = [
            fault
            if count >= self.captures
            else fault.extended(f" ({count} of {self.captures} captures)")
            for fault, count in by_topic(self.faults).items()
            if fault.concerns(receiver) and not self._may_be_fade(fault, count, uncertainty)
        ]
        notes += self.events.notes(several_captures=self.captures > 1)
        if score.bit_errors:
            cfo_hz = [each for each in self._means("cfo_hz") if each is not None]
            delays = [each for each in self._means("delay_samples") if each is not None]
            notes += receiver_warnings(receiver, self.layout, cfo_hz, delays)
        notes += self.antenna_notes(receiver)
        if score.frames_of_other_data > _OTHER_DATA_SHARE * score.frames:
            notes = [note for note in notes if getattr(note, "topic", None) != "misfit"]
            notes.append(
                Note(
                    "other-payload",
                    "the symbols are clean but carry other data: "
                    "check payload_seed, payload_file, coding and the subcarriers; "
                    "a campaign's fresh payloads are known only to its run",
                )
            )
        return notes + uncertainty.notes()

    def _may_be_fade(self, fault: Note, n_captures: int, uncertainty: Uncertainty) -> bool:
        """A fault is real if it lasts through many fades."""
        if not (self.is_faded and fault.finding in LIKE_FADES):
            return False
        fades = uncertainty.independent_fades if self.frames else self.captures
        return n_captures <= _STEADY_SHARE * self.captures or fades < LEAST_FADES

    def antenna_notes(self, receiver: str) -> list[str]:
        """Where a receiver had fewer antennas than it could use, or than the streams need."""
        notes, antennas = [], self.antennas
        if antennas > 1 and receiver in self.first_antenna_only:
            notes.append(
                f"it was given the first of {antennas} antennas: "
                "set its attribute all_antennas = True for them all"
            )
            antennas = 1
        if 0 < antennas < self.layout.n_streams and self.scores[receiver].bit_errors:
            notes.append(
                Note(
                    "blind-spot",
                    f"{self.layout.n_streams} streams reach only "
                    f"{format_count(antennas, 'antenna')}, so only their points tell them apart",
                )
            )
        return notes
