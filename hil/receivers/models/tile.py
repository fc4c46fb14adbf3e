"""The OFDM model y = A s + noise, applied to sixteen blocks at once: one in each lane.

A demodulator weighs a symbol's samples with each of its rows of weights w_r, folds them onto one
FFT length and transforms them. So with the names of `ofdm`, a block's matched filter is

    observe    z_ar = fold(w_r y_a)
    subtract   z_ar -= sum_i fold(w_r phasor_i) IDFT{ g_ai c_i(s) }
    match      b_p = sum_a sum_i conj(share_i g_aip) DFT{ z_ar }[cell of p],

where a transmitter reads its own row, or the only one. If the rows are the conjugate phasors, the
three steps give A^H (y - A s), and the last two alone give -A^H A s.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.jit import helper, leaf
from waveforms.lane_arrays import LaneArray, axes, floats, gather, scatter, zeros
from waveforms.lane_fft import Plan, transform
from waveforms.lanes import N_LANES, ComplexLanes, Lanes, lanes


class Cells(NamedTuple):
    """A `CodeMap` of the data and then the pilots, whose cells are in the FFT's own order."""

    cell: IntArray  # (n_tx, n_symbols), like the next three
    flip: FloatArray
    slot: FloatArray
    bin_cycles: FloatArray
    n_data: int
    n_slots: int
    plan: Plan


class Source(NamedTuple):
    """Each array has a row for each frame."""

    samples: ComplexArray  # (n_rx, n)
    starts: IntArray  # of the first block
    response: ComplexArray  # (n_rx, n_tx, n_symbols)
    ramps: FloatArray  # (n_tx, 4): the first slot's phase and delay, and what a slot adds to each
    weights: ComplexArray  # (n_rows, symbol_samples), with the transform's scale
    through: ComplexArray  # (n_rows, n_tx, fft_size): fold(w_r phasor_i), with both transforms'
    shares: ComplexArray  # (n_tx,)


class Strips(NamedTuple):
    """Each lane goes through `n_steps` blocks of one frame. Arrays are (n_tiles, N_LANES)."""

    frames: IntArray
    firsts: IntArray
    n_steps: int

    @classmethod
    def single(cls, frames: IntArray, blocks: IntArray, n_steps: int = 1) -> "Strips":
        """The last one is repeated in any lanes that are left over."""
        filled = np.minimum(np.arange(-(-len(frames) // N_LANES) * N_LANES), len(frames) - 1)
        filled = filled.reshape(-1, N_LANES)
        return cls(frames[filled], blocks[filled], n_steps)

    @classmethod
    def covering(cls, frames: IntArray, n_blocks: int) -> "Strips":
        """Frames are cut into as many strips as keep the lanes busy. Starting one costs a step.

        >>> strips = Strips.covering(np.arange(2), 20)
        >>> strips.n_steps, strips.firsts[0, :8].tolist()
        (3, [0, 3, 6, 9, 12, 15, 17, 0])
        """
        numbers, firsts, n_steps = _cut(len(frames), n_blocks)
        return cls(frames[numbers], firsts, n_steps)


@lru_cache(maxsize=1024)
def _cut(n_frames: int, n_blocks: int) -> Strips:
    n_cuts = min(
        range(1, min(n_blocks, N_LANES) + 1),
        key=lambda n: -(-n_frames * n // N_LANES) * (-(-n_blocks // n) + 1),
    )
    n_steps = -(-n_blocks // n_cuts)
    firsts = np.minimum(n_steps * np.arange(n_cuts), n_blocks - n_steps)
    return Strips.single(np.arange(n_frames).repeat(n_cuts), np.tile(firsts, n_frames), n_steps)


class Tile(NamedTuple):
    """The lanes' present blocks, their rows of the `Source`, and room to work."""

    places: IntArray  # (3, N_LANES): the frames, the blocks, and scratch
    gains: LaneArray  # g, (n_rx, n_tx, n_symbols)
    steps: LaneArray  # (n_tx, n_symbols) what g turns by from block to block
    weights: LaneArray
    through: LaneArray
    shares: LaneArray
    folded: LaneArray  # z, (n_rx, n_rows, n_cells)
    scratch: LaneArray


@helper
def new_tile(source: Source, cells: Cells) -> Tile:
    (_, n_rx, n_tx, n_symbols), (_, n_rows, span) = source.response.shape, source.weights.shape
    n_fft, zero = source.through.shape[3], lanes(0j)
    return Tile(
        np.empty((3, N_LANES), np.int64),
        zeros((n_rx, n_tx, n_symbols), zero),
        zeros((n_tx, n_symbols), zero),
        zeros((n_rows, span), zero),
        zeros((n_rows, n_tx, n_fft), zero),
        zeros((n_tx,), zero),
        zeros((n_rx, n_rows, cells.n_slots * n_fft), zero),
        zeros((max(span, cells.n_slots * n_fft) + len(cells.plan.twiddles),), zero),
    )


@helper
def new_symbols(cells: Cells) -> LaneArray:
    """Room for the data. The pilots' values are in their gains, so their symbols are 1."""
    symbols = zeros(cells.cell.shape[1:], lanes(0j))
    for p in range(cells.n_data, len(symbols)):
        symbols[p] = lanes(1 + 0j)
    return symbols


@leaf
def enter(tile: Tile, source: Source, cells: Cells, strips: Strips, number: int, step: int) -> None:
    """Move on to this step of these strips. The steps must come in order."""
    places, gains, steps = tile.places, tile.gains, tile.steps
    for lane in range(N_LANES):
        places[0, lane] = strips.frames[number, lane]
        places[1, lane] = strips.firsts[number, lane] + step
    if step == 0:
        load_frames(axes(gains), floats(source.response), len(source.starts), places)
        load_frames(axes(tile.weights), floats(source.weights), len(source.starts), places)
        load_frames(axes(tile.through), floats(source.through), len(source.starts), places)
        load_frames(axes(tile.shares), floats(source.shares), len(source.starts), places)
    for tx in range(len(steps)):
        if step == 0:
            phase, delay, phase_rate, delay_rate = _ramps(source.ramps, tx, cells.n_slots, tile)
            for p in range(steps.shape[1]):
                rate = phase_rate - delay_rate * cells.bin_cycles[tx, p]
                first = phase - delay * cells.bin_cycles[tx, p] + rate * cells.slot[tx, p]
                steps[tx, p], turned = _turn(rate * cells.n_slots), _turn(first)
                for a in range(len(gains)):
                    gains[a, tx, p] *= turned
        for a in range(len(gains) if step else 0):
            for p in range(steps.shape[1]):
                gains[a, tx, p] *= steps[tx, p]


@leaf
def _ramps(ramps: FloatArray, tx: int, n_slots: int, tile: Tile) -> tuple[Lanes, ...]:
    """At each lane's block. Whole turns go first, while the precision is still double."""
    single, values = floats(tile.scratch), axes(tile.scratch)
    for lane in range(N_LANES):
        ramp, n_passed = ramps[tile.places[0, lane], tx], n_slots * tile.places[1, lane]
        for k in range(4):
            value = ramp[k] + n_passed * ramp[k + 2] if k < 2 else ramp[k]
            single[k * N_LANES + lane] = value if k % 2 else value - np.rint(value)
    return values[0], values[1], values[2], values[3]


@leaf
def _turn(cycles: Lanes) -> ComplexLanes:
    """exp(j 2 pi cycles): Taylor's series for a quarter of the angle, squared twice."""
    angle_rad = (cycles - np.rint(cycles)) * (np.pi / 2)
    x = -angle_rad * angle_rad
    cosine = 1 + x * (1 / 2 + x * (1 / 24 + x * (1 / 720 + x * (1 / 40320))))
    sine = 1 + x * (1 / 6 + x * (1 / 120 + x * (1 / 5040 + x * (1 / 362880))))
    quarter = complex(cosine, angle_rad * sine)
    half = quarter * quarter
    return half * half


@leaf
def observe(tile: Tile, source: Source, cells: Cells) -> None:
    weights, places, folded = tile.weights, tile.places, tile.folded
    (n_rows, span), n_fft = weights.shape, tile.through.shape[2]
    _, n_rx, n_samples = source.samples.shape
    received = tile.scratch[:span]
    for a in range(n_rx):
        for slot in range(cells.n_slots):
            for lane in range(N_LANES):
                f, symbol = places[0, lane], places[1, lane] * cells.n_slots + slot
                places[2, lane] = 2 * (
                    (f * n_rx + a) * n_samples + source.starts[f] + symbol * span
                )
            gather(axes(received), floats(source.samples), places[2])
            for row in range(n_rows):
                for end in range(span, 0, -n_fft):
                    begin = max(end - n_fft, 0)
                    out = folded[a, row, (slot + 1) * n_fft - end + begin :]
                    weight, part = weights[row, begin:], received[begin:end]
                    for n in range(len(part)):
                        value = weight[n] * part[n]
                        out[n] = value if end == span else out[n] + value


@leaf
def subtract(tile: Tile, cells: Cells, symbols: LaneArray, first: int, stop: int) -> None:
    """What the `symbols` from `first` to `stop` add to the folded samples."""
    gains, through, folded = tile.gains, tile.through, tile.folded
    n_rows, n_tx, n_fft = through.shape
    sent, scratch = tile.scratch[: folded.shape[2]], tile.scratch[-len(cells.plan.twiddles) :]
    for a in range(len(gains) if stop > first else 0):
        for tx in range(n_tx):
            clear(axes(sent))
            cell, flip, gain = cells.cell[tx], cells.flip[tx], gains[a, tx]
            for p in range(np.uint64(first), np.uint64(stop)):
                sent[cell[p]] += gain[p] * complex(symbols[p].real, flip[p] * symbols[p].imag)
            for start in range(0, len(sent), n_fft):
                body = sent[start : start + n_fft]
                transform(body, 1, cells.plan, scratch)
                for row in range(n_rows):
                    out, weight = folded[a, row, start:], through[row, tx]
                    for n in range(n_fft):
                        out[n] -= weight[n] * body[n]


@leaf
def demodulate(tile: Tile, cells: Cells) -> None:
    """Turn the folded samples into cells, in place."""
    (n_rx, n_rows, n_cells), n_fft = tile.folded.shape, tile.through.shape[2]
    scratch = tile.scratch[-len(cells.plan.twiddles) :]
    for a in range(n_rx):
        for row in range(n_rows):
            for start in range(0, n_cells, n_fft):
                transform(tile.folded[a, row, start : start + n_fft], -1, cells.plan, scratch)


@leaf
def match(tile: Tile, cells: Cells, out: LaneArray) -> None:
    demodulate(tile, cells)
    (n_rx, n_tx, _), is_shared = tile.gains.shape, tile.folded.shape[1] == 1
    for a in range(n_rx):
        for tx in range(n_tx):
            cell, flip, gain = cells.cell[tx], cells.flip[tx], tile.gains[a, tx]
            received, share = tile.folded[a, 0 if is_shared else tx], tile.shares[tx].conj
            for p in range(cells.n_data):
                value = gain[p].conj * received[cell[p]]
                value = value * share if is_shared else value
                value = complex(value.real, flip[p] * value.imag)
                out[p] = out[p] + value if a or tx else value


@leaf
def clear(values: LaneArray) -> None:
    for n in range(len(values)):
        values[n] = lanes(0.0)


@leaf
def load_frames(out: LaneArray, source: Any, n_frames: int, places: IntArray) -> None:
    """Each lane's frame of an array that has a row for each. Both are flat."""
    for lane in range(N_LANES):
        places[2, lane] = places[0, lane] * (len(source) // n_frames)
    gather(out, source, places[2])


@leaf
def load_blocks(out: LaneArray, source: ComplexArray, places: IntArray) -> None:
    """Each lane's block of (n_frames, n_blocks, n), into the first n of `out`."""
    _find_blocks(source, places)
    gather(axes(out)[: 2 * source.shape[2]], floats(source), places[2])


@leaf
def store_blocks(values: LaneArray, target: ComplexArray, places: IntArray) -> None:
    _find_blocks(target, places)
    scatter(axes(values)[: 2 * target.shape[2]], floats(target), places[2])


@leaf
def _find_blocks(array: ComplexArray, places: IntArray) -> None:
    _, n_blocks, n_values = array.shape
    for lane in range(N_LANES):
        places[2, lane] = 2 * n_values * (places[0, lane] * n_blocks + places[1, lane])
