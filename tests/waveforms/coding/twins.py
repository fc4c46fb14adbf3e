"""Slow, obvious decoders that share only the standard's tables with ours."""

import numpy as np

from waveforms.coding.prototypes import prototype


def parity_checks(n_coded_bits, rate):
    """The whole matrix H."""
    identity = np.eye(n_coded_bits // 24, dtype=np.uint8)
    return np.block(
        [
            [np.roll(identity, shift, axis=1) * (shift >= 0) for shift in row]
            for row in prototype(n_coded_bits, rate)
        ]
    ).astype(np.uint8)


def sum_product(checks, llrs, n_iterations=100):
    """Flooding belief propagation with the tanh rule, in double precision. Gives all the bits."""
    rows, columns = np.nonzero(checks)
    row_starts = np.searchsorted(rows, np.arange(len(checks)))
    by_column = np.argsort(columns, kind="stable")
    column_starts = np.searchsorted(columns[by_column], np.arange(checks.shape[1]))
    bits, active = np.zeros(llrs.shape, np.uint8), np.arange(len(llrs))
    beliefs, messages = llrs.astype(float), np.zeros((len(llrs), len(rows)))
    for _ in range(n_iterations):
        factors = np.tanh((beliefs[:, columns] - messages) / 2)
        factors[factors == 0] = 1e-12
        others = np.multiply.reduceat(factors, row_starts, axis=1)[:, rows] / factors
        messages = 2 * np.arctanh(others.clip(-1 + 1e-15, 1 - 1e-15))
        beliefs = llrs[active] + np.add.reduceat(messages[:, by_column], column_starts, axis=1)
        bits[active] = beliefs < 0
        fails = np.bitwise_xor.reduceat((beliefs < 0)[:, columns], row_starts, axis=1).any(axis=1)
        active, beliefs, messages = active[fails], beliefs[fails], messages[fails]
        if not len(active):
            break
    return bits


def white_noise_llrs(words, rate, ebn0_db, noise):
    """Of BPSK at this energy for each data bit. `noise` has unit variance."""
    variance = 1 / (2 * rate * 10 ** (ebn0_db / 10))
    return (2 / variance * (1 - 2.0 * words + np.sqrt(variance) * noise)).astype(np.float32)
