"""What the OFDM model does with its tiles. Arrays of blocks are (n_frames, n_blocks, n)."""

from hil.receivers.models.band import Pattern, build, factor, invert, new_band, solve
from hil.receivers.models.tile import (
    Cells,
    Source,
    Strips,
    demodulate,
    enter,
    load_blocks,
    load_frames,
    match,
    new_symbols,
    new_tile,
    observe,
    store_blocks,
    subtract,
)
from waveforms.arrays import ComplexArray
from waveforms.jit import kernel
from waveforms.lane_arrays import axes, floats, zeros
from waveforms.lanes import lanes


@kernel
def combine(
    source: Source,
    cells: Cells,
    strips: Strips,
    pattern: Pattern,
    coupling: ComplexArray,
    decisions: ComplexArray,
    out: ComplexArray,
    noise_gain: ComplexArray,
) -> None:
    """d + G^-1 b(y - A d), with as much of G as the pattern holds, and the diagonal of G^-1.

    `decisions` and `noise_gain` may be empty.
    """
    tile, band = new_tile(source, cells), new_band(pattern, coupling.shape[1])
    symbols, n_data = new_symbols(cells), cells.n_data
    matched, no_prior = zeros((n_data,), lanes(0j)), zeros((n_data,), lanes(0j))
    for number in range(len(strips.frames)):
        for step in range(strips.n_steps):
            enter(tile, source, cells, strips, number, step)
            observe(tile, source, cells)
            if len(decisions):
                load_blocks(symbols, decisions, tile.places)
            subtract(tile, cells, symbols, 0 if len(decisions) else n_data, len(symbols))
            match(tile, cells, matched)
            if step == 0:
                load_frames(axes(band.coupling), floats(coupling), len(coupling), tile.places)
            # The gains only turn, so a symbol's overlap with itself stays the same.
            if step == 0 or pattern.width or len(noise_gain):
                build(band, pattern, tile.gains, cells.flip)
                factor(band, pattern, no_prior)
            solve(band, pattern, matched, matched)
            for p in range(n_data if len(decisions) else 0):
                matched[p] += symbols[p]
            store_blocks(matched, out, tile.places)
            if len(noise_gain):
                invert(band, pattern, matched)
                store_blocks(matched, noise_gain, tile.places)


@kernel
def measure(
    source: Source, cells: Cells, strips: Strips, matched: ComplexArray, gains: ComplexArray
) -> None:
    """Each block's cells without the pilots, and its gains, flattened."""
    tile, symbols = new_tile(source, cells), new_symbols(cells)
    for number in range(len(strips.frames)):
        for step in range(strips.n_steps):
            enter(tile, source, cells, strips, number, step)
            observe(tile, source, cells)
            subtract(tile, cells, symbols, cells.n_data, len(symbols))
            demodulate(tile, cells)
            store_blocks(tile.folded, matched, tile.places)
            store_blocks(tile.gains, gains, tile.places)


@kernel
def sum_products(
    source: Source, cells: Cells, strips: Strips, decisions: ComplexArray, out: ComplexArray
) -> None:
    """Sums over each block's cells c, as decided, and their errors e, for a `TrackingError`.

    `out` has n_tx * (4 + n_tx) + 1 for each. With f a cell's frequency, a transmitter's are
    conj(c) e and |c|^2 (1 + j f^2) and f conj(c) e of the data, conj(c) e of the pilots, and its
    pilots' conj(c) times each transmitter's. The last is |e|^2 over a whole row.
    """
    tile, symbols, n_data = new_tile(source, cells), new_symbols(cells), cells.n_data
    sums, (n_rx, n_tx, _) = zeros(out.shape[2:], lanes(0j)), tile.gains.shape
    for number in range(len(strips.frames)):
        for step in range(strips.n_steps):
            enter(tile, source, cells, strips, number, step)
            observe(tile, source, cells)
            load_blocks(symbols, decisions, tile.places)
            subtract(tile, cells, symbols, 0, len(symbols))
            demodulate(tile, cells)
            for k in range(len(sums)):
                sums[k] = lanes(0j)
            for a in range(n_rx):
                for tx in range(n_tx):
                    own, gains, errors = sums[tx * (4 + n_tx) :], tile.gains[a], tile.folded[a, tx]
                    pull = weight = tilt = lanes(0j)
                    for p in range(n_data):
                        sent = complex(symbols[p].real, cells.flip[tx, p] * symbols[p].imag)
                        cell, cycles = gains[tx, p] * sent, cells.bin_cycles[tx, p]
                        product, energy = cell.conj * errors[cells.cell[tx, p]], cell.conj * cell
                        pull, tilt = pull + product, tilt + product * cycles
                        weight += complex(energy.real, energy.real * (cycles * cycles))
                    own[0], own[1], own[2] = own[0] + pull, own[1] + weight, own[2] + tilt
                    for p in range(n_data, len(symbols)):
                        own[3] += gains[tx, p].conj * errors[cells.cell[tx, p]]
                        for other in range(n_tx):
                            own[4 + other] += gains[tx, p].conj * gains[other, p]
                left = lanes(0j)
                for error in tile.folded[a, 0]:
                    left += error.conj * error
                sums[len(sums) - 1] += left
            store_blocks(sums, out, tile.places)
