"""`joint`'s second look at a frame: with its decisions as a longer training."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np

from hil.receivers.batch import Frames
from hil.receivers.detection.soft import Detector, SoftSymbols
from hil.receivers.estimation.fit import Fit, fit, taps_near
from hil.receivers.estimation.projection import FOLLOW_REACH, clean_interval
from hil.receivers.estimation.references import References
from hil.receivers.estimation.tracking import Track
from hil.receivers.moving import decode_moving
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.batches import modulate_after
from waveforms.phasors import phasor

# Long enough to beat the training, and short enough for phase noise and drift to stay linear.
REFIT_SAMPLES = 1600
# A frame is not detected again if every soft symbol lies this near a point, in level spacings.
_CLEAR_SPACINGS = 0.25
_CHANGED_SHARE = 0.01
# A refit makes many arrays of this size. Larger ones would come as fresh pages each time.
_CACHED_SAMPLES = 1 << 18
_PIECE_SAMPLES = 128
# The restlessness of still links is 1. Motion adds this many deviations, and at least this much.
_MOVING_DEVIATIONS, _LEAST_MOTION = 5, 1.0
_LOST_NOISE_GROWTH = 2
# Against the batch's median distance from its offsets, and against the noise in the training.
_ASTRAY, _LEFT_IF_LOST, _LEAST_FRAMES = 4, 1.3, 3


def refine(frames: Frames, detector: Detector, soft: SoftSymbols, n_rounds: int) -> None:
    """Detect unclear frames again, in place, for as long as many of their decisions change.

    Where still links do not explain a frame, moving ones are tried, and kept if they explain more.
    """
    constellation, with_variance = frames.layout.constellation, soft.variance is not None
    decisions = constellation.nearest(soft.mean)
    distance = np.abs((soft.mean - decisions).view(np.float32)).max(axis=1)
    unclear = distance > _CLEAR_SPACINGS * constellation.spacing
    moves, unexplained = np.zeros(len(frames), bool), np.zeros(len(frames))
    for rounds_left in reversed(range(n_rounds)):
        if not unclear.any():
            break
        n_pieces = -(-unclear.sum() * frames.samples[0].size // _CACHED_SAMPLES)
        for some in np.array_split(np.flatnonzero(unclear), min(n_pieces, unclear.sum())):
            chosen = frames[some]
            parts = list(refit(chosen, decisions[some]))
            soft.put(some, _detect_again(chosen, parts, detector, with_variance))
            moves[some], unexplained[some] = _misfit(chosen, [part for _, part in parts])
        if rounds_left:
            previous, decisions = decisions, constellation.nearest(soft.mean)
            unclear = np.mean(decisions != previous, axis=1) > _CHANGED_SHARE
    if moves.any():
        # Wrong decisions hide motion. Beside frames that show some, a poor fit is reason enough.
        moves |= unexplained > _LEFT_IF_LOST * frames.estimate.mean_noise_power
        _try_moving(frames, detector, soft, moves, unexplained)


def _try_moving(
    frames: Frames, detector: Detector, soft: SoftSymbols, moves: BoolArray, unexplained: FloatArray
) -> None:
    """From each frame's own offsets, and then, where that may have failed, from the batch's.

    A link that passes through a fade during the training turns quickly, which passes for an offset.
    Oscillators are steadier than that, so the other frames know better.
    """

    def attempt(chosen: Frames, numbers: IntArray, *, retunes: bool) -> None:
        again, left = decode_moving(chosen, detector, retunes=retunes)
        is_better = left < unexplained[numbers]
        soft.put(numbers[is_better], again.of_frames(is_better))
        unexplained[numbers[is_better]] = left[is_better]

    attempt(frames[moves], np.flatnonzero(moves), retunes=True)
    estimate = frames.estimate
    usual = np.median(estimate.cfo_per_sample, axis=0)
    apart = np.abs(estimate.cfo_per_sample - usual)
    is_astray = np.any(apart > _ASTRAY * np.median(apart, axis=0), axis=1)
    is_lost = unexplained > _LEFT_IF_LOST * estimate.mean_noise_power
    if len(frames) >= _LEAST_FRAMES and len(
        doubted := np.flatnonzero(moves & (is_astray | is_lost))
    ):
        chosen = frames[doubted]
        chosen.estimate = chosen.estimate.retuned(usual)
        attempt(chosen, doubted, retunes=False)


def refit(frames: Frames, decisions: ComplexArray) -> Iterator[tuple[range, Fit]]:
    """Fit the links to each part of the frames in turn, taking the decisions for what was sent.

    This is decision-directed estimation with the same `fit` as on the training, which the first
    part includes. It gives each part's blocks, and their fit.
    """
    layout, estimate = frames.layout, frames.estimate
    impairments, lags = estimate.impairments, range(estimate.lags[0], estimate.lags[-1] + 1)
    assert impairments is not None
    sent = modulate_after(layout, frames.format.training, decisions)
    n_parts = np.clip(round(layout.data_samples / REFIT_SAMPLES), 1, layout.n_blocks)
    for first, stop in pairwise(np.linspace(0, layout.n_blocks, n_parts + 1).astype(int).tolist()):
        begin = layout.training_samples + first * layout.block_samples if first else 0
        end = layout.training_samples + stop * layout.block_samples
        result = fit(
            frames.samples[..., frames.origin + begin : frames.origin + end],
            References(sent[..., begin:end], lags, colour=1.0),
            estimate.cfo_per_sample,
            taps_near(estimate.used_taps, FOLLOW_REACH),
            clean_interval(*estimate.extent(), end - begin),
            replace(impairments, dc=False),
        )
        estimate = result.estimate
        taps = estimate.taps * phasor(-estimate.cfo_per_sample * begin)[:, None, :, None]
        estimate = replace(estimate, taps=taps, centre=estimate.centre + begin)
        yield range(first, stop), replace(result, estimate=estimate)


def _detect_again(
    frames: Frames, parts: list[tuple[range, Fit]], detector: Detector, with_variance: bool
) -> SoftSymbols:
    first, refitted, results = frames.estimate, copy(frames), []
    for blocks, part in parts:
        refitted.estimate = estimate = part.estimate
        if frames.layout.n_streams > 1:
            # This fit's residual holds the transmitters' distortion, which the detector models.
            refitted.estimate = replace(
                estimate, noise_power=first.noise_power, noise_correlation=first.noise_correlation
            )
        group = refitted.whitened().model().group(blocks, Track(estimate))
        results.append(detector(group, with_variance).own(group))
    return SoftSymbols.joined(results)


def _misfit(frames: Frames, parts: list[Fit]) -> tuple[BoolArray, FloatArray]:
    """Which frames' links seem to move, and the power that still links leave unexplained.

    With s a link's signal in a short piece and e the residual, |s^H e|^2 / (|s|^2 noise) has a mean
    of 1 if the link is still. A change of gain adds its power times the length of the piece.
    """
    restless = np.concatenate([_restlessness(part) for part in parts], axis=-1)
    margin = max(_MOVING_DEVIATIONS / np.sqrt(restless[0].size), _LEAST_MOTION)
    noise_power = np.mean([part.estimate.mean_noise_power for part in parts], axis=0)
    # Decisions that have lost the links altogether look still, but fit far worse than the training.
    is_lost = noise_power > _LOST_NOISE_GROWTH * frames.estimate.mean_noise_power
    return is_lost | (restless.mean(axis=(1, 2, 3)) > 1 + margin), noise_power


def _restlessness(part: Fit) -> FloatArray:
    """(n_frames, n_rx, n_tx, n_pieces)."""
    n_samples = part.residual.shape[-1]
    size = min(_PIECE_SAMPLES, n_samples)
    signals, residual = (
        each[..., : n_samples // size * size].reshape(*each.shape[:-1], -1, size)
        for each in (part.signals, part.residual[:, :, None])
    )
    energy = np.vecdot(signals, signals).real * part.estimate.noise_power[..., None, None]
    return np.abs(np.vecdot(signals, residual)).astype(float) ** 2 / (energy + 1e-300)
