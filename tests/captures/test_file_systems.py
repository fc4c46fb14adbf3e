"""The store on file systems without locks, and under Windows' rules for open files."""

import errno
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from captures import atomic
from captures.formats.reader import open_recording
from captures.store import lock
from captures.store.records import RunHeader
from captures.store.run import open_run, part_path
from captures.store.writer import RunWriter, write_run
from tests.captures.helpers import capture, counts, flip, record
from tests.captures.samples import SIGNAL, write
from waveforms.errors import HilError, InputError

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def no_locks(request, monkeypatch):
    """For Python, and for libhdf5 with the words that it uses."""
    code, real_file = request.param, h5py.File

    def flock(*_):
        raise OSError(code, os.strerror(code))

    def file(name, mode="r", **options):
        forced = os.environ.get("HDF5_USE_FILE_LOCKING") == "TRUE"
        if mode == "r" and (forced or options.get("locking") is not False):
            raise OSError(code, f"Unable to open file (unable to lock file, errno = {code})")
        return real_file(name, mode, **options)

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(h5py, "File", file)


def test_without_locks_a_run_is_recorded_and_read(tmp_path, no_locks):
    run = open_run(record(tmp_path / "run"))
    assert run.summary()["complete"]
    assert np.array_equal(next(run.captures()).samples.stored(), counts(0))
    assert not list(run.path.glob(".*"))
    assert np.array_equal(open_recording(write(tmp_path, "a.h5")).read(), SIGNAL)


def test_a_setting_that_insists_on_locks_is_named_and_nothing_is_called_damaged(
    tmp_path, no_locks, monkeypatch
):
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "TRUE")
    with pytest.raises(HilError, match="HDF5_USE_FILE_LOCKING is TRUE: set it to FALSE"):
        open_run(record(tmp_path / "run")).summary()


def test_without_locks_there_is_still_one_writer(tmp_path, no_locks):
    with RunWriter(tmp_path, RunHeader()):
        for _ in range(2):
            with pytest.raises(InputError, match=rf"another process.*process {os.getpid()} on"):
                RunWriter(tmp_path, RunHeader(), resume=True)
    RunWriter(tmp_path, RunHeader(), resume=True).close()


def test_the_claim_of_a_killed_writer(tmp_path, monkeypatch):
    """It is lifted on its own computer. From another, only a user can know that it has ended."""
    monkeypatch.setattr(lock, "_fcntl", None)
    with RunWriter(tmp_path, RunHeader()):
        (own,) = tmp_path.glob(".lock.by-*")
    with subprocess.Popen(["true"]) as ended:
        pass
    own.with_name(own.name.replace(f"-{os.getpid()}-", f"-{ended.pid}-")).touch()
    RunWriter(tmp_path, RunHeader()).close()
    assert not list(tmp_path.iterdir())
    (far := tmp_path / f".lock.by-node-7-{ended.pid}-0123abcd").touch()
    with pytest.raises(InputError, match=f"{ended.pid} on node-7 has ended, delete") as refusal:
        RunWriter(tmp_path, RunHeader())
    Path(refusal.value.fix.partition("delete ")[2]).unlink()
    assert not far.exists()
    RunWriter(tmp_path, RunHeader()).close()


def test_another_programs_lock_stops_no_sealed_part_from_being_read(tmp_path):
    part, foreign = part_path(record(tmp_path / "run"), 0), write(tmp_path, "a.h5")
    with part.open("rb") as held, foreign.open("rb") as other:
        for file in (held, other):
            fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="lock"):
            h5py.File(part)
        assert np.array_equal(next(open_run(part).captures()).samples.stored(), counts(0))
        with pytest.raises(InputError, match=r"a\.h5: another program is writing it"):
            open_recording(foreign)


@pytest.mark.parametrize("locking", [None, False])
def test_a_script_may_have_the_part_open_too(tmp_path, locking):
    with h5py.File(part := part_path(record(tmp_path), 0), locking=locking):
        assert np.array_equal(next(open_run(part).captures()).samples.stored(), counts(0))


def test_a_failing_disk_is_not_called_a_damaged_file(tmp_path, monkeypatch):
    def failing(*_):
        raise OSError(errno.EIO, "Input/output error")

    path = write(tmp_path, "a.wav")
    monkeypatch.setattr("captures.formats.region._read_file", failing)
    with pytest.raises(HilError, match=r"^cannot read .*a\.wav: Input/output error$"):
        open_recording(path)


@pytest.fixture
def windows_rules(monkeypatch):
    """Its locks. No open file is renamed or removed, and no folder is opened or replaced."""
    if sys.platform != "linux":
        pytest.skip("needs /proc to see which files are open")

    def refuse_if(condition):
        if condition:
            raise PermissionError(errno.EACCES, "Access is denied")

    def is_open(path):
        return os.path.realpath(path) in map(os.path.realpath, Path("/proc/self/fd").iterdir())

    def guard(name, is_refused):
        real = getattr(os, name)

        def guarded(*arguments, **options):
            refuse_if(is_refused(*arguments))
            return real(*arguments, **options)

        monkeypatch.setattr(os, name, guarded)

    def locking(descriptor, mode, size):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            refuse_if(True)

    guard("unlink", is_open)
    guard("replace", lambda old, new: is_open(old) or is_open(new) or Path(new).is_dir())
    guard("rename", lambda old, new: is_open(old) or Path(new).exists())
    guard("open", lambda path, *_: Path(path).is_dir())
    for name in ("O_DIRECTORY", "O_NOFOLLOW", "fchmod"):
        monkeypatch.delattr(os, name)
    monkeypatch.setattr(lock, "_fcntl", None)
    monkeypatch.setattr(lock, "_msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))


def test_recording_and_resuming_under_windows_rules(tmp_path, windows_rules):
    record(folder := tmp_path / "run")
    for each in open_run(folder).captures():  # which leaves the parts open
        each.samples.read()
    flip(part_path(folder, 2), -100)
    with RunWriter(folder, RunHeader(6, "plan"), resume=True) as writer:
        with pytest.raises(InputError, match=r"another process$"):
            RunWriter(folder, RunHeader(6, "plan"), resume=True)
        writer.add(capture(4))
        writer.add(capture(5))
    assert open_run(folder).summary()["complete"]
    assert not list(folder.glob(".*"))
    with pytest.raises(ValueError, match="cannot store"):
        write_run(tmp_path / "failed", RunHeader(1), [capture(0, metadata={"bad": object()})])
    assert not (tmp_path / "failed").exists()


def test_a_rename_waits_for_a_scanner_but_not_for_ever(tmp_path, windows_rules, monkeypatch):
    (path := tmp_path / "state").write_bytes(b"old")
    with path.open("rb") as scanner:
        monkeypatch.setattr(atomic.time, "sleep", lambda _: None)
        with pytest.raises(atomic.WriteError, match="denied"), atomic.atomic_file(path) as file:
            file.write(b"new")
        monkeypatch.setattr(atomic.time, "sleep", lambda _: scanner.close())
        with atomic.atomic_file(path) as file:
            file.write(b"new")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"new", [path])


def test_a_folder_takes_the_place_of_an_empty_one(tmp_path, windows_rules):
    (tmp_path / "empty").mkdir()
    atomic.rename(record(tmp_path / "staged"), tmp_path / "empty")
    assert open_run(tmp_path / "empty").summary()["complete"]


def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda file, what: asked.append((os.fstat(file)[6], what)))
    with atomic.atomic_file(tmp_path / "a") as file:
        file.write(b"abc")
    assert asked == [(3, 51)]
