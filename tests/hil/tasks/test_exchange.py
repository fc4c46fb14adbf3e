import csv
import pickle
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.io
import sigmf

import hil
from captures import recording as recording_module
from captures.formats.reader import open_captures, open_recording
from captures.formats.writer import write_samples
from captures.recording import Recording
from captures.store.records import Capture, RunHeader
from captures.store.run import open_run
from captures.store.writer import write_run
from hil.analysis import annotation
from hil.receivers.sync import acquire
from hil.tasks import exchange
from tests.captures.helpers import (
    antenna_counts,
    assert_same_arrays,
    capture,
    counts,
    flip,
    record,
    varied_arrays,
)
from tests.captures.samples import SIGNAL, write
from waveforms.frames import build_frame
from waveforms.layout import Waveform

FRAME = build_frame(Waveform(scheme="sfbc-ofdm", data_symbols=4))
EXPORTS = ["x.sigmf", "x.sigmf-meta", "x.mat", "x.h5", "x.csv"]


@pytest.fixture
def run(tmp_path):
    return record(tmp_path / "run", 4, frame=FRAME, frames=2, flags=("late",), metadata={"a": [1]})


def transfer(cli, command, source, out, *flags):
    return cli(command, source, "--out", out, "--json", *flags).json


def test_info(cli, run):
    summary = cli("info", run, "--json").json
    assert (summary["captures"], summary["complete"], summary["flags"]) == (4, True, {"late": 4})
    assert [point["captures"] for point in summary["points"]] == [3, 1]
    part = cli("info", run / "part-000001.h5", "--json").json
    assert (part["captures"], part["complete"]) == (2, False)
    assert "3 at snr_db 0" in cli("info", run).stdout
    cli("info", run / "absent").assert_refused("no such run")
    cli("info", write(run.parent, "a.h5")).assert_refused("hil import")


def test_a_damaged_part_is_named_and_the_rest_is_salvaged(cli, run, tmp_path):
    flip(run / "part-000000.h5", -9)
    outcome = cli("info", run, "--json")
    assert outcome.status == 1
    assert "part-000000.h5" in outcome.stderr
    assert '"complete": false' in outcome.stdout
    assert "part-000000.h5" in cli("export", run, "--out", tmp_path / "x.h5").stderr
    assert cli("info", tmp_path / "x.h5", "--json").json["captures"] == 2
    cli("export", run, "--out", tmp_path / "x.npy").assert_refused("part-000000.h5")


@pytest.mark.parametrize("name", EXPORTS)
def test_a_run_comes_back_unchanged(cli, run, tmp_path, name):
    transfer(cli, "export", run, tmp_path / name)
    assert transfer(cli, "import", tmp_path / name, tmp_path / "back")["captures"] == 4
    before, after = open_run(run), open_run(tmp_path / "back")
    assert after.summary()["complete"]
    for old, new in zip(before.captures(), after.captures(), strict=True):
        assert new.samples.read_exactly().tobytes() == old.samples.read_exactly().tobytes()
        assert new.samples.sample_rate_hz == 1e6
        if name != "x.csv":
            own = {"samples": None, "stored": None}
            assert vars(new) | own == vars(old) | own
            assert (new.samples.full_scale, after.header) == (1, before.header)


@pytest.mark.parametrize("name", [*EXPORTS, "x.npy"])
def test_double_precision_comes_back_unchanged(cli, tmp_path, name):
    samples = SIGNAL.astype(complex) / 3
    np.save(tmp_path / "in.npy", samples)
    rate = "--sample-rate", repr(1e6 / 3)
    transfer(cli, "import", tmp_path / "in.npy", tmp_path / "run", *rate)
    transfer(cli, "export", tmp_path / "run", tmp_path / name)
    transfer(cli, "import", tmp_path / name, tmp_path / "back", *rate * (name == "x.npy"))
    back = open_recording(tmp_path / "back")
    assert np.array_equal(back.read_exactly(), samples)
    assert back.sample_rate_hz == 1e6 / 3


def test_other_tools_read_our_exports(cli, run, tmp_path):
    expected = np.concatenate([counts(number) for number in range(4)]) @ [1, 1j] / 2048
    for name in EXPORTS:
        transfer(cli, "export", run, tmp_path / name)
    for name in ("x.sigmf", "x.sigmf-meta"):
        recording = sigmf.fromfile(tmp_path / name)
        recording.validate()
        assert np.array_equal(recording.read_samples_in_capture(2), expected[1000:1500])
    matlab = scipy.io.loadmat(tmp_path / "x.mat", simplify_cells=True)
    assert np.array_equal(matlab["samples"], expected)
    assert matlab["captures"]["first"].tolist() == [1, 501, 1001, 1501]
    with (tmp_path / "x.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [complex(float(row["i"]), float(row["q"])) for row in rows] == expected.tolist()
    transfer(cli, "export", run, tmp_path / "third", "--format", "npy", "--capture", 2)
    assert np.array_equal(np.load(tmp_path / "third"), expected[1000:1500])


@pytest.fixture
def two_captures_of_three_antennas(tmp_path, monkeypatch):
    """The run, and its samples as (captures, antennas, n). They take several blocks each."""
    monkeypatch.setattr(recording_module, "BLOCK_SAMPLES", 100)
    pairs = [antenna_counts(3, 90, seed) for seed in range(2)]
    captures = [Capture(Recording.of(pairs[n], 1e6, scale=1 / 2048), index=n) for n in range(2)]
    write_run(tmp_path / "three", RunHeader(2), captures)
    return tmp_path / "three", np.array(pairs) @ [1, 1j] / 2048


@pytest.mark.parametrize("name", EXPORTS)
def test_every_antenna_comes_back(cli, two_captures_of_three_antennas, tmp_path, name):
    run, expected = two_captures_of_three_antennas
    transfer(cli, "export", run, tmp_path / name)
    choices = {"whole": [0, 1, 2], "all": [0, 1, 2], "2,0": [2, 0], "1": 1}
    for choice, antennas in choices.items():
        flags = ("--channel", choice) * (choice != "whole")
        transfer(cli, "import", tmp_path / name, tmp_path / choice, *flags)
        back = [each.samples for each in hil.open_run(tmp_path / choice).captures()]
        assert np.array_equal(back, expected[:, antennas])
    assert cli("info", tmp_path / "2,0", "--json").json["antennas"] == 2
    assert "Antennas 3" in " ".join(cli("info", tmp_path / "whole").stdout.split())


def test_other_tools_read_every_antenna(cli, two_captures_of_three_antennas, tmp_path):
    run, expected = two_captures_of_three_antennas
    for name in [*EXPORTS, "x.npy"]:
        transfer(cli, "export", run, tmp_path / name)
    columns = np.hstack(expected).T
    for name in ("x.sigmf", "x.sigmf-meta"):
        recording = sigmf.fromfile(tmp_path / name)
        recording.validate()
        assert np.array_equal(recording.read_samples(), columns)
        assert [each["core:sample_start"] for each in recording.get_captures()] == [0, 90]
    assert np.array_equal(scipy.io.loadmat(tmp_path / "x.mat")["samples"], columns)
    table = np.genfromtxt(tmp_path / "x.csv", delimiter=",", names=True)
    assert np.array_equal([table[f"i{k}"] + 1j * table[f"q{k}"] for k in range(3)], columns.T)
    assert np.array_equal(np.load(tmp_path / "x.npy"), expected[0])
    read = hil.read(tmp_path / "x.npy", channel=[0, 2], start=5, stop=9)
    assert np.array_equal(read.samples, expected[0, ::2, 5:9])


def test_antennas_are_never_dropped_to_fit_an_export(cli, tmp_path):
    mixed = [capture(0), Capture(Recording.of(antenna_counts(2), 1e6), index=1)]
    write_run(run := tmp_path / "mixed", RunHeader(2), mixed)
    for name in ("x.sigmf", "x.mat", "x.csv"):
        cli("export", run, "--out", tmp_path / name).assert_refused("antennas", "hdf5")
    transfer(cli, "export", run, tmp_path / "x.h5")
    assert [each.samples.antennas for each in open_run(tmp_path / "x.h5").captures()] == [1, 2]
    outcome = cli("import", run, "--out", tmp_path / "new", "--channel", "1,1")
    outcome.assert_refused("--channel", "more than once")


@pytest.mark.parametrize("name", EXPORTS[:-1])
def test_attached_arrays_come_back(cli, tmp_path, name):
    sent = [varied_arrays(0), {}, varied_arrays(0) | {"taps": np.ones(7, complex)}]
    captures = [capture(n, arrays=arrays) for n, arrays in enumerate(sent)]
    write_run(tmp_path / "run", RunHeader(3), captures)
    transfer(cli, "export", tmp_path / "run", tmp_path / name)
    transfer(cli, "import", tmp_path / name, tmp_path / "back")
    for arrays, back in zip(sent, open_run(tmp_path / "back").captures(), strict=True):
        assert_same_arrays(back.arrays, arrays)
    if name != "x.h5":  # as a replay hands them to its workers
        last = pickle.loads(pickle.dumps(open_captures(tmp_path / name)[1][-1]))
        assert_same_arrays(last.arrays, sent[-1])
    if "sigmf" in name:
        assert len(sigmf.fromfile(tmp_path / name).read_samples()) == 1500


def test_attached_arrays_are_never_lost_in_silence(cli, tmp_path):
    for name, taps in {"a": [1.0, 2.0], "b": [1.0, 3.0]}.items():
        run = record(tmp_path / f"run-{name}", 1, arrays={"taps": taps})
        transfer(cli, "export", run, tmp_path / f"{name}.sigmf-meta")
    for name in ("x.npy", "x.csv"):
        assert "samples only" in cli("export", run, "--out", tmp_path / name).stderr
    (tmp_path / "a.hil-arrays.npz").replace(tmp_path / "b.hil-arrays.npz")
    out = "--out", tmp_path / "back"
    cli("import", tmp_path / "a.sigmf-data", *out).assert_refused("missing", "a.hil-arrays.npz")
    cli("import", tmp_path / "b.sigmf-meta", *out).assert_refused("another export")
    flip(tmp_path / "b.hil-arrays.npz", 200)
    cli("import", tmp_path / "b.sigmf-meta", *out).assert_refused("damaged")
    assert len(hil.read(tmp_path / "a.sigmf-meta").samples) == 500


def test_sigmf_annotates_each_frame_once(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(annotation, "_SEARCH_SAMPLES", 1)
    layout = FRAME.waveform
    heard = np.concatenate([np.zeros(37), np.tile(FRAME.samples.sum(axis=0), 7), np.zeros(50)])
    heard += np.random.default_rng(0).normal(0, 0.005, (len(heard), 2)) @ [1, 1j]
    captures = [Capture(Recording.of(heard, 1e6), index=n, frame=FRAME) for n in range(2)]
    write_run(tmp_path / "run", RunHeader(2), captures)
    transfer(cli, "export", tmp_path / "run", tmp_path / "x", "--format", "sigmf")
    recording = sigmf.fromfile(tmp_path / "x")
    recording.validate()
    starts = 37 + layout.training_start + layout.period_samples * np.arange(7)
    assert [
        (mark["core:sample_start"], mark["core:sample_count"])
        for mark in recording.get_annotations()
    ] == [(start, layout.frame_samples) for start in (*starts, *starts + len(heard))]


def marked_starts(path):
    return [mark["core:sample_start"] for mark in sigmf.fromfile(path).get_annotations()]


def test_sigmf_searches_once_for_many_captures_and_tells_its_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(acquire, "estimate_links", search := Mock(wraps=acquire.estimate_links))
    period, rng = FRAME.waveform.period_samples, np.random.default_rng(0)
    leads = [40] * 10 + [41, 90, 40]
    heard = [np.pad(FRAME.samples.sum(axis=0), (lead, 100 - lead)) for lead in leads]
    heard += rng.normal(0, 0.005, (len(leads), period + 100, 2)) @ [1, 1j]
    captures = [Capture(Recording.of(x, 1e6), index=n, frame=FRAME) for n, x in enumerate(heard)]
    write_run(tmp_path / "run", RunHeader(len(leads)), captures)
    exchange.export_run(tmp_path / "run", tmp_path / "x.sigmf", on_progress=(told := []).append)
    firsts = (period + 100) * np.arange(len(leads)) + leads + FRAME.waveform.training_start
    assert marked_starts(tmp_path / "x.sigmf") == firsts.tolist()
    assert search.call_count <= 2
    assert told == [period + 100] * len(leads)


def test_sigmf_marks_a_frame_that_a_fade_hides(tmp_path):
    known = {"metadata": {"channel": "Rayleigh"}, "arrays": {"frame_starts": np.array([30, 900])}}
    faded = Capture(Recording.of(np.zeros(2000, complex), 1e6), frame=FRAME, frames=2, **known)
    write_run(tmp_path / "run", RunHeader(1), [faded])
    exchange.export_run(tmp_path / "run", tmp_path / "x.sigmf")
    assert marked_starts(tmp_path / "x.sigmf") == [30, 900]


def test_a_long_recording_is_one_continuous_capture(cli, tmp_path):
    pairs = counts(0, 2_200_000)
    pairs.tofile(tmp_path / "long.ci16")
    transfer(cli, "import", tmp_path / "long.ci16", tmp_path / "run", "--sample-rate", "20 MS/s")
    (read,) = open_run(tmp_path / "run").captures()
    assert np.array_equal(read.samples.stored(), pairs)


@pytest.mark.parametrize("format", ["npy", "sigmf", "wv", "mat", "raw"])
def test_built_waveforms_read_back(tmp_path, format):
    recording = open_recording(write_samples(tmp_path / "tx1", FRAME.samples[0], 2e6, format))
    scale, tolerance = (32767, 1 / 32767) if format == "wv" else (1, 0)
    assert np.abs(recording.read() / scale - FRAME.samples[0]).max() <= tolerance
    assert recording.sample_rate_hz == (None if format in ("npy", "raw") else 2e6)


def test_import_refusals_leave_nothing(cli, run, tmp_path):
    source, out = write(tmp_path, "a.npy"), tmp_path / "new"
    cli("import", source, "--out", out).assert_refused("a.npy", "--sample-rate")
    cli("import", source, "--out", out, "--sample-rate", "-1").assert_refused("--sample-rate")
    cli("import", source, "--out", run, "--sample-rate", 1).assert_refused("never overwritten")
    np.save(source, SIGNAL * np.nan)
    cli("import", source, "--out", out, "--sample-rate", 1).assert_refused("NaN")
    assert not out.exists()


def test_export_refusals(cli, run, tmp_path):
    cli("export", run, "--out", tmp_path / "x.npy", "--capture", 4).assert_refused("4 captures")
    cli("export", run, "--out", tmp_path / "x.bin").assert_refused("--format")
    cli("export", run, "--out", run / "part-000000.h5").assert_refused("never overwritten")
    mixed = [capture(0), Capture(Recording.of(SIGNAL, 2e6), index=1)]
    write_run(tmp_path / "mixed", RunHeader(2), mixed)
    cli("export", tmp_path / "mixed", "--out", tmp_path / "x.sigmf").assert_refused("--capture")
