"""Cut captures into jobs that can be decoded anywhere, and decode one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from captures.resample import resampled
from captures.store.records import STOPPED_ON, Capture
from captures.store.seal import DamagedPartError
from hil.analysis.decoder import Decoder
from hil.analysis.kept import digest_of, inputs_of
from hil.analysis.schedule import Schedule
from hil.analysis.tally import Tally
from hil.receivers.registry import ReceiverAlgorithm, choose_receivers
from hil.runtime.code import code_digest
from waveforms.errors import InputError
from waveforms.frames import Frame
from waveforms.layout import Waveform

# Each job searches afresh. Jobs are cut by the captures' numbers alone, so the results are the
# same for any number of workers, and however the captures fell into parts.
_JOB_SAMPLES = 1 << 23
_PIECE_SAMPLES = 1 << 20
_OVERLAP_SAMPLES = 1024


@dataclass(frozen=True)
class Job:
    """Whole captures of one point, or the `span` of a single long one."""

    captures: list[Capture]
    frame: Frame
    receivers: list[ReceiverAlgorithm]
    span: range | None = None
    per_frame: bool = False
    is_to_be_kept: bool = False

    @property
    def point(self) -> int:
        return self.captures[0].point

    @property
    def n_samples(self) -> int:
        return len(self.span) if self.span else sum(len(each.samples) for each in self.captures)

    def digest(self) -> str:
        """Of its stored captures, and of the code in this process, which a cluster's may not be."""
        return digest_of([code_digest(), repr(self.span), *map(inputs_of, self.captures)])


@dataclass
class Outcome:
    point: int
    values: dict[str, Any]
    tally: Tally
    n_samples: int = 0
    damage: list[str] = field(default_factory=list)
    continues: bool = False  # the previous job's capture
    edges: list[float] = field(default_factory=list)  # its first and last frames' arrivals
    user: dict[str, Any] | None = None  # what the user's code stored with the first capture
    stopped_on: str = ""
    digest: str | None = None  # the job's, if its result may be kept

    def merge(self, later: "Outcome") -> None:
        self.tally.merge(later.tally, same_capture=later.continues)
        self.stopped_on = later.stopped_on or self.stopped_on

    def rows(self) -> list[dict[str, Any]]:
        known = {"user": self.user, STOPPED_ON: self.stopped_on}
        extra = {key: value for key, value in known.items() if value}
        return [row | extra for row in self.tally.rows(self.values)]


def jobs_of(
    captures: Iterable[Capture],
    receivers: Sequence[str | ReceiverAlgorithm],
    override: Frame | None,
) -> Iterator[Job]:
    for _, group in groupby((prepared(capture, override) for capture in captures), job_of):
        members = list(group)
        frame, n_samples = members[0].frame, len(members[0].samples)
        assert frame is not None
        job = Job(
            members,
            frame,
            choose_receivers(receivers, frame.format.layout, members[0].samples.antennas),
        )
        if n_samples <= _JOB_SAMPLES:
            yield job
            continue
        for capture in members:
            for start, stop in capture.samples.spans(_JOB_SAMPLES):
                yield replace(job, captures=[capture], span=range(start, stop))


def job_of(capture: Capture) -> tuple[int, int]:
    return capture.point, capture.index // max(_JOB_SAMPLES // max(len(capture.samples), 1), 1)


def prepared(capture: Capture, override: Frame | None) -> Capture:
    """The capture with the frame to look for, at that frame's sample rate."""
    frame, name = override or capture.frame, capture.samples.name
    if frame is None:
        raise InputError(f"{name} does not say what was sent: pass --waveform")
    if override and capture.frame and "frame_starts" in capture.arrays:
        _check_override(override.waveform, capture.frame.waveform, name)
    samples = resampled(capture.samples, frame.waveform.sample_rate_hz)
    if len(samples) < frame.waveform.frame_samples:
        raise InputError(
            f"{name}: too short or truncated: {len(samples)} samples, "
            f"and one frame takes {frame.waveform.frame_samples}"
        )
    arrays = capture.arrays
    if len(samples) != len(capture.samples) and "frame_starts" in arrays:
        starts = np.rint(arrays["frame_starts"] * (len(samples) / len(capture.samples)))
        arrays = {**arrays, "frame_starts": starts.astype(np.int64)}
    return replace(capture, samples=samples, frame=frame, arrays=arrays)


def _check_override(given: Waveform, stored: Waveform, name: str) -> None:
    for key in ("sample_rate_hz", "period_samples", "modulation", "coding", "n_bits"):
        if getattr(given, key) != getattr(stored, key):
            raise InputError(
                f"its frames are stored one by one with {key} = {getattr(stored, key)}, and the "
                f"waveform given has {getattr(given, key)}",
                source=name,
                fix="leave out --waveform",
            )


def run_job(job: Job) -> Outcome:
    decoder, first = Decoder(job.frame, job.receivers, per_frame=job.per_frame), job.captures[0]
    total = decoder.finish()
    outcome = Outcome(first.point, first.values, total, continues=bool(job.span and job.span.start))
    outcome.user = first.metadata.get("user")
    for capture in job.captures:
        span = job.span or range(len(capture.samples))
        try:
            if capture.frames is not None and job.span is None:
                decoder.add_capture(capture)
            else:
                total.merge(decoder.finish())
                outcome.edges = _add_in_pieces(decoder, capture, span, total)
        except DamagedPartError as error:
            outcome.damage.append(str(error))
            continue
        outcome.n_samples += len(span)
        outcome.stopped_on = capture.metadata.get(STOPPED_ON, outcome.stopped_on)
        total.flags.update(() if outcome.continues else capture.flags)
    total.merge(decoder.finish())
    outcome.digest = job.digest() if job.is_to_be_kept and not outcome.damage else None
    return outcome


def _add_in_pieces(decoder: Decoder, capture: Capture, span: range, total: Tally) -> list[float]:
    """Decode a long recording. If it does not say where its frames are due, gaps are missed."""
    layout, full_scale, schedule = total.layout, capture.samples.full_scale, Schedule.of(capture)
    arrivals: list[float] = []
    for start in span[::_PIECE_SAMPLES]:
        stop, begin = min(start + _PIECE_SAMPLES, span.stop), max(start - _OVERLAP_SAMPLES, 0)
        samples = capture.samples.read(begin, stop + layout.frame_samples + _OVERLAP_SAMPLES)
        first = start or -_OVERLAP_SAMPLES
        due = schedule.within(range(first, stop), begin)
        due = replace(due, limited_fades=0) if start else due
        if due.n_frames or (due.starts is not None and not start):
            decoder.add(samples, schedule=due, full_scale=full_scale)
        elif due.starts is None and samples.shape[-1] >= layout.frame_samples:
            own = range(first - begin, stop - begin)
            arrivals += (begin + decoder.add_piece(samples, own, full_scale, due)).tolist()
    pieces = decoder.finish()
    pieces.add_missed(gaps(arrivals, layout.period_samples))
    total.merge(pieces.as_one_capture())
    return arrivals[:1] + arrivals[-1:]


def gaps(arrivals: list[float], period_samples: int) -> list[int]:
    """How many frames were due in each gap between these, where they are whole periods apart."""
    periods = np.diff(arrivals) / period_samples
    in_step = np.abs(periods - np.rint(periods)) < 0.05
    return [round(each) - 1 for each in periods[in_step & (periods > 1.5)].tolist()]
