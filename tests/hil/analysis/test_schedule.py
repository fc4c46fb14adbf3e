"""Captures whose frames each have a payload and a fade of their own."""

from dataclasses import replace

import numpy as np
import pytest

import hil
from captures.recording import Recording
from captures.store.records import Capture, RunHeader
from captures.store.writer import write_run
from hil.analysis import jobs
from hil.analysis.replay import replay_captures
from hil.panel.browse import index_run
from tests.hil.radio import noise
from waveforms.errors import InputError
from waveforms.frames import build_frame
from waveforms.layout import Waveform

WAVEFORM = Waveform(scheme="sfbc-ofdm", data_symbols=4)
RAYLEIGH = "1-tap Rayleigh fading"


def capture_of(gains, *, faded=True, seed=0, snr_db=30):
    """A frame for each row of `gains`, (n_frames, 2), with payloads in a shuffled table."""
    rng, n_frames = np.random.default_rng(seed), len(gains)
    frames = [build_frame(WAVEFORM.replace(payload_seed=10 + k)) for k in range(n_frames)]
    order = rng.permutation(n_frames)
    sent = [each @ frames[k].samples for each, k in zip(np.array(gains), order, strict=True)]
    samples = np.pad(np.concatenate(sent), (0, 40))
    samples = samples + noise(rng, len(samples), WAVEFORM.rms**2 / 10 ** (snr_db / 10))
    arrays = {
        "frame_starts": WAVEFORM.training_start + WAVEFORM.period_samples * np.arange(n_frames),
        "payloads": np.packbits([frame.bits for frame in frames], axis=-1),
        "payload_index": order,
    }
    if faded:
        arrays |= {"taps": np.complex64(gains)[..., None], "fade_index": np.arange(n_frames)}
    return Capture(
        Recording.of(samples.astype(np.complex64), 1e6),
        frame=build_frame(WAVEFORM),
        frames=n_frames,
        metadata={"channel": RAYLEIGH, "limited_fades": 2} if faded else {},
        arrays=arrays,
    )


def row_of(*captures, **options):
    numbered = [replace(each, index=index) for index, each in enumerate(captures)]
    (row,) = replay_captures(numbered, ["conventional"], **options)
    return row


@pytest.fixture(params=["whole", "in pieces"])
def any_length(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(jobs, "_JOB_SAMPLES", 3000)
        monkeypatch.setattr(jobs, "_PIECE_SAMPLES", 1700)


@pytest.mark.parametrize("lost", [0, 3, 7])
def test_an_unfaded_frame_that_is_lost_is_missed_and_the_rest_keep_their_payloads(any_length, lost):
    gains = np.ones((8, 2))
    gains[lost] = 0
    row = row_of(capture_of(gains, faded=False))
    assert (row["frames"], row["frames_missed"], row["bit_errors"]) == (7, 1, 0)
    assert (row["channel"], row["captures"]) == (None, 1)


def test_a_deep_fade_is_decoded_where_it_is_due_and_is_no_fault(any_length):
    one_link = capture_of([[1, 1e-4], [1j, 1e-4], [-1, 2e-4], [1, 0.7]])
    row = row_of(one_link, capture_of([[1e-4, 1e-4]]), capture_of([[1, 1], [1j, 0.5]]))
    assert (row["frames"], row["frames_missed"]) == (7, 0)
    assert row["bit_errors"] == pytest.approx(WAVEFORM.n_bits / 2, rel=0.2)
    assert set(row["findings"]) <= {"few-fades"}
    assert (row["channel"], row["limited_fades"]) == (RAYLEIGH, 6)


@pytest.mark.parametrize(("gain", "finding"), [(1, "missing-transmitter"), (0, "no-signal")])
def test_a_fault_that_outlasts_many_fades_is_reported(gain, finding):
    taps = noise(np.random.default_rng(1), (40, 2))
    capture = capture_of(taps * [gain, 0])
    capture = replace(capture, arrays={**capture.arrays, "taps": np.complex64(taps)[..., None]})
    assert finding in row_of(capture)["findings"]


def test_samples_that_lost_their_payloads_say_so_even_if_one_frame_fits():
    capture = capture_of(np.ones((2, 2)), faded=False)
    first = build_frame(WAVEFORM.replace(payload_seed=10))
    assert "other-payload" in row_of(replace(capture, arrays={}, frame=first))["findings"]


@pytest.fixture
def run(tmp_path):
    write_run(tmp_path / "run", RunHeader(1), [capture_of([[1, 1j], [0.5, 1], [1, -1]])])
    return tmp_path / "run"


@pytest.mark.parametrize("name", ["copy.sigmf", "copy.mat", "copy.h5"])
def test_an_export_is_scored_as_its_run_is(cli, run, tmp_path, name):
    assert cli("export", run, "--out", tmp_path / name).status == 0
    (row,) = hil.replay(tmp_path / name, receivers="conventional")
    assert (row["frames"], row["bit_errors"], row["channel"]) == (3, 0, RAYLEIGH)


def test_tables_pictures_and_reports_know_the_payloads_and_the_channel(cli, run, tmp_path):
    printed = cli("replay", run, "--receiver", "pic").stdout
    assert f"{RAYLEIGH}, 2 fades limited" in printed
    index = index_run(run)
    (row,) = index.picture(index.points[0].entries[0], ["pic"]).tally.rows({})
    assert (row["frames"], row["bit_errors"]) == (3, 0)
    hil.write_report(run, tmp_path / "page.html", receivers="pic", simulation=False)
    assert f"{RAYLEIGH}, 2 fades limited" in (tmp_path / "page.html").read_text()


def test_a_waveform_that_is_given_never_replaces_the_stored_payloads():
    captures = [capture_of(np.ones((3, 2)), faded=False)]
    same, other = (
        replay_captures(captures, ["pic"], WAVEFORM.replace(payload_seed=seed)) for seed in (1, 2)
    )
    assert same.rows == other.rows and same.rows[0]["ber"] == 0
    assert not same.warnings and "payload is ignored" in other.warnings[0]
    with pytest.raises(InputError, match=r"modulation = qpsk.*leave out --waveform"):
        replay_captures(captures, ["pic"], WAVEFORM.replace(modulation="16qam"))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("payload_index", [0, 2]),
        ("fade_index", [0]),
        ("frame_starts", [900, 100]),
        ("frame_starts", [0.5, 900]),
        ("payloads", np.zeros((2, 5), np.uint8)),
    ],
)
def test_arrays_that_do_not_fit_the_capture_are_refused_by_name(name, values):
    capture = capture_of(np.ones((2, 2)))
    with pytest.raises(InputError, match=name):
        row_of(replace(capture, arrays={**capture.arrays, name: np.array(values)}))
