"""A combiner for spread symbols, made from one for what their subcarriers carry."""

import numpy as np

from hil.receivers.models.block_group import Combiner
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.spreading import despread, layer_means, spread


class Despreader:
    """The inner combiner divides by the channel, so plain despreading would lay the noise of the
    deepest fade on every symbol. This is the usual minimum mean-square error equaliser instead.

    With z its outputs, v their variances, F the DFT and d any earlier decisions,

        s = d + F^H W (z - F d),    W = diag(w) / mean(w),    w = 1 / (1 + v).

    `disturbance` is the power of the noise and interference in a cell, (n_frames,).
    """

    def __init__(self, inner: Combiner, n_layers: int, disturbance: FloatArray) -> None:
        self._inner, self._n_layers, self._gain = inner, n_layers, inner.noise_gain()
        weights = 1 / (1 + disturbance[:, None, None] * self._gain) + 1e-30
        self._weights = (weights / layer_means(weights, n_layers)).astype(np.float32)

    def combine(
        self, decisions: ComplexArray | None = None, frames: IntArray | None = None
    ) -> ComplexArray:
        chosen, n_layers = slice(None) if frames is None else frames, self._n_layers
        if decisions is None:
            return despread(self._weights[chosen] * self._inner.combine(None, frames), n_layers)
        cells = spread(decisions, n_layers)
        change = self._inner.combine(cells, frames) - cells[chosen]
        return decisions[chosen] + despread(self._weights[chosen] * change, n_layers)

    def noise_gain(self) -> FloatArray:
        return layer_means(self._weights**2 * self._gain, self._n_layers)
