"""Every reader of a run names strangers and repeats, and gives what it gave without them."""

import json
import shutil
from functools import partial

import numpy as np
import pytest

import hil
from captures.recording import Recording
from captures.store.records import Capture, RunHeader
from captures.store.run import open_run, part_path
from captures.store.writer import write_part
from hil.analysis import kept
from hil.panel.browse import index_run
from hil.service import scorer
from tests.hil.radio import transmit
from waveforms.frames import build_frame
from waveforms.layout import Waveform

pytestmark = pytest.mark.usefixtures("keeping")

FRAME = build_frame(Waveform(scheme="sfbc-ofdm", transmitters=1, fft_size=16, cp=4))


def record(folder, snr_db, count=3, bench=None):
    """A part for each capture. The swept values do not tell the runs apart."""
    header = RunHeader(3, f"plan {snr_db}", {"receivers": ["conventional"]}, bench or {})
    folder.mkdir()
    for index in range(count):
        heard = transmit(FRAME.samples, cfo_hz=[500], snr_db=snr_db, n_frames=2, seed=index)
        capture = Capture(Recording.of(heard, 1e6), 0, index, {}, FRAME, 2)
        write_part(part_path(folder, index), header, [capture])
    return folder


@pytest.fixture
def run(tmp_path):
    return record(tmp_path / "noisy", 2)


@pytest.fixture
def clean(tmp_path):
    return record(tmp_path / "clean", 25)


@pytest.fixture(params=["another run", "repeats capture 1"])
def intrude(request, run, clean):
    """Adds a fourth part, and gives a check that some text names it."""

    def is_named(text):
        return "part-000003.h5" in text and request.param in " ".join(text.split())

    def copy():
        source = clean if request.param == "another run" else run
        shutil.copy(part_path(source, 1), part_path(run, 3))
        return is_named

    return copy


def test_replay_with_results_kept_before_and_after(cli, run, intrude):
    before = cli("replay", run, "--json").json["results"]
    assert before[0]["bit_errors"] > 0
    assert any((run / kept.FOLDER).rglob("point-0"))
    is_named = intrude()
    for flags in ((), (), ("--fresh",)):
        outcome = cli("replay", run, "--json", *flags)
        assert outcome.json["results"] == before
        assert is_named(outcome.stdout + outcome.stderr)


def test_a_stranger_brings_no_kept_results_with_it(cli, run, clean):
    assert cli("replay", clean, "--json").json["results"][0]["bit_errors"] == 0
    shutil.copytree(clean / kept.FOLDER, run / kept.FOLDER)
    shutil.copy(part_path(clean, 2), part_path(run, 2))
    outcome = cli("replay", run, "--json")
    assert outcome.json == cli("replay", run, "--json", "--fresh").json
    assert outcome.json["results"][0]["captures"] == 2
    assert "2 of 3 captures" in outcome.stdout + outcome.stderr


def test_the_other_commands(cli, run, intrude, tmp_path):
    is_named = intrude()
    outcome = cli("info", run, "--json")
    assert (outcome.status, is_named(outcome.stderr)) == (1, True)
    assert json.loads(outcome.stdout)["complete"] is False
    assert "1 left out" in cli("info", run).stdout
    for command, out in (("export", "x.h5"), ("export", "x.mat"), ("import", "copy")):
        outcome = cli(command, run, "--out", tmp_path / out, "--json")
        assert (outcome.json["captures"], is_named(outcome.stderr)) == (3, True)
    assert is_named(cli("export", run, "--out", tmp_path / "x.npy").stderr)
    np.save(sent := tmp_path / "sent.npy", FRAME.samples[0])
    outcome = cli("find", run, "--reference", sent, "--json")
    assert {frame["capture"] for frame in outcome.json["frames"]} == {0, 1, 2}
    assert is_named(outcome.stderr)


def test_a_report(cli, run, clean, tmp_path):
    shutil.copy(part_path(clean, 1), part_path(run, 3))
    cli("report", run, "--out", page := tmp_path / "r.html", "--no-simulation")
    assert "part-000003.h5: it is left out" in page.read_text()
    assert "3 captures" in page.read_text()


def test_scripts(run, intrude, caplog):
    is_named = intrude()
    assert len(list(hil.open_run(run).captures())) == 3
    assert is_named(caplog.text)


def test_a_run_of_one_capture(tmp_path, clean, caplog):
    shutil.copy(part_path(clean, 1), part_path(run := record(tmp_path / "one", 10, 1), 1))
    for reader in (hil.read, partial(hil.decode, receiver="conventional")):
        caplog.clear()
        reader(run)
        assert "another run" in caplog.text


def test_the_panel_as_parts_arrive(run, intrude):
    index = index_run(run)
    before = index.replay(0, ["conventional"]).rows
    is_named = intrude()
    index.read(open_run(run))
    results = index.replay(0, ["conventional"])
    assert (results.rows, index.captures) == (before, 3)
    assert is_named(" ".join(results.warnings))


def test_a_part_that_is_replaced_under_an_open_index(run, clean):
    request = json.dumps([str(run), None, 0])
    index = index_run(run)
    assert json.loads(scorer.answer(request))["results"][0]["captures"] == 3
    shutil.copy2(part_path(clean, 1), part_path(run, 1))
    results = index.replay(0, ["conventional"])
    assert (results.rows[0]["captures"], "replaced" in results.warnings[0]) == (2, True)
    answer = json.loads(scorer.answer(request))
    assert (answer["results"][0]["captures"], "another run" in answer["warnings"][0]) == (2, True)


@pytest.mark.parametrize("name", ["x.h5", "x.mat", "x.sigmf"])
def test_an_incomplete_run_says_so_through_its_export(cli, run, tmp_path, name):
    assert not cli("export", run, "--out", tmp_path / name).stderr.strip()
    part_path(run, 2).unlink()
    assert "not complete: 2 of 3" in cli("export", run, "--out", tmp_path / name).stderr
    assert "not complete: 2 of 3" in cli("replay", tmp_path / name).stderr
    assert "not complete: 2 of 3" in cli("import", tmp_path / name, "--out", tmp_path / "n").stderr
    assert "not complete" not in cli("replay", part_path(run, 0)).stderr


@pytest.mark.parametrize(
    ("bench", "origin"),
    [
        ({"simulated": True, "emulated": False}, "simulated"),
        ({"simulated": False, "emulated": True}, "emulated"),
        ({"simulated": False, "emulated": False}, "hardware"),
        ({}, "unknown"),
    ],
)
def test_info_says_what_was_sent_and_what_took_it(cli, tmp_path, bench, origin):
    run = record(tmp_path / "run", 10, 1, bench)
    summary = cli("info", run, "--json").json
    assert (summary["origin"], summary["waveforms"][0]["keys"]["fft_size"]) == (origin, 16)
    shown = " ".join(cli("info", run).stdout.split())
    assert f"Origin {origin} Waveform sfbc-ofdm, 1 transmitter, qpsk, 1 MS/s" in shown
