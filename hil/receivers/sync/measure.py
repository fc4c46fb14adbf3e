"""Measure frames that have been located: arrival, offset, gain, signal and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from hil.receivers.estimation.estimate import Estimate
from hil.receivers.estimation.projection import Search
from hil.receivers.vectors import energy_of
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.jit import kernel
from waveforms.lane_arrays import load
from waveforms.lanes import N_LANES, lanes, total
from waveforms.layout import Layout

RINGING_SAMPLES = 8
_LEAST_SILENCE_SAMPLES = 32
# A part of the silence with this much more power than the calmest holds an echo or a burst.
_SILENCE_PARTS, _LOUD_PART = 3, 6
_SUSPECT_NOISE_SHARE = 0.8
# Noise of less power than this, in squared steps, does not reach enough levels to be measured.
_LEAST_DITHER = 0.7
_BURST_GROWTH, _STEADY_SPREAD = 2, 0.15
_SURVEYED_SAMPLES = 2048


@dataclass(frozen=True, eq=False)
class Removed:
    """What was taken out of a capture before its frames were estimated."""

    received: ComplexArray | None = None  # the samples as they came
    foreign_tones: dict[float, float] = field(default_factory=dict)  # power, by cycles a sample
    leaked_power: float = 0.0
    image_power: float | None = None  # against the signal's, if measurable, whether removed or not


@dataclass(frozen=True, eq=False)
class LocatedFrames:
    """The whole frames in one capture. Each one's estimate counts time from its start."""

    samples: ComplexArray  # (n_rx, n)
    starts: IntArray
    estimate: Estimate
    removed: Removed = field(default_factory=Removed)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, frames: slice | BoolArray) -> "LocatedFrames":
        return replace(self, starts=self.starts[frames], estimate=self.estimate[frames])

    @property
    def received(self) -> ComplexArray:
        return self.samples if self.removed.received is None else self.removed.received


@dataclass(frozen=True, eq=False)
class Acquisition:
    """Frames and their figures. Arrays are (n_frames, n_tx) unless they say otherwise."""

    starts: IntArray  # (n_frames,)
    estimate: Estimate
    arrival_samples: FloatArray  # of each training's first sample, on its strongest path
    cfo_hz: FloatArray
    gain_db: FloatArray
    present: BoolArray
    antenna_signal_power: FloatArray  # (n_frames, n_rx) while data is sent
    antenna_noise_power: FloatArray  # (n_frames, n_rx) in the silence, if there is enough of it

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def strongest_arrival_samples(self) -> FloatArray:
        return self.arrival_samples[np.arange(len(self)), self.gain_db.argmax(axis=1)]

    @property
    def signal_power(self) -> FloatArray:
        """The mean over the antennas, as (n_frames,)."""
        return self.antenna_signal_power.mean(axis=1)

    @property
    def noise_power(self) -> FloatArray:
        """The mean over the antennas, as (n_frames,)."""
        return self.antenna_noise_power.mean(axis=1)

    @property
    def snr_db(self) -> FloatArray:
        """(n_frames,). To average it, take the means of the two powers first."""
        return 10 * np.log10(self.signal_power / self.noise_power)


def measure_frames(
    captures: Sequence[LocatedFrames], search: Search, layout: Layout
) -> Acquisition:
    """The noise is the power in the silence, and the signal what the data's power adds to that."""
    starts = np.concatenate([each.starts for each in captures])
    estimate = Estimate.concatenate([each.estimate for each in captures]).trimmed()
    earliest, latest = estimate.extent()
    # A closed timing loop may have shortened the silence a little.
    begin = np.maximum(starts + latest - layout.training_start + 3 * RINGING_SAMPLES, 0)
    end = np.maximum(starts + earliest - RINGING_SAMPLES, 0)
    edges = [begin + (end - begin) * k // _SILENCE_PARTS for k in range(_SILENCE_PARTS + 1)]
    data = np.maximum([starts + layout.steady_data.start, starts + layout.steady_data.stop], 0)
    spans = np.moveaxis(np.array([data, *pairwise(edges)]), -1, 0).copy()
    powers = _powers(captures, spans)
    total_power, quiet_power = powers[0], _calm_mean(powers[1:])
    if layout.fills_band:
        calmer = _calm_mean(_without_ringing(captures, spans[:, 1:].copy()))
        # Noise that a receiver has filtered would read high this way, so the lower one counts.
        quiet_power = np.where(calmer.sum() < quiet_power.sum(), calmer, quiet_power)

    # Silence that is brief, all zeros or holds a stranger's burst says nothing of the noise.
    is_noise = (quiet_power > 0) & (quiet_power < 4 * estimate.noise_power)
    is_noise &= (end - begin)[:, None] >= _LEAST_SILENCE_SAMPLES
    noise_power = np.where(is_noise, quiet_power, estimate.noise_power)
    if noise_power.sum() < _SUSPECT_NOISE_SHARE * estimate.noise_power.sum():
        noise_power = _with_rounding(noise_power, estimate.noise_power, captures[0].received)
    noise_power = _without_bursts(noise_power)
    signal_power = _without_bursts(np.maximum(total_power - noise_power, 1e-3 * noise_power))
    is_strongest = estimate.power == estimate.power.max(axis=1, keepdims=True)
    return Acquisition(
        starts=starts,
        estimate=estimate,
        arrival_samples=starts[:, None] + search.references.strongest_paths(estimate)[0],
        cfo_hz=estimate.cfo_per_sample * layout.sample_rate_hz,
        gain_db=10 * np.log10(estimate.power / search.references.power + 1e-30),
        present=search.present(estimate) | is_strongest,
        antenna_signal_power=signal_power,
        antenna_noise_power=noise_power,
    )


def converter_step(samples: ComplexArray) -> float | None:
    """The distance between the levels of (n_rx, n), if they take few enough for that to show."""
    spread_out = samples[0, :: max(samples.shape[1] // _SURVEYED_SAMPLES, 1)]
    levels = np.unique(spread_out.real)
    if not 1 < len(levels) < len(spread_out) // 4:
        return None
    gaps = np.diff(levels)
    return float(gaps.min()) if np.median(gaps) < 1.01 * gaps.min() else None


def _with_rounding(quiet: FloatArray, fitted: FloatArray, samples: ComplexArray) -> FloatArray:
    """A converter of step q adds q^2 / 6 to a signal, but can round a faint silence to nothing."""
    if (step := converter_step(samples)) is None:
        return quiet
    under_signal = np.clip(fitted, step**2 / 6, quiet + step**2 / 3)
    return np.where(quiet.mean(axis=0) < _LEAST_DITHER * step**2, under_signal, quiet)


def _calm_mean(powers: FloatArray) -> FloatArray:
    return powers.mean(axis=0, where=powers <= _LOUD_PART * powers.min(axis=0))


def _without_bursts(power: FloatArray) -> FloatArray:
    """Where a power of (n_frames, n_rx) is steady, a frame far above the rest has been hit."""
    if len(power) < 3 or np.all(power.max(axis=0) < _BURST_GROWTH * power.min(axis=0)):
        return power
    usual = np.median(power, axis=0)
    is_steady = np.median(np.abs(power - usual), axis=0) < _STEADY_SPREAD * usual
    is_hit = power > _BURST_GROWTH * usual
    return np.where(is_hit & is_steady & (4 * is_hit.sum(axis=0) <= len(power) + 1), usual, power)


def _without_ringing(captures: Sequence[LocatedFrames], spans: IntArray) -> FloatArray:
    """A full band rings at half the sample rate, far into the silence, if its delay is fractional.

    Adding neighbouring samples cancels that, and measures white noise as before.
    """
    means = [
        replace(each, samples=(each.samples[:, :-1] + each.samples[:, 1:]) / 2) for each in captures
    ]
    return 2 * _powers(means, spans)


def short_term_power(samples: ComplexArray, n_samples: int) -> FloatArray:
    """The power, less DC, in each `n_samples` of (n_rx, n), as the mean over the antennas."""
    n_pieces = samples.shape[1] // n_samples
    pieces = samples[:, : n_pieces * n_samples].reshape(len(samples), n_pieces, n_samples)
    return pieces.var(axis=2).mean(axis=0)


def _powers(captures: Sequence[LocatedFrames], spans: IntArray) -> FloatArray:
    """The power, less DC, in each of every frame's `spans`, as (n_spans, n_frames, n_rx)."""
    powers, first = np.zeros((*spans.shape[:2], len(captures[0].samples))), 0
    for each in captures:
        own, first = slice(first, first + len(each)), first + len(each)
        samples = np.ascontiguousarray(each.samples, np.complex64)
        _fill_powers(samples, spans[own], each.estimate.dc, powers[own])
    return powers.swapaxes(0, 1)


@kernel
def _fill_powers(samples: ComplexArray, spans: IntArray, dc: ComplexArray, out: FloatArray) -> None:
    n_frames, n_spans, n_rx = out.shape
    for f in range(n_frames):
        for k in range(n_spans):
            for a in range(n_rx):
                part, squares = samples[a, spans[f, k, 0] : spans[f, k, 1]], lanes(0.0)
                n_whole = len(part) & -N_LANES
                for n in range(0, n_whole, N_LANES):
                    value = load(part, n) - lanes(dc[f, a])
                    squares += (value.conj * value).real
                energy = total(squares)
                for n in range(n_whole, len(part)):
                    energy += energy_of(part[n] - dc[f, a])
                out[f, k, a] = energy / max(len(part), 1)
