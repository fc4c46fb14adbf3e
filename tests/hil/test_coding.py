"""Coded frames from end to end: in studies, on a bench, in replays and reports."""

import json

import numpy as np
import pytest
from scipy import special

import hil
from hil.analysis.replay import replay
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from hil.cli.main import main
from hil.receivers.registry import look_up
from hil.studies.config import Channel
from hil.studies.scenario import Scenario
from hil.studies.simulate import simulate
from hil.studies.transmission import draw_labels, transmit
from hil.tui.text import scores
from tests.hil.campaign.test_relaying import AWGN, relay_plan
from tests.hil.radio import to_antennas
from waveforms.coding.demapping import log_likelihood_ratios
from waveforms.errors import HilError, InputError
from waveforms.frames import build_frame
from waveforms.layout import Waveform

SFBC = {"scheme": "sfbc-ofdm", "coding": "conv-1/2"}
ALONE = SFBC | {"transmitters": 1, "active_subcarriers": 64}
WHITE = {"receivers": "conventional", "channel": {"model": "awgn"}, "min_errors": 10**9}


def test_the_convolutional_code_gives_its_textbook_rate_in_white_noise():
    """Half-rate QPSK has Eb/N0 = SNR, but for the CRC and the tail: 0.02 dB here."""
    study = {"waveform": ALONE | {"data_symbols": 64}, "max_bits": 1.5e6, "sweep": {"snr_db": 3}}
    (row,) = simulate(WHITE | study)
    assert 3e-4 < row["ber"] < 6e-4
    assert row["raw_ber"] == pytest.approx(special.ndtr(-(10**0.15)), rel=0.02)
    assert (row["coding"], row["bits"]) == ("conv-1/2", row["frames"] * (4096 - 6 - 16))
    assert row["frame_errors"] == round(row["fer"] * row["frames"]) < row["bit_errors"] / 3
    assert row["ser"] > row["raw_ber"] and not row["findings"]


@pytest.mark.parametrize("coding", ["conv-3/4", "ldpc-1/2"])
def test_a_bound_without_errors_allows_for_a_decoders_bursts(coding):
    study = WHITE | {"waveform": ALONE | {"coding": coding}, "max_bits": 1e5}
    (row,) = simulate(study | {"sweep": {"snr_db": 12}})
    assert (row["bit_errors"], row["findings"]) == (0, [])
    assert row["ber_ci95"][1] > 10 * 3.69 / row["bits"]


@pytest.mark.parametrize(
    ("keys", "snr_db", "n_rx"),
    [
        ({"scheme": "stbc-ofdm", "modulation": "16qam", "coding": "ldpc-1/2"}, 11, 1),
        ({"scheme": "sfbc-ofdm", "modulation": "64qam", "coding": "conv-2/3"}, 21, 1),
        ({"scheme": "stbc-single-carrier", "coding": "conv-1/2"}, 2, 1),
        ({"scheme": "multiplexed-ofdm", "coding": "ldpc-2/3"}, 9, 2),
    ],
)
def test_every_scheme_is_decoded_blind_through_an_independent_channel(keys, snr_db, n_rx):
    frame = build_frame(Waveform(**keys))
    echoes = ((0, 1), (2, 0.4))
    heard = to_antennas(frame.samples, n_rx, cfo_hz=[0, 1500], snr_db=snr_db, echoes=echoes)
    decoded = hil.decode(heard, waveform=keys)
    assert decoded.crc_ok.tolist() == [True] * 4 and (decoded.bits == frame.bits).all()
    (row,) = hil.replay(heard, waveform=keys).as_json()["results"]
    assert (row["bits"], row["bit_errors"], row["findings"]) == (4 * len(frame.bits), 0, [])
    assert row["raw_ber"] > 1e-3 and row["fer"] == 0


def test_without_a_code_the_bits_are_the_decisions():
    frame = build_frame(Waveform(scheme="sfbc-ofdm"))
    heard = to_antennas(frame.samples, 1, cfo_hz=[0, 0])
    decoded = hil.decode(heard, waveform={"scheme": "sfbc-ofdm"})
    assert decoded.crc_ok is None and np.array_equal(decoded.bits, [frame.bits] * 4)


def test_a_good_crc_on_another_payload_is_called_that_however_noisy():
    heard = to_antennas(build_frame(Waveform(**SFBC)).samples, 1, cfo_hz=[0, 0], snr_db=6)
    (row,) = hil.replay(heard, waveform=SFBC | {"payload_seed": 2}).as_json()["results"]
    assert "other-payload" in row["findings"]


@pytest.mark.parametrize("knowledge", ["perfect", "estimated"])
@pytest.mark.parametrize(
    ("name", "keys", "snr_db"),
    [
        ("conventional", {"scheme": "sfbc-ofdm", "modulation": "64qam"}, 20),
        ("long-cp", {"scheme": "stbc-ofdm"}, 7),
        ("pic", {"scheme": "sfbc-ofdm"}, 8),
        ("joint", {"scheme": "sfbc-ofdm", "modulation": "16qam"}, 14),
    ],
)
def test_of_the_bits_given_a_one_percent_chance_of_error_so_many_are_wrong(
    name, keys, snr_db, knowledge
):
    rng, waveform = np.random.default_rng(1), Waveform(**keys)
    offsets, points = (0, 0.2 * waveform.spacing_hz), waveform.constellation
    scenario = Scenario(waveform, snr_db, Channel(taps=3), offsets, knowledge=knowledge)
    labels = draw_labels(waveform, 200_000 // waveform.n_bits, rng)
    soft = look_up(name).detect(transmit(scenario, points.modulate(labels), rng).frames, True)
    llrs = log_likelihood_ratios(*soft, points)
    wrong, chance = (llrs < 0) != points.to_bits(labels), special.expit(-np.abs(llrs))
    for low, high in ((0.005, 0.02), (0.05, 0.2)):
        given = (chance > low) & (chance < high)
        assert chance[given].sum() > 80
        # An estimate's own error is known only on average, which leaves heavier tails.
        most = 1.4 if knowledge == "perfect" else 1.8
        assert 0.7 < wrong[given].sum() / chance[given].sum() < most


def divide(frames):
    """A user's receiver for `ALONE`: symbols, and their variances."""
    bodies = frames.samples[:, frames.data_start :][:, : 16 * 80].reshape(-1, 16, 80)[..., 16:]
    gains = 10 ** (-14 / 20) * np.fft.fft(frames.taps[:, :1], 64)
    symbols = np.fft.fft(bodies, norm="ortho") / gains
    variance = np.broadcast_to(frames.noise_power[:, None, None] / np.abs(gains) ** 2, bodies.shape)
    return tuple(np.fft.fftshift(x, -1).reshape(len(x), -1) for x in (symbols, variance))


@pytest.mark.parametrize("coding", ["conv-1/2", "ldpc-1/2"])
def test_a_plug_in_may_give_variances_or_only_symbols_or_only_decisions(coding):
    def symbols(frames):
        return divide(frames)[0]

    def decisions(frames):
        return (np.sign(symbols(frames).real) + 1j * np.sign(symbols(frames).imag)) / 2**0.5

    study = {"waveform": ALONE | {"coding": coding}, "channel": {"taps": 8}, "max_bits": 2e5}
    study |= {"min_errors": 10**9, "sweep": {"snr_db": 5}}
    ours, pair, soft, hard = hil.simulate(
        study, receivers=["conventional", divide, symbols, decisions]
    )
    assert ours["frame_errors"] > 20
    assert [pair["fer"], soft["fer"]] == pytest.approx([ours["fer"]] * 2, rel=0.2)
    assert 1.3 * soft["fer"] < hard["fer"] < 1 and hard["raw_ber"] == soft["raw_ber"]


@pytest.mark.parametrize("variance", [np.ones(3), np.zeros((1, 1)), [[np.nan]], [[1j]]])
def test_variances_that_make_no_sense_are_refused(variance):
    with pytest.raises(HilError, match=r"must give \w+ variances"):
        study = {"waveform": ALONE, "max_bits": 1}
        hil.simulate(study, receivers=[lambda frames: (divide(frames)[0], variance)])


def test_a_coded_campaign_replays_and_reports(tmp_path):
    sweep = {"snr_db": [5], "coding": ["none", "conv-1/2", "LDPC 1/2"]}
    campaign = {"waveform": SFBC, "receivers": "conventional", "captures": 2, "frames": 3}
    Runner(load_plan(campaign | {"sweep": sweep}, AWGN), tmp_path / "run").run()
    plain, conv, ldpc = replay(tmp_path / "run").rows
    assert [row["bits"] for row in (plain, conv, ldpc)] == [6 * 1536, 6 * 746, 6 * 632]
    assert plain["ber"] == plain["raw_ber"] > 0.01
    for row in (conv, ldpc):
        assert row["bit_errors"] == 0
        assert row["raw_ber"] == pytest.approx(plain["raw_ber"], rel=0.35)
    assert "raw BER" in scores([conv], 80).plain and "raw" not in scores([plain], 80).plain
    *_, capture = hil.open_run(tmp_path / "run").captures()
    assert len(np.unique(capture.bits, axis=0)) == 3
    assert np.array_equal(hil.decode(capture).bits, capture.bits)

    with pytest.raises(SystemExit):
        main(["report", str(tmp_path / "run"), "--out", str(page := tmp_path / "page.html")])
    assert all(each in page.read_text() for each in ("Frame error rate against", "Raw BER"))
    with pytest.raises(InputError, match="stored one by one with coding"):
        hil.replay(tmp_path / "run", waveform=SFBC | {"coding": "conv-2/3"})


def test_build_says_what_fits(tmp_path, capsys):
    (path := tmp_path / "w.toml").write_text('scheme = "sfbc-ofdm"\ncoding = "ldpc-3/4"')
    with pytest.raises(SystemExit):
        main(["build", str(path), "--json"])
    said = json.loads(capsys.readouterr().out)
    assert (said["bits_per_frame"], said["coding"]["padding_bits"]) == (972 - 16, 1536 - 1296)


def test_a_users_own_key_may_still_be_called_coding():
    campaign = {"waveform": "sfbc", "user_keys": "coding", "sweep": {"coding": ["mine", 2]}}
    points = load_plan(campaign).points
    assert [point.values["coding"] for point in points] == ["mine", 2]
    assert {point.waveform.coding for point in points} == {"none"}


@pytest.mark.parametrize("knowledge", ["perfect", "estimated"])
def test_relays_that_check_a_crc_leave_no_floor(knowledge):
    """With so clean a second hop, a frame is lost only if both relays were silent."""
    study = {"waveform": SFBC | {"data_symbols": 4}, "receivers": "zf", "knowledge": knowledge}
    study |= {"relay": {"snr_db": 4}, "max_bits": 1e5, "min_errors": 10**9}
    (row,) = simulate(study | {"channel": {"taps": 2}, "sweep": {"snr_db": 45}})
    silent = row["silent_relays"] / (2 * row["frames"])
    assert 0.15 < silent < 0.4
    assert row["fer"] == pytest.approx(silent**2, rel=0.35)


def test_a_relay_on_the_bench_mends_what_it_can_and_otherwise_stays_silent(tmp_path):
    sweep = {"relay_snr_db": [5, 0], "snr_db": [30]}
    waveform = SFBC | {"transmitters": 1, "training_symbols": 8}
    Runner(relay_plan("df", bench=AWGN, waveform=waveform, sweep=sweep), tmp_path).run()
    mended, dropped = replay(tmp_path).rows
    heard = replay(tmp_path, phase="relay1").rows
    assert all(each["frames"] == 3 and each["raw_ber"] > 0.01 for each in heard)
    assert (mended["frames"], mended["raw_ber"], mended["silent_relays"]) == (3, 0, 0)
    assert (dropped["silent_relays"], dropped["frames_missed"], dropped["fer"]) == (3, 3, 1)
