"""The members of tar and zip archives. None is ever unpacked under its own name."""

import tarfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from captures.formats.region import BLOCK_BYTES, Region
from waveforms.errors import InputError

MAX_MEMBERS = 10_000
ZIP_MAGIC = b"PK\x03\x04"

Members = dict[str, Callable[[], Region]]


def is_plain_tar(head: bytes) -> bool:
    return head[257:262] == b"ustar"


def is_archive(head: bytes) -> bool:
    compressed = (b"\x1f\x8b\x08", b"\xfd7zXZ\0", b"BZh91AY&SY")
    return is_plain_tar(head) or head.startswith((ZIP_MAGIC, *compressed))


def members(path: Path) -> Members:
    """Each regular file in an archive, as a function that opens it."""
    whole = Region.of_file(path)
    found: Members = {}
    if whole.head(4) == ZIP_MAGIC:
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                found[entry.filename] = partial(_unzip, path, entry)
    else:
        plain = is_plain_tar(whole.head(512))
        with _open_tar(path, plain) as tar:
            entries = list(islice(tar, MAX_MEMBERS + 1))
        if len(entries) > MAX_MEMBERS:
            raise InputError(f"holds more than {MAX_MEMBERS} files")
        for member in entries:
            if plain and member.isfile() and not member.issparse():
                found[member.name] = partial(whole.cut, member.offset_data, member.size)
            elif member.isfile():
                found[member.name] = partial(_untar, path, member)
    # macOS adds a "._name" companion for each file that it archives.
    return {name: opener for name, opener in found.items() if "/._" not in f"/{name}"}


def _open_tar(path: Path, plain: bool) -> tarfile.TarFile:
    try:
        return tarfile.open(path, "r:" if plain else "r:*")
    except tarfile.ReadError:
        if plain:
            raise
        raise InputError("compressed, but not an intact tar archive: decompress it first") from None


def _unzip(path: Path, entry: zipfile.ZipInfo) -> Region:
    with zipfile.ZipFile(path) as archive, archive.open(entry) as file:
        return Region.spooled(_blocks(file), entry.file_size)


def _untar(path: Path, member: tarfile.TarInfo) -> Region:
    with tarfile.open(path) as tar:
        file = tar.extractfile(member)
        assert file is not None
        return Region.spooled(_blocks(file), member.size)


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(file.read, BLOCK_BYTES), b"")
