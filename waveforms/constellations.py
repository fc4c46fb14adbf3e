"""Gray-labelled BPSK and square QAM of unit mean energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray, IntArray


@dataclass(frozen=True)
class Constellation:
    """One or two Gray-coded amplitude axes.

    A symbol's label is its bits as an integer, most significant first: those of I, then those of Q.

    >>> CONSTELLATIONS["16qam"].modulate(np.array([0b0010])) * np.sqrt(np.float32(10))
    array([-3.+3.j], dtype=complex64)
    """

    n_axes: int
    bits_per_axis: int

    @property
    def bits_per_symbol(self) -> int:
        return self.n_axes * self.bits_per_axis

    @cached_property
    def levels(self) -> FloatArray:
        """The amplitudes of one axis, rising."""
        odd = np.arange(1 - 2**self.bits_per_axis, 2**self.bits_per_axis, 2)
        return (odd / np.sqrt(self.n_axes * np.mean(odd**2))).astype(np.float32)

    @property
    def spacing(self) -> float:
        """Between neighbouring levels."""
        return float(self.levels[1] - self.levels[0])

    @cached_property
    def points(self) -> ComplexArray:
        """Every symbol, indexed by its label."""
        rank = np.arange(len(self.levels))
        by_label = self.levels[np.argsort(rank ^ (rank >> 1))]
        grid = by_label if self.n_axes == 1 else by_label[:, None] + 1j * by_label
        return grid.ravel().astype(np.complex64)

    def modulate(self, labels: IntArray) -> ComplexArray:
        return self.points.take(labels)

    def decide(self, symbols: ComplexArray) -> IntArray:
        """The label of the point nearest to each symbol."""
        rank = self._slice(symbols, 0, 1).astype(np.uint8)
        gray = rank ^ (rank >> 1)
        if self.n_axes == 1:
            return gray[..., 0]
        return (gray[..., 0] << self.bits_per_axis) | gray[..., 1]

    def nearest(self, symbols: ComplexArray) -> ComplexArray:
        """The point nearest to each symbol."""
        axes = self._slice(symbols, self.levels[0], self.spacing)
        axes[..., self.n_axes :] = 0
        return axes.view(np.complex64)[..., 0]

    def _slice(self, symbols: ComplexArray, first: float, step: float) -> FloatArray:
        # Loading the compiler is slow, and commands that only read files decide nothing.
        from waveforms.slicer import fill_nearest

        axes = np.ascontiguousarray(symbols, np.complex64)[..., None].view(np.float32)
        out = np.empty(axes.shape, np.float32)
        fill_nearest(axes.ravel(), self.levels, np.float32(first), np.float32(step), out.ravel())
        return out

    def to_bits(self, labels: IntArray) -> IntArray:
        """(..., n) labels to (..., n * bits_per_symbol) bits."""
        bits = np.unpackbits(labels.astype(np.uint8)[..., None], axis=-1)
        n_bits = labels.shape[-1] * self.bits_per_symbol
        return bits[..., 8 - self.bits_per_symbol :].reshape(*labels.shape[:-1], n_bits)

    def to_labels(self, bits: IntArray) -> IntArray:
        """(..., n * bits_per_symbol) bits to (..., n) labels."""
        n_symbols = bits.shape[-1] // self.bits_per_symbol
        grouped = bits.reshape(*bits.shape[:-1], n_symbols, self.bits_per_symbol)
        return np.packbits(grouped, axis=-1)[..., 0] >> (8 - self.bits_per_symbol)


CONSTELLATIONS = {
    "bpsk": Constellation(n_axes=1, bits_per_axis=1),
    "qpsk": Constellation(n_axes=2, bits_per_axis=1),
    "16qam": Constellation(n_axes=2, bits_per_axis=2),
    "64qam": Constellation(n_axes=2, bits_per_axis=3),
}
