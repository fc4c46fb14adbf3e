"""Modulate many frames at once. It gives what `frames.modulate` gives, several times as fast."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from waveforms.arrays import ComplexArray, IntArray
from waveforms.frames import blocks_of, cells_of_block, modulate
from waveforms.jit import kernel
from waveforms.lane_arrays import axes, floats, gather, scatter, zeros
from waveforms.lane_fft import Plan, places, plan_for, transform
from waveforms.lanes import N_LANES, lanes
from waveforms.layout import Layout


class _Cells(NamedTuple):
    """Arrays are (n_tx, n_slots, fft_size), in the FFT's own order and with its scale."""

    symbol: IntArray
    factors: ComplexArray  # of the symbol's I and of its Q
    pilots: ComplexArray
    plan: Plan
    symbol_samples: int


def modulate_after(
    layout: Layout, lead: ComplexArray, symbols: ComplexArray, n_silent: int = 0
) -> ComplexArray:
    """`lead`, then the data of (n_frames, n_symbols), then silence: (n_frames, n_tx, n)."""
    first, stop = lead.shape[-1], lead.shape[-1] + layout.data_samples
    sent = np.empty((len(symbols), layout.transmitters, stop + n_silent), np.complex64)
    sent[..., :first], sent[..., stop:] = lead, 0
    if layout.is_ofdm:
        _fill_blocks(np.ascontiguousarray(blocks_of(layout, symbols)), _cells(layout), first, sent)
    else:
        sent[..., first:stop] = modulate(layout, symbols)
    return sent


@lru_cache(maxsize=64)
def _cells(layout: Layout) -> _Cells:
    (symbol, factors), n_fft = cells_of_block(layout), layout.fft_size
    pilots = np.zeros(symbol.shape, np.complex64)
    if layout.has_pilots:
        subcarriers, values = layout.pilots
        pilots[..., subcarriers] = layout.symbol_gain * values[:, None]
    order, scale = np.argsort(places(n_fft)), np.float32(n_fft**-0.5)
    return _Cells(
        symbol.take(order, axis=-1).astype(np.uint32),
        factors.view(np.complex64).take(order, axis=-1) * scale,
        pilots.take(order, axis=-1) * scale,
        plan_for(n_fft),
        layout.symbol_samples,
    )


@kernel
def _fill_blocks(blocks: ComplexArray, cells: _Cells, first: int, out: ComplexArray) -> None:
    """Each lane takes one block of (n_frames, n_blocks, n_symbols)."""
    (n_frames, n_blocks, n_symbols), (n_tx, n_slots, n_fft) = blocks.shape, cells.symbol.shape
    span, zero = cells.symbol_samples, lanes(0j)
    symbols, samples = zeros((n_symbols,), zero), zeros((span,), zero)
    body, scratch = samples[span - n_fft :], zeros(cells.plan.twiddles.shape, zero)
    sources, targets = np.empty(N_LANES, np.int64), np.empty(N_LANES, np.int64)
    for tile in range(0, n_frames * n_blocks, N_LANES):
        for lane in range(N_LANES):
            f, block = divmod(min(tile + lane, n_frames * n_blocks - 1), n_blocks)
            sources[lane] = 2 * n_symbols * (f * n_blocks + block)
            targets[lane] = 2 * (f * n_tx * out.shape[2] + first + block * n_slots * span)
        gather(axes(symbols), floats(blocks), sources)
        for tx in range(n_tx):
            for slot in range(n_slots):
                for k in range(n_fft):
                    value, factor = symbols[cells.symbol[tx, slot, k]], cells.factors[tx, slot, k]
                    scaled = complex(value.real * factor.real, value.imag * factor.imag)
                    body[k] = scaled + cells.pilots[tx, slot, k]
                transform(body, 1, cells.plan, scratch)
                for n in range(span - n_fft - 1, -1, -1):
                    samples[n] = samples[n + n_fft]
                scatter(
                    axes(samples), floats(out)[2 * (tx * out.shape[2] + slot * span) :], targets
                )
