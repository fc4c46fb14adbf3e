"""Choose and fit the taps of every link at given offsets, by orthogonal least squares."""

from typing import NamedTuple

import numpy as np

from hil.receivers.estimation.estimate import QUIETEST_ANTENNA
from hil.receivers.vectors import energy, energy_of, inner
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.jit import helper, leaf

# What a tap must explain, in noise powers, if it is within reach of one already chosen.
_NEIGHBOUR_THRESHOLD, _NEIGHBOUR_REACH = 2.5, 2
# Single precision cannot resolve anything this far below the signal.
RESOLUTION = 1e-7
# More than the overlaps' rounding, so that B^H B stays positive.
RIDGE = 1e-6


class Candidates(NamedTuple):
    """Candidate c is the column turned[tx[c], first[c] : first[c] + n_samples].

    A row of `turned` is a reference times its transmitter's phasor. The last row is all ones, and
    the last candidate, if `with_dc`, is the DC.
    """

    turned: ComplexArray  # (n_tx + 1, n)
    tx: IntArray  # rising
    first: IntArray  # falling for each transmitter, and 1 for the DC
    n_samples: int
    far_threshold: float  # in noise powers, for one antenna
    with_dc: bool


class Factors(NamedTuple):
    """The chosen columns as B = Q R. The basis Q is never written out."""

    chosen: IntArray  # (most,) candidates
    shares: ComplexArray  # Q^H b of every candidate, as (most, n_candidates). R is in here
    coordinates: ComplexArray  # Q^H y, as (n_rx, most)


@helper
def choose_taps(samples: ComplexArray, candidates: Candidates, factors: Factors) -> int:
    """Fill in `factors` for `samples` of (n_rx, n_samples or more), and count the columns.

    At given offsets the taps are the least-squares fit h = (B^H B)^-1 B^H y, which is Nasir's (7).
    A column of B is one reference at one lag, turned by its transmitter's offset. Rather than fit
    every lag, B grows by forward selection (Chen, Billings and Luo, 1989): with b' the part of a
    candidate that the chosen columns do not span, and e_a what is left at antenna a, the one with
    the largest

        sum_a |b'^H e_a|^2 / (|b'|^2 noise_a)

    joins, until none stands out from the noise. So a cable costs few parameters and a room many,
    and references that resemble each other are told apart. The antennas share the columns, and
    every transmitter that has candidates gets at least one.

    Only overlaps are needed for this, and R is the Cholesky factor of B^H B.
    """
    turned, tx, first, n_samples, far_threshold, with_dc = candidates
    (chosen, shares, coordinates), n_rx, n_candidates = factors, len(samples), len(tx)
    overlaps, match = np.empty_like(shares), np.empty((n_rx, n_candidates), np.complex128)
    norm, least_norm = np.empty(n_candidates), np.empty(n_candidates)
    threshold, gain = np.empty(n_candidates), np.empty(n_candidates)
    left, floor, noise = np.empty(n_rx), np.empty(n_rx), np.empty(n_rx)
    served = np.zeros(len(turned), np.bool_)

    far, near = _summed(far_threshold, n_rx), _summed(_NEIGHBOUR_THRESHOLD, n_rx)
    for c in range(n_candidates):
        if _is_shifted(candidates, c, c - 1, -1):
            norm[c] = norm[c - 1] + _slide(candidates, c - 1, c - 1, -1).real
        else:
            norm[c] = _match(candidates, c, turned[tx[c], first[c] :]).real
        for a in range(n_rx):
            match[a, c] = _match(candidates, c, samples[a])
    for c in range(n_candidates):
        norm[c], least_norm[c], threshold[c] = norm[c] * (1 + RIDGE), 1e-4 * norm[c], far
    for a in range(n_rx):
        left[a] = energy(samples[a, :n_samples])
        floor[a] = RESOLUTION * left[a] / n_samples + 1e-30

    for count in range(len(chosen)):
        measure_noise(left, float(n_samples - count), floor, noise)
        _fill_gains(match, norm, least_norm, noise, gain)
        best = n_candidates - 1 if with_dc and count == 0 else _best(tx, gain, threshold, served)
        if best < 0:
            return count
        chosen[count], served[tx[best]], length = best, True, np.sqrt(norm[best])
        _fill_overlaps(candidates, chosen[: count + 1], overlaps)
        row = shares[count]
        for c in range(n_candidates):
            row[c] = overlaps[count, c] * (1 / length)
        for earlier in range(count):
            share = shares[earlier, best].conjugate() * (1 / length)
            for c in range(n_candidates):
                row[c] -= share * shares[earlier, c]
        for a in range(n_rx):
            coordinate = coordinates[a, count] = match[a, best] * (1 / length)
            left[a] -= energy_of(coordinate)
            for c in range(n_candidates):
                match[a, c] -= coordinate * row[c].conjugate()
        for c in range(n_candidates):
            norm[c] -= energy_of(row[c])
            if tx[c] == tx[best] and abs(first[c] - first[best]) <= _NEIGHBOUR_REACH:
                threshold[c] = near
        row[best], norm[best] = length, 0
    return len(chosen)


@leaf
def _match(candidates: Candidates, c: int, samples: ComplexArray) -> complex:
    """b^H samples."""
    column = candidates.turned[candidates.tx[c], candidates.first[c] :]
    return inner(column, samples[: candidates.n_samples])


@leaf
def _fill_overlaps(candidates: Candidates, chosen: IntArray, overlaps: ComplexArray) -> None:
    """The latest column's with every candidate, as its row of `overlaps`.

    Two columns that both move by a few samples overlap as before, but for those samples at either
    end. So most of a row follows from the nearest earlier column's, and the DC's from itself.
    """
    tx, first, latest = candidates.tx, candidates.first, len(chosen) - 1
    own, is_dc = chosen[latest], candidates.with_dc and latest == 0
    known, shift = (0, -1) if is_dc else (-1, candidates.n_samples // 32)
    for k in range(latest):
        apart = first[own] - first[chosen[k]]
        if tx[chosen[k]] == tx[own] and abs(apart) <= abs(shift):
            known, shift = k, apart
    for c in range(len(tx)):
        if known >= 0 and _is_shifted(candidates, c, c + shift, shift):
            slid = _slide(candidates, chosen[known], c + shift, shift)
            overlaps[latest, c] = overlaps[known, c + shift] + slid
        else:
            overlaps[latest, c] = _match(candidates, own, candidates.turned[tx[c], first[c] :])


@leaf
def _is_shifted(candidates: Candidates, c: int, other: int, shift: int) -> bool:
    """Whether candidate `c` is the `other`, started `shift` samples later."""
    tx, first = candidates.tx, candidates.first
    return 0 <= other < len(tx) and tx[other] == tx[c] and first[other] + shift == first[c]


@leaf
def _slide(candidates: Candidates, left: int, right: int, shift: int) -> complex:
    """What two candidates' overlap gains when both start `shift` samples later."""
    turned, tx, first, n_samples = candidates[:4]
    x, y, gained = turned[np.uint64(tx[left])], turned[np.uint64(tx[right])], 0j
    for n in range(min(shift, 0), max(shift, 0)):
        i, j, length = np.uint64(first[left] + n), np.uint64(first[right] + n), np.uint64(n_samples)
        gained += x[i + length].conjugate() * y[j + length] - x[i].conjugate() * y[j]
    return gained if shift > 0 else -gained


@leaf
def measure_noise(left: FloatArray, n_free: float, floor: FloatArray, out: FloatArray) -> None:
    """Each antenna's noise power, from the energy `left` in `n_free` degrees of freedom."""
    noisiest = 0.0
    for a in range(len(out)):
        out[a] = max(left[a], 0.0) / n_free + floor[a]
        noisiest = max(noisiest, out[a])
    for a in range(len(out)):
        out[a] = max(out[a], QUIETEST_ANTENNA * noisiest)


@leaf
def _summed(threshold: float, n_rx: int) -> float:
    """What the noise of `n_rx` antennas exceeds as rarely as that of one exceeds `threshold`.

    The sum is Gamma distributed, so this solves exp(-x) sum_{k < n_rx} x^k / k! = exp(-threshold).
    """
    summed = threshold + n_rx - 1
    for _ in range(30 if n_rx > 1 else 0):
        term = total = 1.0
        for k in range(1, n_rx):
            term *= summed / k
            total += term
        summed = threshold + np.log(total)
    return summed


@leaf
def _fill_gains(
    match: ComplexArray,
    norm: FloatArray,
    least_norm: FloatArray,
    noise: FloatArray,
    out: FloatArray,
) -> None:
    """What each candidate would explain, in noise powers. Nothing, if it is all but spanned."""
    for c in range(len(out)):
        out[c] = 0
    for a in range(len(noise)):
        for c in range(len(out)):
            out[c] += (
                energy_of(match[a, c]) / (norm[c] * noise[a]) if norm[c] > least_norm[c] else 0
            )


@leaf
def _best(tx: IntArray, gain: FloatArray, threshold: FloatArray, served: BoolArray) -> int:
    """The significant column that explains most; failing that, a first one for a transmitter."""
    best, best_gain, best_is_significant = -1, 0.0, False
    for c in range(len(tx)):
        significant = gain[c] > threshold[c]
        if significant == best_is_significant:
            better = gain[c] > best_gain and (significant or not served[tx[c]])
        else:
            better = significant
        if better:
            best, best_gain, best_is_significant = c, gain[c], significant
    return best


@leaf
def solve_taps(factors: Factors, coordinates: ComplexArray, weights: ComplexArray) -> None:
    """Fill in the weight of each chosen column: solve R h = Q^H y by back substitution."""
    chosen, shares, _ = factors
    for row in range(len(coordinates) - 1, -1, -1):
        total = coordinates[row]
        for later in range(row + 1, len(coordinates)):
            total -= shares[row, chosen[later]] * weights[later]
        weights[row] = total * (1 / shares[row, chosen[row]].real)


@leaf
def project(
    samples: ComplexArray, candidates: Candidates, factors: Factors, out: ComplexArray
) -> None:
    """Q^H samples = R^-H B^H samples, for as many columns as `out` has room for."""
    chosen, shares, _ = factors
    for k in range(len(out)):
        total = _match(candidates, chosen[k], samples)
        for earlier in range(k):
            total -= shares[earlier, chosen[k]].conjugate() * out[earlier]
        out[k] = total * (1 / shares[k, chosen[k]].real)
