"""Run trials until each has its errors or has spent its budget.

A trial is a fixed sequence of tasks, each with a seed of its own, and its result is the shortest
run of them that is enough. Tasks that workers had started beyond that are thrown away, so the
result does not depend on how many workers there are.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hil.analysis.dependence import FrameFacts
from hil.analysis.scoring import decode_and_score
from hil.analysis.stopping import has_enough_errors
from hil.analysis.tally import Tally
from hil.receivers.registry import ReceiverAlgorithm
from hil.receivers.score import Score
from hil.runtime.parallel import Pool
from hil.studies.scenario import Scenario
from hil.studies.transmission import Reception, draw_payloads, search_for, transmit, wrapped
from waveforms.slicer import fill_points

# A batch is large enough to hide Python's overhead, and small enough to stay near the cache.
_BATCH_SAMPLES = 1 << 19
# Tasks start small, so that an easy point stops early, and double to hide the cost of sending them.
_FIRST_TASK_BATCHES, _LARGEST_TASK_BATCHES = 1 / 32, 2

Progress = Callable[[int], None]
"""Told how many more bits have been simulated."""


@dataclass(frozen=True)
class Trial:
    """Trials with equal seeds, layouts and channels see the same payloads, fades and noise."""

    scenario: Scenario
    receivers: tuple[ReceiverAlgorithm, ...]
    min_errors: int
    max_bits: float
    seed: int

    @property
    def batch_frames(self) -> int:
        waveform, is_known = self.scenario.waveform, self.scenario.knowledge == "perfect"
        n_samples = waveform.data_samples if is_known else waveform.frame_samples
        if (n_rays := self.scenario.multipath.n_rays) > 1:
            n_samples = max(n_samples, n_rays * self.scenario.n_lags)
        n_links = waveform.transmitters * self.scenario.antennas
        return max(_BATCH_SAMPLES // (n_samples * n_links), 1)

    def task_frames(self) -> Iterator[int]:
        """How many frames each task has, until the budget is spent."""
        left = math.ceil(self.max_bits / self.scenario.waveform.n_bits)
        size = math.ceil(self.batch_frames * _FIRST_TASK_BATCHES)
        while left > 0:
            yield min(size, left)
            left, size = left - size, min(2 * size, self.batch_frames * _LARGEST_TASK_BATCHES)

    def is_finished(self, tally: Tally) -> bool:
        scores = tally.scores.values()
        return all(each.bits >= self.max_bits or self.has_enough_errors(each) for each in scores)

    def has_enough_errors(self, counts: Score) -> bool:
        return has_enough_errors(counts, self.min_errors)


@dataclass(frozen=True)
class _Task:
    index: int  # of the trial
    trial: Trial
    number: int
    n_frames: int


def run_trials(
    trials: Sequence[Trial], pool: Pool, on_progress: Progress | None = None
) -> list[Tally]:
    tallies: dict[int, Tally] = {}
    unfinished = {index: trial.task_frames() for index, trial in enumerate(trials)}

    def tasks() -> Iterator[_Task]:
        """The trials take turns, so that a task drawn ahead is seldom one too many."""
        for number in itertools.count():
            sizes = [(index, next(each, 0)) for index, each in unfinished.items()]
            if not any(n_frames for _, n_frames in sizes):
                return
            for index, n_frames in sizes:
                if n_frames and index in unfinished:
                    yield _Task(index, trials[index], number, n_frames)

    for index, tally in pool.map(_run_task, tasks()):
        if index not in unfinished:
            continue
        if index in tallies:
            tallies[index].merge(tally)
        else:
            tallies[index] = tally
        if on_progress:
            on_progress(tally.frames * trials[index].scenario.waveform.n_bits)
        if trials[index].is_finished(tallies[index]):
            del unfinished[index]
        if not unfinished:
            break
    return [tallies[index] for index in range(len(trials))]


def generator(*seeds: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seeds))


def _run_task(task: _Task) -> tuple[int, Tally]:
    trial, rng = task.trial, generator(task.trial.seed, task.number)
    first, *others = (
        _run_batch(trial, min(trial.batch_frames, task.n_frames - done), rng)
        for done in range(0, task.n_frames, trial.batch_frames)
    )
    for other in others:
        first.merge(other)
    return task.index, first


def _run_batch(trial: Trial, n_frames: int, rng: np.random.Generator) -> Tally:
    waveform = trial.scenario.waveform
    sent = draw_payloads(waveform, n_frames, rng)
    symbols = np.empty(sent.labels.shape, np.complex64)
    fill_points(sent.labels.ravel(), waveform.constellation.points, symbols.reshape(-1))
    reception = transmit(trial.scenario, symbols, rng)
    scores = {
        receiver.name: decode_and_score(receiver, reception.frames, sent).scores
        for receiver in trial.receivers
    }
    tally = _tally(trial, reception)
    # A user's payload is the one thing that a study's frames share.
    is_repeated = waveform.payload_file is not None
    tally.add_scores(scores, FrameFacts(np.zeros(n_frames, np.uint64)) if is_repeated else None)
    return tally


def _tally(trial: Trial, reception: Reception) -> Tally:
    """No frame is missed, since the receivers are told where each one is due."""
    scenario = trial.scenario
    estimate, truth = reception.frames.estimate, reception.links.cfo_per_sample
    error, rate_hz = wrapped(estimate.cfo_per_sample - truth), scenario.waveform.sample_rate_hz
    delays = np.broadcast_to(scenario.delay_samples, error.shape)
    if scenario.knowledge == "estimated":
        arrivals, _ = search_for(scenario).references.strongest_paths(estimate)
        delays = arrivals - arrivals[:, :1]
    tally = Tally.of(reception.frames.layout, trial.receivers)
    tally.antennas = scenario.antennas
    tally.channels = {str(scenario.channel): None}
    tally.signal_power = float(reception.signal_power.sum(dtype=float))
    tally.noise_power = len(estimate) * scenario.noise_power
    if reception.is_sending is not None:
        tally.silent_relays = int(np.sum(~reception.is_sending))
    tally.add_links(
        True if reception.is_sending is None else reception.is_sending,
        cfo_hz=(truth + error) * rate_hz,
        cfo_error_hz=error * rate_hz,
        cfo_bound_hz=np.sqrt(estimate.cfo_variance) * rate_hz,
        delay_samples=delays,
    )
    return tally
