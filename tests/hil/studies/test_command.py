import re
from pathlib import Path

import pytest

STUDY = """
waveform = { scheme = "stbc-ofdm", fft_size = 32, active_subcarriers = 32, data_symbols = 2 }
receivers = ["long-cp", "joint"]
max_bits = 1e4
"""
SWEEP = "[sweep]\nsnr_db = [5, 10]\ncfo_subcarriers = [[0.1, 1.05]]\n"


@pytest.fixture
def study(tmp_path):
    def write(text):
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    return write


def test_rows_have_a_replays_keys(cli, study):
    outcome = cli("simulate", study(STUDY + SWEEP), "--json")
    rows = outcome.json["results"]
    assert [row["receiver"] for row in rows] == ["long-cp", "joint"] * 2
    assert rows[0]["point"] == {"snr_db": 5, "cfo_subcarriers": [0.1, 1.05]}
    assert rows[0]["cfo_hz"] == [3125, 32812.5]
    assert rows[0]["ber_ci95"][0] < rows[0]["ber"] == rows[0]["bit_errors"] / rows[0]["bits"]
    assert {"frames", "frames_missed", "ser", "evm_db", "snr_db", "delay_samples"} <= set(rows[0])
    assert "an integer apart" in outcome.stderr


def test_the_table_names_each_point(cli, study):
    outcome = cli("simulate", study(STUDY + SWEEP))
    assert outcome.status == 0
    assert "snr_db = 10, cfo_subcarriers = [0.1, 1.05]" in outcome.stdout


def test_a_waveform_file_is_found_beside_the_study(cli, study, tmp_path):
    (tmp_path / "mine.toml").write_text('scheme = "sfbc-ofdm"\ndata_symbols = 1')
    (row,) = cli("simulate", study('waveform = "mine.toml"\nmax_bits = 1'), "--json").json[
        "results"
    ]
    assert (row["receiver"], row["frames"], row["bits"]) == ("joint", 1, 96)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("min_error = 5", ["min_error", "did you mean 'min_errors'"]),
        ("min_errors = 0", ["min_errors"]),
        ('knowledge = "blind"', ["knowledge", "perfect, estimated"]),
        ("[channel]\ntaps = 100000", ["channel.taps", "256"]),
        ('[channel]\nmodel = "awgn"\ntaps = 2', ["channel", "one tap"]),
        ("[channel]\ndelay_samples = [0]", ["delay_samples", "2 values"]),
        ("[channel]\ndelay_samples = [0, 1e12]", ["delay_samples", "2048 samples"]),
        ('knowledge = "estimated"\n[channel]\ntaps = 200', ["taps", "third of the training"]),
        ("[channel]\nrandom_cfo_cycles = 17", ["random_cfo_cycles", "half the sample rate"]),
        ("[relay]\nprotocol = 'af'", ["relay", "sfbc-ofdm"]),
        ("[sweep]\nsnr_db = 250", ["snr_db", "120 dB"]),
        ("[sweep]\ntaps = [1, 0]", ["sweep", "taps"]),
        ('[sweep]\nprotocol = "cf"', ["sweep", "protocol"]),
        ('[sweep]\nknowledge = "none"', ["sweep", "knowledge"]),
        ("[sweep]\nsnr_db = {start = 0, stop = 9, step = 1e-9}", ["snr_db", "limit"]),
        ('[sweep]\nscheme = "sfbc-ofdm"\ncp = 4', ["long-cp", "These fit"]),
    ],
)
def test_bad_studies_are_refused(cli, study, text, words):
    cli("simulate", study(STUDY + text)).assert_refused("study.toml", *words)


def test_a_budget_past_the_limit_is_refused(cli, study):
    cli("simulate", study("max_bits = 1e30")).assert_refused("max_bits")


def test_a_missing_or_empty_file_is_named(cli, study, tmp_path):
    cli("simulate", study("")).assert_refused("study.toml", "empty")
    cli("simulate", tmp_path / "none.toml").assert_refused("none.toml")


def test_the_manuals_studies_run(cli, study):
    manual = (Path(__file__).parents[3] / "docs" / "studies.md").read_text(encoding="utf-8")
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert examples
    for text in examples:
        small = "max_bits = 1e3\n" + re.sub("max_bits = .*", "", text)
        assert cli("simulate", study(small), "--json").json["results"]
