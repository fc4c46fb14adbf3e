"""`waveforms.spreading` for sixteen blocks at once."""

from functools import cache
from typing import NamedTuple

import numpy as np

from waveforms.arrays import IntArray
from waveforms.jit import helper, leaf
from waveforms.lane_arrays import LaneArray, zeros
from waveforms.lane_fft import Plan, places, plan_for, transform
from waveforms.lanes import lanes


class Spreading(NamedTuple):
    n_layers: int
    places: IntArray  # of the DFT's bins
    plan: Plan


@cache
def spreading_for(n_symbols: int, n_layers: int) -> Spreading:
    size = n_symbols // n_layers
    return Spreading(n_layers, places(size).astype(np.uint32), plan_for(size))


@helper
def new_room(spreading: Spreading) -> LaneArray:
    return zeros((len(spreading.places) + len(spreading.plan.twiddles),), lanes(0j))


@leaf
def to_cells(symbols: LaneArray, out: LaneArray, spreading: Spreading, room: LaneArray) -> None:
    n_layers, bins, plan = spreading
    work, scale = room[: len(bins)], np.float32(len(bins) ** -0.5)
    for layer in range(n_layers):
        for k in range(len(bins)):
            work[k] = symbols[k * n_layers + layer] * scale
        transform(work, -1, plan, room[len(bins) :])
        for k in range(len(bins)):
            out[k * n_layers + layer] = work[bins[k]]


@leaf
def to_symbols(cells: LaneArray, out: LaneArray, spreading: Spreading, room: LaneArray) -> None:
    n_layers, bins, plan = spreading
    work, scale = room[: len(bins)], np.float32(len(bins) ** -0.5)
    for layer in range(n_layers):
        for k in range(len(bins)):
            work[bins[k]] = cells[k * n_layers + layer] * scale
        transform(work, 1, plan, room[len(bins) :])
        for k in range(len(bins)):
            out[k * n_layers + layer] = work[k]
