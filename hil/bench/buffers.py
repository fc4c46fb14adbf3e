"""Put offsets and delays into the samples of a period."""

import math

import numpy as np
import scipy.fft

from instruments.protocols import TxCapabilities
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.layout import Layout


def offset(samples: ComplexArray, layout: Layout, cfo_hz: FloatArray) -> ComplexArray:
    """Shift each channel of a period in frequency, by any amount.

    Repeating the result makes the phase jump once a period: at its start, inside the silence.
    """
    if not cfo_hz.any():
        return samples
    cycles = cfo_hz[:, None] / layout.sample_rate_hz * np.arange(samples.shape[1])
    return within_full_scale(samples * np.exp(2j * np.pi * cycles))


def delay(samples: ComplexArray, delay_samples: FloatArray) -> ComplexArray:
    """Delay each channel of a period by any amount. What leaves at the end comes back in."""
    if not delay_samples.any():
        return samples
    turns = np.exp(-2j * np.pi * delay_samples[:, None] * scipy.fft.fftfreq(samples.shape[1]))
    return within_full_scale(scipy.fft.ifft(scipy.fft.fft(samples) * turns))


def looped(samples: ComplexArray, limits: TxCapabilities) -> ComplexArray:
    """As many periods as make a length that the instrument accepts."""
    unit = math.lcm(samples.shape[1], limits.granularity)
    length = unit * math.ceil(limits.min_samples / unit)
    return np.tile(samples, length // samples.shape[1])


def within_full_scale(samples: ComplexArray) -> ComplexArray:
    """Between its samples a frame with no headroom to spare can pass full scale."""
    return (samples / np.maximum(1.0, np.abs(samples) * (1 + 1e-6))).astype(np.complex64)
