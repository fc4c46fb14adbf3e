"""Maximum-likelihood offsets, clock errors and taps near a starting point, by Gauss-Newton."""

from dataclasses import dataclass

import numpy as np

from hil.receivers.estimate import Estimate, Impairments
from hil.receivers.references import References
from hil.receivers.taps import DC, RESOLUTION, choose_taps, solve_taps
from hil.receivers.vectors import add_scaled, energy, fill_rotor, inner, invert_in_place, multiply
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.jit import kernel

_MAX_STEPS = 8
_MAX_TAPS_PER_LINK = 32
_LAST_STEP_CYCLES = 0.03  # across the fitted samples; a smaller step is linear, so it is the last
_LARGEST_STEP_CYCLES = 0.3
_CFO, _DRIFT, _ENERGY, _CFO_VARIANCE, _DRIFT_VARIANCE = range(5)


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate, and its split of the samples. Both parts are zero outside the fitted ones."""

    estimate: Estimate
    signals: ComplexArray  # (n_frames, n_tx, n_samples)
    residual: ComplexArray  # (n_frames, n_samples)


def fit(
    samples: ComplexArray,
    references: References,
    cfo_cycles: FloatArray,
    allowed: BoolArray,
    interval: tuple[IntArray, IntArray],
    impairments: Impairments,
    frozen: BoolArray | None = None,
) -> Fit:
    """Fit each row of `samples` between the two ends of `interval`, from offsets `cfo_cycles`.

    `allowed` is (n_frames, n_tx, n_lags) and marks the taps to choose from. The offsets marked
    `frozen` stay as given. The references may be shared, or have a leading axis of frames.
    """
    n_frames, n_tx, _ = allowed.shape
    begin, end = (np.ascontiguousarray(edge, np.int64) for edge in interval)
    padded = references.padded.reshape(-1, *references.padded.shape[-2:])
    slopes = references.slopes.reshape(padded.shape)
    links = np.zeros((n_frames, n_tx, 5))
    links[..., _CFO] = cfo_cycles
    taps = np.zeros(allowed.shape, np.complex64)
    signals = np.zeros((n_frames, n_tx, samples.shape[1]), np.complex64)
    residual = np.zeros(samples.shape, np.complex64)
    dc, noise_power = np.zeros(n_frames, np.complex64), np.zeros(n_frames)
    samples = np.ascontiguousarray(samples, np.complex64)
    allowed = np.ascontiguousarray(allowed)
    frozen = np.zeros((n_frames, n_tx), bool) if frozen is None else np.ascontiguousarray(frozen)
    # Among n candidates, the strongest that is only noise explains about ln(n) noise powers.
    far_threshold = references.colour * (np.log1p(allowed.sum(axis=(1, 2))) + 3)
    origin = references.margin - references.lags.start
    drift_variance = (1e-6 * max(impairments.clock_error_ppm, 1e-6)) ** 2
    for f in range(n_frames):
        dc[f], noise_power[f] = _fit_frame(
            samples[f],
            padded[f % len(padded)],
            slopes[f % len(padded)],
            origin,
            begin[f],
            end[f],
            allowed[f],
            frozen[f],
            far_threshold[f],
            impairments.dc,
            drift_variance,
            links[f],
            taps[f],
            signals[f],
            residual[f],
        )
    energies = links[..., _ENERGY]
    estimate = Estimate(
        taps=taps,
        first_lag=references.lags.start,
        cfo_cycles=links[..., _CFO],
        drift=links[..., _DRIFT],
        centre=(begin + end - 1) / 2,
        dc=dc,
        noise_power=noise_power,
        common_cycles=np.sum(energies * links[..., _CFO], axis=1) / (energies.sum(axis=1) + 1e-300),
        power=energies / (end - begin)[:, None],
        link_snr=energies / noise_power[:, None],
        cfo_variance=links[..., _CFO_VARIANCE],
        drift_variance=links[..., _DRIFT_VARIANCE],
        impairments=impairments,
    )
    return Fit(estimate, signals, residual)


def taps_near(taps: ComplexArray, reach: int) -> BoolArray:
    """The lags within `reach` of a tap in use."""
    used = taps != 0
    near = used.copy()
    for shift in range(1, reach + 1):
        near[..., shift:] |= used[..., :-shift]
        near[..., :-shift] |= used[..., shift:]
    return near


@kernel
def _fit_frame(
    samples: ComplexArray,
    references: ComplexArray,
    slopes: ComplexArray,
    origin: int,
    begin: int,
    end: int,
    allowed: BoolArray,
    frozen: BoolArray,
    far_threshold: float,
    with_dc: bool,
    drift_variance: float,
    links: FloatArray,
    taps: ComplexArray,
    signals: ComplexArray,
    whole_residual: ComplexArray,
) -> tuple[complex, float]:
    """Fill in the last four arguments, and return the DC and the noise power."""
    n_tx, n_samples = len(allowed), end - begin
    observed, residual = samples[begin:end], whole_residual[begin:end]
    floor = RESOLUTION * energy(observed) / n_samples + 1e-30
    rotors = np.empty((n_tx, n_samples), np.complex64)
    derivatives = np.empty((2 * n_tx, n_samples), np.complex64)
    basis = np.empty((min(_MAX_TAPS_PER_LINK * n_tx, n_samples // 3) + 1, n_samples), np.complex64)
    origin += begin
    for _ in range(_MAX_STEPS):
        for tx in range(n_tx):
            fill_rotor(rotors[tx], -links[tx, _CFO] * (n_samples - 1) / 2, links[tx, _CFO])
        for n in range(n_samples):
            residual[n] = observed[n]
        chosen, triangle, coordinates = choose_taps(
            residual, references, rotors, allowed, origin, far_threshold, with_dc, basis
        )
        weights = solve_taps(triangle, coordinates)
        for tx in range(n_tx):
            signal = signals[tx, begin:end]
            _rebuild(signal, references[tx], rotors[tx], origin, tx, chosen, weights)
            _rebuild(derivatives[n_tx + tx], slopes[tx], rotors[tx], origin, tx, chosen, weights)
            _ramp(derivatives[tx], signal, np.complex64(0 if frozen[tx] else 2j * np.pi))
            _ramp(derivatives[n_tx + tx], derivatives[n_tx + tx], np.complex64(-1))
            links[tx, _ENERGY] = energy(signal)

        n_free = max(n_samples - len(chosen) - n_tx / 2, 1)
        before = energy(residual) / n_free + floor
        step, inverse = _gauss_newton(
            residual, derivatives, basis, coordinates, before / (2 * drift_variance)
        )
        noise_power = energy(residual) / n_free + floor
        largest_cycles = 0.0
        for tx in range(n_tx):
            links[tx, _CFO] += step[tx]
            links[tx, _DRIFT] = step[n_tx + tx]
            links[tx, _CFO_VARIANCE] = inverse[tx, tx] * noise_power / 2
            links[tx, _DRIFT_VARIANCE] = inverse[n_tx + tx, n_tx + tx] * noise_power / 2
            largest_cycles = max(largest_cycles, abs(step[tx]) * n_samples)
        # Taps chosen under a noise that the step has since removed may have missed weak paths.
        if largest_cycles < _LAST_STEP_CYCLES and (
            before < 1.5 * noise_power or largest_cycles < 1e-3 * _LAST_STEP_CYCLES
        ):
            break

    dc = 0j
    weights = solve_taps(triangle, coordinates)
    for k in range(len(chosen)):
        tx, tap = chosen[k, 0], chosen[k, 1]
        if tx == DC:
            dc = weights[k]
        else:
            taps[tx, tap] = weights[k] * np.exp(-1j * np.pi * links[tx, _CFO] * (begin + end - 1))
    return dc, noise_power


@kernel
def _rebuild(
    out: ComplexArray,
    reference: ComplexArray,
    rotor: ComplexArray,
    origin: int,
    tx: int,
    chosen: IntArray,
    weights: ComplexArray,
) -> None:
    out.fill(0)
    for k in range(len(chosen)):
        if chosen[k, 0] == tx:
            add_scaled(out, weights[k], reference[origin - chosen[k, 1] :])
    multiply(out, out, rotor)


@kernel
def _ramp(out: ComplexArray, signal: ComplexArray, scale: np.complex64) -> None:
    """Weigh each sample by its distance from the middle."""
    middle = np.float32((len(out) - 1) / 2)
    for n in range(len(out)):
        out[n] = signal[n] * scale * (np.float32(n) - middle)


@kernel
def _gauss_newton(
    residual: ComplexArray,
    derivatives: ComplexArray,
    basis: ComplexArray,
    coordinates: ComplexArray,
    drift_ridge: float,
) -> tuple[FloatArray, FloatArray]:
    """One step in the offsets and drifts, with the taps projected out.

    Moves `residual` and `coordinates` along. The inverse curvature that it also returns is the
    Cramer-Rao bound, over half the noise power.
    """
    size, n_samples = derivatives.shape
    shares = np.empty((size, len(coordinates)), np.complex64)
    inverse = np.empty((size, size))
    for row in range(size):
        for k in range(len(coordinates)):
            shares[row, k] = inner(basis[k], derivatives[row])
            add_scaled(derivatives[row], -shares[row, k], basis[k])
        for column in range(row + 1):
            inverse[row, column] = inner(derivatives[row], derivatives[column]).real
            inverse[column, row] = inverse[row, column]
        inverse[row, row] *= 1 + 1e-6
        inverse[row, row] += drift_ridge if 2 * row >= size else 1e-30
    invert_in_place(inverse)

    step = np.zeros(size)
    for column in range(size):
        gradient = inner(derivatives[column], residual).real
        for row in range(size):
            step[row] += inverse[row, column] * gradient
    for row in range(size):
        if 2 * row < size:
            limit = _LARGEST_STEP_CYCLES / n_samples
            step[row] = min(max(step[row], -limit), limit)
        add_scaled(residual, np.complex64(-step[row]), derivatives[row])
        add_scaled(coordinates, np.complex64(-step[row]), shares[row])
    return step, inverse
