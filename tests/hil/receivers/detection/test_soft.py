"""A detector's variance must be the mean squared error that its symbols really have."""

import numpy as np
import pytest
from scipy.special import softmax

import hil
from hil.receivers.detection.soft import SoftSymbols, decision_doubt, posterior
from tests.hil.radio import to_antennas
from tests.hil.receivers.dense import Link
from waveforms.constellations import CONSTELLATIONS
from waveforms.frames import build_frame
from waveforms.layout import Waveform

SMALL = {"fft_size": 32, "active_subcarriers": 24, "cp": 2, "data_symbols": 2}
STBC, SFBC = {"scheme": "stbc-ofdm", **SMALL}, {"scheme": "sfbc-ofdm", **SMALL}
SINGLE = {"scheme": "stbc-single-carrier", "data_symbols": 32}


def error_over_variance(link, name, n_frames=300):
    """For each symbol of the frame, over fresh payloads and noise."""
    sent = link.rng.choice(link.layout.constellation.points, (n_frames, link.layout.n_symbols))
    mean, variance = link.detect(name, np.array([link.receive(each) for each in sent]))
    squared = np.abs(mean - sent) ** 2
    if link.layout.modulation == "bpsk":
        squared = 2 * (mean - sent).real ** 2
    return squared.mean(axis=0) / variance.mean(axis=0), variance


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("conventional", SFBC),
        ("conventional", STBC | {"modulation": "bpsk"}),
        ("conventional", SINGLE),
        ("conventional", SMALL | {"scheme": "multiplexed-ofdm", "n_rx": 3}),
        ("cljl", STBC),
        ("long-cp", STBC | {"cp": 12}),
        ("long-cp", STBC | {"cp": 34}),
        ("zf", SINGLE),
    ],
)
def test_a_linear_detector_knows_the_error_of_every_symbol(name, keys):
    link = Link([0.12, -0.1], 22, **keys)
    ratios, variance = error_over_variance(link, name)
    # 300 frames measure each to 6 or 8 %.
    assert 0.7 < ratios.min() < ratios.max() < 1.35
    assert ratios.mean() == pytest.approx(1, abs=0.06)
    assert variance.max() > 1.5 * variance.min() or keys["scheme"] == "stbc-single-carrier"


@pytest.mark.parametrize(
    ("name", "snr_db", "keys"),
    [
        ("pic", 12, SFBC),
        ("hl", 12, STBC),
        ("joint", 10, SFBC),
        ("joint", 16, STBC | {"modulation": "16qam"}),
        ("joint", 8, SMALL | {"scheme": "multiplexed-ofdm", "n_rx": 2}),
        ("joint", 8, SINGLE),
        ("ml", 6, SINGLE | {"samples_per_symbol": 1, "n_taps": 1}),
        ("ml", 10, SINGLE | {"samples_per_symbol": 1}),
    ],
)
def test_a_detector_that_uses_decisions_allows_for_the_wrong_ones(name, snr_db, keys):
    ratios, _ = error_over_variance(Link([0.2, -0.15], snr_db, **keys), name)
    assert ratios.mean() == pytest.approx(1, abs=0.2 if name == "hl" else 0.12)
    assert ratios.max() < 1.6


@pytest.mark.parametrize("name", ["conventional", "pic", "zf", "joint"])
@pytest.mark.parametrize("n_rx", [1, 2])
def test_blind_variances_cover_the_estimate_and_the_radio_and_predict_the_errors(name, n_rx):
    keys = {"scheme": "sfbc-ofdm", "modulation": "16qam"}
    frame = build_frame(Waveform(**keys))
    # The data is noisier than the training, which no model's variance can know.
    samples = frame.samples.copy()
    data = samples[:, -frame.waveform.data_samples :]
    data *= np.exp(0.15j * np.random.default_rng(1).normal(size=data.shape))
    link = {"cfo_hz": [0, 2000], "echoes": ((0, 1), (2, 0.6)), "snr_db": 17 - 3 * n_rx}
    heard = to_antennas(samples, n_rx, n_frames=8, **link)
    decoded = hil.decode(heard, waveform=keys, receiver=name)
    points = decoded.layout.constellation
    error = np.abs(decoded.symbols - points[frame.labels]) ** 2
    by_variance = (error / decoded.variance).ravel()[decoded.variance.argsort(axis=None)]
    assert [part.mean() for part in np.split(by_variance, 3)] == pytest.approx([1] * 3, abs=0.2)

    distances = np.abs(decoded.symbols[..., None] - points) ** 2 / decoded.variance[..., None]
    chances = np.exp(distances.min(axis=-1, keepdims=True) - distances)
    wrong = distances.argmin(axis=-1) != frame.labels
    assert wrong.sum() > 80
    assert np.mean(1 - 1 / chances.sum(axis=-1)) == pytest.approx(wrong.mean(), rel=0.3)


@pytest.mark.parametrize("constellation", CONSTELLATIONS.values(), ids=CONSTELLATIONS)
def test_the_moments_are_those_of_the_definition(constellation):
    rng, points = np.random.default_rng(1), constellation.points
    soft = SoftSymbols(rng.normal(size=(3, 99, 2)) @ [1, 1j], 10 ** rng.uniform(-12, 3, (3, 99)))
    distances = np.abs(soft.mean[..., None] - points) ** 2
    chances = softmax(-distances / soft.variance[..., None], axis=-1)
    mean, variance = posterior(soft, constellation)
    assert mean == pytest.approx(chances @ points, abs=1e-4)
    assert variance == pytest.approx(chances @ np.abs(points) ** 2 - np.abs(mean) ** 2, abs=1e-4)
    off = np.abs(points[distances.argmin(axis=-1), None] - points) ** 2
    assert decision_doubt(soft, constellation) == pytest.approx(np.vecdot(chances, off), abs=1e-4)
