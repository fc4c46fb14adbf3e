import hashlib
from itertools import product

import numpy as np
import pytest

from tests.waveforms.coding.twins import parity_checks, sum_product, white_noise_llrs
from waveforms.coding.ldpc import LENGTHS, RATES, LdpcCode, block_lengths
from waveforms.coding.prototypes import prototype

EVERY_CODE = list(product(LENGTHS, RATES))


def test_the_tables_are_those_of_another_implementation():
    """The digest is of the twelve .qc files in sim-ldpc 0.3.5, read as int8 in this order."""
    tables = b"".join(prototype(*each).astype(np.int8).tobytes() for each in EVERY_CODE)
    assert hashlib.sha256(tables).hexdigest().startswith("6295949a32c7ca8dbee1c538262eaa46")


@pytest.mark.parametrize(("n_bits", "rate"), EVERY_CODE)
def test_words_are_systematic_pass_every_check_and_survive_noise(n_bits, rate):
    rng, code = np.random.default_rng(1), LdpcCode(rate, n_bits)
    assert code.n_data_bits == n_bits * int(rate[0]) // int(rate[2])
    bits = rng.integers(2, size=(5, code.n_data_bits), dtype=np.uint8)
    words = code.encode(bits)
    assert np.array_equal(words[:, : code.n_data_bits], bits)
    assert not np.any(words @ parity_checks(n_bits, rate).T % 2)
    llrs = white_noise_llrs(words, code.n_data_bits / n_bits, 5, rng.normal(size=words.shape))
    assert ((llrs < 0) != words)[:, : code.n_data_bits].any()
    assert np.array_equal(code.decode(llrs), bits)


@pytest.mark.parametrize(
    ("n_bits", "rate", "ebn0_db"), [(648, "1/2", 1.3), (1296, "3/4", 2.4), (1944, "5/6", 3.1)]
)
def test_it_is_within_a_quarter_of_a_db_of_sum_product(n_bits, rate, ebn0_db):
    """On the same noise. benchmarks/coding.py measures the gap for all twelve codes."""
    rng, code = np.random.default_rng(2), LdpcCode(rate, n_bits)
    bits = rng.integers(2, size=(80, code.n_data_bits), dtype=np.uint8)
    words, noise = code.encode(bits), rng.normal(size=(80, n_bits))

    def failures(decode, at_db):
        decoded = decode(white_noise_llrs(words, code.n_data_bits / n_bits, at_db, noise))
        return np.sum((decoded[:, : code.n_data_bits] != bits).any(axis=1))

    slow = failures(lambda llrs: sum_product(parity_checks(n_bits, rate), llrs), ebn0_db)
    assert failures(code.decode, ebn0_db + 0.25) < slow < failures(code.decode, ebn0_db - 0.25)


def test_the_blocks_leave_less_than_the_shortest_unfilled():
    for n_bits in range(648, 20_000, 97):
        counts = block_lengths(n_bits)
        assert 0 <= n_bits - sum(length * n for length, n in counts.items()) < 648
        assert 648 not in counts or n_bits < 1296
