"""Campaigns through the real drivers and libraries, against the emulators."""

import signal
from pathlib import Path

import pytest

from captures.store.run import open_run
from hil.analysis.replay import replay
from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.session import open_bench
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from instruments.errors import TransientError
from tests.hil.campaign.helpers import (
    Hil,
    after_captures,
    assert_resumable,
    count_parts,
    posix_only,
    samples_of,
    write_campaign,
)
from tests.instruments.libiio import needs_libiio
from tests.instruments.libsoapy import needs_soapy

pytestmark = needs_libiio

CAMPAIGN = {
    "waveform": "long-cp",
    "receivers": ["long-cp", "joint"],
    "captures": 2,
    "frames": 4,
    "sweep": {"cfo_hz": [[0, 0], [0, 3000]], "snr_db": [28]},
}
EXAMPLES = Path(__file__).parents[3] / "examples"
ONE_POINT = CAMPAIGN | {"captures": 5, "sweep": {"cfo_hz": [[0, 3000]], "snr_db": [28]}}


def radiating(lab):
    return [name for name, port in lab.air.transmitters.items() if port.radiating]


def assert_good(rows, frames):
    for row in rows:
        assert (row["frames"], row["frames_missed"]) == (frames, 0)
        assert row["ber"] < 1e-3
        assert row["snr_db"] == pytest.approx(28, abs=1.5)
        assert row["cfo_hz"][1] - row["cfo_hz"][0] == pytest.approx(
            row["point"]["cfo_hz"][1], abs=47
        )
        assert abs(row["delay_samples"][1]) < 1


def impatient(bench):
    instruments = {name: each.replace(timeout_s=1) for name, each in bench.instruments.items()}
    return bench.replace(instruments=instruments)


def strike(lab, bench, kind, name):
    """Inject a fault as the receiver starts the third of the campaign's captures."""
    listen = lab.air.listen

    def listen_and_strike(port):
        lab.air.listen = listen
        listen(port)
        lab.air.inject(kind, name)

    after_captures(bench, 2, lambda: setattr(lab.air, "listen", listen_and_strike))


def test_the_campaign_on_the_simulated_bench(cli, tmp_path):
    campaign = write_campaign(tmp_path, **CAMPAIGN)
    assert_good(cli("run", campaign, "--out", tmp_path / "run", "--json").json["results"], 8)


@pytest.mark.parametrize(
    "preset",
    ["two-plutos", "pluto-2r2t", "two-vsgs", "trueform"]
    + [pytest.param(preset, marks=needs_soapy) for preset in ("two-usrps", "plutos-rtlsdr")],
)
def test_the_same_campaign_on_every_bench(cli, tmp_path, preset):
    campaign, bench = write_campaign(tmp_path, **CAMPAIGN), tmp_path / "bench.toml"
    with emulate(load_bench(preset)) as lab:
        lab.write(bench)
        outcome = cli("run", campaign, "--out", tmp_path / "run", "--bench", bench, "--json")
        assert not radiating(lab)
    assert len(outcome.json["results"]) == 4
    assert_good(outcome.json["results"], 8)


def run_example(cli, folder, name, preset):
    campaign, bench = EXAMPLES / f"{name}.campaign.toml", folder / "bench.toml"
    with emulate(load_bench(preset)) as lab:
        lab.write(bench)
        outcome = cli("run", campaign, "--out", folder / "run", "--bench", bench, "--json")
        assert not radiating(lab)
    return outcome.json["results"]


def test_two_streams_are_decoded_from_a_plutos_two_antennas(cli, tmp_path):
    rows = run_example(cli, tmp_path, "two-antennas", "two-antennas")
    assert len(rows) == 8
    for row in rows:
        point = row["point"]
        assert (row["antennas"], row["frames"], row["frames_missed"]) == (2, 20, 0)
        assert row["snr_db"] == pytest.approx(point["snr_db"], abs=0.5)
        offset_hz = 15625 * point["cfo_subcarriers"][1]
        assert row["cfo_hz"][1] - row["cfo_hz"][0] == pytest.approx(offset_hz, abs=47)
        assert row["ber"] < (1e-2 if point["snr_db"] == 10 else 1e-4)


def test_signals_from_gnu_radio_arrive_as_commanded(cli, tmp_path):
    rows = run_example(cli, tmp_path, "gnuradio", "two-plutos")
    assert len(rows) == 2
    for row in rows:
        assert (row["frames"], row["frames_missed"], row["bits"]) == (8, 0, 0)
        assert row["cfo_hz"] == pytest.approx(row["point"]["cfo_hz"], abs=47)
        assert row["delay_samples"] == pytest.approx([0, 6.5], abs=0.3)
        assert row["gain_db"][0] == pytest.approx(row["gain_db"][1], abs=1)
        assert row["evm_db"] == pytest.approx(-30, abs=1.5)


@pytest.mark.parametrize(
    ("preset", "kind", "name"),
    [
        ("two-plutos", "drop", "tx2"),
        ("two-plutos", "underflow", "tx1"),
        ("two-plutos", "reboot", "tx2"),
        ("pluto-2r2t", "stall", "radio"),
        ("two-vsgs", "reboot", "tx1"),
        ("trueform", "stall", "tx2"),
    ],
)
def test_a_fault_in_mid_campaign_is_retried(tmp_path, preset, kind, name):
    notes = []
    with (
        emulate(impatient(load_bench(preset))) as lab,
        open_bench(lab.config, notes.append) as bench,
    ):
        runner = Runner(load_plan(ONE_POINT, lab.config), tmp_path, bench=bench)
        strike(lab, bench, kind, name)
        assert runner.run().status == "complete"
        assert not radiating(lab)
    assert any(note.startswith(("retake", "reconnecting")) for note in notes)
    assert not any(capture.flags for capture in open_run(tmp_path).captures())
    assert_good(replay(tmp_path, receivers=["long-cp"]).rows, 20)


def test_a_lost_instrument_stops_the_run_and_it_resumes_at_other_addresses(tmp_path):
    config = impatient(load_bench("two-vsgs"))
    with emulate(config) as lab, open_bench(lab.config) as bench:
        runner = Runner(load_plan(ONE_POINT, lab.config), tmp_path, bench=bench)
        strike(lab, bench, "vanish", "tx1")
        with pytest.raises(TransientError, match="tx1"):
            runner.run()
        assert not radiating(lab)
    assert len(samples_of(tmp_path)) == 2
    with emulate(config) as lab:
        Runner(load_plan(ONE_POINT, lab.config), tmp_path, resume=True).run()
    assert_good(replay(tmp_path, receivers=["long-cp"]).rows, 20)


@posix_only
@pytest.mark.parametrize(
    ("preset", "name"),
    [("two-plutos", "SIGTERM"), ("two-vsgs", "SIGHUP"), ("pluto-2r2t", "SIGINT")],
)
def test_a_signal_mutes_the_bench_and_says_how_to_resume(tmp_path, preset, name):
    campaign = write_campaign(tmp_path, **ONE_POINT | {"captures": 10_000})
    bench, folder = tmp_path / "bench.toml", tmp_path / "run"
    with emulate(load_bench(preset)) as lab:
        lab.write(bench)
        with Hil(tmp_path, "run", campaign, "--out", folder, "--bench", bench) as hil:
            hil.wait_until(lambda: count_parts(folder) and radiating(lab))
            status, output = hil.finish(getattr(signal, name))
        assert not radiating(lab)
    assert status == 1 and "stopped by" in output
    assert assert_resumable(output, folder)[-3:] == ["--bench", str(bench), "--resume"]


def test_free_running_plutos_record_the_baseline_until_it_has_its_errors(tmp_path):
    campaign = {
        "waveform": {"scheme": "sfbc-ofdm"},
        "receivers": ["conventional", "non-cooperative"],
        "captures": 2,
        "min_errors": 5,
        "max_captures": 4,
        "relay": {"snr_db": 30},
        "sweep": {"snr_db": [20]},
    }
    with emulate(load_bench("two-plutos")) as lab:
        assert Runner(load_plan(campaign, lab.config), tmp_path).run().status == "complete"
        assert not radiating(lab)
    together, alone = replay(tmp_path).rows
    assert (alone["frames"], alone["stopped_on"]) == (4, "max_captures")
    assert alone["evm_db"] == pytest.approx(together["evm_db"] - 3, abs=1.5)
