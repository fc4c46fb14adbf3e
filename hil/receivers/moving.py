"""Decode frames whose links move: predict, detect and measure, step by step, and then smooth."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hil.receivers.batch import Frames
from hil.receivers.detection.soft import Detector, SoftSymbols, posterior
from hil.receivers.estimation.modes import Modes
from hil.receivers.estimation.motion import Motion
from hil.receivers.estimation.moving_links import Doubt, MovingLinks
from hil.receivers.estimation.tracking import Track
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.frames import modulate
from waveforms.layout import Layout

_STEP_SAMPLES = 64
_CLOCK_DEVIATIONS = 1.5
# Below this, the few symbols of one step give too rough a figure to divide by.
_LEAST_INFORMATION = 0.4


class Step(NamedTuple):
    samples: range
    blocks: range  # none in the training


def decode_moving(
    frames: Frames, detector: Detector, *, retunes: bool = True
) -> tuple[SoftSymbols, FloatArray]:
    """Soft symbols, and the power that their decisions leave unexplained in each frame's data.

    Going forwards, each step is detected with the links that the earlier steps predict, and its
    soft symbols then measure them. After that every step is detected again, with links smoothed
    over the whole frame. Unless it `retunes`, the estimate's offsets are taken to be right.
    """
    frames = frames.whitened()
    layout, links, steps = frames.layout, _links_of(frames), list(_steps(frames.layout))

    def detect(step: Step, motion: Motion, noise_power: FloatArray) -> SoftSymbols:
        still = links.estimate(step.samples, motion, noise_power)
        model = Frames(frames.format, frames.samples, frames.origin, still).model()
        group = model.group(step.blocks, Track(still))
        return detector(group, True).own(group)

    doubts: dict[Step, Doubt] = {}
    for step in steps:
        expected = links.predict(step.samples)
        if step.blocks:
            soft = detect(step, expected, links.noise_power)
            part, power, information = _rebuilt(soft, layout)
            links.sent[..., step.samples.start :][..., : part.shape[-1]] += part
            doubts[step] = Doubt(power, information, expected.gain * links.carriers(step.samples))
        links.measure(step.samples, expected, doubts.get(step))
        if retunes:
            links.retune(step.samples)

    links.restart()
    left = {
        step: links.measure(step.samples, links.predict(step.samples), doubts.get(step))
        for step in steps
    }
    noise_power = np.median([each.noise_power for each in left.values()], axis=0)
    parts = [
        detect(step, motion, noise_power)
        for step, motion in zip(steps, links.bank.smoothed(), strict=True)
        if step.blocks
    ]
    return SoftSymbols.joined(parts), np.mean([left[step].power for step in doubts], axis=0)


def unexplained_powers(frames: Frames, symbols: ComplexArray) -> FloatArray:
    """What moving links leave of short pieces, if these symbols were sent: (n_pieces, n_frames)."""
    layout, links = frames.layout, _links_of(frames)
    data = modulate(layout, symbols)
    links.sent[..., layout.training_samples :][..., : data.shape[-1]] = data
    powers = []
    for step in _steps(layout):
        left = links.measure(step.samples, links.predict(step.samples))
        powers += [left.power] * max(round(len(step.samples) / _STEP_SAMPLES), 1)
        links.retune(step.samples)
    return np.array(powers)


def _links_of(frames: Frames) -> MovingLinks:
    estimate, training = frames.estimate, frames.format.training
    assert estimate.impairments is not None
    clock_error = _CLOCK_DEVIATIONS * 1e-6 * estimate.impairments.clock_error_ppm
    modes = Modes.of(estimate, training, clock_error * frames.layout.frame_samples)
    return MovingLinks(frames.samples, frames.origin, training, estimate, modes)


def _rebuilt(soft: SoftSymbols, layout: Layout) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """The samples most likely sent, and the `power` and `information` of their `Doubt`.

    A symbol seen in noise of variance v, and left with a variance of w, gives the share 1 - w / v
    of a known symbol's information (Louis, J. Royal Statistical Society B 44(2), 1982).
    """
    assert soft.variance is not None
    symbols, variance = posterior(soft, layout.constellation)
    unknown = len(layout.subcarriers) / len(layout.used_subcarriers) if layout.is_ofdm else 1
    lost = 2 / layout.constellation.n_axes * np.mean(variance / (soft.variance + 1e-12), axis=1)
    information = np.maximum(1 - unknown * lost, _LEAST_INFORMATION)
    return modulate(layout, symbols), unknown * variance.mean(axis=1), information


def _steps(layout: Layout) -> Iterator[Step]:
    n_training = max(layout.training_samples // _STEP_SAMPLES, 1)
    edges = np.linspace(0, layout.training_samples, n_training + 1).astype(int).tolist()
    yield from (Step(range(*ends), range(0)) for ends in pairwise(edges))
    n_blocks = -(-_STEP_SAMPLES // layout.block_samples)
    for first in range(0, layout.n_blocks, n_blocks):
        blocks = range(first, min(first + n_blocks, layout.n_blocks))
        ends = (layout.training_samples + k * layout.block_samples for k in (first, blocks.stop))
        yield Step(range(*ends), blocks)
