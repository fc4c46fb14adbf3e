"""The exact equations of a few axes of a spread block, solved with a variance for each.

A spread symbol lives at one instant. Where two links beat against each other they can cancel for a
moment, and the few symbols there are far weaker than the rest. A shared prior cannot mend that. So
the most doubtful axes D become a `Block` of their own, with the others at their expected values e:

    G_DD    and    b_D - G_DO e_O.

G's columns come from applying it to one axis at a time, in sixteen blocks at once.
"""

from typing import NamedTuple

import numpy as np

from hil.receivers.detection.expectation_propagation import expectation_propagation
from hil.receivers.detection.linear import Block
from hil.receivers.models.lane_spreading import Spreading, new_room, to_cells, to_symbols
from hil.receivers.models.tile import (
    Cells,
    Source,
    Strips,
    clear,
    enter,
    load_blocks,
    match,
    new_symbols,
    new_tile,
    observe,
    subtract,
)
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.jit import kernel
from waveforms.lane_arrays import axes, floats, zeros
from waveforms.lanes import N_LANES, lanes


class Doubts(NamedTuple):
    """A row for each block, in the order of the strips. Axis a is part a % 2 of symbol a // 2."""

    chosen: IntArray  # (n, n_chosen) the axes D
    others: FloatArray  # (n,) the mean variance of the others
    mean: FloatArray  # (n, n_chosen), to be filled in, like the next
    variance: FloatArray


@kernel
def solve_doubts(
    source: Source,
    cells: Cells,
    strips: Strips,
    spreading: Spreading,
    levels: FloatArray,
    expected: ComplexArray,
    doubts: Doubts,
) -> None:
    tile, sent, room = new_tile(source, cells), new_symbols(cells), new_room(spreading)
    symbols, size = zeros((cells.n_data,), lanes(0j)), doubts.chosen.shape[1]
    # Row 0 of a lane's equations is its right-hand side, and the others are -G.
    equations, single = np.empty((N_LANES, size + 1, size), np.float32), floats(symbols)
    work = np.empty((size, size), np.float32)
    for number in range(len(strips.frames)):
        first = number * N_LANES
        chosen = doubts.chosen[first : first + N_LANES]
        enter(tile, source, cells, strips, number, 0)
        for row in range(size + 1):
            if row:
                clear(axes(tile.folded))
                clear(axes(symbols))
                for lane in range(len(chosen)):
                    single[chosen[lane, row - 1] * N_LANES + lane] = 1
            else:
                observe(tile, source, cells)
                load_blocks(symbols, expected, tile.places)
                for lane in range(len(chosen)):
                    for axis in chosen[lane]:
                        single[axis * N_LANES + lane] = 0
            to_cells(symbols, sent, spreading, room)
            subtract(tile, cells, sent, 0, cells.n_data if row else len(sent))
            match(tile, cells, sent)
            to_symbols(sent, symbols, spreading, room)
            for lane in range(len(chosen)):
                for k in range(row if row else size):
                    equations[lane, row, k] = single[chosen[lane, k] * N_LANES + lane]
        for lane in range(len(chosen)):
            matched, gram, at = equations[lane, 0], equations[lane, 1:], first + lane
            # What is left of the others counts as noise.
            scale = 1 / (1 - doubts.others[at] * gram[0, 0])
            for k in range(size):
                matched[k] *= scale
                for j in range(k + 1):
                    gram[k, j] *= -scale
            block = Block(gram, matched, levels, work, doubts.mean[at], doubts.variance[at])
            expectation_propagation(block)
