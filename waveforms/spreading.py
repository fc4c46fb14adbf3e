"""DFT spreading: each symbol is sent on all the subcarriers, and so shares in all their fades.

A block's symbols are dealt in turn into layers, and each layer passes through a unitary DFT. Its
outputs take the symbols' places, and the space-time code then treats them as it would any symbols.
"""

import numpy as np
import scipy  # loads scipy.fft on first use

from waveforms.arrays import ComplexArray


def spread(blocks: ComplexArray, n_layers: int) -> ComplexArray:
    """(..., n_symbols) of whole blocks, to the same shape.

    >>> spread(np.array([1, 5, 1, 0, 1, 0, 1, 0], np.complex64), n_layers=2).real
    array([2. , 2.5, 0. , 2.5, 0. , 2.5, 0. , 2.5], dtype=float32)
    """
    return scipy.fft.fft(in_layers(blocks, n_layers), axis=-2, norm="ortho").reshape(blocks.shape)


def despread(blocks: ComplexArray, n_layers: int) -> ComplexArray:
    return scipy.fft.ifft(in_layers(blocks, n_layers), axis=-2, norm="ortho").reshape(blocks.shape)


def in_layers(blocks: np.ndarray, n_layers: int) -> np.ndarray:
    """(..., n_symbols) as (..., the DFT's size, n_layers)."""
    return blocks.reshape(*blocks.shape[:-1], blocks.shape[-1] // n_layers, n_layers)


def layer_means(blocks: np.ndarray, n_layers: int) -> np.ndarray:
    """Each value replaced by the mean over its layer, which is what despreading does to powers."""
    means = in_layers(blocks, n_layers).mean(axis=-2)
    return np.tile(means, blocks.shape[-1] // n_layers)
