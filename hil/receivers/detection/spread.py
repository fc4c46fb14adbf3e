"""`joint`'s solver for spread OFDM blocks, in up to three stages.

Most blocks of a strong signal are clear after a linear estimate that needs no matrix. The others
get the passes of `spread_passes`. Those still in doubt have their weakest axes solved exactly,
by `spread_doubts`.
"""

import numpy as np

from hil.receivers.detection.iterative import (
    band_coupling,
    by_pattern,
    in_noise_units,
    may_be_clear,
)
from hil.receivers.detection.soft import SoftSymbols
from hil.receivers.detection.spread_doubts import Doubts, solve_doubts
from hil.receivers.detection.spread_passes import SETTLED_SPACINGS, Answer, Task, pass_messages
from hil.receivers.models.lane_spreading import spreading_for
from hil.receivers.models.ofdm import OfdmBlockGroup
from hil.receivers.models.tile import Source, Strips
from waveforms.arrays import FloatArray, IntArray
from waveforms.spreading import layer_means

_PASSES, _REACH = 3, 4
_CLEARING_STEPS, _MOST_STEPS = 8, 60
# How many of a block's axes are solved exactly: a share of them, and the limits of that.
_USUAL_AXES, _HARD_AXES = (3 / 16, 24, 48), (1 / 2, 48, 256)
# A block is hard if noise alone would leave each axis this many nats, yet this share is in doubt.
_STRONG_NATS, _HARD_SHARE, _HARD_COUNT = 5, 1 / 36, 3
# With more doubt than this in the other axes, in squared spacings, solving a few gains little.
_MOST_OTHER_DOUBT = 0.01
# Symbols at about the same time, within this share of a block, are weak together.
_NEAR_SHARE, _OWN_WEIGHT = 1 / 20, 0.2


def solve_spread(group: OfdmBlockGroup, with_variance: bool) -> SoftSymbols:
    """Of shape `group.shape`."""
    model, layout, constellation = group.model, group.layout, group.layout.constellation
    source, diagonal = in_noise_units(group)
    task = Task(
        coupling=model.whole.overlap,
        spreading=spreading_for(group.shape[-1], layout.n_layers),
        levels=constellation.levels,
        is_real=constellation.n_axes == 1,
        n_passes=1,
        max_steps=_CLEARING_STEPS,
    )
    mean, variance, *more = np.empty((5, *group.shape), np.complex64)
    answer = Answer(mean, variance, np.zeros(group.shape[:2], bool), *more)
    is_hopeful = may_be_clear(layer_means(diagonal, layout.n_layers), constellation.spacing)
    if len(hopeful := np.flatnonzero(is_hopeful)):
        words = model.word_pattern(alone=model.words_stay_orthogonal)
        pass_messages(source, model.cells, group.strips(hopeful), words, task, answer)
    if not answer.is_settled.all():
        coupling, _, centres = band_coupling(model, _REACH)
        task = task._replace(coupling=coupling, n_passes=_PASSES, max_steps=_MOST_STEPS)
        for pattern, strips in by_pattern(model, centres, _REACH, ~answer.is_settled):
            pass_messages(source, model.cells, strips, pattern, task, answer)
    if not answer.is_settled.all():
        _solve_weakest(group, source, task, answer)
    if not with_variance:
        return SoftSymbols(mean)
    return SoftSymbols(mean, variance.real + (variance.real if task.is_real else variance.imag))


def _solve_weakest(group: OfdmBlockGroup, source: Source, task: Task, answer: Answer) -> None:
    """A hard block has links that cancel for a while, so it needs all the axes of that while."""
    layout, (frames, blocks) = group.layout, np.nonzero(~answer.is_settled)
    step, spacing = 1 + task.is_real, layout.constellation.spacing
    margins = answer.margin[frames, blocks].view(np.float32)[:, ::step] / spacing
    weakness, n_axes = _weakness(margins, len(task.spreading.places)), margins.shape[1]
    snr = group.model.symbol_power.mean(axis=1) / (group.noise_power + 1e-30)
    is_hard = np.sum(margins < SETTLED_SPACINGS, axis=1) > max(_HARD_SHARE * n_axes, _HARD_COUNT)
    is_hard &= snr[frames] * spacing**2 / 4 > _STRONG_NATS
    for hard, (share, least, most) in enumerate((_USUAL_AXES, _HARD_AXES)):
        # With more streams than antennas, every axis is weak.
        share = 1 if hard and layout.n_streams > group.n_rx else share
        size, own = min(int(np.clip(share * n_axes, least, most)), n_axes), is_hard == hard
        chosen = step * np.argpartition(-weakness[own], size - 1, axis=1)[:, :size]
        doubt = answer.doubt[frames[own], blocks[own]].view(np.float32)
        np.put_along_axis(doubt, chosen, 0, axis=1)
        others = doubt.sum(axis=1) / n_axes
        if (worth := (others < _MOST_OTHER_DOUBT * spacing**2) | bool(hard)).any():
            places = frames[own][worth], blocks[own][worth]
            _solve_chosen(group, source, task, answer, places, chosen[worth], others[worth])


def _weakness(margins: FloatArray, n_instants: int) -> FloatArray:
    """For each axis, from (n_blocks, n_axes) in level spacings.

    With many levels, an axis that was not heard at all may still fall near one. Its neighbours in
    time give it away.
    """
    strays = np.clip(0.5 - margins, 0, 1).reshape(len(margins), n_instants, -1) ** 2
    reach = max(int(_NEAR_SHARE * n_instants), 2)
    by_instant = np.pad(strays.mean(axis=2), [(0, 0), (reach + 1, reach)], "wrap").cumsum(axis=1)
    near = (by_instant[:, 2 * reach + 1 :] - by_instant[:, :n_instants]) / (2 * reach + 1)
    return (near[..., None] + _OWN_WEIGHT * strays).reshape(margins.shape)


def _solve_chosen(
    group: OfdmBlockGroup,
    source: Source,
    task: Task,
    answer: Answer,
    blocks: tuple[IntArray, IntArray],
    chosen: IntArray,
    others: FloatArray,
) -> None:
    doubts = Doubts(chosen, others, *np.empty((2, *chosen.shape), np.float32))
    tiles = source, group.model.cells, Strips.single(*blocks)
    solve_doubts(*tiles, task.spreading, task.levels, answer.expected, doubts)
    places = blocks[0][:, None], blocks[1][:, None], chosen
    answer.mean.view(np.float32)[places] = doubts.mean
    answer.variance.view(np.float32)[places] = doubts.variance
