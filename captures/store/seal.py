"""The checksums in a part's HDF5 user block, which are checked before libhdf5 sees the file.

libhdf5 can crash or hang on damaged metadata, and fletcher32 covers samples only. The head (all
but the samples) has a checksum of its own, so that listing a run does not read its samples.
"""

import io
import re
from pathlib import Path
from typing import BinaryIO, NamedTuple

from zlib_ng import zlib_ng  # the same CRC-32 as zlib, several times faster

from waveforms.errors import InputError

FORMAT = 2
"""The latest capture format. A part is written in the earliest that can hold it."""
SEAL_BYTES = 512
MAGIC = b"hil-bench capture part\n"

_FIELDS = re.compile(rb"head (\d+) ([0-9a-f]{8})\nbody (\d+) ([0-9a-f]{8})\n")
_READ_BYTES = 1 << 20


class DamagedPartError(InputError):
    """A part is not as it was written. The message names it."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path} is damaged: {self.cause}"


class Unsealed(NamedTuple):
    """A finished HDF5 file: its capture format, where its samples begin, and its size."""

    format: int
    head_end: int
    size: int


class Seal(NamedTuple):
    """A part's capture format, and its sizes and checksums, which stand for its content."""

    format: int
    checksums: str


def write_seal(file: BinaryIO, part: Unsealed) -> None:
    """Fill in the user block."""
    version, head_end, size = part
    head, body = _crc(file, SEAL_BYTES, head_end), _crc(file, head_end, size)
    text = f"format {version}\nhead {head_end} {head:08x}\nbody {size} {body:08x}\n"
    file.seek(0)
    file.write(_closed(MAGIC + text.encode()))


def check_seal(path: Path, *, samples: bool) -> Seal:
    """Check the head, and with `samples` every byte."""
    with path.open("rb") as file:
        block = file.read(SEAL_BYTES)
        if len(block) < SEAL_BYTES:
            raise DamagedPartError(path, "it is truncated" if block else "it is empty")
        version = re.match(re.escape(MAGIC) + rb"format (\d+)\n", block)
        if version is None or block != _closed(block[:-9]):
            raise DamagedPartError(path, "its first block fails its checksum")
        if int(version[1]) > FORMAT:
            raise InputError(
                f"{path} is in capture format {int(version[1])}, newer than format {FORMAT} "
                "which this version reads: upgrade hil-bench"
            )
        fields = _FIELDS.match(block, version.end())
        if fields is None:
            raise DamagedPartError(path, "its first block lists no checksums")
        head_end, size, actual = int(fields[1]), int(fields[3]), file.seek(0, 2)
        if actual != size:
            change = "truncated" if actual < size else "extended"
            raise DamagedPartError(path, f"it was {change} from {size} to {actual} bytes")
        if _crc(file, SEAL_BYTES, head_end) != int(fields[2], 16):
            raise DamagedPartError(path, "its metadata fail their checksum")
        if samples and _crc(file, head_end, size) != int(fields[4], 16):
            raise DamagedPartError(path, "its samples fail their checksum")
    return Seal(int(version[1]), fields[0].decode())


def looks_sealed(first_bytes: bytes) -> bool:
    """Whether a file begins like a part, even one with a damaged byte in its first line."""
    return sum(a == b for a, b in zip(first_bytes, MAGIC, strict=False)) >= len(MAGIC) - 1


def _closed(text: bytes) -> bytes:
    """Pad to a whole block that ends with its own checksum, so a flip never reads as a version."""
    padded = text.ljust(SEAL_BYTES - 9)
    return padded + b"%08x\n" % zlib_ng.crc32(padded)


def _crc(file: BinaryIO, start: int, stop: int) -> int:
    if isinstance(file, io.BytesIO):  # Without a copy, this takes less than half the time.
        return zlib_ng.crc32(file.getbuffer()[start:stop])
    file.seek(start)
    crc = 0
    while start < stop and (block := file.read(min(_READ_BYTES, stop - start))):
        crc = zlib_ng.crc32(block, crc)
        start += len(block)
    return crc
