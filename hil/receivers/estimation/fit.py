"""Maximum-likelihood offsets, clock errors and taps near a starting point, by Gauss-Newton."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hil.receivers.estimation.correlation import correlation_between_antennas
from hil.receivers.estimation.estimate import Estimate, Impairments
from hil.receivers.estimation.references import References
from hil.receivers.estimation.taps import (
    RESOLUTION,
    RIDGE,
    Candidates,
    Factors,
    choose_taps,
    measure_noise,
    project,
    solve_taps,
)
from hil.receivers.vectors import (
    add_scaled,
    energy,
    fill_cfo_phasor,
    inner,
    invert_in_place,
    multiply,
    turn,
)
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.jit import helper, kernel, leaf
from waveforms.lane_arrays import copy, load, store
from waveforms.lanes import N_LANES, lanes

_MAX_STEPS = 8
_MAX_TAPS_PER_LINK = 32
_LAST_STEP_CYCLES = 0.03  # across the fitted samples; a smaller step is linear, so it is the last
_LARGEST_STEP_CYCLES = 0.3
_COUNTING = np.arange(N_LANES, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, and its split of the samples. Both parts are zero outside the fitted ones."""

    estimate: Estimate
    signals: ComplexArray  # (n_frames, n_rx, n_tx, n_samples)
    residual: ComplexArray  # (n_frames, n_rx, n_samples)


class _Problem(NamedTuple):
    samples: ComplexArray
    begin: IntArray
    end: IntArray
    references: ComplexArray  # (1 or n_frames, n_tx, n)
    slopes: ComplexArray
    origin: int  # the index in `references` that the first lag puts at time 0
    allowed: BoolArray
    frozen: BoolArray
    colour: float
    with_dc: bool
    drift_variance: float


class _Solution(NamedTuple):
    cfo: FloatArray
    drift: FloatArray
    cfo_variance: FloatArray
    drift_variance: FloatArray
    energy: FloatArray  # (n_frames, n_rx, n_tx)
    taps: ComplexArray
    dc: ComplexArray
    noise_power: FloatArray
    parts: ComplexArray  # (n_frames, n_rx, n_tx + 1, n_samples): each link's, then the residual


def fit(
    samples: ComplexArray,
    references: References,
    cfo_per_sample: FloatArray,
    allowed: BoolArray,
    interval: tuple[IntArray, IntArray],
    impairments: Impairments,
    frozen: BoolArray | None = None,
) -> Fit:
    """Fit `samples` (n_frames, n_rx, n) between the ends of `interval`, from `cfo_per_sample`.

    In white noise the likeliest offsets f and taps h minimise Nasir's (6), here over the antennas:

        sum_a |y_a - B(f) h_a|^2 / noise_a.

    `choose_taps` solves for h, which leaves Nasir's (8) as a function of f alone. That is minimised
    by variable projection (Golub and Pereyra, 1973). With D_a the derivatives of B h_a in the
    offsets and clock errors, P the projection off the columns of B and e_a the residual, a step is

        J^-1 sum_a Re(D_a^H e_a) / noise_a,    J = sum_a Re(D_a^H P D_a) / noise_a,

    and J^-1 / 2 is the Cramer-Rao bound. A Gaussian prior holds the clock errors near zero.

    `allowed` is (n_frames, n_tx, n_lags) and marks the taps to choose from. The offsets marked
    `frozen` stay as given. The references may be shared, or have a leading axis of frames.
    """
    (n_frames, n_rx, n_samples), (_, n_tx, n_lags) = samples.shape, allowed.shape
    begin, end = np.array(interval, np.int64)
    padded = references.padded.reshape(-1, *references.padded.shape[-2:])
    problem = _Problem(
        np.ascontiguousarray(samples, np.complex64),
        begin,
        end,
        padded,
        references.slopes.reshape(padded.shape),
        references.margin - references.lags.start,
        np.ascontiguousarray(allowed),
        np.zeros((n_frames, n_tx), bool) if frozen is None else np.ascontiguousarray(frozen),
        references.colour,
        impairments.dc,
        (1e-6 * max(impairments.clock_error_ppm, 1e-6)) ** 2,
    )
    cfo, drift, cfo_variance, drift_variance = np.zeros((4, n_frames, n_tx))
    cfo += cfo_per_sample
    found = _Solution(
        cfo,
        drift,
        cfo_variance,
        drift_variance,
        energy=np.zeros((n_frames, n_rx, n_tx)),
        taps=np.zeros((n_frames, n_rx, n_tx, n_lags), np.complex64),
        dc=np.zeros((n_frames, n_rx), np.complex64),
        noise_power=np.zeros((n_frames, n_rx)),
        parts=np.zeros((n_frames, n_rx, n_tx + 1, n_samples), np.complex64),
    )
    _fit_frames(problem, found)
    energies = found.energy.sum(axis=1)
    estimate = Estimate(
        taps=found.taps,
        first_lag=references.lags.start,
        cfo_per_sample=cfo,
        drift=drift,
        centre=(begin + end - 1) / 2,
        dc=found.dc,
        noise_power=found.noise_power,
        noise_correlation=correlation_between_antennas(found.parts[:, :, -1], end - begin),
        common_cfo_per_sample=np.sum(energies * cfo, axis=1) / (energies.sum(axis=1) + 1e-300),
        power=energies / (n_rx * (end - begin))[:, None],
        link_snr=np.sum(found.energy / found.noise_power[..., None], axis=1),
        cfo_variance=cfo_variance,
        drift_variance=drift_variance,
        impairments=impairments,
    )
    return Fit(estimate, found.parts[:, :, :-1], found.parts[:, :, -1])


def taps_near(used: BoolArray, reach: int) -> BoolArray:
    """The lags within `reach` of one in use.

    >>> taps_near(np.array([0, 0, 0, 1, 0], bool), 1).astype(int)
    array([0, 0, 1, 1, 1])
    """
    near = used.copy()
    for shift in range(1, reach + 1):
        near[..., shift:] |= used[..., :-shift]
        near[..., :-shift] |= used[..., shift:]
    return near


@kernel
def _fit_frames(problem: _Problem, found: _Solution) -> None:
    n_frames, _, n_tx, n_lags = found.taps.shape
    tx, first = np.empty(n_tx * n_lags + 1, np.int64), np.empty(n_tx * n_lags + 1, np.int64)
    # Both are as long as the references, of which only the part in use is turned.
    turned = np.zeros((2, n_tx + 1, problem.references.shape[2] + N_LANES), np.complex64)
    turned[0, n_tx] = 1
    for f in range(n_frames):
        begin, count = problem.begin[f], 0
        for i in range(n_tx):
            for tap in range(n_lags):
                tx[count], first[count] = i, problem.origin + begin - tap
                count += problem.allowed[f, i, tap]
        # Of n columns that match only noise, the best explains about ln(n) noise powers.
        threshold = problem.colour * (np.log(1.0 + count) + 3)
        tx[count], first[count], count = n_tx, 1, count + problem.with_dc
        candidates = Candidates(
            turned[0], tx[:count], first[:count], problem.end[f] - begin, threshold, problem.with_dc
        )
        _fit_frame(problem, f, candidates, turned[1], found)


@helper
def _fit_frame(
    problem: _Problem, f: int, candidates: Candidates, slopes: ComplexArray, found: _Solution
) -> None:
    """Fill in frame `f` of `found`."""
    (_, n_rx, n_tx, _), n_samples, begin = found.taps.shape, candidates.n_samples, problem.begin[f]
    most = min(_MAX_TAPS_PER_LINK * n_tx + 1, n_samples // 3 + 1, len(candidates.tx))
    factors = Factors(
        np.empty(most, np.int64),
        np.empty((most, len(candidates.tx)), np.complex128),
        np.empty((n_rx, most), np.complex128),
    )
    n_padded, weights = _padded(n_samples), np.empty(most, np.complex128)
    residual = np.zeros((n_rx, n_padded), np.complex64)
    derivatives = np.empty((n_rx, 2 * n_tx, n_padded), np.complex64)
    cfo, noise, middle = found.cfo[f], found.noise_power[f], (n_samples - 1) / 2
    left, floor, turned_by, zero_at = np.empty(n_rx), np.empty(n_rx), np.empty(n_tx), np.empty(n_tx)
    for _ in range(_MAX_STEPS):
        for i in range(n_tx):
            turned_by[i], zero_at[i] = (
                cfo[i],
                _turn_reference(problem, f, candidates, slopes, i, cfo[i]),
            )
        for a in range(n_rx):
            copy(residual[a], problem.samples[f, a, begin : begin + n_samples])
            floor[a] = RESOLUTION * energy(residual[a, :n_samples]) / n_samples + 1e-30
        count = choose_taps(residual, candidates, factors)
        chosen = factors.chosen[:count]
        for a in range(n_rx):
            solve_taps(factors, factors.coordinates[a, :count], weights)
            for i in range(n_tx):
                by_cfo, by_drift = derivatives[a, i], derivatives[a, n_tx + i]
                _rebuild(by_cfo, candidates.turned, candidates, i, chosen, weights)
                _rebuild(by_drift, slopes, candidates, i, chosen, weights)
                copy(found.parts[f, a, i, begin:], by_cfo[:n_samples])
                found.energy[f, a, i] = energy(by_cfo[:n_samples])
                add_scaled(residual[a], -1 + 0j, by_cfo)
                _ramp(by_cfo, middle, 0j if problem.frozen[f, i] else 2j * np.pi)
                _ramp(by_drift, middle, -1 + 0j)
            if candidates.with_dc:
                add_scaled(residual[a], -weights[0], candidates.turned[n_tx])
            left[a] = energy(residual[a, :n_samples])

        n_free = max(n_samples - count - n_tx / (2 * n_rx), 1.0)
        measure_noise(left, n_free, floor, noise)
        before = _mean(noise)
        step, inverse = _gauss_newton(
            residual, derivatives, candidates, factors, count, noise, problem.drift_variance
        )
        for a in range(n_rx):
            left[a] = energy(residual[a, :n_samples])
        measure_noise(left, n_free, floor, noise)
        after, largest_cycles = _mean(noise), 0.0
        for i in range(n_tx):
            cfo[i] += step[i]
            found.drift[f, i] = step[n_tx + i]
            found.cfo_variance[f, i] = inverse[i, i] * after / 2
            found.drift_variance[f, i] = inverse[n_tx + i, n_tx + i] * after / 2
            largest_cycles = max(largest_cycles, abs(step[i]) * n_samples)
        # Taps chosen under a noise that the step has since removed may have missed weak paths.
        if largest_cycles < _LAST_STEP_CYCLES * (1 if before < 1.5 * after else 1e-3):
            break
    for a in range(n_rx):
        solve_taps(factors, factors.coordinates[a, :count], weights)
        copy(found.parts[f, a, n_tx, begin:], residual[a, :n_samples])
        for k in range(count):
            i, first = candidates.tx[chosen[k]], candidates.first[chosen[k]]
            if i == n_tx:
                found.dc[f, a] = weights[k]
                continue
            # The step has left the phase in the middle as it was, and a tap holds that at time 0.
            cycles = turned_by[i] * (first + middle - zero_at[i]) - cfo[i] * (begin + middle)
            found.taps[f, a, i, problem.origin + begin - first] = weights[k] * turn(cycles)


@leaf
def _turn_reference(
    problem: _Problem, f: int, candidates: Candidates, slopes: ComplexArray, tx: int, cfo: float
) -> int:
    """Turn what `tx`'s candidates use of its reference and slope, from the index returned on."""
    begin, end = slopes.shape[1], 0
    for c in range(len(candidates.tx)):
        if candidates.tx[c] == tx:
            begin, end = candidates.first[c], max(end, candidates.first[c] + candidates.n_samples)
    if end:
        turned, own = candidates.turned[tx, begin:][: _padded(end - begin)], f % len(problem.slopes)
        fill_cfo_phasor(turned, cfo)
        multiply(slopes[tx, begin:][: len(turned)], turned, problem.slopes[own, tx, begin:])
        multiply(turned, turned, problem.references[own, tx, begin:])
    return begin


@leaf
def _padded(n_samples: int) -> int:
    return (n_samples + N_LANES - 1) & -N_LANES


@leaf
def _mean(values: FloatArray) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total / len(values)


@leaf
def _rebuild(
    out: ComplexArray,
    turned: ComplexArray,
    candidates: Candidates,
    tx: int,
    chosen: IntArray,
    weights: ComplexArray,
) -> None:
    """One transmitter's part of B h, with these rows in the place of the candidates' own."""
    for n in range(0, len(out), N_LANES):
        store(out, n, lanes(0j))
    for k in range(len(chosen)):
        if candidates.tx[chosen[k]] == tx:
            add_scaled(out, weights[k], turned[tx, candidates.first[chosen[k]] :])


@leaf
def _ramp(signal: ComplexArray, middle: float, scale: complex) -> None:
    """Weigh each sample by its distance from the middle."""
    time = load(_COUNTING, 0) - middle
    for n in range(0, len(signal), N_LANES):
        store(signal, n, load(signal, n) * (time + n) * scale)


@helper
def _gauss_newton(
    residual: ComplexArray,
    derivatives: ComplexArray,
    candidates: Candidates,
    factors: Factors,
    count: int,
    noise: FloatArray,
    drift_variance: float,
) -> tuple[FloatArray, FloatArray]:
    """One step in the offsets and drifts, and J^-1 in units of the mean noise power.

    It moves `residual` and the coordinates along, to first order.
    """
    (n_rx, size, _), n_samples = derivatives.shape, candidates.n_samples
    shares = np.empty((n_rx, size, count), np.complex128)
    inverse, gradient, step = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    for a in range(n_rx):
        weight = _mean(noise) / noise[a]
        for row in range(size):
            own = derivatives[a, row, :n_samples]
            project(own, candidates, factors, shares[a, row])
            for other in range(row + 1):
                overlap = inner(derivatives[a, other], own).real * (1 + RIDGE * (other == row))
                for k in range(count):
                    overlap -= (shares[a, other, k].conjugate() * shares[a, row, k]).real
                inverse[other, row] = inverse[row, other] = inverse[row, other] + weight * overlap
            gradient[row] += weight * inner(residual[a], own).real
    for row in range(size):
        inverse[row, row] += _mean(noise) / (2 * drift_variance) if 2 * row >= size else 1e-30
    invert_in_place(inverse)

    limit = _LARGEST_STEP_CYCLES / n_samples
    for row in range(size):
        for other in range(size):
            step[row] += inverse[row, other] * gradient[other]
        if 2 * row < size:
            step[row] = min(max(step[row], -limit), limit)
    for a in range(n_rx):
        moved = np.zeros(count, np.complex128)
        for row in range(size):
            add_scaled(residual[a], -step[row] + 0j, derivatives[a, row])
            for k in range(count):
                moved[k] += step[row] * shares[a, row, k]
                factors.coordinates[a, k] -= step[row] * shares[a, row, k]
        solve_taps(factors, moved, moved)
        for k in range(count):
            c = factors.chosen[k]
            add_scaled(
                residual[a], moved[k], candidates.turned[candidates.tx[c], candidates.first[c] :]
            )
    return step, inverse
