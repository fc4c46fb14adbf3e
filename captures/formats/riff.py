"""Find a WAV file's samples, also where its recorder crashed or outgrew the format.

A recorder writes the sizes in the header when it closes the file, and they have only 32 bits. So
where the sizes and the file disagree, the file is believed, and the user is told.
"""

import struct
from dataclasses import dataclass, field

from captures.formats.region import Region
from waveforms.errors import InputError

_FORMS = (b"RIFF", b"RF64", b"BW64")
_DATA, _KIWI = b"data", b"kiwi"
_WRAP = 1 << 32
_MAX_OTHER_CHUNKS = 1000
_MAX_PADDING_BYTES = 1 << 16
# Programs that cannot seek write sizes about this large, or larger, to mean "unknown".
_UNKNOWN_SIZE = 0x7FFF_0000
_TAGS = (b"ID3\2\0", b"ID3\3\0", b"ID3\4\0")


@dataclass
class Chunks:
    """`data` are the pieces of the samples, in order. `named` has the first of each other chunk."""

    data: list[Region] = field(default_factory=list)
    named: dict[bytes, Region] = field(default_factory=dict)
    doubt: str = ""


def is_wav(head: bytes) -> bool:
    return head[:4] in _FORMS and head[8:12] == b"WAVE"


def read_chunks(file: Region) -> Chunks:
    if not is_wav(file.head(12)):
        raise InputError("not a WAV file, or a truncated one")
    chunks = Chunks()
    end = _walk(file, 12, chunks)
    if chunks.doubt or not chunks.data:
        return chunks
    is_single = len(chunks.data) == 1 and _KIWI not in chunks.named
    if end >= file.size:
        if not is_single and file.size < (stated := 8 + _riff_size(file)):
            chunks.doubt = f"it was cut short: it has {file.size:,} of its {stated:,} bytes"
        return chunks
    rest, last = file.cut(end), chunks.data[-1]
    beyond = file.size - last.offset - last.size
    if is_wav(rest.head(12)):
        chunks.doubt = f"another WAV file follows it at byte {end:,}, and is left out"
    elif is_single and beyond >= _WRAP and b"ds64" not in chunks.named:
        size = last.size + beyond // _WRAP * _WRAP
        is_closed = _walk(file, last.offset + size + size % 2, Chunks()) >= file.size
        chunks.data = [file.cut(last.offset, size if is_closed else None)]
        chunks.doubt = "it is larger than the 4 GiB that its header can count, and is read whole"
    elif last.size and _is_padding(rest):
        if rest.size > _MAX_PADDING_BYTES and not any(rest.head(3)):
            chunks.doubt = f"the {rest.size:,} bytes of zeros past its stated end are left out"
    elif is_single and not _has_chunks_after(file, last):
        chunks.data = [file.cut(last.offset)]
        chunks.doubt = _never_closed(last.size, chunks.data[0].size)
    else:
        chunks.doubt = (
            f"it was cut short or is damaged: its last {rest.size:,} bytes, "
            f"from byte {end:,} on, are no whole chunk and are left out"
        )
    return chunks


def _walk(file: Region, position: int, chunks: Chunks) -> int:
    """Take in chunks for as long as they make sense, and return where that ends."""
    others = 0
    while file.size - position >= 8 and others < _MAX_OTHER_CHUNKS:
        name, size = struct.unpack("<4sI", file.read(position, 8))
        if name == _DATA and b"ds64" in chunks.named and not chunks.data:
            (size,) = struct.unpack("<Q", chunks.named[b"ds64"].read(8, 8))
        room = file.size - position - 8
        if name == _DATA and size > room:
            chunks.data.append(file.cut(position + 8))
            chunks.doubt = _never_closed(size, room)
            return file.size
        if not _is_name(name) or size > room or name in _FORMS:
            break
        others = 0 if name == _DATA and size else others + 1
        if name == _DATA:
            chunks.data.append(file.cut(position + 8, size))
        else:
            chunks.named.setdefault(name, file.cut(position + 8, size))
        position += 8 + size
        # An odd size is followed by a zero, which some programs forget.
        position += size % 2 and not _is_name(file.cut(position).head(4))
    return position


def _riff_size(file: Region) -> int:
    return int.from_bytes(file.read(4, 4), "little")


def _is_name(name: bytes) -> bool:
    return len(name) == 4 and all(32 <= letter < 127 for letter in name)


def _is_padding(rest: Region) -> bool:
    """Zeros, or the tag that a music library appends."""
    is_tag = rest.head(5) in _TAGS or (rest.size == 128 and rest.head(3) == b"TAG")
    return is_tag or not any(block.strip(b"\0") for block in rest.blocks())


def _has_chunks_after(file: Region, data: Region) -> bool:
    """Whether the header says that the file was closed with more than samples at its end."""
    end = data.offset + data.size
    following = file.cut(end).head(4 + data.size % 2).lstrip(b"\0" * (data.size % 2))[:4]
    is_counted = file.head(4) != b"RIFF" or end <= _riff_size(file) < _UNKNOWN_SIZE
    return bool(data.size) and is_counted and _is_name(following.ljust(4))


def _never_closed(stated_bytes: int, found_bytes: int) -> str:
    stated = "no length" if stated_bytes in (0, _WRAP - 1) else f"{stated_bytes:,} bytes of samples"
    return (
        f"it was cut short or never closed: its header gives {stated}, "
        f"and the {found_bytes:,} bytes that are there are read"
    )
