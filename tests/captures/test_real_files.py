"""Other people's files read as their manifest says, or are refused with the flag to pass."""

import json

import numpy as np
import pytest

from captures.formats.options import ReadOptions
from captures.formats.reader import open_recording
from waveforms.errors import InputError


@pytest.fixture(scope="module")
def entries(recordings):
    files = json.loads((recordings / "manifest.json").read_text())["files"]
    return {entry["file"]: entry for entry in files}


def assert_matches(samples, truth, channel=None):
    def expected(key):
        return np.array(truth[key] if channel is None else truth[key][channel])

    assert len(samples) == truth["n_samples"]
    first = expected("first_samples") @ [1, 1j]
    np.testing.assert_allclose(samples[: len(first)], first, rtol=1e-6)
    np.testing.assert_allclose(samples[-1], expected("last_sample") @ [1, 1j], rtol=1e-6)
    rms = np.sqrt(np.mean(np.abs(samples.astype(complex)) ** 2))
    np.testing.assert_allclose(rms, expected("rms"), rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        "nbiot_uplink_ci16.sigmf-meta",
        "fsw.iq.tar",
        "sine_35msps.wv",
        "two_samples.wv",
        "pluto_strong.wav",
        "pluto_strong.sigmf",
        "pluto_strong_old_version.sigmf-meta",
        "pluto_strong_sm2117.h5",
    ],
)
def test_files_that_describe_themselves(recordings, entries, name):
    recording, entry = open_recording(recordings / "formats" / name), entries[f"formats/{name}"]
    assert recording.sample_rate_hz == entry["sample_rate_hz"]
    assert "cautions" not in recording.details
    assert_matches(recording.read(), entry["ground_truth"])


def test_radio_captures(recordings, entries):
    captures = [entry for entry in entries.values() if entry["kind"] == "real capture"]
    assert captures
    for entry in captures:
        truth = entry["ground_truth"]["reading"]
        nested = np.ndim(truth["first_samples"]) == 3
        for channel in range(len(truth["first_samples"]) if nested else 1):
            recording = open_recording(recordings / entry["file"], ReadOptions(channel=channel))
            assert "cautions" not in recording.details
            assert_matches(recording.read(), truth, channel if nested else None)


@pytest.mark.parametrize(("name", "zero"), [("pluto_strong.cf32", 0), ("adsb_2msps.cu8", 127.5)])
def test_raw_files(recordings, entries, name, zero):
    recording = open_recording(recordings / "formats" / name)
    assert (recording.sample_rate_hz, recording.details.get("cautions")) == (None, None)
    assert_matches(recording.read() + zero * (1 + 1j), entries[f"formats/{name}"]["ground_truth"])


@pytest.mark.parametrize("channel", [0, 1])
def test_real_channels(recordings, entries, channel):
    name = "formats/sigmf_logo_ri16_2ch.sigmf-meta"
    recording = open_recording(recordings / name, ReadOptions(iq="real", channel=channel))
    assert_matches(recording.read(), entries[name]["ground_truth"], channel)
    name = "formats/rs_2ch_v7.mat"
    options = ReadOptions(iq="real", variable=f"Ch{channel + 1}_Data")
    recording = open_recording(recordings / name, options)
    assert_matches(recording.read(), entries[name]["ground_truth"], channel)
    assert recording.sample_rate_hz == (1.1, 2.2)[channel]


@pytest.mark.parametrize("name", ["formats/plain_bom.csv", "formats/rs_header_3ch.csv"])
@pytest.mark.parametrize("i", [0, 2, 4])
def test_tables(recordings, entries, name, i):
    recording = open_recording(recordings / name, ReadOptions(iq=f"{i},{i + 1}"))
    columns = entries[name]["ground_truth"]["columns"]
    np.testing.assert_allclose(recording.stored().T, columns[i : i + 2], rtol=1e-6)
    assert recording.sample_rate_hz == entries[name]["sample_rate_hz"]


@pytest.mark.parametrize(
    ("name", "iq", "length", "first", "rate_hz"),
    [
        ("matlab_baseband.bb", None, 15_200, [32767 + 6009j, 31907 + 2492j], 1),
        ("rigol_ds1054z.csv", "1,2", 1200, [3.28 + 0.96j], 2e9),
        ("rigol_ds1102e.csv", "1,2", 600, [-1.28 + 5.4j], 500e3),
        ("cell_array.mat", None, 2240, [0.408248 + 0.408248j], None),
    ],
)
def test_instruments_and_toolboxes(recordings, name, iq, length, first, rate_hz):
    recording = open_recording(recordings / "formats" / name, ReadOptions(iq=iq))
    assert (len(recording), recording.sample_rate_hz) == (length, rate_hz)
    assert "doubts" not in recording.details
    np.testing.assert_allclose(recording.read(0, len(first)), first, rtol=1e-5)


def test_matlab_7_3(recordings, entries):
    texts = entries["formats/complex_v73.mat"]["ground_truth"]["all_samples_as_text"]
    samples = open_recording(recordings / "formats/complex_v73.mat").read()
    assert samples.tolist() == [complex(text) for text in texts]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("formats/sigmf_logo_ri16_2ch.sigmf-meta", "2 real channels.*--iq"),
        ("formats/plain_bom.csv", "6 columns.*--iq"),
        ("formats/rigol_ds1054z.csv", "as in --iq 1,2 "),
        ("formats/rigol_ds1102e.csv", "as in --iq 1,2 "),
        ("formats/rs_header_3ch.csv", "polar.*--iq"),
        ("formats/rs_2ch_v7.mat", "Ch1_Data.*Ch2_Data.*--variable"),
        ("captures/ad9361_2x2_rx2.mat", "2 channels.*--channel"),
        ("formats/digital_rf_example", "Digital RF"),
        ("formats/digital_rf_example/ch0", "Digital RF"),
        ("formats/digital_rf_example/ch0/drf_properties.h5", "Digital RF"),
        ("formats/digital_rf_example/ch0/2019-08-29T19-00-00/rf@1567105700.000.h5", "Digital RF"),
    ],
)
def test_refusals(recordings, name, message):
    with pytest.raises(InputError, match=message):
        open_recording(recordings / name)
