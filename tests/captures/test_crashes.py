"""Kills and full disks lose nothing that was reported saved."""

import errno
import io
import os
import signal
import stat
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from captures.atomic import WriteError, atomic_file
from captures.store.encode import PartBuilder
from captures.store.records import RunHeader
from captures.store.run import open_run
from captures.store.writer import RunWriter, write_run
from tests.captures.helpers import capture, counts

ENDLESS_WRITER = """
import itertools, sys
from captures.store.records import RunHeader
from captures.store.writer import RunWriter
from tests.captures.helpers import capture

with RunWriter(sys.argv[1], RunHeader(), resume=True, part_bytes=6000) as writer:
    for number in itertools.count(len(writer.saved)):
        for point, index in writer.add(capture(number)):
            print(3 * point + index, flush=True)
"""


def count_intact(folder):
    """How many captures a run holds, having checked that each is right and none is repeated."""
    run = open_run(folder)
    captures = list(run.captures(verify=True))
    assert not run.warnings()
    for number, read in enumerate(captures):
        assert read.key == divmod(number, 3)
        assert np.array_equal(read.samples.stored(), counts(number))
    return len(captures)


def test_kills_at_random_moments(tmp_path):
    for delay_s in np.random.default_rng(1).uniform(0, 0.05, 5):
        command = [sys.executable, "-c", ENDLESS_WRITER, tmp_path]
        root = Path(__file__).parents[2]
        with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE) as writer:
            reported = [writer.stdout.readline()]
            time.sleep(delay_s)
            writer.kill()
            reported += writer.stdout.read().split()
        assert count_intact(tmp_path) > max(map(int, reported))


@pytest.fixture
def disk_calls(monkeypatch):
    """Each sync, by the inode and size of what was synced, and each rename."""
    calls, fsync, rename = [], os.fsync, Path.replace

    def noting_sync(descriptor):
        status = os.fstat(descriptor)
        calls.append((status.st_ino, None if stat.S_ISDIR(status.st_mode) else status.st_size))
        fsync(descriptor)

    def noting_rename(path, target):
        calls.append(target.name)
        return rename(path, target)

    monkeypatch.setattr(os, "fsync", noting_sync)
    monkeypatch.setattr(Path, "replace", noting_rename)
    return calls


@pytest.mark.skipif(sys.platform != "linux", reason="other systems sync in other ways")
def test_a_part_is_synced_whole_then_renamed_then_its_folder_synced(tmp_path, disk_calls):
    """A kill cannot show this order, and only this order survives a power cut."""
    with RunWriter(folder := tmp_path / "run", RunHeader(1)) as writer:
        writer.add(capture(0))
        assert writer.flush() == [(0, 0)]
        part = (folder / "part-000000.h5").stat()
        assert disk_calls == [
            (tmp_path.stat().st_ino, None),
            (part.st_ino, part.st_size),
            "part-000000.h5",
            (folder.stat().st_ino, None),
        ]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems sync in other ways")
def test_what_python_still_buffers_is_synced_too(tmp_path, disk_calls):
    with atomic_file(path := tmp_path / "small") as file:
        file.write(b"abc")
    assert disk_calls == [(path.stat().st_ino, 3), "small", (tmp_path.stat().st_ino, None)]


def test_a_full_disk_stops_the_run_cleanly_and_it_resumes(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with (
        pytest.raises(WriteError, match=r"disk is full.*4 captures saved so far are intact"),
        RunWriter(tmp_path, RunHeader(9), part_bytes=4000) as writer,
    ):
        for number in range(9):
            writer.add(capture(number))
            if number == 3:
                writer.flush()
                monkeypatch.setattr(os, "fsync", full)
    monkeypatch.undo()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["part-000000.h5", "part-000001.h5"]
    assert count_intact(tmp_path) == len(writer.saved) == 4
    with RunWriter(tmp_path, RunHeader(9), resume=True) as writer:
        for number in range(4, 9):
            writer.add(capture(number))
    assert count_intact(tmp_path) == 9


@pytest.mark.parametrize("room_bytes", [0, 3000, 100_000, 2_000_000])
def test_libhdf5_survives_a_disk_that_fills_while_a_long_part_streams(room_bytes):
    class SmallDisk(io.BytesIO):
        def write(self, data):
            if self.tell() + len(data) > room_bytes:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    builder = PartBuilder()
    builder.add([capture(0, 1_200_000)])
    with pytest.raises(OSError, match="No space"):
        builder.write(SmallDisk(), RunHeader(1))


def test_ctrl_c_never_lands_inside_libhdf5():
    landed_inside = []

    class Interrupting(io.BytesIO):
        pressed = False

        def write(self, data):
            try:
                if self.tell() > 100_000 and not self.pressed:
                    self.pressed = True
                    os.kill(os.getpid(), signal.SIGINT)
                    time.sleep(0.05)
            except KeyboardInterrupt:
                landed_inside.append(True)
                raise
            return super().write(data)

    builder = PartBuilder()
    builder.add([capture(0, 1_200_000)])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            builder.write(Interrupting(), RunHeader(1))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not landed_inside


def test_an_interrupt_keeps_what_was_taken(tmp_path):
    with pytest.raises(KeyboardInterrupt), RunWriter(tmp_path, RunHeader(9)) as writer:
        writer.add(capture(0))
        raise KeyboardInterrupt
    assert count_intact(tmp_path) == 1


def test_a_failed_import_leaves_no_run(tmp_path):
    with pytest.raises(ValueError, match="cannot store"):
        write_run(tmp_path / "run", RunHeader(1), [capture(0, metadata={"bad": object()})])
    assert not list(tmp_path.iterdir())
