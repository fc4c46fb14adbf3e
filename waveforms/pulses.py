"""Pulse shaping for the single-carrier scheme."""

import numpy as np
import scipy  # loads scipy.fft on first use, which spares the commands that only read files

from waveforms.arrays import ComplexArray, FloatArray

SPAN_SYMBOLS = 8


def root_raised_cosine(samples_per_symbol: int, rolloff: float) -> FloatArray:
    """A pulse that gives unit-energy symbols unit power. One sample a symbol is left unshaped."""
    if samples_per_symbol == 1:
        return np.ones(1, np.float32)
    half = SPAN_SYMBOLS * samples_per_symbol // 2
    t = np.arange(-half, half + 1) / samples_per_symbol
    # The usual quotient, split into sincs so that it has no removable poles.
    pulse = (1 - rolloff) * np.sinc((1 - rolloff) * t) + rolloff * (
        np.cos(np.pi * (t + 0.25)) * np.sinc(rolloff * t + 0.25)
        + np.cos(np.pi * (t - 0.25)) * np.sinc(rolloff * t - 0.25)
    )
    return (pulse * np.sqrt(samples_per_symbol / np.sum(pulse**2))).astype(np.float32)


def shape(symbols: ComplexArray, pulse: FloatArray, samples_per_symbol: int) -> ComplexArray:
    """(..., n) symbols to (..., n * samples_per_symbol + len(pulse) - 1) samples, tails and all."""
    if samples_per_symbol == 1:
        return symbols
    n_samples = symbols.shape[-1] * samples_per_symbol + len(pulse) - 1
    n_bins = scipy.fft.next_fast_len(-(-n_samples // samples_per_symbol))
    # Stuffing zeros between the symbols repeats their spectrum.
    spectrum = np.tile(scipy.fft.fft(symbols, n_bins), samples_per_symbol)
    spectrum *= scipy.fft.fft(pulse, n_bins * samples_per_symbol)
    return scipy.fft.ifft(spectrum)[..., :n_samples]
