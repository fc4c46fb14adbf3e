"""Each fast path against a slow twin that builds the dense model of a block."""

from itertools import product

import numpy as np
import pytest

from hil.analysis.decoder import Decoder
from hil.receivers.blind_spots import warnings_for
from hil.receivers.detection.long_prefix import noise_gain
from hil.receivers.registry import choose_receivers, fitting_receivers
from tests.hil.radio import noise
from tests.hil.receivers.dense import Link
from waveforms.errors import InputError
from waveforms.frames import build_frame
from waveforms.layout import Waveform

SMALL = {"fft_size": 16, "active_subcarriers": 8, "cp": 2}
PILOTS = {"pilot_subcarriers": [-5, 0], "pilot_values": [1, -1j]}
MULTIPLEXED = {"scheme": "multiplexed-ofdm", "data_symbols": 2, **SMALL, **PILOTS}
SINGLE = {"scheme": "stbc-single-carrier", "data_symbols": 96}


@pytest.mark.parametrize(
    "keys",
    [
        {"scheme": "stbc-ofdm", "data_symbols": 8, **SMALL},
        {"scheme": "sfbc-ofdm", "data_symbols": 3, **SMALL},
        {**SINGLE, "samples_per_symbol": 4},
        {**SINGLE, "samples_per_symbol": 1},
        {"scheme": "stbc-ofdm", "data_symbols": 8, **SMALL, **PILOTS},
    ],
)
@pytest.mark.parametrize(("n_tx", "n_rx"), [(1, 1), (2, 1), (3, 1), (8, 1), (2, 3), (3, 2)])
def test_zf_is_least_squares_on_the_dense_model(keys, n_tx, n_rx):
    n_taps = 1 if keys.get("samples_per_symbol") == 1 else 3
    link = Link([0.05, -0.03, 0.4, 1.3, -0.7, 0, 0.2, 0.6][:n_tx], 15, n_taps, n_rx=n_rx, **keys)
    expected = np.linalg.lstsq(*link.model())[0].reshape(-1, 2) @ [1, 1j]
    np.testing.assert_allclose(link.decode("zf"), expected, atol=5e-3)


@pytest.mark.parametrize("fft_size", [8, 12, 32, 50, 64])
def test_transforms_of_every_kind_of_length_agree_with_the_dense_model(fft_size):
    link = Link([0.3, -0.4], 15, scheme="sfbc-ofdm", fft_size=fft_size, cp=2, data_symbols=2)
    expected = np.linalg.lstsq(*link.model())[0].reshape(-1, 2) @ [1, 1j]
    np.testing.assert_allclose(link.decode("zf"), expected, atol=5e-3)
    link.samples = link.send(link.sent)
    np.testing.assert_allclose(link.decode("joint"), link.sent, atol=0.1)


@pytest.mark.parametrize(("n_tx", "n_rx"), [(2, 2), (2, 4), (3, 4)])
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_zf_separates_streams_as_the_dense_model_does_and_knows_its_variance(
    n_tx, n_rx, modulation
):
    link = Link([0.2, -0.3, 1.1][:n_tx], 15, n_rx=n_rx, modulation=modulation, **MULTIPLEXED)
    matrix, samples = link.model()
    matrix = matrix[:, ::2] if modulation == "bpsk" else matrix
    per_symbol = (link.layout.n_symbols, -1)
    axes = np.linalg.lstsq(matrix, samples)[0].reshape(per_symbol)
    variance = link.noise_power * np.diag(np.linalg.inv(matrix.T @ matrix))
    soft = link.detect("zf")
    np.testing.assert_allclose(soft.mean[0], axes @ [1, 1j][: axes.shape[1]], atol=5e-3)
    np.testing.assert_allclose(soft.variance[0], variance.reshape(per_symbol).mean(1), rtol=0.01)


@pytest.mark.parametrize("name", ["conventional", "pic", "long-cp"])
def test_the_combiners_separate_streams_at_one_offset(name):
    link = Link([0.3, 0.3] if name == "long-cp" else [0, 0], 70, n_rx=3, **MULTIPLEXED | {"cp": 16})
    np.testing.assert_allclose(link.decode(name), link.sent, atol=0.01)


@pytest.mark.parametrize("n_rx", [1, 2])
def test_cljl_solves_each_word_of_the_dense_model_and_hl_then_cancels_the_others(n_rx):
    link = Link([0.2, -0.15], 25, n_rx=n_rx, scheme="stbc-ofdm", data_symbols=2, **SMALL)
    matrix, samples = link.model()
    word = np.arange(matrix.shape[1]) // 4
    own_words = (matrix.T @ matrix) * (word[:, None] == word)

    def stage(decisions):
        axes = np.column_stack([decisions.real, decisions.imag]).ravel()
        step = np.linalg.solve(own_words, matrix.T @ (samples - matrix @ axes))
        return decisions + step.reshape(-1, 2) @ [1, 1j]

    first = stage(np.zeros(link.layout.n_symbols))
    second = stage(link.layout.constellation.nearest(first))
    assert np.abs(first - second).max() > 0.1
    np.testing.assert_allclose(link.decode("cljl"), first, atol=2e-3)
    np.testing.assert_allclose(link.decode("hl"), second, atol=2e-3)


@pytest.mark.parametrize("seed", range(5))
def test_ml_finds_the_block_nearest_to_the_samples(seed):
    keys = {
        "scheme": "sfbc-ofdm",
        "fft_size": 8,
        "active_subcarriers": 4,
        "cp": 0,
        "data_symbols": 1,
    }
    link = Link([0.3, -0.4], 0, n_taps=1, seed=seed, **keys)
    matrix, samples = link.model()
    blocks = np.array(list(product([-1, 1], repeat=8))) / np.sqrt(2)
    best = blocks[np.linalg.norm(blocks @ matrix.T - samples, axis=1).argmin()]
    decided = link.layout.constellation.nearest(link.decode("ml"))
    np.testing.assert_allclose(decided, best.reshape(-1, 2) @ [1, 1j], atol=1e-6)


@pytest.mark.parametrize(("modulation", "n_symbols", "n_taps"), [("qpsk", 8, 3), ("bpsk", 14, 6)])
def test_ml_finds_the_nearest_of_all_sequences_when_symbols_overlap(modulation, n_symbols, n_taps):
    keys = SINGLE | {"samples_per_symbol": 1, "data_symbols": n_symbols, "modulation": modulation}
    n_axes, n_wrong = 1 + (modulation == "qpsk"), 0
    sequences = np.array(list(product([-1, 1], repeat=n_axes * n_symbols))) / np.sqrt(n_axes)
    for seed in range(8):
        link = Link([0.03, -0.04], 1, n_taps, seed, **keys)
        matrix, samples = link.model()
        matrix = matrix[:, :: 3 - n_axes]
        best = sequences[np.linalg.norm(sequences @ matrix.T - samples, axis=1).argmin()]
        best = best.reshape(-1, n_axes) @ [1, 1j][:n_axes]
        np.testing.assert_allclose(
            link.layout.constellation.nearest(link.decode("ml")), best, atol=1e-6
        )
        n_wrong += np.sum(np.abs(best - link.sent) > 0.1)
    assert n_wrong > 4


@pytest.mark.parametrize("cfo_spacings", [[0.1, 0.6], [-2.3, 1.2], [0, 0.3, 0.55, 1.8], [0.2, 0.2]])
def test_a_long_prefix_cancels_any_offsets_exactly(cfo_spacings):
    cp = 16 * (len(cfo_spacings) - 1) + 2
    link = Link(cfo_spacings, 90, scheme="stbc-ofdm", data_symbols=4, **SMALL | {"cp": cp})
    np.testing.assert_allclose(link.decode("long-cp"), link.sent, atol=0.02)
    assert np.abs(link.decode("conventional") - link.sent).max() > 0.1


def test_the_noise_gain_is_a_half_for_equal_offsets_and_twelve_near_a_whole_subcarrier():
    layout = Waveform(scheme="stbc-ofdm", fft_size=32, cp=32)
    assert noise_gain(layout, np.array([0.1, 0.1]) / 32) == pytest.approx(0.5, rel=0.01)
    assert noise_gain(layout, np.array([0.1, 1.0]) / 32) == pytest.approx(12, rel=0.1)


def test_each_stage_of_pic_removes_interference():
    link = Link([0.15, -0.15], 60, 2, scheme="sfbc-ofdm", modulation="16qam", data_symbols=2)
    errors = [np.mean(np.abs(link.decode(f"pic:{n}") - link.sent) ** 2) for n in (1, 2, 4)]
    assert errors[0] > 3 * errors[1] >= 3 * errors[2]
    assert errors[2] < 1e-5


def test_joint_decodes_where_the_linear_model_is_nearly_singular():
    keys = {
        "scheme": "stbc-ofdm",
        "fft_size": 32,
        "active_subcarriers": 32,
        "cp": 2,
        "data_symbols": 2,
    }
    errors = {"zf": 0, "joint": 0}
    for seed in range(192):
        link = Link([0.1, 0.5], 22, seed=seed, **keys)
        for name in errors:
            errors[name] += np.sum(
                link.layout.constellation.nearest(link.decode(name)) != link.sent
            )
    assert errors["zf"] > 480
    assert errors["joint"] <= 16


@pytest.mark.parametrize(
    ("scheme", "name", "message"),
    [
        ("stbc-single-carrier", "long-cp", "These fit: conventional, pic, zf, joint"),
        ("sfbc-ofdm", "ml", "at most 16 bits"),
        ("sfbc-ofdm", "jiont", "did you mean 'joint'"),
        ("sfbc-ofdm", "pic:0", "1 to 32 stages"),
    ],
)
def test_a_receiver_that_does_not_fit_is_refused(scheme, name, message):
    with pytest.raises(InputError, match=message):
        choose_receivers([name], Waveform(scheme=scheme))


def test_a_linear_receiver_needs_an_antenna_for_each_stream():
    layout = Waveform(scheme="multiplexed-ofdm", transmitters=3)
    with pytest.raises(InputError, match=r"each of the 3 streams, and has 2\. These fit: joint"):
        choose_receivers(["zf"], layout, antennas=2)
    assert fitting_receivers(layout, antennas=3) == ["conventional", "pic", "zf", "joint"]


def test_the_default_is_joint_even_where_the_blocks_are_too_large_for_zf():
    large = Waveform(scheme="stbc-ofdm", fft_size=2048)
    assert "zf" not in fitting_receivers(large)
    assert choose_receivers([], large)[0].name == "joint"


@pytest.mark.parametrize(
    ("cfo_hz", "delays", "warning"),
    [
        ([0, 15_000], [0, 0], "an integer apart"),
        ([0, 3470], [0, 0], "half a cycle"),
        ([0, 0], [0, 20], "has to spare"),
        ([0, 0], [0, 90], "cp is 80"),
    ],
)
def test_plans_are_warned_of_blind_spots(cfo_hz, delays, warning):
    layout = Waveform(scheme="stbc-ofdm")
    assert warning in warnings_for(["long-cp"], layout, cfo_hz, delays)[0]
    assert not warnings_for(["joint"], layout, cfo_hz, [0, 0])


def test_a_short_training_is_not_extrapolated_through_the_frame():
    waveform = Waveform(scheme="stbc-single-carrier", samples_per_symbol=1, training_symbols=72)
    frame = build_frame(waveform)
    samples = np.tile(frame.samples.sum(axis=0), 60)
    samples += noise(np.random.default_rng(1), len(samples), 2 * waveform.rms**2 / 10)
    (row,) = Decoder(frame, ["joint"]).inspect(samples).tally.rows({})
    assert row["ber"] < 4e-3  # QPSK at 10 dB has 7.8e-4
