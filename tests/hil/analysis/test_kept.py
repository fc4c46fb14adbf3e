"""Whatever happens to a run or to what is kept with it, a replay gives what a fresh one does."""

import json
import os
import re
import shutil
from importlib.metadata import EntryPoint

import numpy as np
import pytest

import hil
from captures.formats.options import ReadOptions
from captures.recording import Recording
from captures.store.part import Part
from captures.store.records import Capture, RunHeader
from captures.store.run import part_path
from captures.store.seal import DamagedPartError
from captures.store.writer import write_part
from hil.analysis import jobs, kept
from hil.analysis.decoder import Decoder
from hil.analysis.replay import replay
from hil.panel.browse import find_runs, index_run
from hil.receivers import plugins
from hil.report import simulated_reference, source, write
from hil.report.request import Request
from hil.runtime import code
from tests.hil.campaign.helpers import write_campaign
from tests.hil.radio import transmit
from waveforms.frames import build_frame
from waveforms.layout import Waveform

pytestmark = pytest.mark.usefixtures("keeping")

FRAME = build_frame(Waveform(scheme="sfbc-ofdm", transmitters=1, fft_size=16, cp=4))
HEADER = RunHeader(6, "plan", {"receivers": ["pic", "conventional"]})


@pytest.fixture
def decoded(monkeypatch):
    """A function that gives the points decoded since its last call."""
    points, add_capture = set(), Decoder.add_capture

    def noting(self, capture):
        points.add(capture.point)
        add_capture(self, capture)

    def since():
        found = sorted(points)
        points.clear()
        return found

    monkeypatch.setattr(Decoder, "add_capture", noting)
    return since


def capture(point, index, seed=0):
    """Two noisy, clipping antennas and a frame too few, so that the rows have much to say."""
    heard = [
        transmit(FRAME.samples, cfo_hz=[2e3], snr_db=2 + point, n_frames=2, seed=each)
        for each in (index + seed, index + seed + 50)
    ]
    samples = Recording.of(heard, 1e6, full_scale=np.abs(heard).mean())
    return Capture(samples, point, index, {"snr_db": 2 + point}, FRAME, 3, utc="then")


def add_part(run, number, *captures):
    run.mkdir(exist_ok=True)
    write_part(part_path(run, number), HEADER, captures)


@pytest.fixture
def run(tmp_path):
    """Point 1 lies in two parts, and the run lacks two captures."""
    add_part(tmp_path / "run", 0, capture(0, 0), capture(1, 0))
    add_part(tmp_path / "run", 1, capture(1, 1), capture(2, 0))
    return tmp_path / "run"


def files_of(folder):
    return {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.is_file()}


def assert_as_fresh(run, decoded, points, **arguments):
    """Just these points are decoded, and every digit, word and order is a fresh replay's."""
    decoded()
    results = replay(run, **arguments)
    assert decoded() == points
    fresh = replay(run, fresh=True, **arguments)
    assert results == fresh
    assert json.dumps(results.as_json()) == json.dumps(fresh.as_json())
    return results


def test_a_second_replay_decodes_nothing_and_the_parts_stay_as_they_are(run, decoded, tmp_path):
    parts = files_of(run)
    replay(run)
    results = assert_as_fresh(run, decoded, [])
    assert all(row["bit_errors"] and row["frames_missed"] and row["findings"] for row in results)
    assert results.warnings == [f"{run} is not complete: 4 of 6 captures"]
    assert files_of(run).items() > parts.items()
    assert_as_fresh(run.rename(tmp_path / "moved"), decoded, [])


def test_fresh_neither_reads_nor_writes(run, decoded, cli, monkeypatch):
    def fresh_replays():
        yield cli("replay", run, "--fresh").status == 0
        yield len(hil.replay(run, fresh=True))
        with monkeypatch.context() as patch:
            patch.setenv("HIL_FRESH", "1")
            yield len(replay(run))

    for _ in range(2):
        before = files_of(run)
        assert [done and decoded() for done in fresh_replays()] == [[0, 1, 2]] * 3
        assert files_of(run) == before
        replay(run), decoded()


@pytest.mark.parametrize(
    "arguments",
    [
        {"receivers": ["pic"]},
        {"receivers": ["pic:1", "conventional"]},
        {"receivers": ["conventional", "pic"]},
        {"receivers": ["pic", "conventional"], "waveform": FRAME.waveform.replace(payload_seed=9)},
        {"options": ReadOptions(channel=1)},
        {"options": ReadOptions(channel=(0,))},
        {"per_frame": True},
    ],
)
def test_each_setting_has_results_of_its_own(run, decoded, arguments):
    part_path(run, 1).unlink()
    usual, _, own = replay(run), decoded(), replay(run, **arguments)
    assert decoded() == [0, 1]
    assert replay(run, **arguments) == own != usual == replay(run)
    assert decoded() == []


def test_a_growing_run_decodes_only_the_points_that_grew_and_its_files_do_not_pile_up(run, decoded):
    replay(run)
    add_part(run, 2, capture(0, 1), capture(3, 0))
    assert not assert_as_fresh(run, decoded, [0, 3]).warnings
    assert_as_fresh(run, decoded, [])
    assert len(files_of(run / kept.FOLDER)) == 4
    part_path(run, 0).unlink()
    assert_as_fresh(run, decoded, [0, 1])


def test_other_samples_under_the_same_name_size_and_time_are_decoded(run, decoded, monkeypatch):
    monkeypatch.setattr("captures.store.encode.utc_now", lambda: "then")
    add_part(run, 1, capture(1, 1), capture(2, 0))
    first, before = replay(run), part_path(run, 1).stat()
    add_part(run, 1, capture(1, 1), capture(2, 0, seed=7))
    os.utime(part_path(run, 1), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert part_path(run, 1).stat().st_size == before.st_size
    assert assert_as_fresh(run, decoded, [1, 2]) != first


def test_a_part_that_is_replaced_while_it_is_read_is_refused(run):
    listed = Part(part_path(run, 1)).captures[1]
    add_part(run, 1, capture(1, 1), capture(2, 0, seed=7))
    with pytest.raises(DamagedPartError, match="replaced"):
        listed.samples.read()


@pytest.mark.parametrize(("place", "points"), [(-5000, [1, 2]), (600, [1])])
def test_damage_is_reported_every_time_and_forgotten_once_mended(run, decoded, place, points):
    whole, part = replay(run), part_path(run, 1)
    intact = part.read_bytes()
    part.write_bytes(intact[:place] + bytes([intact[place] ^ 1]) + intact[place + 1 :])
    assert "damaged" in assert_as_fresh(run, decoded, points).warnings[0]
    assert "damaged" in replay(run).warnings[0]
    part.write_bytes(intact)
    assert replay(run) == whole


def a_digit_changed(path, other):
    path.write_bytes(re.sub(rb'"bit_errors": ', rb'"bit_errors": 1', path.read_bytes()))


def a_link_to_a_part(path, other):
    path.unlink()
    path.symlink_to(path.parents[2] / "part-000000.h5")


@pytest.mark.parametrize(
    "spoil",
    [
        a_digit_changed,
        a_link_to_a_part,
        lambda path, other: path.write_bytes(b""),
        lambda path, other: path.write_bytes(path.read_bytes()[:-20]),
        lambda path, other: path.write_bytes(other.read_bytes()),
    ],
)
def test_a_spoilt_file_is_replaced(run, decoded, spoil):
    first, _, before = replay(run), decoded(), files_of(run)
    spoil(*(next(run.rglob(f"point-{point}")) for point in (1, 2)))
    assert (replay(run), decoded()) == (first, [1])
    assert files_of(run) == before


def test_the_results_of_another_run_are_not_taken(run, decoded, tmp_path):
    add_part(tmp_path / "other", 0, capture(0, 0, seed=7))
    replay(run)
    shutil.copytree(run / kept.FOLDER, tmp_path / "other" / kept.FOLDER)
    assert_as_fresh(tmp_path / "other", decoded, [0])


@pytest.mark.parametrize(
    "block", [lambda run: run.chmod(0o555), lambda run: (run / kept.FOLDER).touch()]
)
def test_a_run_that_cannot_be_written_to_replays(run, decoded, block):
    block(run)
    before = files_of(run)
    assert_as_fresh(run, decoded, [0, 1, 2])
    assert files_of(run) == before
    run.chmod(0o755)


def test_a_single_part_keeps_nothing(run):
    before = files_of(run.parent)
    replay(part_path(run, 0))
    assert files_of(run.parent) == before


def zeros(frames):
    return np.zeros((len(frames.samples), frames.layout.n_symbols))


def test_nothing_is_kept_with_a_plug_in(run, monkeypatch):
    entry = EntryPoint("mine", "numpy:zeros", plugins.ENTRY_POINT_GROUP)
    monkeypatch.setattr(plugins, "installed", lambda: {"mine": entry})
    monkeypatch.setattr(plugins, "load_installed", lambda name: zeros)
    for receiver in (zeros, "mine"):
        assert len(hil.replay(run, receivers=["pic", receiver])) == 6
    assert not (run / kept.FOLDER).exists()


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A source that stands in for ours, and a function that starts the program again."""
    (path := tmp_path / "hil" / "deep" / "module.py").parent.mkdir(parents=True)
    path.write_text("gain = 1")
    monkeypatch.setattr(code, "ROOT", tmp_path)
    code._read_sources.cache_clear()
    yield path, code._read_sources.cache_clear
    code._read_sources.cache_clear()


def test_an_edit_or_another_numpy_outdates_all(run, decoded, checkout, monkeypatch):
    (path, restart), beside = checkout, kept.Kept(run)
    for change in (
        lambda: None,
        lambda: path.write_text("gain = 2"),
        lambda: monkeypatch.setattr(np, "__version__", "9.9"),
    ):
        change(), restart(), replay(run)
        assert decoded() == [0, 1, 2]
        assert beside.read("view", []) is None
        beside.write("view", [], b"drawn")
        assert beside.read("view", []) == b"drawn"


def test_a_program_whose_sources_changed_under_it_keeps_nothing(run, checkout, monkeypatch):
    monkeypatch.setattr(code, "_IMPORTED_NS", checkout[0].stat().st_ctime_ns - 1)
    replay(run)
    assert not (run / kept.FOLDER).exists()


def test_what_a_worker_with_other_code_decoded_is_not_taken(run, decoded, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "code_digest", lambda: "a node's")
        replay(run)
    assert_as_fresh(run, decoded, [0, 1, 2])


def test_an_interrupted_replay_keeps_its_whole_points(run, decoded):
    def interrupt(_):
        if 1 in decoded():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        replay(run, on_progress=interrupt)
    assert_as_fresh(run, decoded, [1, 2])


def test_the_panel_and_the_command_share_results_and_the_runs_keep_their_order(run, decoded):
    add_part(newer := run.with_name("newer"), 0, capture(0, 0))
    os.utime(part_path(run, 1), (1, 1))
    index, receivers = index_run(run), HEADER.campaign["receivers"]
    index.replay(1, receivers)
    rows = assert_as_fresh(run, decoded, [0, 2]).rows
    decoded()
    assert index.replay(2, receivers).rows == rows[4:]
    assert decoded() == []
    assert find_runs(run.parent) == [newer, run]


def test_a_report_of_a_large_run_takes_all_of_it_if_that_is_kept(run, decoded, monkeypatch):
    monkeypatch.setattr(source, "MAX_SAMPLES", 3)
    for points in ([0, 1, 2], []):
        share = source.read_source(run, "run", Request())
        assert decoded() == points
        assert "beginning of each point" in share.warnings[0]
    rows = assert_as_fresh(run, decoded, [0, 1, 2]).rows
    decoded()
    whole = source.read_source(run, "run", Request())
    assert whole.rows == rows != share.rows
    assert (decoded(), whole.warnings) == ([], share.warnings[1:])


def test_a_report_takes_the_rates_of_hil_run_and_a_second_works_nothing_out(
    cli, decoded, tmp_path, monkeypatch
):
    run, page = tmp_path / "run", tmp_path / "page.html"
    keys = {
        "receivers": ["pic", "non-cooperative"],
        "relay": {},
        "frames": 1,
        "sweep": {"snr_db": [3]},
    }
    campaign = write_campaign(tmp_path, **keys)
    cli("run", campaign, "--out", run, "--workers", 0).assert_refused("workers")
    assert not run.exists()
    results = cli("run", campaign, "--out", run, "--workers", 1, "--json").json
    assert assert_as_fresh(run, decoded, []).as_json() == results
    assert_as_fresh(run, decoded, [0], phase="direct")

    def report():
        assert cli("report", run, "--out", page).status == 0
        return page.read_text()

    monkeypatch.setattr(write, "utc_now", lambda: "")
    decoded()
    first = report()
    assert decoded() == []
    monkeypatch.setattr(Decoder, "inspect", None)
    monkeypatch.setattr(simulated_reference, "simulate", None)
    assert report() == first
