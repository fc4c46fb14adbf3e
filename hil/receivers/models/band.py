"""Part of an OFDM block's Gram matrix G = Re(A^H A): the part near its diagonal.

Each entry is a real 2 x 2 matrix, since a code's conjugates make the model linear only in the real
and imaginary parts of a symbol. A `Pattern` says which of the overlaps of `NormalEquations` count.
The work is proportional to the number of symbols, times the square of the band's width.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hil.receivers.models.code_map import CodeMap
from waveforms.arrays import FloatArray, IntArray
from waveforms.jit import helper, leaf
from waveforms.lane_arrays import LaneArray, zeros
from waveforms.lanes import lanes, square

# Keeps a singular word finite.
_RIDGE, _TINY = 1e-6, 1e-30
# A band this much wider than the number of a symbol's neighbours is worth reordering.
_WIDE = 0.8


class Pattern(NamedTuple):
    """Symbol p takes row `rank[p]`. Row r reaches back to `first[r]`, and column c to `last[c]`."""

    rank: IntArray
    first: IntArray
    last: IntArray
    pairs: IntArray  # (n, 3): symbols p and q, and where their terms end
    terms: IntArray  # (n, 3): transmitters i and j, and the place of their coupling
    width: int


class Band(NamedTuple):
    """Matrices keep row r, column c at [r, r - c]."""

    coupling: LaneArray  # (n_tx, n_tx, n_distances), flattened
    gram: LaneArray
    factors: LaneArray  # of L D L': D^-1 on the diagonal, and L below it
    line: LaneArray
    work: LaneArray


def distances(centres: tuple[int, ...], reach: int, n_fft: int) -> IntArray:
    """Those within `reach` of where each link's subcarriers land on each other's: (n_tx, n_tx, n).

    `centres` are the links' offsets in whole subcarriers.
    """
    near = np.arange(-reach, reach + 1) if 2 * reach < n_fft else np.arange(n_fft) - n_fft // 2
    return np.subtract.outer(centres, centres)[..., None] + near


@lru_cache(maxsize=64)
def pattern_of(
    code_map: CodeMap, n_fft: int, centres: tuple[int, ...], reach: int, *, alone: bool = False
) -> Pattern:
    """The overlaps at `distances`. With `alone`, only each symbol's with itself."""
    (n_tx, n_symbols), apart = code_map.sign.shape, distances(centres, reach, n_fft)
    owner = np.full((n_tx, code_map.n_cells), -1)
    tx, symbol = np.nonzero(code_map.sign)
    owner[tx, code_map.cell[tx, symbol]] = symbol
    cell = (code_map.position[tx, symbol, None, None] + apart[tx]) % n_fft
    other = owner[np.arange(n_tx)[:, None], code_map.slot[tx, symbol, None, None] * n_fft + cell]
    sent, j, k = np.nonzero(other == symbol[:, None, None] if alone else other >= 0)
    i, p, q = tx[sent], symbol[sent], other[sent, j, k]
    rank = _ranks(p, q, n_symbols)

    lower = np.flatnonzero(rank[q] <= rank[p])
    lower = lower[np.lexsort((rank[q[lower]], rank[p[lower]]))]
    ends = 1 + np.flatnonzero(np.diff(p[lower] * n_symbols + q[lower], append=-1))
    first = np.arange(n_symbols)
    np.minimum.at(first, rank[p], rank[q])
    first = np.minimum.accumulate(first[::-1])[::-1]
    last = np.searchsorted(first, np.arange(n_symbols), side="right") - 1
    pairs = np.column_stack([p[lower[ends - 1]], q[lower[ends - 1]], ends])
    terms = np.column_stack([i, j, (i * n_tx + j) * apart.shape[-1] + k])[lower]
    tables = (np.ascontiguousarray(each, np.uint32) for each in (rank, first, last, pairs, terms))
    return Pattern._make([*tables, int(np.max(np.arange(n_symbols) - first))])


def _ranks(p: IntArray, q: IntArray, n_symbols: int) -> IntArray:
    """Large offsets, a full band and users' own subcarriers need the order of Cuthill and McKee."""
    n_neighbours = np.bincount(np.unique(p * n_symbols + q) // n_symbols).max()
    if np.abs(p - q).max() <= max(_WIDE * n_neighbours, 8):
        return np.arange(n_symbols)
    from scipy.sparse import csgraph, csr_array  # slow to load

    graph = csr_array((np.ones(len(p), bool), (p, q)), (n_symbols, n_symbols))
    rank = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    return rank if np.ptp(rank[p] - rank[q]) < np.ptp(p - q) else np.arange(n_symbols)


@helper
def new_band(pattern: Pattern, n_couplings: int) -> Band:
    shape, zero = (len(pattern.rank), pattern.width + 1), square(0, 0, 0, 0)
    return Band(
        zeros((n_couplings,), lanes(0j)),
        zeros(shape, zero),
        zeros(shape, zero),
        zeros(shape[1:], zero),
        zeros(shape[:1], lanes(0j)),
    )


@leaf
def build(band: Band, pattern: Pattern, gains: LaneArray, flip: FloatArray) -> None:
    """From `band.coupling`, and gains of (n_rx, n_tx, n_symbols)."""
    rank, _, _, pairs, terms, _ = pattern
    begin = np.uint32(0)
    for pair in range(len(pairs)):
        p, q, end = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
        entry = square(0, 0, 0, 0)
        for term in range(begin, end):
            i, j = terms[term, 0], terms[term, 1]
            overlap = gains[0, i, p].conj * gains[0, j, q]
            for a in range(1, len(gains)):
                overlap += gains[a, i, p].conj * gains[a, j, q]
            overlap *= band.coupling[terms[term, 2]]
            x, y, flip_p, flip_q = overlap.real, overlap.imag, flip[i, p], flip[j, q]
            entry += square(x, y * -flip_q, y * flip_p, x * (flip_p * flip_q))
        band.gram[rank[p], rank[p] - rank[q]], begin = entry, end


@leaf
def factor(band: Band, pattern: Pattern, precision: LaneArray) -> None:
    """G + diag(precision) = L D L', where `precision` has an item for each symbol."""
    _, gram, factors, line, work = band
    for p in range(len(work)):
        work[pattern.rank[p]] = precision[p]
    for r in range(len(gram)):
        # `line` holds this row of L D.
        n_back, pivot = r - np.int64(pattern.first[r]), gram[r, 0]
        for back in range(n_back, 0, -1):
            earlier, later = factors[np.uint64(r - back)], line[back:]
            entry = gram[r, np.uint64(back)]
            for k in range(n_back - back):
                entry -= later[n_back - back - k] * earlier[n_back - back - k].T
            later[0], lower = entry, entry * earlier[0]
            factors[r, np.uint64(back)] = lower
            pivot -= entry * lower.T
        (a, b, _, d), (own_a, _, _, own_d) = pivot.entries, gram[r, 0].entries
        least_a, least_d = _RIDGE * own_a + _TINY, _RIDGE * own_d + _TINY
        over_a = 1 / (max(a, 0) + least_a + work[r].real)
        ratio = b * over_a
        over_d = 1 / (max(d - b * ratio, 0) + least_d + work[r].imag)
        across = -ratio * over_d
        factors[r, 0] = square(over_a - ratio * across, across, across, over_d)


@leaf
def solve(band: Band, pattern: Pattern, values: LaneArray, out: LaneArray) -> None:
    """(L D L')^-1 values, each with an item for each symbol. They may be the same array."""
    factors, work, rank, n_rows = band.factors, band.work, pattern.rank, len(band.work)
    if pattern.width == 0:
        for p in range(n_rows):
            out[p] = factors[rank[p], 0] * values[p]
        return
    for p in range(n_rows):
        work[rank[p]] = values[p]
    for r in range(n_rows):
        value, first = work[r], pattern.first[r]
        for c in range(first, np.uint32(r)):
            value -= factors[r, np.uint64(r - c)] * work[c]
        work[r] = value
    for c in range(n_rows - 1, -1, -1):
        value, last = factors[c, 0] * work[c], np.int64(pattern.last[c])
        for k in range(last - c):
            row = np.uint64(last - k)
            value -= factors[row, np.uint64(last - k - c)].T * work[row]
        work[c] = value
    for p in range(n_rows):
        out[p] = work[rank[p]]


@leaf
def invert(band: Band, pattern: Pattern, out: LaneArray) -> None:
    """The diagonal of Z = (L D L')^-1, by symbol. It uses up the factors.

    Z = D^-1 L^-1 + (I - L') Z needs only those entries of Z that lie in the band (Takahashi's
    equations: Erisman and Tinney, Communications of the ACM 18(3), 1975).
    """
    inverse, column = band.factors, band.line
    for c in range(len(inverse) - 1, -1, -1):
        below, n_below = inverse[c + 1 :], np.int64(pattern.last[c]) - c
        for k in range(n_below):
            column[k] = below[k, k + 1]
        diagonal = inverse[c, 0]
        for r in range(n_below):
            entry = square(0, 0, 0, 0)
            for k in range(r):
                entry -= below[r, np.uint64(r - k)] * column[k]
            for k in range(n_below - r):
                entry -= below[r + k, k].T * column[r + k]
            below[r, r + 1] = entry
            diagonal -= entry.T * column[r]
        # Rounding that is not symmetric would grow from row to row.
        inverse[c, 0] = (diagonal + diagonal.T) * 0.5
    for p in range(len(inverse)):
        a, _, _, d = inverse[pattern.rank[p], 0].entries
        out[p] = complex(a, d)
