"""WAV and RF64, as SDR programs record them: left is I, right is Q, in the stored counts."""

import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats.channels import largest_count, streamed
from captures.formats.options import ReadOptions
from captures.formats.region import Region
from captures.formats.riff import read_chunks
from captures.recording import Recording
from waveforms.errors import InputError

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_NUMBER_TYPES = {
    (_PCM, 8): "u1",
    (_PCM, 16): "<i2",
    (_PCM, 24): "V3",
    (_PCM, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}


def read_wav(path: Path, options: ReadOptions) -> Recording:
    chunks = read_chunks(Region.of_file(path))
    if b"fmt " not in chunks.named or not chunks.data:
        raise InputError("truncated or damaged: it lacks a format or a data chunk")
    layout = chunks.named[b"fmt "]
    encoding, count, rate, _, step, bits = struct.unpack("<HHIIHH", layout.read(0, 16))
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack("<H", layout.read(24, 2))
    if (encoding, bits) not in _NUMBER_TYPES:
        raise InputError(f"WAV encoding {encoding} with {bits} bits is not read: save PCM or float")
    if step != count * bits // 8:
        raise InputError(f"damaged: {count} channels of {bits} bits do not take {step} bytes")
    number = np.dtype(_NUMBER_TYPES[encoding, bits])
    as_antennas = count % 2 == 0 and isinstance(options.channel, str | tuple)
    is_iq = options.iq is None and (count == 2 or as_antennas)
    channels = streamed(Region.joined(chunks.data), number, count // 2 if is_iq else count, is_iq)
    if any(piece.size % step for piece in chunks.data[:-1]):
        raise InputError("damaged: one of its data chunks ends within a sample")
    channels = replace(
        channels,
        sample_rate_hz=rate,
        full_scale=largest_count(number),
        details=_auxiliary(chunks.named.get(b"auxi")),
        doubts=(chunks.doubt,) if chunks.doubt else channels.doubts,
    )
    if is_iq and count > 2:
        caution = f"its {count} channels are taken in pairs, as I and Q of {count // 2} antennas"
        channels = channels.cautioned(caution)
    if bits == 8:
        channels = replace(channels, zero=128, full_scale=127)
    if bits == 24:
        channels = replace(channels.converted(_from_24_bits), full_scale=2**23 - 1)
    return channels.pick(options)


def _auxiliary(chunk: Region | None) -> dict[str, Any]:
    """SpectraVue's chunk, which others write too: two times, then the centre frequency."""
    if chunk is None or chunk.size < 36:
        return {}
    year, month, carrier_hz = struct.unpack("<HH28xI", chunk.read(0, 36))
    is_binary = 1970 <= year < 3000 and 1 <= month <= 12  # SDR Console writes XML here.
    return {"carrier_hz": float(carrier_hz)} if is_binary and carrier_hz else {}


def _from_24_bits(packed: NDArray[Any]) -> NDArray[Any]:
    widened = np.zeros((*packed.shape, 4), np.uint8)
    widened[..., 1:] = np.ascontiguousarray(packed)[..., None].view(np.uint8)
    return (widened.view("<i4")[..., 0] >> 8).astype(np.float32)
