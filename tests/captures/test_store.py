import json
import pickle

import h5py
import numpy as np
import pytest

from captures.recording import Recording
from captures.store import seal
from captures.store.part import Part
from captures.store.records import Capture, RunHeader
from captures.store.run import open_run
from captures.store.seal import DamagedPartError
from captures.store.writer import RunWriter, write_run
from tests.captures.helpers import capture, counts, flip, record
from waveforms.errors import InputError
from waveforms.frames import build_frame
from waveforms.layout import Waveform


def test_a_capture_comes_back_whole(tmp_path):
    frame = build_frame(Waveform(scheme="sfbc-ofdm"))
    metadata = {"cfo_hz": np.array([1.5, np.nan]), "note": "<b>\N{MICRO SIGN}"}
    sent = capture(4, frame=frame, frames=7, flags=("clipped",), metadata=metadata)
    header = RunHeader(1, "plan", {"seed": 3}, {"name": "sim"}, {"rx": "Pluto"})
    with RunWriter(tmp_path, header) as writer:
        writer.add(sent)
    run = open_run(tmp_path)
    (read,) = run.captures()
    assert run.header == header
    assert (read.key, read.values, read.frames) == ((1, 1), {"snr_db": 10}, 7)
    assert (read.flags, read.utc) == (("clipped",), sent.utc)
    assert read.metadata == {"cfo_hz": [1.5, None], "note": "<b>\N{MICRO SIGN}"}
    assert (read.samples.sample_rate_hz, read.samples.full_scale) == (1e6, 1.0)
    assert read.samples.stored().dtype == np.int16
    assert np.array_equal(read.samples.read(3, 90), counts(4)[3:90] @ [1, 1j] / 2048)
    assert read.frame.waveform.model_dump() == frame.waveform.model_dump()
    assert np.array_equal(read.frame.samples, frame.samples)
    assert np.array_equal(read.frame.bits, frame.bits)
    assert np.array_equal(pickle.loads(pickle.dumps(read)).samples.stored(), counts(4))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_float_samples_keep_their_precision(tmp_path, dtype):
    samples = (counts(0) @ [1, 1j] / 3).astype(dtype)
    write_run(tmp_path, RunHeader(1), [Capture(Recording.of(samples))])
    (read,) = open_run(tmp_path).captures()
    assert read.samples.read_exactly().dtype == dtype
    assert np.array_equal(read.samples.read_exactly(), samples)


def test_equal_frames_are_stored_once(tmp_path):
    frames = [build_frame(Waveform(scheme="stbc-ofdm", cp=cp)) for cp in (16, 16, 20)]
    write_run(tmp_path, RunHeader(3), [capture(n, frame=frame) for n, frame in enumerate(frames)])
    with h5py.File(tmp_path / "part-000000.h5") as part:
        assert len(part["frames"]) == 2
    assert [read.frame.waveform.cp for read in open_run(tmp_path).captures()] == [16, 16, 20]


def test_phases_share_a_part_and_count_once(tmp_path):
    with RunWriter(tmp_path, RunHeader(2), part_bytes=1) as writer:
        for number in range(2):
            writer.add(capture(number, phase="source-1"), capture(number))
        with pytest.raises(ValueError, match="already"):
            writer.add(capture(1))
    run = open_run(tmp_path)
    assert [len(part.captures) for part in run.parts()] == [2, 2]
    assert [read.phase for read in run.captures()] == ["final", "final"]
    assert (run.summary()["captures"], run.summary()["complete"]) == (2, True)


def test_captures_are_reported_once_and_only_when_on_disk(tmp_path):
    reported = []
    with RunWriter(tmp_path, RunHeader(9), part_bytes=4000) as writer:
        for number in range(9):
            reported += writer.add(capture(number))
            assert set(reported) <= {read.key for read in open_run(tmp_path).captures()}
        reported += writer.flush()
    assert reported == [divmod(number, 3) for number in range(9)]
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"part-00000{number}.h5" for number in range(5)
    ]


def test_parts_are_cut_by_time_too(tmp_path):
    with RunWriter(tmp_path, RunHeader(2), part_seconds=0) as writer:
        writer.add(capture(0))
        writer.add(capture(1))
    assert len(open_run(tmp_path).part_paths) == 2


def test_a_run_of_unplanned_length_is_complete_once_finished(tmp_path):
    with RunWriter(tmp_path, RunHeader()) as writer:
        writer.add(capture(0))
        writer.flush()
        assert not open_run(tmp_path).summary()["complete"]
        writer.finish()
    assert open_run(tmp_path).summary()["complete"]


def test_a_bad_capture_is_refused_without_harming_its_batch(tmp_path):
    with RunWriter(tmp_path, RunHeader(2)) as writer:
        writer.add(capture(0))
        with pytest.raises(InputError, match="type object"):
            writer.add(capture(1, metadata={"user": object()}))
        with pytest.raises(InputError, match="NaN"):
            writer.add(Capture(Recording.of([complex("nan")]), 0, 1))
    assert [read.key for read in open_run(tmp_path).captures()] == [(0, 0)]


def test_nothing_is_overwritten(tmp_path):
    with pytest.raises(InputError, match="never overwritten"):
        RunWriter(record(tmp_path / "run"), RunHeader(6, "plan"))
    for resume in (False, True):
        with pytest.raises(InputError, match="not an empty folder"):
            RunWriter(tmp_path, RunHeader(), resume=resume)


def test_one_writer_at_a_time(tmp_path):
    with RunWriter(tmp_path, RunHeader()), pytest.raises(InputError, match="another process"):
        RunWriter(tmp_path, RunHeader(), resume=True)
    RunWriter(tmp_path, RunHeader(), resume=True).close()


def test_resuming_needs_the_same_plan_and_retakes_damaged_parts(tmp_path):
    record(tmp_path)
    flip(tmp_path / "part-000002.h5", -100)
    (tmp_path / ".part-000003.h5.1.unfinished").write_bytes(b"half")
    with pytest.raises(InputError, match="different plan"):
        RunWriter(tmp_path, RunHeader(6, "other"), resume=True)
    with RunWriter(tmp_path, RunHeader(6, "plan"), resume=True) as writer:
        assert writer.saved == {(0, 0), (0, 1), (0, 2), (1, 0)}
        assert ["part-000002.h5 is damaged" in warning for warning in writer.set_aside] == [True]
        writer.add(capture(4))
        writer.add(capture(5))
    assert open_run(tmp_path).summary()["complete"]
    assert not list(tmp_path.glob(".*"))


def test_a_flipped_bit_anywhere_is_reported_by_name(tmp_path):
    path = record(tmp_path) / "part-000001.h5"
    original = path.read_bytes()
    for offset in [*range(90), *range(90, len(original), 61), 511, len(original) - 1]:
        flip(path, offset, offset % 8)
        with pytest.raises(DamagedPartError, match=path.name):
            Part(path).verify()
        path.write_bytes(original)


def test_listing_reads_nothing_that_its_checksum_does_not_cover(tmp_path):
    frame = build_frame(Waveform(scheme="sfbc-ofdm"))
    write_run(tmp_path, RunHeader(40), [capture(n, 9000, frame=frame) for n in range(40)])
    path = tmp_path / "part-000000.h5"
    content = path.read_bytes()
    head_end = int(content.split(b"\n")[2].split()[1])
    assert head_end < len(content) - 40 * 9000 * 4
    path.write_bytes(content[:head_end].ljust(len(content), b"\xff"))
    part = Part(path)
    assert (len(part.captures), part.header.planned_captures) == (40, 40)
    with pytest.raises(DamagedPartError, match="samples fail"):
        part.captures[0].samples.read()


@pytest.mark.parametrize("size", [0, 100, 3000])
def test_the_other_parts_still_read(tmp_path, size):
    path = record(tmp_path) / "part-000002.h5"
    path.write_bytes(path.read_bytes()[:size])
    run = open_run(tmp_path)
    for number, read in zip(range(4), run.captures(), strict=True):
        assert np.array_equal(read.samples.stored(), counts(number))
    assert list(run.damaged) == [path]
    assert not run.summary()["complete"]


def test_a_newer_format_says_so(tmp_path, monkeypatch):
    def seal_as_3(file, unsealed):
        seal.write_seal(file, unsealed._replace(format=3))

    monkeypatch.setattr("captures.store.writer.write_seal", seal_as_3)
    record(tmp_path)
    with pytest.raises(InputError, match=r"format 3.*upgrade"):
        open_run(tmp_path).summary()


def test_plain_h5py_reads_a_part(tmp_path):
    with h5py.File(record(tmp_path) / "part-000001.h5") as part:
        start, length = part["spans"][1]
        assert np.array_equal(part["samples"][start : start + length], counts(3))
        assert part["samples"].fletcher32
        assert json.loads(part["captures"][1])["values"] == {"snr_db": 10}
