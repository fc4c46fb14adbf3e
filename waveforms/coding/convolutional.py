"""The K = 7 convolutional code of IEEE 802.11, punctured and terminated.

With x the input, each step gives A and then B, from the generators 133 and 171 (octal):

    A[n] = x[n] + x[n-2] + x[n-3] + x[n-5] + x[n-6]
    B[n] = x[n] + x[n-1] + x[n-2] + x[n-3] + x[n-6]

The puncturing was checked against two implementations: INET (Ieee80211ConvolutionalCode.h) and
liquid-wlan (src/wifi_fec.c).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from waveforms.arrays import BoolArray, FloatArray, IntArray

GENERATORS, MEMORY = (0o133, 0o171), 6
# Which of A0 B0 A1 B1 ... are sent.
PUNCTURING = {"1/2": (1, 1), "2/3": (1, 1, 1, 0), "3/4": (1, 1, 1, 0, 0, 1)}
_BURST_BITS = {"1/2": 6.0, "2/3": 9.0, "3/4": 12.0}


@dataclass(frozen=True)
class ConvolutionalCode:
    """A block of `n_data_bits`, after which six zeros bring the encoder back to its first state."""

    rate: str
    n_data_bits: int

    @classmethod
    def filling(cls, rate: str, n_coded_bits: int) -> Self:
        """The longest that fits. It leaves one bit unused at most."""
        sent = np.resize(PUNCTURING[rate], (n_coded_bits, 2)).sum(axis=1).cumsum()
        return cls(rate, int(np.searchsorted(sent, n_coded_bits, "right")) - MEMORY)

    @property
    def n_coded_bits(self) -> int:
        return int(np.count_nonzero(self._is_sent))

    @property
    def burst_bits(self) -> float:
        """About how many data bits a failure spoils at most, where failures are rare."""
        return _BURST_BITS[self.rate]

    def encode(self, bits: IntArray) -> IntArray:
        """(n_blocks, n_data_bits) to (n_blocks, n_coded_bits)."""
        n_steps = self.n_data_bits + MEMORY
        outputs = np.zeros((2, len(bits), n_steps), np.uint8)
        for output, generator in zip(outputs, GENERATORS, strict=True):
            for delay in range(MEMORY + 1):
                if generator >> (MEMORY - delay) & 1:
                    output[:, delay : delay + self.n_data_bits] ^= bits
        steps, which = np.nonzero(self._is_sent)
        return outputs[which, :, steps].T

    def decode(self, llrs: FloatArray) -> IntArray:
        """The likeliest data for float32 (n_blocks, n_coded_bits), as (n_blocks, n_data_bits)."""
        from waveforms.coding.viterbi import viterbi

        bits = np.empty((len(llrs), len(self._is_sent)), np.uint8)
        viterbi(np.ascontiguousarray(llrs), self._is_sent, _signs(), bits)
        return bits[:, : self.n_data_bits]

    @cached_property
    def _is_sent(self) -> BoolArray:
        return np.resize(np.array(PUNCTURING[self.rate], bool), (self.n_data_bits + MEMORY, 2))


def _signs() -> FloatArray:
    """(-1)^A and (-1)^B on the way to each state from the one whose oldest bit is 0, as (2, 64).

    A state has its newest bit lowest, and a generator has it highest.
    """
    taps = np.array([[int(f"{each:07b}"[::-1], 2)] for each in GENERATORS])
    return 1 - 2 * (np.bitwise_count(np.arange(1 << MEMORY) & taps) % 2).astype(np.float32)
