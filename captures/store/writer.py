"""Write a run: batches of captures become parts, which appear whole or not at all."""

import io
import itertools
import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

from captures.atomic import (
    TEMPORARY_SUFFIX,
    WriteError,
    atomic_file,
    make_folder,
    rename,
    sync_folder,
    write_error,
)
from captures.store.encode import PartBuilder
from captures.store.lock import locked
from captures.store.part import close_parts
from captures.store.records import Capture, Key, RunHeader
from captures.store.run import PART_NAME, Run, is_blank, part_path, part_paths
from captures.store.seal import Unsealed, write_seal
from waveforms.errors import InputError

PART_BYTES = 16 << 20
PART_SECONDS = 2.0
PART_CAPTURES = 2000
# One large write makes Linux find huge pages for its cache, which is slow in a virtual machine.
_WRITE_BYTES = 1 << 18


class RunWriter:
    """Appends captures to the run in `folder`. Use it in a `with` block, from one thread.

    `saved` holds the keys that are safely on disk. A part goes to disk in the background while
    the next one fills, so `add` reports captures as saved some time after it took them.

    With `resume`, an existing run with the same fingerprint is continued. Its damaged parts are
    renamed to `*.damaged`, and parts that are of another run or repeat captures to `*.left-out`.
    `set_aside` has a warning for each, and whatever the run then lacks is taken again.
    """

    def __init__(
        self,
        folder: Path | str,
        header: RunHeader,
        *,
        resume: bool = False,
        part_bytes: int = PART_BYTES,
        part_seconds: float = PART_SECONDS,
    ) -> None:
        self.folder = Path(folder)
        self.header = header
        self.saved: set[Key] = set()
        self.set_aside: list[str] = []
        self._part_bytes, self._part_seconds = part_bytes, part_seconds
        self._batch = _Batch()
        self._images = io.BytesIO(), io.BytesIO()
        self._writing: tuple[Future[None], list[Key]] | None = None
        self._failure: WriteError | None = None
        with ExitStack() as stack:
            _claim(self.folder, stack, resume=resume)
            if resume:
                self._take_over()
            self._taken = set(self.saved)
            names = (PART_NAME.match(path.name) for path in self.folder.iterdir())
            self._next_part = 1 + max((int(name[1]) for name in names if name), default=-1)
            self._disk = stack.enter_context(ThreadPoolExecutor(1, "hil-store"))
            self._resources = stack.pop_all()

    def add(self, *phases: Capture) -> list[Key]:
        """Take a capture, or all the phases of one. Returns the keys saved since the last call."""
        keys = {capture.key for capture in phases}
        if len(keys) != 1 or len({capture.phase for capture in phases}) != len(phases):
            raise ValueError("captures added together must share a key and differ in phase")
        (key,) = keys
        if key in self._taken:
            raise ValueError(f"capture {key[1]} of point {key[0]} is already in {self.folder}")
        self._batch.add(phases)
        self._taken.add(key)
        batch = self._batch
        due = (
            batch.sample_bytes + batch.builder.array_bytes >= self._part_bytes
            or len(batch.keys) >= PART_CAPTURES
            or time.monotonic() - batch.opened_s >= self._part_seconds
        )
        return self._start_part() if due else self._collect(wait=False)

    def flush(self) -> list[Key]:
        """Save all that was added, and return the keys saved since the last call."""
        newly_saved = self._start_part() if self._batch.keys else []
        return newly_saved + self._collect(wait=True)

    def finish(self) -> list[Key]:
        """Flush, and declare a run of unplanned length complete with the captures it has."""
        newly_saved = self._collect(wait=True)
        if self.header.planned_captures is None:
            self.header = replace(self.header, planned_captures=len(self._taken))
            self._start_part()
        return newly_saved + self.flush()

    def close(self) -> None:
        """Save what is waiting, unless the disk has already failed, and release the run."""
        with self._resources:
            if self._failure is None:
                self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _take_over(self) -> None:
        run = Run(self.folder, part_paths(self.folder))
        for part in run.parts(verify=True):
            if part.header.fingerprint != self.header.fingerprint:
                raise InputError(
                    f"{self.folder} was recorded with a different plan: resume it with the "
                    "campaign as it was, or record the changed one into a new folder"
                )
            self.header = replace(self.header, started_utc=part.header.started_utc)
            if part.path not in run.left_out:
                self.saved.update(capture.key for capture in part.captures)
        close_parts()
        for path, error in run.damaged.items():
            _set_aside(path, ".damaged")
            self.set_aside.append(f"{error}: its captures are taken again")
        for path, cause in run.left_out.items():
            renamed = _set_aside(path, ".left-out")
            self.set_aside.append(f"{path}: {cause}. It is now {renamed.name}")

    def _start_part(self) -> list[Key]:
        """Build a part while the one before it goes to disk, and return that one's keys."""
        # Two images take turns, as fresh memory costs more than all else that goes into a part.
        image = self._images[self._next_part % 2]
        unsealed = self._batch.builder.write(image, self.header)
        newly_saved = self._collect(wait=True)
        # Let go of the batch first: an interrupt may then drop it, but never saves it twice.
        batch, self._batch = self._batch, _Batch()
        self._next_part += 1
        path = part_path(self.folder, self._next_part - 1)
        self._writing = self._disk.submit(_save_image, path, image, unsealed), batch.keys
        return newly_saved

    def _collect(self, *, wait: bool) -> list[Key]:
        if self._failure is not None:
            raise self._failure
        if self._writing is None or not (wait or self._writing[0].done()):
            return []
        future, keys = self._writing
        try:
            future.result()
        except WriteError as error:
            self._failure = WriteError(
                f"{error}. The {len(self.saved)} captures saved so far are intact: "
                "make room, then continue with --resume"
            )
            raise self._failure from error
        self.saved.update(keys)
        self._writing = None
        return keys


def _set_aside(path: Path, suffix: str) -> Path:
    names = (f"{path.name}{f'.{n}' * (n > 1)}{suffix}" for n in itertools.count(1))
    renamed = next(new for new in map(path.with_name, names) if not new.exists())
    rename(path, renamed)
    return renamed


class _Batch:
    def __init__(self) -> None:
        self.builder = PartBuilder()
        self.keys: list[Key] = []
        self.sample_bytes = 0
        self.opened_s = time.monotonic()

    def add(self, phases: tuple[Capture, ...]) -> None:
        # Reading the samples now refuses a bad capture alone, rather than its whole batch later.
        size_bytes = sum(capture.samples.stored().nbytes for capture in phases)
        self.builder.add(phases)
        self.keys.append(phases[0].key)
        self.sample_bytes += size_bytes


def check_new_run(folder: Path) -> None:
    """Refuse a place that a new run would overwrite."""
    if folder.is_dir() and part_paths(folder):
        raise InputError(
            f"{folder} already exists, and a run is never overwritten: "
            "choose another folder, or continue its campaign with --resume"
        )
    if folder.exists() and not (folder.is_dir() and is_blank(folder)):
        raise InputError(f"{folder} already exists and is not an empty folder: choose another")


def write_part(path: Path, header: RunHeader, captures: Iterable[Capture]) -> None:
    """Stream captures of any length into one part, in flat memory."""
    builder = PartBuilder()
    builder.add(captures)
    with atomic_file(path) as file:
        write_seal(file, builder.write(file, header))


def write_run(folder: Path, header: RunHeader, captures: Iterable[Capture]) -> None:
    """Make a new run of one part. If that fails, no run is left."""
    existed = folder.exists()
    try:
        with ExitStack() as stack:
            _claim(folder, stack, resume=False)
            write_part(part_path(folder, 0), header, captures)
    finally:
        if not existed and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


def _claim(folder: Path, stack: ExitStack, *, resume: bool) -> None:
    """Create and lock the folder, and clear away what a killed writer left half written."""
    resume = resume and folder.is_dir() and any(folder.glob("part-*.h5*"))
    if not resume:
        check_new_run(folder)
    make_folder(folder)
    try:
        sync_folder(folder.parent)
        stack.enter_context(locked(folder))
    except OSError as error:
        raise write_error(folder, error) from error
    if not resume:
        check_new_run(folder)  # Another writer may have come and gone before we had the lock.
    for leftover in folder.glob(f".part-*{TEMPORARY_SUFFIX}"):
        leftover.unlink()


def _save_image(path: Path, image: io.BytesIO, unsealed: Unsealed) -> None:
    write_seal(image, unsealed)
    with atomic_file(path) as file, image.getbuffer() as content:
        for start in range(0, unsealed.size, _WRITE_BYTES):
            file.write(content[start : min(start + _WRITE_BYTES, unsealed.size)])
