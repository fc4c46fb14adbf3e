"""Following what a message says gives the right samples, and doubts reach whoever uses them."""

import json
import re
import shlex

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf

import hil
from captures.store.run import open_run
from tests.captures.samples import baseband, cells, sdriq, sigmf_meta
from tests.hil.radio import transmit
from waveforms.frames import build_frame
from waveforms.layout import Waveform

PAIRS = np.rint(np.random.default_rng(0).normal(0, 300, (256, 2))).astype("<i2")
SIGNAL, (IN_PHASE, QUADRATURE) = PAIRS @ [1, 1j], PAIRS.T
TIME = np.arange(len(PAIRS)) / 1e6
HINT = re.compile(
    r"leave out --[a-z-]+|--sample-rate|--format c\w+(?: --skip-bytes \d+)?|--channel \d"
    r'|--iq (?:[\d,]*\d|interleaved|real(?: --channel \d)?)|--variable (?:"[^"]+"|\S+,\S+\b)'
)


def follow(cli, path, *given):
    """Import, doing the first thing that each refusal or warning says, until there is none."""
    flags, told = dict(zip(given[::2], given[1::2], strict=True)), []
    for attempt in range(6):
        out = path.with_name(f"run-{attempt}")
        outcome = cli("import", path, "--out", out, *(word for f in flags.items() for word in f))
        if outcome.status == 0 and not outcome.stderr.strip():
            return next(open_run(out).captures()).samples
        told.append(outcome.stderr)
        hint = HINT.search(outcome.stderr)
        assert hint, told
        words = shlex.split(hint[0].replace("--sample-rate", "--sample-rate 1e6"))
        if words[0] == "leave":
            del flags[words[2]]
        else:
            flags |= zip(words[::2], words[1::2], strict=True)
    raise AssertionError(told)


def table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.8g", ",", header=header, comments="")


def mislabelled(path, stated, samples):
    path.with_suffix(".sigmf-meta").write_bytes(sigmf_meta(stated))
    samples.tofile(path.with_suffix(".sigmf-data"))


def datasets(path):
    with h5py.File(path, "w") as file:
        file.update({"rx/imag": QUADRATURE, "rx/real": IN_PHASE, "rx/t": TIME})


FILES = {
    "interleaved.npy": lambda p: np.save(p, PAIRS.ravel()),
    "interleaved.csv": lambda p: table(p, "", PAIRS.ravel()),
    "pairs.npy": lambda p: np.save(p, PAIRS),
    "timed.npy": lambda p: np.save(p, [TIME, IN_PHASE, QUADRATURE]),
    "timed.mat": lambda p: scipy.io.savemat(p, {"m": np.column_stack([TIME, PAIRS])}),
    "timed.csv": lambda p: table(p, "", TIME, PAIRS),
    "scope.csv": lambda p: table(p, "X,CH1,CH2\nSecond,Volt,Volt", TIME, PAIRS),
    "row-names.csv": lambda p: table(p, "Q,I", TIME * 1e6, QUADRATURE, IN_PHASE),
    "apart.mat": lambda p: scipy.io.savemat(p, {"t": TIME, "Q": QUADRATURE, "I": IN_PHASE}),
    "apart.npz": lambda p: np.savez(p, rx_im=QUADRATURE, rx_re=IN_PHASE, other=IN_PHASE[:9]),
    "apart.h5": datasets,
    "cells.mat": lambda p: scipy.io.savemat(p, {"c": cells(IN_PHASE, QUADRATURE)}),
    "two.npy": lambda p: np.save(p, [SIGNAL, -SIGNAL]),
    "counts.bin": PAIRS.tofile,
    "wide.bin": PAIRS.astype("<i4").tofile,
    "floats.dat": SIGNAL.astype("<c8").tofile,
    "floats.ci16": SIGNAL.astype("<c8").tofile,
    "counts.cf32": PAIRS.tofile,
    "doubles.cf32": SIGNAL.tofile,
    "singles.sigmf-meta": lambda p: mislabelled(p, "cf64_le", SIGNAL.astype("<c8")),
    "doubles.sigmf-data": lambda p: mislabelled(p, "cf32_le", SIGNAL),
    "flipped.sdriq": lambda p: p.write_bytes(b"\xff" + sdriq(PAIRS)[1:]),
    "whole.sdriq": lambda p: p.write_bytes(sdriq(PAIRS)),
    "no-rate.bb": lambda p: p.write_bytes(baseband(PAIRS, rate_hz=1)),
}


@pytest.mark.parametrize(
    ("name", "given"),
    [
        *((name, ()) for name in FILES),
        ("apart.mat", ("--variable", "I")),
        ("counts.bin", ("--format", "ci8")),
        ("whole.sdriq", ("--format", "ci16")),
        ("two.npy", ("--iq", "0,1")),
        ("pairs.npy", ("--variable", "x", "--skip-bytes", "8")),
    ],
)
def test_following_the_hints_gives_the_samples(cli, tmp_path, name, given):
    FILES[name](tmp_path / name)
    samples = follow(cli, tmp_path / name, *given)
    assert np.array_equal(samples.read_exactly(), SIGNAL)
    assert samples.sample_rate_hz == 1e6


def test_one_signal_beside_its_times(cli, tmp_path):
    table(path := tmp_path / "a.csv", "Time (s),Ampl", TIME, IN_PHASE)
    assert np.array_equal(follow(cli, path).read(), IN_PHASE)


def test_a_header_is_never_advised_to_be_samples(cli, tmp_path):
    out = "--sample-rate", 1e6, "--out", tmp_path / "run"
    (path := tmp_path / "a.bin").write_bytes(b"RECORDER v2.0 48" + PAIRS.tobytes())
    cli("import", path, *out).assert_refused("header", "'RECORDER v2.0", "--skip-bytes")
    assert "--skip-bytes" in cli("import", path, *out, "--format", "ci16").stderr
    assert np.array_equal(follow(cli, path, "--skip-bytes", "16").read(), SIGNAL)
    path.write_bytes(baseband(PAIRS))
    out = *out[:-1], tmp_path / "other"
    cli("import", path, *out, "--format", "ci16").assert_refused("leave out --format")
    path.write_bytes(b"BLUEEEEI".ljust(512, b"\0") + PAIRS.tobytes())
    cli("import", path, *out, "--format", "ci16").assert_refused("MIDAS Blue", "--skip-bytes")


@pytest.mark.parametrize("text", ["I,Q\n0,5,1,5\n2,5,3,5\n", "magnitude,phase\n1,2\n3,1\n"])
def test_no_columns_are_advised_where_none_are_i_and_q(cli, tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    outcome = cli("import", path, "--out", tmp_path / "run")
    assert (outcome.status, HINT.search(outcome.stderr)) == (2, None)


WAVEFORM = Waveform(scheme="sfbc-ofdm", transmitters=1, fft_size=16, cp=4)


@pytest.fixture
def heard(tmp_path):
    """Some frames, and the flags to replay them."""
    (path := tmp_path / "w.toml").write_text(
        'scheme = "sfbc-ofdm"\ntransmitters = 1\nfft_size = 16\ncp = 4\n'
    )
    samples = transmit(build_frame(WAVEFORM).samples, cfo_hz=[0], snr_db=20, n_frames=4, seed=0)
    return samples.astype("<c8"), ("--waveform", path, "--receiver", "conventional")


def test_a_doubt_is_repeated_wherever_the_samples_go(cli, tmp_path, heard, caplog):
    samples, flags = heard
    samples.tofile(path := tmp_path / "a.cf64")
    cli("replay", path, *flags).assert_refused("cannot be cf64", "--format cf32")
    insisting = "--format", "cf64", "--sample-rate", 1e6
    run, export = tmp_path / "run", tmp_path / "x.mat"
    for command in (
        ("replay", path, *flags, *insisting),
        ("import", path, "--out", run, *insisting),
        ("replay", run, *flags),
        ("info", run),
        ("export", run, "--out", export),
        ("replay", export, *flags),
    ):
        outcome = cli(*command)
        assert (outcome.status, outcome.stderr.count("--format cf32")) == (0, 1), command
    hil.read(run)
    assert "--format cf32" in caplog.text


def test_a_value_that_would_overflow_is_refused(cli, tmp_path, heard):
    samples, flags = heard
    samples[700] = 1e20j
    samples.tofile(path := tmp_path / "a.cf32")
    np.save(sent := tmp_path / "sent.npy", samples[:200])
    rate = "--sample-rate", 1e6
    for command in (
        ("replay", path, *flags),
        ("replay", path, *flags, "--sample-rate", 2e6),
        ("find", path, "--reference", sent, *rate),
        ("import", path, "--out", tmp_path / "run", *rate),
    ):
        cli(*command).assert_refused("a.cf32", "sample 700", "too large", "--format")


def test_a_doubtful_file_is_never_transmitted(tmp_path):
    (path := tmp_path / "a.cf32").write_bytes(SIGNAL.astype("<c8").tobytes()[:-1])
    with pytest.raises(hil.InputError, match="cut short"):
        hil.Waveform(scheme="samples", transmitters=1, samples_file=path)


def test_what_was_written_about_a_recording_outlives_import_and_export(cli, tmp_path):
    fields = {"author": "a lab", "description": "two bursts", "license": "CC0", "offset": 100}
    segments = [{"sample_start": 100, "frequency": 9e8}, {"sample_start": 200, "frequency": 8e8}]
    meta = json.loads(sigmf_meta("ci16_le", segments, **fields))
    lab = {"name": "lab", "version": "1.0.0", "optional": True}
    meta["global"] |= {"lab:room": 7, "core:extensions": [lab]}
    burst = {"core:sample_start": 110, "core:sample_count": 20, "core:label": "frame", "lab:k": 1}
    meta["annotations"] = [burst]
    (tmp_path / "0.sigmf-meta").write_text(json.dumps(meta))
    PAIRS.tofile(tmp_path / "0.sigmf-data")
    expected = [burst | {"core:sample_start": 10}]
    for trip in range(3):
        run, out = tmp_path / f"run-{trip}", tmp_path / f"{trip + 1}.sigmf-meta"
        assert cli("import", tmp_path / f"{trip}.sigmf-meta", "--out", run).status == 0
        assert "two bursts" in " ".join(cli("info", run).stdout.split())
        assert cli("export", run, "--out", out).status == 0
        exported = sigmf.fromfile(out)
        exported.validate()
        assert exported.get_annotations() == expected
        overall = exported.get_global_info()
        assert [overall[f"core:{key}"] for key in list(fields)[:3]] == list(fields.values())[:3]
        assert (overall["lab:room"], overall["core:extensions"][:-1]) == (7, [lab])
        marks = [(m["core:sample_start"], m["core:frequency"]) for m in exported.get_captures()]
        assert marks == [(0, 9e8), (100, 8e8)]
        # Someone annotates the export in another program.
        meta = json.loads(out.read_text())
        expected = meta["annotations"] = [*expected, {"core:sample_start": 50 + trip}]
        out.write_text(json.dumps(meta))
