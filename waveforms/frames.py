"""Turn symbols into the samples that each transmitter plays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from waveforms import sequences
from waveforms.arrays import ComplexArray, IntArray
from waveforms.errors import InputError
from waveforms.layout import Layout, Waveform
from waveforms.pulses import shape


@dataclass(frozen=True, eq=False)
class FrameFormat:
    """All that a receiver may know: the layout, and the training as (n_tx, training_samples)."""

    layout: Layout
    training: ComplexArray


@dataclass(frozen=True, eq=False)
class Frame:
    """One period as (n_tx, period_samples) without offsets, and the bits that it carries."""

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
        return self.waveform.constellation.to_labels(self.bits)


def modulate(layout: Layout, symbols: ComplexArray) -> ComplexArray:
    """Code and modulate (..., n_symbols) into (..., n_tx, data_samples)."""
    batch = symbols.shape[:-1]
    blocks = symbols.reshape(*batch, layout.n_blocks, -1) * np.float32(layout.symbol_gain)
    cells = np.moveaxis(layout.block_code.encode(blocks), -3, -4)
    if not layout.is_ofdm:
        sequence = cells.reshape(*batch, layout.transmitters, -1)
        return shape(sequence, layout.pulse, layout.samples_per_symbol)
    grid = np.zeros((*cells.shape[:-1], layout.fft_size), np.complex64)
    grid[..., layout.subcarriers] = cells
    bodies = scipy.fft.ifft(grid, norm="ortho", overwrite_x=True)
    prefixed = bodies.take(np.arange(-layout.cp, layout.fft_size) % layout.fft_size, axis=-1)
    return prefixed.reshape(*batch, layout.transmitters, -1)


def build_frame(waveform: Waveform) -> Frame:
    """Build one period. The scale is fixed by `headroom_db`, so it never depends on the payload."""
    bits = sequences.payload_bits(waveform.payload_seed, waveform.n_bits)
    constellation = waveform.constellation
    parts = (
        np.zeros((waveform.transmitters, waveform.training_start), np.complex64),
        sequences.training(waveform),
        modulate(waveform, constellation.modulate(constellation.to_labels(bits))),
    )
    samples = np.concatenate(parts, axis=-1)
    excess_db = 20 * np.log10(np.abs(samples).max())
    if excess_db > 1e-5:
        raise InputError(
            f"headroom_db: the frame's peak is {excess_db:.1f} dB over full scale; "
            f"raise it to {np.ceil(waveform.headroom_db + excess_db):.0f} or more"
        )
    return Frame(waveform, samples, bits)
