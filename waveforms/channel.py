"""The channel of a batch of frames, with taps h and offsets f in cycles a sample:

r_a[n] = sum_i exp(j 2 pi f_i n) (h_ai * x_i)[n] + noise

The antennas a of one radio share each transmitter's offset.
"""

from collections.abc import Sequence

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.jit import helper, kernel
from waveforms.lane_arrays import copy, load, store
from waveforms.lanes import N_LANES, lanes
from waveforms.phasors import phasor, turn
from waveforms.sinc import windowed_sinc

# A delay between the samples rings for this many of them on either side.
FRACTION_REACH = 6
_KAISER_BETA = 4.5
# A bare constant would make a kernel work in double precision.
_f32 = np.float32


def complex_normal(
    rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0
) -> ComplexArray:
    draws = np.zeros(shape, np.complex64)
    add_noise(draws, power, rng)
    return draws


def add_noise(samples: ComplexArray, power: float, rng: np.random.Generator) -> None:
    """Add circular Gaussian noise in place, an order of magnitude faster than `standard_normal`.

    This is Box and Muller's method in plain arithmetic, which the compiler can vectorise. The
    radius comes from 31 random bits, so the tail is right down to a probability of 1e-8.
    """
    if not samples.flags.c_contiguous:
        raise ValueError("samples must be contiguous")
    _add_normal(rng.integers(2**64, dtype=np.uint64), np.float32(power), samples.reshape(-1))


def delay_filters(delay_samples: Sequence[float]) -> FloatArray:
    """A causal filter for each delay, as (n_tx, n_lags).

    Only the differences count. Whole ones are plain shifts, and any others are windowed sincs,
    which are flat to three eighths of the sample rate and fall off beyond.
    """
    delays = np.asarray(delay_samples, float) - min(delay_samples)
    is_whole = np.abs(delays - np.rint(delays)) < 1e-6
    reach = 0 if is_whole.all() else FRACTION_REACH
    distance = np.arange(-reach, round(delays.max()) + reach + 1) - delays[:, None]
    sincs = windowed_sinc(distance, FRACTION_REACH, _KAISER_BETA)
    filters = np.where(is_whole[:, None], np.abs(distance) < 0.5, sincs)
    return (filters / filters.sum(axis=1, keepdims=True)).astype(np.float32)


def propagate(
    sent: ComplexArray, taps: ComplexArray, cfo_per_sample: FloatArray, first_sample: int = 0
) -> ComplexArray:
    """What arrives without noise, to the end of the last echo: (n_frames, n + n_taps - 1).

    `sent` is (n_frames, n_tx, n) and begins at time `first_sample`; `taps` is (n_frames, n_tx,
    n_taps). `cfo_per_sample` is (n_tx,) for all the frames, or (n_frames, n_tx). Taps of shape
    (n_frames, n_rx, n_tx, n_taps) give (n_frames, n_rx, n + n_taps - 1).
    """
    n_samples = sent.shape[-1] + taps.shape[-1] - 1
    rotors = phasor(
        np.atleast_2d(cfo_per_sample)[..., None] * (first_sample + np.arange(n_samples + N_LANES))
    )
    received = np.empty((*taps.shape[:-2], n_samples), np.complex64)
    sent, taps = (np.ascontiguousarray(array, np.complex64) for array in (sent, taps))
    _propagate(sent, taps.reshape(-1, *taps.shape[-2:]), rotors, received.reshape(-1, n_samples))
    return received


@kernel
def _add_normal(seed: np.uint64, power: np.float32, out: ComplexArray) -> None:
    for n in range(len(out)):
        bits = _split_mix(seed, np.uint64(n))
        uniform = (_f32(np.int32(bits >> np.uint64(33))) + _f32(0.5)) * _f32(2.0**-31)
        radius = np.sqrt(abs(power * _log(uniform)))
        out[n] += turn(_f32(np.int32(bits)) * _f32(2.0**-32)) * radius


@helper
def _split_mix(seed: np.uint64, n: np.uint64) -> np.uint64:
    """Output `n` of Steele, Lea and Flood's SplitMix64, which needs none of the earlier ones."""
    bits = seed + n * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@helper
def _log(x: np.float32) -> np.float32:
    """Split off the nearest power of two, and sum the series of 2 artanh for the rest."""
    bits = _f32(x).view(np.int32)
    exponent = np.int32((bits - _f32(0.5**0.5).view(np.int32)) >> 23)
    rest = np.int32(bits - (exponent << 23)).view(np.float32)
    s = (rest - _f32(1)) / (rest + _f32(1))
    series = _f32(2) + s * s * (_f32(2 / 3) + s * s * (_f32(2 / 5) + s * s * _f32(2 / 7)))
    return _f32(exponent) * _f32(np.log(2)) + s * series


@kernel
def _propagate(
    sent: ComplexArray, taps: ComplexArray, rotors: ComplexArray, out: ComplexArray
) -> None:
    """`taps` and `out` have a row for each antenna of each frame."""
    (n_frames, n_tx, _), n_lags, n_samples = sent.shape, taps.shape[2], out.shape[1]
    # Each is padded, so that every load of lanes is whole.
    signal = np.zeros(n_samples + n_lags + N_LANES, np.complex64)
    received = np.zeros(n_samples + N_LANES, np.complex64)
    paths, starts = np.empty(n_lags, np.complex64), np.empty(n_lags, np.int64)
    for row in range(len(out)):
        f = row * n_frames // len(out)
        for tx in range(n_tx):
            own, rotor, n_paths = taps[row, tx], rotors[f % len(rotors), tx], 0
            copy(signal[n_lags:], sent[f, tx])
            for lag in range(n_lags):
                paths[n_paths], starts[n_paths] = own[lag], n_lags - lag
                n_paths += own[lag] != 0
            for n in range(0, n_samples, N_LANES):
                echoes = lanes(0j)
                for k in range(n_paths):
                    echoes += load(signal, n + starts[k]) * paths[k]
                echoes *= load(rotor, n)
                store(received, n, load(received, n) + echoes if tx else echoes)
        copy(out[row], received[:n_samples])
