"""Files as recorders leave them: in pieces, never closed, cut short, or described by their name."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from captures.formats.options import ReadOptions
from captures.formats.reader import open_recording
from tests.captures.helpers import counts
from tests.captures.samples import (
    PAIRS,
    SIGNAL,
    baseband,
    cells,
    chunk,
    kiwi,
    sdriq,
    sigmf_meta,
    wav,
    write,
)
from waveforms.errors import InputError

BYTES = PAIRS.tobytes()
DATA, LIST = chunk(b"data", BYTES), chunk(b"LIST", b"INFOISFT\4\0\0\0hil\0")


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorders")

    def open_as(name, content, **options):
        (folder / name).write_bytes(content)
        return open_recording(folder / name, ReadOptions(**options))

    return open_as


def doubts(recording):
    told = recording.details.get("doubts", [])
    assert set(told) <= set(recording.details.get("cautions", []))
    return " ".join(told)


def test_thousands_of_data_chunks(opened):
    pairs = counts(0, 3000 * 16 + 5)
    recording = opened("kiwi.wav", kiwi(pairs, 16))
    assert np.array_equal(recording.stored(), pairs)
    assert np.array_equal(recording.stored(15, 49), pairs[15:49])
    assert not doubts(recording)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (wav(chunk(b"data", BYTES, 0), size=0), "never closed"),
        (wav(chunk(b"data", BYTES, 0), size=36), "never closed"),
        (wav(chunk(b"data", BYTES, 2**32 - 1), size=2**32 - 1), "never closed"),
        (wav(chunk(b"data", BYTES + b"\1\2\3", 4000)), "cut short"),
        (wav(chunk(b"data", BYTES, 40), size=76), "40 bytes of samples"),  # updated now and then
        (wav(chunk(b"data", BYTES, 156), size=192), "156 bytes of samples"),
        (wav(DATA, LIST)[:-5], "no whole chunk"),
        (wav(DATA, LIST) + b"\x80\x81 and other things", "no whole chunk"),
        (kiwi() + b"kiw", "no whole chunk"),
        (wav(DATA) + bytes(1 << 17), "zeros"),
        (wav(DATA) + wav(DATA), "another WAV file"),
        (wav(DATA) + bytes(511), ""),
        (wav(DATA, LIST) + bytes(3), ""),
        (wav(DATA) + b"TAG".ljust(128), ""),
        (wav(chunk(b"odd ", b"abc") + b"\0", DATA), ""),
        (wav(chunk(b"odd ", b"abc"), DATA), ""),
        (wav(chunk(b"data", b""), DATA), ""),
    ],
    ids=range(17),
)
def test_a_wav_gives_its_samples_and_nothing_else(opened, content, doubt):
    recording = opened("a.wav", content)
    assert np.array_equal(recording.read(), SIGNAL)
    assert doubt in doubts(recording)
    assert bool(doubt) == bool(doubts(recording))


def test_samples_that_spell_a_chunk_are_still_samples(opened):
    content = chunk(b"abcd", bytes(8)) + BYTES
    assert opened("a.wav", wav(chunk(b"data", content, 0), size=0)).stored().tobytes() == content


def test_damage_between_data_chunks_is_not_read_as_samples(opened):
    content = bytearray(kiwi())
    content[content.rindex(b"kiwi")] = 0xFF
    recording = opened("a.wav", content)
    assert np.array_equal(recording.read(), SIGNAL[:32])
    assert "last 58 bytes" in doubts(recording)


@pytest.mark.parametrize("tail", [b"", LIST])
def test_a_wav_whose_size_has_wrapped(tmp_path, tail):
    with (path := tmp_path / "long.wav").open("wb") as file:  # sparse
        file.write(wav(DATA))
        file.seek(44 + 2**32)
        file.write(BYTES + tail)
    recording = open_recording(path)
    assert len(recording) == 2**30 + 40
    assert np.array_equal(recording.read(2**30), SIGNAL)
    assert "4 GiB" in doubts(recording)
    path.unlink()


# The content, where its samples begin, the bytes of each, and whether it states its length.
STREAMS = {
    "a.wav": (wav(DATA), 44, 4, True),
    "a.bb": (baseband(), 61, 4, True),
    "a.sdriq": (sdriq(), 32, 8, False),
    "b.sdriq": (sdriq(bits=16), 32, 4, False),
    "a.cf32": (SIGNAL.tobytes(), 0, 8, False),
    "a.ci32": (PAIRS.astype("<i4").tobytes(), 0, 8, False),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_cut_anywhere_leaves_every_whole_sample(opened, name):
    content, start, step, states_length = STREAMS[name]
    for size in range(len(content)):
        whole, extra = divmod(size - start, step)
        if whole < 1 or (name == "a.bb" and size - start in (40, 80)):  # as if of another type
            with pytest.raises(InputError):
                opened(name, content[:size])
            continue
        recording = opened(name, content[:size])
        assert np.array_equal(recording.read(), SIGNAL[:whole])
        assert bool(doubts(recording)) == bool(states_length or extra)


@given(size=st.integers(70, len(kiwi()) - 1))
def test_a_kiwi_cut_anywhere(opened, size):
    recording = opened("a.wav", kiwi()[:size])
    chunks, rest = divmod(size - 36, 58)
    assert np.array_equal(recording.read(), SIGNAL[: 8 * chunks + max(rest - 26, 0) // 4])
    assert doubts(recording)


def test_a_scope_table_cut_anywhere_never_gives_a_wrong_sample(opened, tmp_path):
    content = write(tmp_path, "scope.csv").read_bytes()
    for size in range(len(content) - 80, len(content)):
        recording, kept = opened("a.csv", content[:size]), content[: size + 1]
        assert np.array_equal(recording.read(), SIGNAL[: kept.count(b"\n") - 4])
        assert bool(doubts(recording)) == (b"\n" not in kept[-2:])


def test_sigmf_without_a_checksum_is_read_up_to_a_cut(tmp_path):
    (tmp_path / "a.sigmf-meta").write_bytes(sigmf_meta("cf32_le"))
    (tmp_path / "a.sigmf-data").write_bytes(SIGNAL.tobytes()[:-3])
    recording = open_recording(tmp_path / "a")
    assert np.array_equal(recording.read(), SIGNAL[:-1])
    assert "5 bytes into a sample" in doubts(recording)


@pytest.mark.parametrize("time", [1_760_000_000, 1_760_000_000_000])
@pytest.mark.parametrize("bits", [16, 24])
def test_sdrangel(opened, bits, time):
    recording = opened("take.bin", sdriq(bits=bits, time=time))
    assert np.array_equal(recording.read(), SIGNAL)
    assert (recording.sample_rate_hz, recording.full_scale) == (1e6, 2 ** (bits - 1) - 1)
    assert recording.details == {
        "carrier_hz": 915e6,
        "recorded_utc": "2025-10-09T08:53:20.000Z",
        "format": "sdriq",
    }


@given(place=st.integers(0, 31), bit=st.integers(0, 7))
def test_any_flip_in_an_sdrangel_header_is_refused(opened, place, bit):
    content = bytearray(sdriq())
    content[place] ^= 1 << bit
    with pytest.raises(InputError, match="fails its checksum"):
        opened("a.sdriq", content)


def test_matlab_baseband(opened):
    assert opened("a.bb", baseband()).details == {"carrier_hz": 915e6, "format": "bb"}
    assert "--sample-rate" in opened("a.bb", baseband(rate_hz=1)).details["cautions"][0]
    unclosed = opened("a.bb", baseband(length=0))
    assert (len(unclosed), "never closed" in doubts(unclosed)) == (40, True)
    for content in (baseband(channels=2), baseband(length=10), baseband(length=80)):
        with pytest.raises(InputError, match=r"MATLAB baseband.*not read"):
            opened("a.bb", content)


@given(
    place=st.sampled_from([*range(11, 20), *range(28, 36), *range(44, 53)]), bit=st.integers(0, 7)
)
def test_a_baseband_header_is_read_only_as_it_has_been_seen(opened, place, bit):
    content = bytearray(baseband())
    content[place] ^= 1 << bit
    with pytest.raises(InputError, match=r"MATLAB baseband.*not read"):
        opened("a.bb", content)


@given(count=st.integers(1, 5), header=st.binary(max_size=70), data=st.data())
def test_raw_channels_after_any_header(opened, count, header, data):
    name, dtype = data.draw(st.sampled_from([("ci16", "<i2"), ("ci32", "<i4"), ("cf64", "<f8")]))
    channel = data.draw(st.integers(0, count - 1))
    pairs = counts(2, 9 * count).reshape(9, count, 2)
    layout = {"format": name, "num_channels": count, "skip_bytes": len(header)}
    recording = opened("a.bin", header + pairs.astype(dtype).tobytes(), channel=channel, **layout)
    assert np.array_equal(recording.stored(), pairs[:, channel])


def test_flags_for_raw_files_are_refused_for_others(opened):
    with pytest.raises(InputError, match="leave out --num-channels"):
        opened("a.wav", wav(DATA), num_channels=2)
    with pytest.raises(InputError, match="has only 160 bytes"):
        opened("a.ci16", BYTES, skip_bytes=160)


def test_32_bit_counts_keep_every_bit(opened):
    pairs = np.array([[2**31 - 1, -(2**31)], [16_777_217, 1]], "<i4")
    assert np.array_equal(opened("a.cs32", pairs.tobytes()).read_exactly(), pairs @ [1, 1j])


@pytest.mark.parametrize(
    ("name", "dtype", "rate_hz", "carrier_hz"),
    [
        ("gqrx_20260101_120000_915000000_1800000_fc.raw", "<f4", 1.8e6, 915e6),
        ("HackRF-20260101_120000-433_92MHz-2_5MSps-1MHz.complex16s", "i1", 2.5e6, 433.92e6),
        ("USRP-20260101_120000-2_4GHz-250KSps.complex32s", "<i2", 250e3, 2.4e9),
        ("g001_868.3M_1024k.cs16", "<i2", 1.024e6, 868.3e6),
        ("a.complex", "<f4", None, None),
        ("wifi_6mbps_2msps_5GHz.c64", "<f4", None, None),
    ],
)
def test_what_a_name_states(opened, name, dtype, rate_hz, carrier_hz):
    recording = opened(name, (PAIRS // 20).astype(dtype).tobytes())
    assert np.array_equal(recording.stored(), PAIRS // 20)
    assert (recording.sample_rate_hz, recording.details.get("carrier_hz")) == (rate_hz, carrier_hz)


def test_a_header_outranks_a_name(opened):
    name = "HDSDR_20260101_120000Z_7100kHz_RF.wav"
    assert opened(name, wav(DATA)).details["carrier_hz"] == 7.1e6
    auxi = chunk(b"auxi", struct.pack("<HH28xI", 2026, 1, 7_100_500))
    assert opened(name, wav(auxi, DATA)).details["carrier_hz"] == 7_100_500
    xml = chunk(b"auxi", '<?xml version="1.0"?><SDR/>'.encode("utf-16-le"))
    assert opened(name, wav(xml, DATA)).details["carrier_hz"] == 7.1e6
    assert opened("a-1GHz-2MSps.wav", wav(DATA)).sample_rate_hz == 1e6


def test_cell_arrays(tmp_path):
    take = {"iq": -SIGNAL, "fs": 2e6, "fc": 915e6}
    scipy.io.savemat(path := tmp_path / "a.mat", {"c": cells(SIGNAL, take)})
    with pytest.raises(InputError, match=r"'c\{1\}', 'c\{2\}.iq'"):
        open_recording(path)
    first, second = (open_recording(path, ReadOptions(variable=n)) for n in ("c{1}", "c{2}.iq"))
    assert np.array_equal([first.read(), second.read()], [SIGNAL, -SIGNAL])
    assert (first.sample_rate_hz, second.sample_rate_hz) == (None, 2e6)
    assert second.details["carrier_hz"] == 915e6
    scipy.io.savemat(path, {"rx": SIGNAL, "settings": cells([1.0, 2.0])})
    assert np.array_equal(open_recording(path).read(), SIGNAL)
    assert "settings{1}" in open_recording(path).details["cautions"][0]


def test_a_damaged_name_is_kept_out_of_advice(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"a\x1b": PAIRS[:, 0], "b": PAIRS[:, 1]})
    with pytest.raises(InputError, match="choose with --variable") as refusal:
        open_recording(path)
    assert str(refusal.value).isprintable()


def test_cell_arrays_of_version_7_3(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w") as file:
        file["#refs#/b"], file["#refs#/c"] = SIGNAL, -SIGNAL
        file["c"] = np.array([[file["#refs#/c"].ref], [file["#refs#/b"].ref]], h5py.ref_dtype)
        file["c"].attrs["MATLAB_class"] = np.bytes_("cell")
    for name in ("c{1}", "#refs#/c"):
        assert np.array_equal(open_recording(path, ReadOptions(variable=name)).read(), -SIGNAL)
