import pickle
import struct
import tracemalloc
import wave

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import sigmf

from captures.formats.options import ReadOptions
from captures.formats.reader import open_recording, require_rate
from tests.captures.samples import PAIRS, SIGNAL, WRITERS, iq_tar, sigmf_meta, write, write_tar
from waveforms.errors import InputError

TWO = np.stack([SIGNAL, -SIGNAL])


def read(path, **options):
    recording = open_recording(path, ReadOptions(**options))
    whole = recording.read_exactly()
    assert np.array_equal(recording.read_exactly(3, 11), whole[3:11])
    return whole


def refused(path, message, **options):
    with pytest.raises(InputError, match=message) as caught:
        read(path, **options)
    assert str(caught.value).startswith(str(path))


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_goes_by_content(tmp_path, name):
    path = write(tmp_path, name).rename(tmp_path / "a.cf32")
    assert np.array_equal(read(path, channel=0), SIGNAL)
    recording = pickle.loads(pickle.dumps(open_recording(path)))
    assert recording.sample_rate_hz == (None if name == "a.npy" else 1e6)
    assert np.array_equal(recording.read(-5, 1000), SIGNAL)


@pytest.mark.parametrize(
    ("name", "dtype", "zero", "full_scale"),
    [("ci16", "<i2", 0, 32767), ("ci8", "i1", 0, 127), ("cu8", "u1", 127.5, 127.5)],
)
def test_raw(tmp_path, name, dtype, zero, full_scale):
    stored = PAIRS.astype(dtype)
    for path in (tmp_path / f"a.{name}", tmp_path / "a.bin"):
        stored.tofile(path)
    expected = (stored - float(zero)) @ [1, 1j]
    assert np.array_equal(read(tmp_path / f"a.{name}"), expected)
    assert np.array_equal(read(tmp_path / "a.bin", format=name), expected)
    assert open_recording(tmp_path / f"a.{name}").full_scale == full_scale
    refused(tmp_path / "a.bin", "--format")


@pytest.mark.parametrize("array", [TWO, TWO.T, TWO.T.copy(), TWO.astype(">c16"), TWO[:, None]])
@pytest.mark.parametrize("suffix", ["npy", "mat", "h5"])
def test_channels_along_either_axis(tmp_path, array, suffix):
    path = tmp_path / f"a.{suffix}"
    if suffix == "npy":
        np.save(path, array)
    elif suffix == "mat":
        scipy.io.savemat(path, {"rx": array})
    else:
        with h5py.File(path, "w") as file:
            file["rx"] = array
    assert np.array_equal(read(path, channel=1), -SIGNAL)
    refused(path, "2 channels.*--channel")
    refused(path, "got --channel 2", channel=2)


def test_real_numbers_are_never_taken_for_iq_unasked(tmp_path):
    np.save(path := tmp_path / "a.npy", PAIRS)
    refused(path, "--iq 0,1")
    refused(path, "--iq 0,1", channel=0)
    refused(path, "got --iq 0,2", iq="0,2")
    assert np.array_equal(read(path, iq="1,0"), SIGNAL.imag + 1j * SIGNAL.real)
    assert np.array_equal(read(path, iq="real", channel=1), SIGNAL.imag)
    refused(write(tmp_path, "a.mat"), "leave out --iq", iq="real")


def test_several_variables(tmp_path):
    variables = {"I": PAIRS[:, 0], "Q": PAIRS[:, 1], "takes": {"rx": SIGNAL}, "ok": [True, False]}
    scipy.io.savemat(path := tmp_path / "a.mat", variables)
    refused(path, r"\('I', 'Q', 'takes.rx'\).*--variable")
    refused(path, "no variable 'x'", variable="x")
    assert np.array_equal(read(path, variable="I,Q"), SIGNAL)
    assert np.array_equal(read(path, variable="takes.rx"), SIGNAL)


def test_the_rate_is_asked_for_and_an_override_is_noted(tmp_path):
    with pytest.raises(InputError, match="--sample-rate"):
        require_rate(open_recording(write(tmp_path, "a.npy")))
    recording = open_recording(write(tmp_path, "a.wav"), ReadOptions(sample_rate_hz="2 MS/s"))
    assert require_rate(recording) == 2e6
    assert "states 1 MS/s" in recording.details["cautions"][0]


@pytest.mark.parametrize("kind", "cr")
@pytest.mark.parametrize(
    "number",
    ["i8", "u8", *(f"{n}_{o}e" for n in ("i16", "u16", "i32", "u32", "f32", "f64") for o in "lb")],
)
def test_every_sigmf_datatype_agrees_with_the_package(tmp_path, kind, number):
    dtype = sigmf.sigmffile.dtype_info(kind + number)["component_dtype"]
    PAIRS.astype(dtype).tofile(tmp_path / "a.sigmf-data")
    (tmp_path / "a.sigmf-meta").write_bytes(sigmf_meta(kind + number, num_channels=2))
    expected = sigmf.fromfile(tmp_path / "a").read_samples()[:, 1]
    for name in ("a", "a.sigmf-meta", "a.sigmf-data"):
        ours = read(tmp_path / name, channel=1, iq="real" if kind == "r" else None)
        np.testing.assert_allclose(ours, expected, rtol=1e-6)


def test_sigmf_headers_and_trailers_are_left_out(tmp_path):
    content = b"head" + SIGNAL[:7].tobytes() + b"again" + SIGNAL[7:].tobytes() + b"end"
    (tmp_path / "other.dat").write_bytes(content)
    segments = [{"sample_start": 0, "header_bytes": 4}, {"sample_start": 7, "header_bytes": 5}]
    path = tmp_path / "a.sigmf-meta"
    path.write_bytes(sigmf_meta("cf32_le", segments, dataset="other.dat", trailing_bytes=3))
    assert np.array_equal(read(path), SIGNAL)
    assert "2 capture segments" in open_recording(path).details["cautions"][0]
    path.write_bytes(sigmf_meta("cf32_le", dataset="../other.dat"))
    refused(path, "same folder")


def test_sigmf_checksum_and_missing_halves(tmp_path):
    meta, data = write(tmp_path, "a.sigmf-meta"), tmp_path / "a.sigmf-data"
    data.write_bytes(data.read_bytes()[:-8])
    refused(meta, "sha512")
    refused(data.rename(tmp_path / "b.sigmf-data"), "sigmf-meta file is missing")
    refused(meta, "samples are missing")


def test_an_archive_of_several_recordings(tmp_path):
    files = {}
    for name, samples in zip("ab", TWO, strict=True):
        files[f"{name}/{name}.sigmf-meta"] = sigmf_meta("cf32_le")
        files[f"{name}/{name}.sigmf-data"] = samples.tobytes()
    write_tar(path := tmp_path / "two.sigmf", files)
    refused(path, "several recordings.*--variable")
    assert np.array_equal(read(path, variable="b"), -SIGNAL)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_archives_are_not_unpacked_by_member_name(tmp_path, monkeypatch, mode):
    (inner := tmp_path / "inner").mkdir()
    monkeypatch.chdir(inner)
    files = {"../x.sigmf-meta": sigmf_meta("cf32_le"), "../x.sigmf-data": SIGNAL.tobytes()}
    write_tar(path := inner / "a.sigmf", files, mode)
    assert np.array_equal(read(path), SIGNAL)
    assert set(tmp_path.rglob("*")) == {inner, path}


def test_iq_tar_scaling_channels_and_polar_form(tmp_path):
    path = tmp_path / "a.iq.tar"
    iq_tar(path, np.hstack([PAIRS, -PAIRS]), NumberOfChannels=2, ScalingFactor=0.25)
    assert np.array_equal(read(path, channel=1), -SIGNAL / 4)
    iq_tar(path, np.column_stack([abs(SIGNAL), np.angle(SIGNAL)]), Format="polar")
    np.testing.assert_allclose(read(path), SIGNAL, rtol=1e-6)


@pytest.mark.parametrize("width", [1, 3, 4])
def test_wav_sample_widths(tmp_path, width):
    values = PAIRS.astype("<i4") // (32 if width == 1 else 1)
    stored = (values + 128 * (width == 1)).astype("<i4").view(np.uint8).reshape(-1, 4)[:, :width]
    with wave.open(str(path := tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, width, 48000, 0, "NONE", ""))
        file.writeframes(stored.tobytes())
    assert np.array_equal(read(path), values @ [1, 1j])


def test_wav_variants(tmp_path):
    scipy.io.wavfile.write(path := tmp_path / "a.wav", 8000, SIGNAL.real)
    refused(path, "--iq real")
    plain = write(tmp_path, "a.wav").read_bytes()
    sizes = b"ds64" + struct.pack("<IQQQI", 28, 232, PAIRS.nbytes, 40, 0)
    unknown = b"\xff" * 4
    path.write_bytes(b"RF64" + unknown + b"WAVE" + sizes + plain[12:40] + unknown + plain[44:])
    assert np.array_equal(read(path), SIGNAL)


def test_sm2117_integers_are_fractions_of_the_scaling_factor(tmp_path):
    pair = [("Real", "<i2"), ("Imag", "<i2")]
    rows = np.zeros(len(PAIRS), [("Channel_0", pair), ("Channel_1", pair), ("BitField", "<u2")])
    rows["Channel_1"]["Real"], rows["Channel_1"]["Imag"] = PAIRS.T
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["iq"] = rows
        file["iq"].attrs.update({"ITU-R data set class": "I/Q", "Data set scaling factor": 0.5})
    assert np.array_equal(read(path, channel=1), SIGNAL / 65536)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"BLUEEEEI" + bytes(600), "MIDAS Blue is not read"),
        (b"TDSm" + bytes(60), "TDMS is not read"),
        (b"{TYPE: SMU-MWV,0}", "multi-segment"),
        (b'{"collection": {}}', "collections are not read"),
        (SIGNAL.tobytes()[:5], "truncated"),
        (np.array([1, 2, np.nan], np.complex64).tobytes(), "sample 2 is NaN"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    (path := tmp_path / "a.cf32").write_bytes(content)
    refused(path, message)


def test_more_refusals(tmp_path):
    refused(tmp_path / "absent.npy", "no such file")
    refused(write(tmp_path, "a.wav"), "content is wav, not ci16", format="ci16")
    refused(write(tmp_path, "a.wav"), "did you mean 'ci16'", format="ci61")
    np.save(path := tmp_path / "a.npy", np.array([{}, {}]))
    refused(path, "holds object")
    with path.open("wb") as file:
        np.save(file, SIGNAL)
        np.save(file, SIGNAL)
    refused(path, "more bytes follow")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_long_matlab_variable_is_not_loaded_whole(tmp_path, compressed):
    samples = np.ones(3_000_000, np.complex64)
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": samples}, do_compression=compressed)
    tracemalloc.start()
    try:
        assert open_recording(path).read(2_999_998).tolist() == [1, 1]
        assert tracemalloc.get_traced_memory()[1] < samples.nbytes / 4
    finally:
        tracemalloc.stop()
