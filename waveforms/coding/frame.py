"""A code fitted to a frame: the payload, its CRC, the code's blocks, padding and the interleaver.

    payload, CRC  ->  scrambler  ->  blocks, end to end, and padding  ->  interleaver

The scrambler keeps a payload of zeros from becoming one constant symbol, and from matching the
zeros that a decoder makes of silence.

Stored runs are decoded by these rules, so none of them may change.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from waveforms.arrays import BoolArray, FloatArray, IntArray
from waveforms.coding.convolutional import PUNCTURING, ConvolutionalCode
from waveforms.coding.crc import CRC_BITS, crc
from waveforms.coding.ldpc import LENGTHS, RATES, LdpcCode, block_lengths
from waveforms.errors import InputError
from waveforms.settings import suggest

CODINGS = (*(f"conv-{rate}" for rate in PUNCTURING), *(f"ldpc-{rate}" for rate in RATES))
_LARGEST_LLR = 1e4  # Sums of such ratios still resolve a hundredth of a nat.


class Decoded(NamedTuple):
    bits: IntArray  # (..., n_payload_bits), the decoder's best guess even where the CRC fails
    crc_ok: BoolArray  # (...)


@dataclass(frozen=True, eq=False)
class FrameCode:
    """`blocks` lists the codes in order, each with how many blocks it has in a frame."""

    n_coded_bits: int
    blocks: tuple[tuple[ConvolutionalCode | LdpcCode, int], ...]

    @cached_property
    def n_payload_bits(self) -> int:
        return sum(code.n_data_bits * count for code, count in self.blocks) - CRC_BITS

    @cached_property
    def n_padding_bits(self) -> int:
        """The frame's bits that no block fills. They are fixed, and look random."""
        return self.n_coded_bits - sum(code.n_coded_bits * count for code, count in self.blocks)

    @property
    def burst_bits(self) -> float:
        """A decoder's errors come together: about so many, where they are rare."""
        return max(code.burst_bits for code, _ in self.blocks)

    def encode(self, bits: IntArray) -> IntArray:
        """(..., n_payload_bits) to uint8 (..., n_coded_bits)."""
        payloads = _as_rows(np.asarray(bits, np.uint8), self.n_payload_bits, "bits")
        data = np.hstack([payloads, crc(payloads)]) ^ self._scrambler
        n_frames, pieces = len(payloads), []
        for code, count in self.blocks:
            own, data = np.hsplit(data, [count * code.n_data_bits])
            words = code.encode(own.reshape(-1, code.n_data_bits))
            pieces.append(words.reshape(n_frames, count * code.n_coded_bits))
        padding = _fixed_noise(b"padding", self.n_padding_bits, "u1") & 1
        in_order = np.hstack([*pieces, np.tile(padding, (n_frames, 1))])
        return in_order.take(self._sources, axis=1).reshape(*np.shape(bits)[:-1], self.n_coded_bits)

    def decode(self, llrs: FloatArray) -> Decoded:
        """From ln P(0) - ln P(1) of each of (..., n_coded_bits). NaN counts as knowing nothing.

        A frame's result does not depend on the others that are decoded with it.
        """
        rows = _as_rows(np.asarray(llrs, np.float32), self.n_coded_bits, "llrs")
        places, pieces = self._places, []
        for code, count in self.blocks:
            own, places = np.split(places, [count * code.n_coded_bits])
            ratios = rows.take(own, axis=1).reshape(-1, code.n_coded_bits)
            ratios.clip(-_LARGEST_LLR, _LARGEST_LLR, out=ratios)[np.isnan(ratios)] = 0
            pieces.append(code.decode(ratios).reshape(len(rows), count * code.n_data_bits))
        payloads, checks = np.hsplit(np.hstack(pieces) ^ self._scrambler, [self.n_payload_bits])
        crc_ok, batch = (crc(payloads) == checks).all(axis=1), np.shape(llrs)[:-1]
        return Decoded(payloads.reshape(*batch, self.n_payload_bits), crc_ok.reshape(batch))

    @cached_property
    def _scrambler(self) -> IntArray:
        return _fixed_noise(b"scrambler", self.n_payload_bits + CRC_BITS, "u1") & 1

    @cached_property
    def _sources(self) -> IntArray:
        """The interleaver: which coded bit each of the frame's bits is.

        It is pseudo-random, since any regular stride would, for some number of subcarriers, put a
        code's neighbouring bits on the same ones.
        """
        return np.argsort(_fixed_noise(b"interleaver", self.n_coded_bits, "<u8"), kind="stable")

    @cached_property
    def _places(self) -> IntArray:
        return np.argsort(self._sources)


@lru_cache(maxsize=64)
def frame_code(name: str, n_coded_bits: int) -> FrameCode:
    """The code that carries the most payload in a frame of so many bits.

    >>> code = frame_code("ldpc-1/2", 4032)
    >>> code.n_payload_bits, code.n_padding_bits
    (1928, 144)
    >>> sent = code.encode(np.ones(1928, np.uint8))
    >>> bits, crc_ok = code.decode(np.where(sent, -4.0, 4.0))
    >>> bool(bits.all()), bool(crc_ok)
    (True, True)
    """
    if n_coded_bits < (least := least_coded_bits(name)):
        raise InputError(
            f"{name} needs a frame of at least {least} bits, and this one has {n_coded_bits}",
            key="coding",
        )
    family, rate = name.split("-")
    if family == "conv":
        return FrameCode(n_coded_bits, ((ConvolutionalCode.filling(rate, n_coded_bits), 1),))
    counts = block_lengths(n_coded_bits).items()
    return FrameCode(n_coded_bits, tuple((LdpcCode(rate, n), count) for n, count in counts))


def least_coded_bits(name: str) -> int:
    """The size of the smallest frame that carries any payload."""
    if name not in CODINGS:
        raise InputError(f"unknown code {name!r}: {suggest(name, CODINGS)}", key="coding")
    family, rate = name.split("-")
    return ConvolutionalCode(rate, CRC_BITS + 1).n_coded_bits if family == "conv" else LENGTHS[0]


def _as_rows(values: np.ndarray, length: int, name: str) -> np.ndarray:
    if values.shape[-1:] != (length,):
        raise InputError(f"must be (..., {length}) (got {values.shape})", key=name)
    return values.reshape(-1, length)


def _fixed_noise(purpose: bytes, n: int, dtype: str) -> IntArray:
    """From SHAKE-128, because NumPy does not promise to keep its generators' methods."""
    return np.frombuffer(hashlib.shake_128(purpose).digest(n * np.dtype(dtype).itemsize), dtype)
