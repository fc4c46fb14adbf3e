"""A .wv file as a Rohde & Schwarz generator reads it."""

import re
from dataclasses import dataclass

import numpy as np

from instruments.emulators.scpi.syntax import ScpiError
from waveforms.arrays import ComplexArray

_TAG = re.compile(rb"\{([A-Z][A-Z0-9 _]*)(?:-(\d{1,10}))?: ?")
_CHECKSUM_START = 0xA50F74FF


@dataclass(frozen=True)
class WvFile:
    samples: ComplexArray
    clock_hz: float
    rms_offset_db: float


def read_wv(data: bytes) -> WvFile:
    try:
        return _interpret(_split_tags(data))
    except (KeyError, ValueError) as error:
        detail = f"no {error.args[0]} tag" if isinstance(error, KeyError) else "bad tag"
        raise ScpiError(-232, f"Invalid format; {detail}") from None


def _split_tags(data: bytes) -> dict[str, bytes]:
    tags, at = {}, 0
    while at < len(data):
        match = _TAG.match(data, at)
        if match is None:
            raise ValueError
        # Samples can equal a closing brace, so a binary tag ends where its length says.
        end = match.end() + int(match[2]) if match[2] else data.index(b"}", match.end())
        if data[end : end + 1] != b"}":
            raise ValueError
        tags[match[1].decode()], at = data[match.end() : end], end + 1
    return tags


def _interpret(tags: dict[str, bytes]) -> WvFile:
    kind, _, checksum = tags["TYPE"].partition(b",")
    marker, payload = tags["WAVEFORM"][:1], tags["WAVEFORM"][1:]
    if next(iter(tags)) != "TYPE" or kind != b"SMU-WV" or marker != b"#" or not payload:
        raise ValueError
    words = np.frombuffer(payload, "<u4")
    if int(checksum or 0) not in (0, _CHECKSUM_START ^ int(np.bitwise_xor.reduce(words))):
        raise ScpiError(-232, "Invalid format; wrong checksum")
    if int(tags.get("SAMPLES", len(words))) != len(words):
        raise ValueError
    counts = np.frombuffer(payload, "<i2") / 32767
    rms_offset_db, _ = map(float, tags.get("LEVEL OFFS", b"0,0").split(b","))
    if not 0 <= rms_offset_db <= 200:
        raise ValueError
    return WvFile(counts[0::2] + 1j * counts[1::2], float(tags["CLOCK"]), rms_offset_db)
