"""Ranges of bytes: in a file, in an archive, or unpacked into a nameless temporary file."""

import mmap
import shutil
import tempfile
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Self

from captures.atomic import write_error
from waveforms.errors import HilError, InputError

BLOCK_BYTES = 1 << 20
MAX_TEXT_BYTES = 256 << 20


@dataclass(frozen=True)
class Region:
    """`size` bytes from `offset` of whatever `source(offset, size)` reads."""

    source: Callable[[int, int], bytes]
    offset: int
    size: int

    @classmethod
    def of_file(cls, path: Path) -> Self:
        return cls(partial(_read_file, path.absolute()), 0, path.stat().st_size)

    @classmethod
    def spooled(cls, blocks: Iterable[bytes], claimed_bytes: int = 0) -> Self:
        """Keep bytes that can only be produced in order, such as decompressed ones, on disk."""
        folder = tempfile.gettempdir()
        if claimed_bytes > shutil.disk_usage(folder).free:
            raise InputError(
                f"claims to unpack to {claimed_bytes} bytes, more than {folder} has room for"
            )
        spool = _Spool(blocks)
        return cls(spool.read, 0, spool.size)

    @classmethod
    def joined(cls, pieces: list["Region"]) -> Self:
        starts = [0, *accumulate(piece.size for piece in pieces)]
        return cls(partial(_read_joined, pieces, starts), 0, starts[-1])

    def cut(self, offset: int, size: int | None = None) -> "Region":
        """A part of this region. A header that claims more than there is stops here."""
        size = max(self.size - offset, 0) if size is None else size
        if offset < 0 or size < 0:
            raise InputError("damaged: its header gives a negative size")
        if offset + size > self.size:
            raise InputError(f"truncated: it needs {offset + size} bytes but has {self.size}")
        return Region(self.source, self.offset + offset, size)

    def read(self, offset: int, size: int) -> bytes:
        part = self.cut(offset, size)
        content = self.source(part.offset, size) if size else b""
        if len(content) != size:
            raise InputError("truncated while it was being read")
        return content

    def head(self, size: int) -> bytes:
        return self.read(0, min(size, self.size))

    def metadata(self) -> bytes:
        """All of a region that is to be parsed in memory."""
        if self.size > MAX_TEXT_BYTES:
            raise InputError(f"its metadata exceed {MAX_TEXT_BYTES >> 20} MiB")
        return self.read(0, self.size)

    def blocks(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        for offset in range(0, self.size, size):
            yield self.read(offset, min(size, self.size - offset))


class _Spool:
    def __init__(self, blocks: Iterable[bytes]) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = 0
        for block in blocks:
            self._append(memoryview(block))

    def _append(self, block: memoryview) -> None:
        try:
            while block:
                written = self._file.write(block)
                self.size += written
                block = block[written:]
        except OSError as error:
            cause = write_error(Path(tempfile.gettempdir()), error)
            raise HilError(f"{cause}; set TMPDIR to a folder with room to unpack in") from error

    def read(self, offset: int, size: int) -> bytes:
        # A map has no file position for forked workers to share, and closing it frees its pages.
        with mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return content[offset : offset + size]


def _read_file(path: Path, offset: int, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(size)


def _read_joined(pieces: list[Region], starts: list[int], offset: int, size: int) -> bytes:
    found = []
    for number in range(bisect_right(starts, offset) - 1, bisect_left(starts, offset + size)):
        piece, start = pieces[number], max(offset - starts[number], 0)
        found.append(piece.read(start, min(offset + size - starts[number], piece.size) - start))
    return b"".join(found)
