"""What detectors work on, whatever the scheme: some blocks of a batch of frames."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from hil.receivers.estimation.tracking import TrackingError
from hil.receivers.models.code_map import CodeMap
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.layout import Layout


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The exact model y = A s + noise of each block, in the form A^H y and A^H A.

    Symbol p from transmitter i and symbol q from transmitter j, in one slot and d positions apart,
    overlap at antenna a by

        conj(gains[a, i, p]) * gains[a, j, q] * coupling[a, i, j, reach + d].

    Both sides add over the antennas.
    """

    code_map: CodeMap
    matched: ComplexArray  # (n_frames, n_blocks, n_rx, n_tx, n_cells)
    gains: ComplexArray  # (n_frames, n_blocks, n_rx, n_tx, n_symbols)
    coupling: ComplexArray  # (n_frames, 1 or n_rx, n_tx, n_tx, 2 * reach + 1)
    noise_power: FloatArray  # (n_frames,)


class Combiner(Protocol):
    """A linear estimate L y of each symbol, from the cells of its own code word."""

    def combine(
        self, decisions: ComplexArray | None = None, frames: IntArray | None = None
    ) -> ComplexArray:
        """d + L (y - A d), or without decisions L y. It may be asked for only some frames."""

    def noise_gain(self) -> FloatArray:
        """Each symbol's variance, for cells with white noise of unit power."""


class BlockGroup(ABC):
    """The model y = A s + noise of consecutive blocks, with the links as tracked so far.

    A is never written out: the methods apply it, or parts of it. Every antenna has the same noise.
    """

    layout: Layout
    shape: tuple[int, int, int]  # of the symbols: (n_frames, n_blocks, n_symbols)
    n_rx: int
    noise_power: FloatArray  # (n_frames,)
    is_estimated: bool  # or else the model is simply known

    @abstractmethod
    def combiner(self, *, matched: bool) -> Combiner:
        """An ordinary receiver's, or if `matched` one that undoes each transmitter's offset."""

    @abstractmethod
    def normal_equations(self, *, whole: bool) -> NormalEquations:
        """The exact model of an ordinary receiver's samples, or if `whole` of all clean ones."""

    @abstractmethod
    def tracking_error(self, symbols: ComplexArray) -> TrackingError:
        """What the decisions on these soft symbols say of each link's phase and delay."""

    def from_equations(self, values: NDArray[Any]) -> NDArray[Any]:
        """Rearrange a value for each unknown of `normal_equations` as this group's symbols."""
        return values

    def own(self, values: NDArray[Any]) -> NDArray[Any]:
        """Drop any symbols borrowed from the neighbouring groups: (n_frames, n)."""
        return values.reshape(len(values), -1)
