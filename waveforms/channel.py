"""The channel of a batch of frames, with taps h and offsets f in cycles a sample:

r[n] = sum_i exp(j 2 pi f_i n) (h_i * x_i)[n] + noise
"""

import math
from collections.abc import Sequence

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray
from waveforms.jit import kernel
from waveforms.phasors import phasor

# A delay between the samples rings for this many of them on either side.
FRACTION_REACH = 6
_KAISER_BETA = 4.5


def complex_normal(
    rng: np.random.Generator, shape: tuple[int, ...], power: float = 1.0
) -> ComplexArray:
    """Circular Gaussian draws, by Box and Muller's method on whole arrays.

    It is several times faster than `standard_normal`. The radius comes from 32 random bits, so
    the tail is right down to a probability of 1e-9.
    """
    size = math.prod(shape)
    radius, angle = rng.bit_generator.random_raw(size).view(np.int32).reshape(2, size)
    length = radius.view(np.uint32).astype(np.float32)
    length += np.float32(0.5)
    length *= np.float32(2.0**-32)
    np.log(length, out=length)
    angle_rad = angle.astype(np.float32)
    angle_rad *= np.float32(np.pi * 2.0**-31)
    draws = np.empty(size, np.complex64)
    _from_polar(length, np.cos(angle_rad), np.sin(angle_rad), np.float32(power), draws)
    return draws.reshape(shape)


def delay_filters(delay_samples: Sequence[float]) -> FloatArray:
    """A causal filter of unit energy for each delay, as (n_tx, n_lags).

    Only the differences count. Whole ones are plain shifts, and any others are windowed sincs.
    """
    delays = np.asarray(delay_samples, float) - min(delay_samples)
    is_whole = np.abs(delays - np.rint(delays)) < 1e-6
    reach = 0 if is_whole.all() else FRACTION_REACH
    distance = np.arange(-reach, round(delays.max()) + reach + 1) - delays[:, None]
    inside = np.maximum(1 - (distance / FRACTION_REACH) ** 2, 0)
    sincs = np.sinc(distance) * np.i0(_KAISER_BETA * np.sqrt(inside)) * (inside > 0)
    filters = np.where(is_whole[:, None], np.abs(distance) < 0.5, sincs)
    return (filters / np.linalg.norm(filters, axis=1, keepdims=True)).astype(np.float32)


def convolve_taps(taps: ComplexArray, filters: FloatArray) -> ComplexArray:
    """(..., n_tx, n_taps) through each transmitter's filter, (n_tx, n_lags)."""
    n_taps, n_lags = taps.shape[-1], filters.shape[-1]
    result = np.zeros((*taps.shape[:-1], n_taps + n_lags - 1), np.complex64)
    for tap in range(n_taps):
        result[..., tap : tap + n_lags] += taps[..., tap, None] * filters
    return result


def propagate(
    sent: ComplexArray, taps: ComplexArray, cfo_cycles: FloatArray, first_sample: int = 0
) -> ComplexArray:
    """What arrives without noise, to the end of the last echo: (n_frames, n + n_taps - 1).

    `sent` is (n_frames, n_tx, n) and begins at time `first_sample`; `taps` is (n_frames, n_tx,
    n_taps). `cfo_cycles` is (n_tx,) for all the frames, or (n_frames, n_tx).
    """
    n_samples = sent.shape[-1] + taps.shape[-1] - 1
    rotors = phasor(np.atleast_2d(cfo_cycles)[..., None] * (first_sample + np.arange(n_samples)))
    received = np.empty((len(sent), n_samples), np.complex64)
    sent, taps = (np.ascontiguousarray(array, np.complex64) for array in (sent, taps))
    _propagate(sent, taps, rotors, received)
    return received


@kernel
def _from_polar(
    logarithm: FloatArray, cosine: FloatArray, sine: FloatArray, power: float, out: ComplexArray
) -> None:
    for n in range(len(out)):
        radius = np.sqrt(abs(power * logarithm[n]))
        out[n] = complex(radius * cosine[n], radius * sine[n])


@kernel
def _propagate(
    sent: ComplexArray, taps: ComplexArray, rotors: ComplexArray, out: ComplexArray
) -> None:
    n_frames, n_tx, n_sent = sent.shape
    echoes = np.empty(out.shape[1], np.complex64)
    for f in range(n_frames):
        received = out[f]
        received.fill(0)
        for tx in range(n_tx):
            signal, rotor = sent[f, tx], rotors[f % len(rotors), tx]
            echoes.fill(0)
            for lag in range(taps.shape[2]):
                tap, delayed = taps[f, tx, lag], echoes[lag:]
                if tap != 0:
                    for n in range(n_sent):
                        delayed[n] += tap * signal[n]
            for n in range(len(echoes)):
                received[n] += echoes[n] * rotor[n]
