import json

import pytest
import tomli_w

from hil.bench.config import load_bench
from hil.campaign.config import Campaign, load_campaign
from hil.campaign.plan import load_plan, make_plan
from hil.campaign.provenance import make_header
from tests.hil.campaign.helpers import SMALL, small_plan, write_campaign
from waveforms.errors import InputError


def test_every_key_has_a_default():
    plan = load_plan({})
    assert (len(plan.points), plan.captures, plan.campaign.frames) == (1, 5, 10)
    assert plan.campaign.bench.origin == "simulated"


def test_paths_are_relative_to_the_campaign_file(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/w.toml").write_text('scheme = "sfbc-ofdm"\nfft_size = 32')
    bench = load_bench("sim").replace(receiver_gain_db=41)
    (tmp_path / "b.toml").write_text(tomli_w.dumps(bench.model_dump(exclude_none=True)))
    campaign = load_campaign(write_campaign(tmp_path, waveform="parts/w.toml", bench="b.toml"))
    assert (campaign.waveform.fft_size, campaign.bench.receiver_gain_db) == (32, 41)


def test_a_bench_given_by_the_caller_replaces_one_that_is_not_there(tmp_path):
    assert (
        load_campaign(write_campaign(tmp_path, bench="gone.toml"), "sim").bench.origin
        == "simulated"
    )


def test_a_campaign_travels_as_data():
    plan = small_plan(sweep={"fft_size": {"start": 64, "stop": 128, "count": 2}})
    arrived = make_plan(Campaign.parse(json.loads(json.dumps(plan.campaign.as_data())), "job"))
    assert arrived == plan
    assert arrived.points[1].waveform.cp == 32
    assert make_header(arrived).fingerprint == make_header(plan).fingerprint
    assert tomli_w.dumps(plan.campaign.as_data())


@pytest.mark.parametrize("key", ["bench", "waveform"])
def test_data_cannot_name_a_file(key):
    with pytest.raises(InputError, match=f"job: {key}"):
        Campaign.parse(small_plan().campaign.as_data() | {key: "sim"}, "job")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"capturs": 3}, ["capturs", "did you mean 'captures'"]),
        ({"snr_db": 20}, ["snr_db", "under [sweep]"]),
        ({"scheme": "sfbc-ofdm"}, ["scheme", "under [waveform]"]),
        ({"bench": ""}, ["bench", "empty"]),
        ({"captures": 0}, ["captures", "greater"]),
        ({"captures": 1_500_000}, ["captures", "limit"]),
        ({"frames": 900_000}, ["frames", "fewer frames"]),
        ({"waveform": "long-pc"}, ["waveform", "long-cp"]),
        ({"waveform": {"scheme": "sfbc-ofdm", "fft": 3}}, ["waveform", "fft_size"]),
        ({"receivers": ["conventionl"]}, ["conventional"]),
        ({"waveform": "single-carrier", "receivers": ["long-cp"]}, ["long-cp", "conventional"]),
        ({"sweep": 3}, ["sweep", "table"]),
        ({"sweep": {"cfo_hz": [[0, 1, 2]]}}, ["sweep.cfo_hz", "2 values"]),
        ({"sweep": {"snr_db": [20, 90]}}, ["snr_db = 90", "12-bit"]),
        ({"sweep": {"headroom_db": [14, 1]}}, ["headroom_db", "full scale"]),
        ({"user_keys": ["cp"]}, ["user_keys", "built-in"]),
        ({"sweep": {"level_dbm": 30}}, ["level_dbm", "allows"]),
        ({"sweep": {"level_dbm": -30, "snr_db": 9}}, ["alternatives"]),
        ({"user_keys": ["angle"], "sweep": {"angle": [1]}}, ["angle", "Python"]),
    ],
)
def test_a_bad_plan_is_refused_before_anything_is_made(cli, tmp_path, changes, words):
    outcome = cli("run", write_campaign(tmp_path, **changes), "--out", tmp_path / "run")
    outcome.assert_refused(*words)
    assert "campaign.toml" in outcome.stderr or "user_keys" in changes
    assert not (tmp_path / "run").exists()


def test_an_empty_file_does_not_transmit_the_defaults(cli, tmp_path):
    (tmp_path / "empty.toml").touch()
    cli("run", tmp_path / "empty.toml", "--dry-run").assert_refused("empty.toml", "is empty")


def test_unsafe_power_is_refused():
    with pytest.raises(InputError, match="attenuation_db"):
        load_plan(SMALL, load_bench("two-plutos").replace(attenuation_db=0))


@pytest.mark.parametrize(
    ("sweep", "word"),
    [
        ({"cfo_subcarriers": [[0, 0.5], [0, 1]]}, "long-cp"),
        ({"delay_samples": [[0, 90]]}, "prefix"),
    ],
)
def test_doubtful_points_get_a_warning(sweep, word):
    plan = small_plan(waveform="long-cp", receivers=["long-cp"], sweep=sweep)
    assert any(word in warning for warning in plan.warnings)


def test_a_dry_run_needs_no_address_and_writes_nothing(cli, tmp_path):
    arguments = ["run", write_campaign(tmp_path), "--out", tmp_path / "run", "--dry-run"]
    summary = cli(*arguments, "--bench", "two-plutos", "--json").json
    assert (summary["points"], summary["captures"], summary["frames"]) == (2, 6, 12)
    assert summary["seconds"] > 0
    assert not summary["simulated"]
    assert ["carrier leakage" in warning for warning in summary["warnings"]] == [True]
    assert "cfo_hz = [0, 500]" in cli(*arguments).stdout
    assert not (tmp_path / "run").exists()


def test_offsets_that_no_receiver_searches_are_warned_of():
    def warnings(waveform):
        return load_plan({"waveform": waveform, "sweep": {"cfo_hz": [[0, 200e3]]}}).warnings

    assert warnings("sfbc") == ("the receivers cannot decode offsets past 125 kHz",)
    assert not warnings({"scheme": "stbc-single-carrier", "samples_per_symbol": 1})


@pytest.mark.parametrize(
    "waveform",
    [
        {"scheme": "stbc-single-carrier", "samples_per_symbol": 1},
        {"scheme": "sfbc-ofdm", "fft_size": 8},
    ],
)
def test_the_default_training_is_enough_to_align_separate_radios(waveform):
    assert small_plan(waveform=waveform, bench="two-plutos").captures == 6


def test_too_little_training_is_warned_of_before_recording():
    (warning,) = small_plan(
        waveform={"scheme": "stbc-single-carrier", "training_symbols": 4}
    ).warnings
    assert "raise training_symbols to 24" in warning


@pytest.mark.parametrize(
    ("waveform", "blind", "clear"),
    [
        ({"scheme": "sfbc-ofdm", "modulation": "16qam"}, [0.9, 1.0], 0.5),
        ({"scheme": "stbc-ofdm", "modulation": "16qam", "cp": 16}, [0.35, 0.4], 0.7),
        ({"scheme": "stbc-single-carrier", "modulation": "16qam"}, [0.4], 0.1),
    ],
)
def test_joints_blind_spots_get_one_warning_that_names_their_points(waveform, blind, clear):
    key = "cfo_cycles" if "single" in waveform["scheme"] else "cfo_subcarriers"
    sweep = {key: [[0, each] for each in (clear, *blind)], "snr_db": [10, 20]}
    (warning,) = small_plan(waveform=waveform, receivers=["joint"], sweep=sweep).warnings
    assert warning.count(key) == len(blind)
    assert all(f"{each:g}]" in warning.replace(".0]", "]") for each in blind)
