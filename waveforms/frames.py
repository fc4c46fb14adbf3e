"""Turn symbols into the samples that each transmitter plays."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy  # loads scipy.fft on first use, which spares the commands that only read files

from waveforms import sequences
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.errors import InputError
from waveforms.layout import Layout, Waveform
from waveforms.pulses import shape
from waveforms.spreading import spread

# Against the data. Eight transmitters that take turns are 9 dB down, and an inverse FFT of 64
# points that is not unitary is 18 dB off.
_TRAINING_LEVELS_DB = (-13, 10)


@dataclass(frozen=True, eq=False)
class FrameFormat:
    """All that a receiver may know: the layout, and the training as (n_tx, training_samples)."""

    layout: Layout
    training: ComplexArray


@dataclass(frozen=True, eq=False)
class Frame:
    """One period as (n_tx, period_samples) without offsets, and the payload that it carries."""

    waveform: Waveform
    samples: ComplexArray
    bits: IntArray

    @cached_property
    def format(self) -> FrameFormat:
        layout = self.waveform.layout
        training = self.samples[:, layout.training_start :][:, : layout.training_samples]
        return FrameFormat(layout, training.copy())

    @cached_property
    def labels(self) -> IntArray:
        """The label of each constellation symbol sent."""
        return self.waveform.labels_of(self.bits)


def blocks_of(layout: Layout, symbols: ComplexArray) -> ComplexArray:
    """What the code is given of (..., n_symbols), as (..., n_blocks, n)."""
    batch, n_blocks = symbols.shape[:-1], symbols.shape[-1] // layout.block_code.n_symbols
    blocks = symbols.astype(np.complex64, copy=False).reshape(*batch, n_blocks, -1)
    return spread(blocks, layout.n_layers) if layout.is_spread else blocks


def modulate(layout: Layout, symbols: ComplexArray) -> ComplexArray:
    """Code and modulate (..., n_symbols) into (..., n_tx, data_samples), or fewer whole blocks."""
    batch, (index, factors) = symbols.shape[:-1], cells_of_block(layout)
    cells = blocks_of(layout, symbols).take(index, axis=-1, mode="wrap")
    axes = cells.view(np.float32)
    axes *= factors
    if not layout.is_ofdm:
        sequence = np.moveaxis(cells, -3, -4).reshape(*batch, layout.transmitters, -1)
        return shape(sequence, layout.pulse, layout.samples_per_symbol)
    if layout.has_pilots:
        subcarriers, values = layout.pilots
        cells[..., subcarriers] = layout.symbol_gain * values[:, None]
    bodies = np.moveaxis(scipy.fft.ifft(cells, norm="ortho", overwrite_x=True), -3, -4)
    n_copies, rest = divmod(layout.cp, layout.fft_size)
    prefixed = np.empty((*bodies.shape[:-1], layout.symbol_samples), np.complex64)
    parts = [bodies[..., layout.fft_size - rest :], *[bodies] * (n_copies + 1)]
    return np.concatenate(parts, axis=-1, out=prefixed).reshape(*batch, layout.transmitters, -1)


@lru_cache(maxsize=64)
def cells_of_block(layout: Layout) -> tuple[IntArray, FloatArray]:
    """Which symbol goes in each of (n_tx, n_slots, width) cells, and the factors of its I and Q."""
    code = layout.block_code
    width = layout.fft_size if layout.is_ofdm else code.symbol.shape[-1]
    used = layout.subcarriers if layout.is_ofdm else np.arange(width)
    index = np.zeros((*code.symbol.shape[:2], width), np.intp)
    factors = np.zeros(index.shape, np.complex64)
    index[..., used] = code.symbol
    factors[..., used] = layout.symbol_gain * code.sign * np.where(code.conjugate, 1 - 1j, 1 + 1j)
    return index, factors.view(np.float32)


def build_frame(waveform: Waveform) -> Frame:
    """Build one period. The scale is fixed by `headroom_db`, so it never depends on the payload."""
    if (bits := waveform.given_bits()) is None:
        bits = sequences.payload_bits(waveform.payload_seed, waveform.n_bits)
    if (signal := waveform.signal) is not None:
        data = waveform.symbol_gain * signal[:, signal.shape[1] - waveform.data_samples :]
    else:
        data = modulate(waveform, waveform.symbols_of(bits))
    silence = np.zeros((waveform.transmitters, waveform.training_start), np.complex64)
    samples = np.concatenate([silence, sequences.training(waveform), data], axis=-1)
    _check_training_level(waveform, samples)
    excess_db = 20 * np.log10(np.abs(samples).max())
    if excess_db > 1e-5:
        raise InputError(
            f"the frame's peak is {excess_db:.1f} dB over full scale; "
            f"raise it to {np.ceil(waveform.headroom_db + excess_db):.0f} or more",
            key="headroom_db",
        )
    return Frame(waveform, samples, bits)


def _check_training_level(waveform: Waveform, samples: ComplexArray) -> None:
    """A training on the wrong scale would be taken for the links' gain, and spoil every symbol."""
    if waveform.training_file is None or waveform.scheme == "samples":
        return
    training = samples[:, waveform.training_start :][:, : waveform.training_samples]
    level_db = 10 * np.log10(np.mean(np.abs(training.astype(complex)) ** 2) / waveform.rms**2)
    if not _TRAINING_LEVELS_DB[0] <= level_db <= _TRAINING_LEVELS_DB[1]:
        scale = "points of unit mean energy" + " after a unitary inverse FFT" * waveform.is_ofdm
        raise InputError(
            f"it is {abs(level_db):.0f} dB {'above' if level_db > 0 else 'below'} the data",
            key="training_file",
            fix=f"give it the scale of {scale}",
        )
