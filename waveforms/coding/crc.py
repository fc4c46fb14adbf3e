"""The 16-bit CRC with CCITT's polynomial, x^16 + x^12 + x^5 + 1.

It passes about one wrong frame in 65,536. 802.11's 32 bits would take too much of a short frame.
"""

from binascii import crc_hqx

import numpy as np

from waveforms.arrays import IntArray

CRC_BITS = 16
_START = 0xFFFF


def crc(bits: IntArray) -> IntArray:
    """Of (n_frames, n) bits, with zeros in front to fill whole bytes, as (n_frames, 16).

    >>> text = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    >>> np.packbits(crc(text[None])).tobytes().hex()
    '29b1'
    """
    packed = np.packbits(np.pad(bits, [(0, 0), (-bits.shape[1] % 8, 0)]), axis=1)
    sums = np.array([crc_hqx(row.tobytes(), _START) for row in packed], ">u2")
    return np.unpackbits(sums.view(np.uint8)).reshape(len(bits), CRC_BITS)
