"""The fit works on overlaps, and here it meets least squares on the columns themselves."""

import numpy as np
import pytest
import scipy.signal

from hil.receivers.estimation.estimate import Impairments
from hil.receivers.estimation.fit import fit
from hil.receivers.estimation.references import References
from tests.hil.radio import noise

LAGS = range(-20, 21)


def column(reference, lag, cfo_per_sample):
    time = np.arange(len(reference))
    return np.roll(reference, lag) * np.exp(2j * np.pi * cfo_per_sample * time)


def fitted(references, paths, cfo_per_sample, noise_power, rng, frozen):
    """`paths` are (transmitter, lag, tap). Every fifth lag is forbidden."""
    n_samples = references.shape[1]
    clean = 0.3j + sum(tap * column(references[i], lag, cfo_per_sample[i]) for i, lag, tap in paths)
    samples = clean + noise(rng, n_samples, noise_power)
    allowed = np.tile(np.array(LAGS) % 5 != 4, (1, 2, 1))
    start = cfo_per_sample + (0 if frozen else 0.02 / n_samples)
    interval, is_frozen = (np.array([20]), np.array([n_samples - 23])), np.full((1, 2), frozen)
    known, radios = References(references, LAGS), Impairments(clock_error_ppm=0)
    result = fit(samples[None, None], known, start, allowed, interval, radios, is_frozen)
    return result, samples, slice(20, n_samples - 23)


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.parametrize("n_samples", [100, 333, 3000])
def test_the_taps_are_the_least_squares_fit_of_the_chosen_columns(n_samples, frozen):
    rng = np.random.default_rng(n_samples)
    references, cfo_per_sample = noise(rng, (2, n_samples), 1), np.array([0.011, -0.07])
    paths = [(0, 0, 1), (0, 1, 0.5j), (0, 3, -0.4), (0, -17, 0.3), (1, 2, 0.8j), (1, 5, 0.6)]
    result, samples, used = fitted(references, paths, cfo_per_sample, 1e-3, rng, frozen)
    estimate = result.estimate
    chosen = [(i, LAGS[k]) for i, k in np.argwhere(estimate.used_taps[0])]
    assert {(i, lag) for i, lag, _ in paths} <= set(chosen)
    columns = [column(references[i], lag, estimate.cfo_per_sample[0, i]) for i, lag in chosen]
    matrix = np.transpose([*columns, np.ones(n_samples)])[used]
    weights = np.linalg.lstsq(matrix, samples[used])[0]
    np.testing.assert_allclose(estimate.taps[0, 0][estimate.used_taps[0]], weights[:-1], atol=2e-3)
    np.testing.assert_allclose(estimate.dc[0, 0], weights[-1], atol=2e-3)
    np.testing.assert_allclose(
        result.residual[0, 0, used], samples[used] - matrix @ weights, atol=0.02
    )


@pytest.mark.parametrize("oversampling", [1, 4, 16])
def test_rounding_does_not_upset_the_fit_of_a_narrow_signal_without_noise(oversampling):
    rng = np.random.default_rng(oversampling)
    references = scipy.signal.resample(noise(rng, (2, 128), 1), 128 * oversampling, axis=1)
    paths = [(0, 0, 1), (0, 2, 0.5j), (1, 1, 0.8j), (1, 3, 0.6)]
    result, samples, _ = fitted(references, paths, np.array([0.001, -0.002]), 0, rng, False)
    assert result.estimate.noise_power[0, 0] < 1e-6 * np.var(samples) * oversampling**2
    assert np.abs(result.estimate.taps).max() < 3
