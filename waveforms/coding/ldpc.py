"""The quasi-cyclic LDPC codes of IEEE 802.11n.

A code word is 24 groups of Z bits, data first. Each row of its prototype is Z checks: the groups,
each turned by its entry, add up to zero. Turning by h puts bit (z + h) mod Z in place z.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from waveforms.arrays import FloatArray, IntArray
from waveforms.coding.prototypes import N_GROUPS, prototype

LENGTHS = (648, 1296, 1944)
RATES = ("1/2", "2/3", "3/4", "5/6")


@dataclass(frozen=True)
class LdpcCode:
    rate: str
    n_coded_bits: int

    @property
    def n_data_bits(self) -> int:
        return (N_GROUPS - len(self._shifts)) * self._group_bits

    @property
    def burst_bits(self) -> float:
        """About how many data bits a failure spoils at most, where failures are rare."""
        return self.n_data_bits * (self.n_coded_bits - self.n_data_bits) / self.n_coded_bits / 6

    def encode(self, bits: IntArray) -> IntArray:
        """(n_blocks, n_data_bits) to (n_blocks, n_coded_bits).

        In the sum of all rows the parity groups cancel but for the first, which that sum therefore
        gives. Each row in turn then has just one unknown group.
        """
        n_data = N_GROUPS - len(self._shifts)
        groups = bits.T.reshape(n_data, self._group_bits, len(bits)).copy()
        sums = np.zeros((len(self._shifts), *groups.shape[1:]), np.uint8)
        for row, column in np.argwhere(self._shifts[:, :n_data] >= 0):
            sums[row] ^= np.roll(groups[column], -self._shifts[row, column], axis=0)
        parity = [np.bitwise_xor.reduce(sums)]
        for row, shift in enumerate(self._shifts[:-1, n_data]):
            turned = np.roll(parity[0], -shift, axis=0) if shift >= 0 else 0
            parity.append(sums[row] ^ turned ^ (parity[-1] if row else 0))
        return np.concatenate([*groups, *parity]).T

    def decode(self, llrs: FloatArray) -> IntArray:
        """float32 (n_blocks, n_coded_bits) to (n_blocks, n_data_bits), right or not."""
        from waveforms.coding.min_sum import Graph, min_sum

        rows, columns = np.nonzero(self._shifts >= 0)
        firsts = np.searchsorted(rows, np.arange(len(self._shifts) + 1))
        graph = Graph(firsts, columns.copy(), self._shifts[rows, columns])
        bits = np.empty((len(llrs), N_GROUPS, self._group_bits), np.uint8)
        min_sum(np.ascontiguousarray(llrs).reshape(bits.shape), graph, bits)
        return bits.reshape(llrs.shape)[:, : self.n_data_bits]

    @property
    def _group_bits(self) -> int:
        return self.n_coded_bits // N_GROUPS

    @cached_property
    def _shifts(self) -> IntArray:
        return prototype(self.n_coded_bits, self.rate)


def block_lengths(n_coded_bits: int) -> dict[int, int]:
    """How many blocks of each length fill the most of a frame, with the shortest as long as can be.

    The shortest block fails first, and takes its frame with it.

    >>> [block_lengths(n) for n in (1000, 2600, 4032)]
    [{648: 1}, {1296: 2}, {1944: 2}]
    """
    units = n_coded_bits // LENGTHS[0]
    pairs = -units % 3
    counts = (1, 0, 0) if units == 1 else (0, pairs, (units - 2 * pairs) // 3)
    return {length: count for length, count in zip(LENGTHS, counts, strict=True) if count}
