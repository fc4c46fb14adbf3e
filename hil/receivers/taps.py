"""Choose and fit the taps of every link at given offsets, by orthogonal least squares.

A column is one reference at one lag, turned by its transmitter's offset. The column that explains
most of what is left joins an orthonormal basis, until none stands out from the noise. So a cable
costs few parameters and a room many, and references that resemble each other are told apart.
"""

import numpy as np

from hil.receivers.vectors import add_scaled, energy, energy_of, inner, multiply
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.jit import kernel

DC = -1  # stands for a transmitter in the list of chosen columns
# What a tap must explain, in noise powers, if it is within reach of one already chosen.
_NEIGHBOUR_THRESHOLD, _NEIGHBOUR_REACH = 2.5, 2
# Single precision cannot resolve anything this far below the signal.
RESOLUTION = 1e-7


@kernel
def choose_taps(
    residual: ComplexArray,
    references: ComplexArray,
    rotors: ComplexArray,
    allowed: BoolArray,
    origin: int,
    far_threshold: float,
    with_dc: bool,
    basis: ComplexArray,
) -> tuple[IntArray, ComplexArray, ComplexArray]:
    """Reduce `residual` in place and fill the first rows of `basis`.

    Tap k of transmitter i is references[i, origin - k:] * rotors[i]; `allowed` is (n_tx, n_lags).
    Every transmitter with an allowed tap gets at least one. Returns the chosen (transmitter, tap)
    pairs, their columns' coordinates in the basis (upper triangular), and those of the samples.
    """
    most, n_samples = basis.shape
    chosen = np.zeros((most, 2), np.int64)
    triangle = np.zeros((most, most), np.complex64)
    coordinates = np.zeros(most, np.complex64)
    scratch = np.empty(n_samples, np.complex64)
    match = np.zeros(allowed.shape, np.complex64)
    overlap = np.zeros(allowed.shape, np.complex64)
    norm = np.zeros(allowed.shape)
    threshold = np.full(allowed.shape, far_threshold)
    served = np.zeros(len(allowed), np.bool_)

    _correlate(residual, references, rotors, allowed, origin, scratch, match)
    for tx in range(allowed.shape[0]):
        for tap in range(allowed.shape[1]):
            if allowed[tx, tap]:
                shifted = references[tx, origin - tap : origin - tap + n_samples]
                norm[tx, tap] = energy(shifted)
    least_norm = 1e-4 * norm
    floor = RESOLUTION * energy(residual)

    count = 0
    while count < most:
        column = basis[count]
        if with_dc and count == 0:
            tx, tap = DC, 0
            column.fill(1)
        else:
            noise = (energy(residual) + floor) / (n_samples - count)
            tx, tap = _best(match, norm, least_norm, threshold, served, noise)
            if tx < 0:
                break
            multiply(column, references[tx, origin - tap :], rotors[tx])
            served[tx] = True
            for near in range(tap - _NEIGHBOUR_REACH, tap + _NEIGHBOUR_REACH + 1):
                if 0 <= near < allowed.shape[1]:
                    threshold[tx, near] = _NEIGHBOUR_THRESHOLD
        for earlier in range(count):
            triangle[earlier, count] = inner(basis[earlier], column)
            add_scaled(column, -triangle[earlier, count], basis[earlier])
        length = np.sqrt(energy(column))
        triangle[count, count] = length
        for n in range(n_samples):
            column[n] *= np.float32(1 / length)
        coordinates[count] = inner(column, residual)
        add_scaled(residual, -coordinates[count], column)
        _correlate(column, references, rotors, allowed, origin, scratch, overlap)
        for i in range(allowed.shape[0]):
            for k in range(allowed.shape[1]):
                match[i, k] -= coordinates[count] * overlap[i, k]
                norm[i, k] -= energy_of(overlap[i, k])
        chosen[count, 0], chosen[count, 1] = tx, tap
        count += 1
    return chosen[:count], triangle, coordinates[:count]


@kernel
def _correlate(
    samples: ComplexArray,
    references: ComplexArray,
    rotors: ComplexArray,
    allowed: BoolArray,
    origin: int,
    scratch: ComplexArray,
    out: ComplexArray,
) -> None:
    for tx in range(allowed.shape[0]):
        rotor = rotors[tx]
        for n in range(len(samples)):
            scratch[n] = samples[n] * rotor[n].conjugate()
        for tap in range(allowed.shape[1]):
            if allowed[tx, tap]:
                out[tx, tap] = inner(references[tx, origin - tap :], scratch)


@kernel
def _best(
    match: ComplexArray,
    norm: FloatArray,
    least_norm: FloatArray,
    threshold: FloatArray,
    served: BoolArray,
    noise: float,
) -> tuple[int, int]:
    """The significant column that explains most; failing that, a first one for a transmitter."""
    best_tx, best_tap, best_gain, best_is_significant = -1, 0, 0.0, False
    for tx in range(match.shape[0]):
        for tap in range(match.shape[1]):
            if norm[tx, tap] > least_norm[tx, tap]:
                gain = energy_of(match[tx, tap]) / norm[tx, tap]
                significant = gain > threshold[tx, tap] * noise
                if significant == best_is_significant:
                    better = gain > best_gain and (significant or not served[tx])
                else:
                    better = significant
                if better:
                    best_tx, best_tap, best_gain, best_is_significant = tx, tap, gain, significant
    return best_tx, best_tap


@kernel
def solve_taps(triangle: ComplexArray, coordinates: ComplexArray) -> ComplexArray:
    """The weight of each chosen column, by back substitution."""
    weights = coordinates.copy()
    for row in range(len(weights) - 1, -1, -1):
        for later in range(row + 1, len(weights)):
            weights[row] -= triangle[row, later] * weights[later]
        weights[row] *= 1 / triangle[row, row].real
    return weights
