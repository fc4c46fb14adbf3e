"""DFT spreading: the waveform, and every receiver on it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import hil
from hil.analysis.replay import replay
from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from hil.receivers.registry import fitting_receivers, look_up
from hil.runtime.parallel import Pool
from hil.studies.montecarlo import Trial, run_trials
from hil.studies.papers.setups import li
from hil.studies.simulate import simulate
from tests.hil.radio import to_antennas
from tests.hil.receivers.dense import Link
from tests.instruments.libiio import needs_libiio
from waveforms.errors import InputError
from waveforms.frames import build_frame, modulate
from waveforms.layout import Waveform
from waveforms.metrics import measure_frame

SMALL = {"fft_size": 32, "active_subcarriers": 24, "cp": 2, "data_symbols": 2, "spreading": "dft"}
STBC, SFBC = {"scheme": "stbc-ofdm", **SMALL}, {"scheme": "sfbc-ofdm", **SMALL}
STREAMS = {"scheme": "multiplexed-ofdm", **SMALL}


def test_on_all_subcarriers_the_samples_are_the_symbols():
    """But for the half turn a sample that putting DC in the middle gives."""
    layout = Waveform(**STBC | {"active_subcarriers": 32, "cp": 0})
    symbols = np.random.default_rng(1).choice(layout.constellation.points, (32, 2))
    sent = modulate(layout, symbols.ravel()) / layout.symbol_gain * (-1) ** np.arange(64)
    assert np.allclose(sent[:, :32], symbols.T, atol=1e-5)
    # Conjugating a spectrum reverses its samples.
    reversed_ = symbols[-np.arange(32)].conj()
    assert np.allclose(sent[:, 32:], [-reversed_[:, 1], reversed_[:, 0]], atol=1e-5)


def test_build_reports_the_lower_papr():
    keys = {"scheme": "stbc-ofdm", "spreading": "DFT", "data_subcarriers": list(range(-24, 24))}
    metrics = measure_frame(build_frame(Waveform(**keys, data_symbols=200)))
    assert 6 < metrics.spreading.data_papr_db < metrics.spreading.unspread_papr_db - 2
    assert "against" in metrics.describe()["spreading"]


def test_a_single_carrier_ignores_the_key():
    plain = Waveform(scheme="stbc-single-carrier")
    frames = build_frame(plain), build_frame(plain.replace(spreading="dft"))
    assert np.array_equal(frames[0].samples, frames[1].samples)


def test_what_cannot_be_spread_is_refused():
    tiny = SFBC | {"active_subcarriers": 4}
    assert "ml" in fitting_receivers(Waveform(**tiny | {"spreading": "none"}))
    with pytest.raises(InputError, match='it needs spreading = "none"'):
        simulate({"waveform": tiny, "receivers": "ml"})
    with pytest.raises(InputError, match="amplifying relays cannot send a waveform with spreading"):
        simulate({"waveform": SFBC, "relay": {"protocol": "af"}})


@pytest.mark.parametrize(
    "keys",
    [
        STBC | {"cp": 34, "modulation": "16qam"},
        STBC | {"modulation": "bpsk", "transmitters": 3, "data_symbols": 4},
        SFBC | {"modulation": "64qam", "pilot_subcarriers": (-5, 5), "pilot_values": (1, 1j)},
        SFBC | {"transmitters": 4},
        SFBC | {"active_subcarriers": 2},
        STREAMS | {"n_rx": 3},
    ],
)
def test_every_receiver_that_fits_recovers_the_symbols(keys):
    keys = dict(keys)
    link = Link(np.linspace(0, 0.002, keys.pop("transmitters", 2)), 50, n_taps=1, **keys)
    for name in fitting_receivers(link.layout):
        error = link.decode(name) - link.sent
        error = error.real if link.layout.modulation == "bpsk" else error
        assert np.abs(error).max() < 0.3 * link.layout.constellation.spacing, name


def test_without_offsets_the_ordinary_receiver_is_linear_mmse():
    link = Link([0, 0], 8, **STBC)
    matrix, samples = link.model()
    gram = matrix.T @ matrix
    inverse = np.linalg.inv(gram + link.noise_power * np.eye(len(gram)))
    gain = np.diag(inverse @ gram)
    mean, variance = link.detect("conventional")
    assert mean[0].view(np.float32) == pytest.approx(inverse @ matrix.T @ samples / gain, abs=1e-3)
    assert variance.mean() == pytest.approx(np.mean(1 / gain - 1), rel=0.1)


def test_zero_forcing_is_the_pseudo_inverse():
    link = Link([0.3, -0.1], 15, **SFBC | {"modulation": "16qam"})
    matrix, samples = link.model()
    expected = np.linalg.lstsq(matrix, samples)[0]
    assert link.decode("zf").view(np.float32) == pytest.approx(expected, abs=2e-3)


def dense_propagation(matrix, samples, noise_power, levels):
    """Expectation propagation with a variance for every axis, and whole inverses."""
    gram, matched = 2 * matrix.T @ matrix / noise_power, 2 * samples @ matrix / noise_power
    precision, shift = np.full(matched.shape, 2.0), np.zeros(matched.shape)
    for count in range(6):
        inverse = np.linalg.inv(gram + precision[:, None] * np.eye(len(gram)))
        own, mean = np.einsum("fii->fi", inverse), np.einsum("fij,fj->fi", inverse, matched + shift)
        others = np.maximum(1 / own - precision, 1e-6)
        estimate = (mean / own - shift) / others
        chances = special.softmax(-others[..., None] * (estimate[..., None] - levels) ** 2 / 2, -1)
        expected = chances @ levels
        least = (levels[1] - levels[0]) ** 2 / 16 / 2**count
        sureness = 1 / np.maximum(chances @ levels**2 - expected**2, least)
        share = 0.7 * (sureness > others)
        precision += share * (sureness - others - precision)
        shift += share * (expected * sureness - others * estimate - shift)
    return estimate


@pytest.mark.parametrize(
    ("keys", "gap", "snr_db"),
    [
        (STBC, 0.45, 10),
        (STBC | {"modulation": "16qam"}, 0.47, 19),
        (SFBC | {"data_symbols": 1}, 0.9, 9),
        (STREAMS | {"n_rx": 2, "data_symbols": 1}, 0.3, 8),
    ],
)
def test_joint_is_close_to_its_dense_twin_and_well_ahead_of_linear_mmse(keys, gap, snr_db):
    counts = np.zeros(3)
    for seed in range(4):
        link = Link([0, gap], snr_db, seed=seed, **keys)
        layout, (matrix, _) = link.layout, link.model()
        sent = link.rng.choice(layout.constellation.points, (25, layout.n_symbols))
        heard = np.array([link.receive(each) for each in sent])
        used = np.arange(heard.shape[-1]) % layout.symbol_samples >= layout.cp
        rows = heard[..., used].reshape(len(heard), -1)
        samples = np.hstack([rows.real, rows.imag])
        gram = matrix.T @ matrix
        inverse = np.linalg.inv(gram + link.noise_power * np.eye(len(gram)))
        estimates = (
            link.detect("joint", heard).mean,
            dense_propagation(matrix, samples, link.noise_power, layout.constellation.levels),
            samples @ matrix @ inverse / np.diag(inverse @ gram),
        )
        for k, each in enumerate(estimates):
            symbols = each if k == 0 else each.astype(np.float32).view(np.complex64)
            counts[k] += np.sum(np.abs(layout.constellation.nearest(symbols) - sent) > 0.1)
    ours, dense, linear = counts
    assert dense > 30 and ours < 1.25 * dense and ours < 0.7 * linear, counts


def test_links_that_cancel_for_a_moment_leave_no_floor():
    """Here the slots are opposed. One variance for all the symbols fails 4 % of them."""
    waveform = {"scheme": "stbc-ofdm", "cp": 16, "modulation": "64qam", "spreading": "dft"}
    study = {"waveform": waveform | {"data_symbols": 2}, "channel": {"taps": 3}, "max_bits": 1e5}
    (row,) = simulate(study | {"sweep": {"snr_db": 45, "cfo_subcarriers": [[0, 0.4]]}})
    assert row["ser"] < 1e-3


@pytest.mark.parametrize(("knowledge", "snr_db"), [("perfect", 17), ("estimated", 17.5)])
def test_spread_joint_beats_perfect_synchronisation_at_its_worst_offset(knowledge, snr_db):
    """That needs 18.5 dB. `hil reproduce spreading` has every offset."""
    scenario = li(3, 0.4, snr_db, knowledge=knowledge)
    scenario = replace(scenario, waveform=scenario.waveform.replace(spreading="dft"))
    with Pool() as pool:
        (tally,) = run_trials([Trial(scenario, (look_up("joint"),), 10**9, 6e5, 1)], pool)
    assert 0 < tally.scores["joint"].as_row()["ser"] < 1e-3


@pytest.mark.parametrize("scheme", ["stbc-ofdm", "sfbc-ofdm", "multiplexed-ofdm"])
def test_a_long_frame_is_tracked_blind_through_an_independent_channel(scheme):
    keys = {"scheme": scheme, "spreading": "dft", "modulation": "16qam", "data_symbols": 80}
    link = {"cfo_hz": [700, 1200], "ppm": [30, -20], "echoes": ((0, 1), (2, 0.5)), "n_frames": 2}
    n_rx = 3 if scheme == "multiplexed-ofdm" else 1
    heard = to_antennas(build_frame(Waveform(**keys)).samples, n_rx, snr_db=24, **link)
    for row in hil.replay(heard, waveform=keys, receivers=["conventional", "pic", "joint"]):
        assert row["frames"] == 2 and row["ber"] < 1e-3 and not row["findings"], row["receiver"]


def test_decoding_relays_spread_too():
    waveform = SFBC | {"coding": "conv-1/2"}
    study = {"waveform": waveform, "relay": {"snr_db": 25}, "channel": {"taps": 2}, "max_bits": 5e3}
    (row,) = simulate(study | {"sweep": {"snr_db": 25, "cfo_subcarriers": [[0, 0.3]]}})
    assert row["bit_errors"] == 0 < row["bits"]


@needs_libiio
def test_a_coded_spread_campaign_in_fading_on_two_plutos_agrees_with_its_study(tmp_path):
    waveform = {"scheme": "stbc-ofdm", "cp": 16, "data_symbols": 4}
    shared = {"waveform": waveform | {"coding": "conv-1/2", "spreading": "dft"}}
    shared |= {"channel": {"model": "rayleigh", "taps": 3}}
    offsets = {"cfo_subcarriers": [[0, 0.3]]}
    campaign = {"captures": 1, "frames": 200, "sweep": offsets | {"snr_db": 4}}
    with emulate(load_bench("two-plutos")) as lab:
        Runner(load_plan(shared | campaign, lab.config), tmp_path).run()
    (bench,) = replay(tmp_path).rows
    study = {"knowledge": "estimated", "min_errors": 10**9, "max_bits": 8e4}
    worse, better = simulate(shared | study | {"sweep": offsets | {"snr_db": [3, 5]}})
    assert bench["frames"] == 200
    for rate in ("fer", "raw_ber"):
        assert worse[rate] > bench[rate] > better[rate], rate
