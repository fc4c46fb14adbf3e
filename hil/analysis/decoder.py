"""From captures of one frame to a tally: acquire, decode in batches, score."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from captures.store.records import Capture
from hil.analysis.causes import Place, examine
from hil.analysis.dependence import FrameFacts
from hil.analysis.schedule import Schedule, keys_of
from hil.analysis.scoring import Scored, decode_and_score
from hil.analysis.tally import Tally
from hil.receivers import diagnose
from hil.receivers.batch import Frames
from hil.receivers.estimation.projection import FOLLOW_REACH
from hil.receivers.events import events_in, is_eventful
from hil.receivers.notes import Note, by_topic
from hil.receivers.registry import ReceiverAlgorithm, choose_receivers
from hil.receivers.score import FrameScores, Sent
from hil.receivers.sync.acquire import Acquirer
from hil.receivers.sync.front_end import FrontEnd
from hil.receivers.sync.measure import Acquisition, LocatedFrames
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.coding import Decoded
from waveforms.frames import Frame
from waveforms.layout import Layout

# Enough frames to hide the cost of Python. The arrays have a copy for each link.
_BATCH_LINK_SAMPLES = 1 << 21
# A training with less energy than this, over the noise power, is not there.
_HEARD_SNR = 10


def batch_samples(layout: Layout) -> int:
    return _BATCH_LINK_SAMPLES // max(layout.transmitters, 2)


def in_batches(frames: Frames) -> Iterator[Frames]:
    n_batches = max(frames.samples.size // batch_samples(frames.layout), 1)
    for batch in np.array_split(np.arange(len(frames)), min(n_batches, len(frames))):
        yield frames[batch[0] : batch[-1] + 1]


def locate_due(
    acquirer: Acquirer, samples: ComplexArray, schedule: Schedule, period_samples: int
) -> tuple[LocatedFrames, Schedule]:
    """The frames to decode, and the schedule of just those.

    In fading they are all that are due, detected or not: leaving out the deep fades would flatter
    the error rate. Otherwise they are those that are found.
    """
    if schedule.starts is None:
        located = acquirer.locate(samples)
        if schedule.n_frames is not None and len(located) > schedule.n_frames:
            located = located[: schedule.n_frames]
        return located, schedule
    if schedule.is_faded and schedule.n_frames:
        return acquirer.locate(samples, due=schedule.starts), schedule
    located = acquirer.locate(samples)
    found, due = schedule.match(located.starts, period_samples)
    if len(found) < len(located):
        located = located[np.isin(np.arange(len(located)), found)]
    return located, schedule[due]


@dataclass(frozen=True, eq=False)
class Inspection:
    """One capture in detail. `symbols` has (n_frames, n_symbols) for each receiver."""

    found: Acquisition
    symbols: dict[str, ComplexArray]
    tally: Tally
    packets: dict[str, Decoded]  # with a channel code, if any frame was found


class _Waiting(NamedTuple):
    located: LocatedFrames
    schedule: Schedule
    capture: int


class Decoder:
    """Keeps its lock from capture to capture, so make a new one when the set-up changes."""

    def __init__(
        self,
        frame: Frame,
        receivers: Sequence[str | ReceiverAlgorithm] = (),
        *,
        per_frame: bool = False,
    ) -> None:
        self._per_frame = per_frame
        self._frame, self._layout = frame, frame.format.layout
        self._receivers = choose_receivers(receivers, self._layout)
        self._payload_key = keys_of(np.packbits(frame.bits)[None])
        self._acquirer = FrontEnd(frame.format)
        self._waiting: list[_Waiting] = []
        self._waiting_samples = self._antennas = 0
        self._batch_samples = batch_samples(self._layout)
        self._tally = self._new_tally()
        self._no_frames_fault: Note | None = None
        self._kept: dict[str, list[Scored]] | None = None

    def add_capture(self, capture: Capture) -> None:
        """Take in a whole capture, at the frame's sample rate, with all that it says of itself."""
        recording = capture.samples
        self.add(recording.read(), schedule=Schedule.of(capture), full_scale=recording.full_scale)

    def add(
        self,
        samples: ComplexArray,
        *,
        expected_frames: int | None = None,
        full_scale: float | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        """Take in a capture of (n,) or (n_rx, n). Expected frames that it lacks count as missed.

        A `schedule` says more than `expected_frames`, and takes its place.
        """
        self._queue(*self._locate(samples, schedule or Schedule(expected_frames)), full_scale)

    def add_piece(
        self, samples: ComplexArray, own: range, full_scale: float | None, schedule: Schedule
    ) -> FloatArray:
        """Take in the frames that arrive within `own`, and say when they do."""
        located = self._acquirer.locate(samples)
        arrival = self._acquirer.arrival_samples(located)
        is_own = (arrival >= own.start) & (arrival < own.stop)
        self._queue(located if is_own.all() else located[is_own], schedule, full_scale)
        return arrival[is_own]

    def finish(self) -> Tally:
        """The tally of all that was added since the last call."""
        self._decode()
        tally, self._tally, self._no_frames_fault = self._tally, self._new_tally(), None
        return tally

    def inspect(
        self,
        samples: ComplexArray,
        *,
        expected_frames: int | None = None,
        full_scale: float | None = None,
        schedule: Schedule | None = None,
    ) -> Inspection:
        """Decode one capture by itself, and keep its symbols."""
        self.finish()
        kept = self._kept = {receiver.name: [] for receiver in self._receivers}
        located, schedule = self._locate(samples, schedule or Schedule(expected_frames))
        self._queue(located, schedule, full_scale)
        tally, self._kept = self.finish(), None
        none = np.zeros((0, self._layout.n_symbols), np.complex64)
        symbols, packets = {}, {}
        for name, batches in kept.items():
            symbols[name] = np.concatenate([none, *(each.symbols for each in batches)])
            if decoded := [each.packets for each in batches if each.packets]:
                packets[name] = Decoded(*map(np.concatenate, zip(*decoded, strict=True)))
        return Inspection(self._acquirer.measure_frames([located]), symbols, tally, packets)

    def _new_tally(self) -> Tally:
        return Tally.of(self._layout, self._receivers)

    def _locate(self, samples: ComplexArray, due: Schedule) -> tuple[LocatedFrames, Schedule]:
        located, schedule = locate_due(self._acquirer, samples, due, self._layout.period_samples)
        self._tally.add_missed([max((due.n_frames or 0) - len(located), 0)])
        return located, schedule

    def _queue(self, located: LocatedFrames, schedule: Schedule, full_scale: float | None) -> None:
        if len(located.samples) != self._antennas:
            self._decode()
            self._antennas = len(located.samples)
            choose_receivers(self._receivers, self._layout, self._antennas)
        self._tally.add_antennas(self._antennas)
        self._tally.add_capture(schedule)
        if fault := diagnose.clipping(located.received, full_scale):
            self._tally.faults[fault] += 1
        self._tally.faults.update(diagnose.tone_faults(located, self._layout))
        self._tally.add_image(located.removed.image_power)
        if not self._is_heard(located, schedule):
            self._no_frames_fault = self._no_frames_fault or diagnose.why_no_frames(
                located.samples, self._frame.format
            )
            self._tally.faults[self._no_frames_fault] += 1
            if fault := diagnose.too_few_bits(located.received):
                self._tally.faults[fault] += 1
        if not located:
            return
        self._waiting.append(_Waiting(located, schedule, self._tally.captures - 1))
        self._waiting_samples += located.samples.size
        if self._waiting_samples >= self._batch_samples:
            self._decode()

    @staticmethod
    def _is_heard(located: LocatedFrames, schedule: Schedule) -> bool:
        if located and schedule.is_faded:
            return bool(np.median(located.estimate.link_snr.max(axis=1)) > _HEARD_SNR)
        return bool(located)

    def _decode(self) -> None:
        layout, waiting = self._layout, self._waiting
        self._waiting, self._waiting_samples = [], 0
        if not waiting:
            return
        captures = [each.located for each in waiting]
        found = self._acquirer.measure_frames(captures)
        self._tally.add_frames(found)
        self._tally.faults += diagnose.link_faults(found, list(map(len, captures)), layout)
        sent = Sent.joined([due.sent(self._frame, len(each)) for each, due, _ in waiting])
        facts, places, first = self._facts(waiting, found), self._places(waiting), 0
        self._note_events(waiting, found, places)
        rounding = diagnose.too_few_bits(captures[0].received, float(found.noise_power.mean()))
        faults = [rounding] if rounding else []
        for batch in in_batches(Frames.cut_from(captures, self._frame.format)):
            own, first = slice(first, first + len(batch)), first + len(batch)
            scores = self._score(batch, sent[own], facts[own])
            if self._per_frame:
                self._tally.add_frame_rows(places[own], found, own, scores)
            if layout.n_bits and not waiting[0].schedule.is_relayed:
                steady, single = examine(batch, sent.labels[own], found.noise_power[own], scores)
                faults += steady
                for frame, note in single:
                    self._tally.events.add(Place(*places[own][frame].tolist()), note)
        self._tally.faults.update({note: len(waiting) for note in by_topic(Counter(faults))})

    def _places(self, waiting: list[_Waiting]) -> IntArray:
        """Each frame's capture, and how many periods into it the frame starts: (n_frames, 2)."""
        starts = np.concatenate(
            [each.located.starts + each.schedule.first_sample for each in waiting]
        )
        captures = np.repeat(
            [each.schedule.capture for each in waiting], [len(each.located) for each in waiting]
        )
        return np.column_stack([captures, (starts + FOLLOW_REACH) // self._layout.period_samples])

    def _note_events(self, waiting: list[_Waiting], found: Acquisition, places: IntArray) -> None:
        counts = [len(each.located) for each in waiting]
        if waiting[0].schedule.is_faded or not is_eventful(found, counts, self._layout):
            return
        for first, stop in pairwise(accumulate(counts, initial=0)):
            for frame, note in events_in(found, slice(first, stop), self._layout):
                self._tally.events.add(Place(*places[first + frame].tolist()), note)

    def _facts(self, waiting: list[_Waiting], found: Acquisition) -> FrameFacts:
        payloads = [
            self._payload_key.repeat(len(located))
            if due.payloads is None
            else keys_of(due.payloads)
            for located, due, _ in waiting
        ]
        fades = [each.schedule.fades for each in waiting if each.schedule.fades is not None]
        power, snr = found.estimate.power, found.estimate.link_snr
        # Half of an estimate's error lies along the link, and so changes its amplitude.
        noise = np.sum(power / (2 * snr + 1e-30), axis=1)
        return FrameFacts(
            np.concatenate(payloads),
            np.concatenate(fades) if len(fades) == len(waiting) else None,
            np.repeat([each.capture for each in waiting], [len(each.located) for each in waiting]),
            np.column_stack([np.sqrt(power), noise]),
        )

    def _score(self, frames: Frames, sent: Sent, facts: FrameFacts) -> dict[str, FrameScores]:
        scores = {}
        for receiver in self._receivers:
            scored = decode_and_score(receiver, frames, sent)
            scores[receiver.name] = scored.scores
            if self._kept is not None:
                self._kept[receiver.name].append(scored)
        self._tally.add_scores(scores, facts)
        return scores
