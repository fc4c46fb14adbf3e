"""Alamouti's combiner for a single carrier, whose cells are the outputs of matched filters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hil.receivers.models.code_map import CodeMap, as_rows
from hil.receivers.vectors import energy_of
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.jit import kernel


@dataclass(frozen=True, eq=False)
class MaximalRatio:
    """With g the gains and y the cells that carry symbol p, conjugated where the symbol was,

        s_p = sum_a sum_i conj(g_aip) y_aip / sum_a sum_i |g_aip|^2.

    `gains` is (n_frames, n_blocks, n_rx, n_tx, n_symbols). `cells_after` gives the cells that are
    left after any decisions, as (n_frames, n_blocks, n_rx, n_tx, n_cells).
    """

    code_map: CodeMap
    gains: ComplexArray
    cells_after: Callable[[ComplexArray | None], ComplexArray]

    def combine(
        self, decisions: ComplexArray | None = None, frames: IntArray | None = None
    ) -> ComplexArray:
        symbols = np.empty((*self.gains.shape[:2], self.gains.shape[-1]), np.complex64)
        cells, gains = as_rows(self.cells_after(decisions), 3), as_rows(self.gains, 3)
        _combine(cells, gains, self.code_map.cell, self.code_map.flip, as_rows(symbols, 1))
        symbols = symbols if decisions is None else decisions + symbols
        return symbols if frames is None else symbols[frames]

    def noise_gain(self) -> FloatArray:
        return 1 / (np.sum(np.abs(self.gains) ** 2, axis=(2, 3), dtype=float) + 1e-30)


@kernel
def _combine(
    cells: ComplexArray, gains: ComplexArray, cell: IntArray, flip: FloatArray, out: ComplexArray
) -> None:
    n_rows, n_rx, n_tx, n_symbols = gains.shape
    # Gathering the cells first leaves plain loops, which vectorise.
    received = np.empty(n_symbols, np.complex64)
    real, imag = np.empty(n_symbols, np.float32), np.empty(n_symbols, np.float32)
    energy = np.empty(n_symbols, np.float32)
    for row in range(n_rows):
        for p in range(n_symbols):
            real[p], imag[p], energy[p] = 0, 0, 1e-30
        for a in range(n_rx):
            for tx in range(n_tx):
                for p in range(n_symbols):
                    received[p] = cells[row, a, tx, cell[tx, p]]
                for p in range(n_symbols):
                    gain = gains[row, a, tx, p]
                    matched = gain.conjugate() * received[p]
                    real[p] += matched.real
                    imag[p] += matched.imag * flip[tx, p]
                    energy[p] += energy_of(gain)
        for p in range(n_symbols):
            out[row, p] = complex(real[p] / energy[p], imag[p] / energy[p])
