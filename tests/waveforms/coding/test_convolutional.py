import itertools

import komm
import numpy as np
import pytest

from tests.waveforms.coding.twins import white_noise_llrs
from waveforms.coding.convolutional import ConvolutionalCode

# As 802.11 draws them, with a row for A and a row for B.
PATTERNS = {"1/2": [[1], [1]], "2/3": [[1, 1], [1, 0]], "3/4": [[1, 1, 0], [1, 0, 1]]}


@pytest.mark.parametrize("rate", PATTERNS)
def test_it_encodes_and_decodes_as_komm_does(rate):
    rng, code = np.random.default_rng(1), ConvolutionalCode(rate, 120)
    # komm writes the newest bit lowest, which turns 133 and 171 into these.
    mother = komm.ConvolutionalCode([[0o155, 0o117]])
    theirs = komm.TerminatedConvolutionalCode(mother, 120, puncturing_matrix=PATTERNS[rate])
    bits = rng.integers(2, size=(12, 120), dtype=np.uint8)
    words = code.encode(bits)
    assert np.array_equal(words, theirs.encode(bits))
    llrs = white_noise_llrs(words, 120 / words.shape[1], 1.0, rng.normal(size=words.shape))
    decoded = code.decode(llrs)
    assert np.array_equal(decoded, komm.ViterbiDecoder(theirs, "soft").decode(llrs))
    assert (decoded != bits).any()


@pytest.mark.parametrize("rate", PATTERNS)
@pytest.mark.parametrize("n_bits", [8, 9, 10])
def test_it_finds_the_likeliest_of_all_words(rate, n_bits):
    code = ConvolutionalCode(rate, n_bits)
    every = np.array(list(itertools.product((0, 1), repeat=n_bits)), np.uint8)
    llrs = np.random.default_rng(2).normal(size=(200, code.n_coded_bits)).astype(np.float32)
    likeliest = np.argmax(llrs @ (1 - 2.0 * code.encode(every)).T, axis=1)
    assert np.array_equal(code.decode(llrs), every[likeliest])


@pytest.mark.parametrize(("rate", "free_distance"), [("1/2", 10), ("2/3", 6), ("3/4", 5)])
def test_the_free_distances_are_the_known_ones(rate, free_distance):
    every = np.array(list(itertools.product((0, 1), repeat=12)), np.uint8)[1:]
    assert ConvolutionalCode(rate, 12).encode(every).sum(axis=1).min() == free_distance


def test_a_long_block_of_sure_bits_does_not_drown_the_unsure_ones_at_its_end():
    rng, code = np.random.default_rng(3), ConvolutionalCode("1/2", 100_000)
    bits = rng.integers(2, size=(1, 100_000), dtype=np.uint8)
    llrs = 1 - 2 * code.encode(bits).astype(np.float32)
    llrs[:, :-500] *= 1e4
    assert np.array_equal(code.decode(llrs), bits)
