"""SDRangel's .sdriq: a header of 32 bytes that ends with its own CRC-32, then I/Q in counts."""

import struct
import zlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from captures.formats.channels import streamed
from captures.formats.options import ReadOptions
from captures.formats.region import Region
from captures.recording import Recording
from waveforms.errors import InputError

# The rate, the centre frequency, the time, the bits of each number, a filler and the checksum.
_HEADER = struct.Struct("<IQQIII")
_TYPES = {16: ("ci16", "<i2"), 24: ("ci32", "<i4")}
_YEAR_5000_S = 10**11


def is_sdriq(head: bytes) -> bool:
    size = _HEADER.size
    # Four bytes of ones are their own checksum, and so they stay when zeros follow.
    return (
        len(head) >= size
        and zlib.crc32(head[: size - 4]) == int.from_bytes(head[size - 4 : size], "little")
        and any(head[4 : size - 4])
    )


def read_sdriq(path: Path, options: ReadOptions) -> Recording:
    file = Region.of_file(path)
    header = file.read(0, _HEADER.size)
    rate_hz, carrier_hz, time, bits, _, _ = _HEADER.unpack(header)
    if not is_sdriq(header):
        flags = f"--format {_TYPES[bits][0]} --skip-bytes {_HEADER.size}" if bits in _TYPES else ""
        raise InputError(
            "its SDRangel header fails its checksum, so it is damaged or of an early version",
            fix=f"to read the samples without it, pass {flags or '--format and --skip-bytes'}",
        )
    if bits not in _TYPES:
        raise InputError(f"SDRangel samples of {bits} bits are not read, only those of 16 and 24")
    channels = streamed(file.cut(_HEADER.size), np.dtype(_TYPES[bits][1]), 1, is_complex=True)
    if bits == 24:
        channels = channels.converted(lambda numbers: numbers.astype(np.float32))
    details: dict[str, Any] = {"carrier_hz": float(carrier_hz)} if carrier_hz else {}
    time_s = time if time < _YEAR_5000_S else time / 1000  # Later versions count milliseconds.
    if 0 < time_s < _YEAR_5000_S:
        start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time_s)
        details["recorded_utc"] = start.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    full_scale = 2 ** (bits - 1) - 1
    channels = replace(channels, sample_rate_hz=rate_hz, full_scale=full_scale, details=details)
    return channels.pick(options)
