import numpy as np
import pytest

from waveforms.constellations import CONSTELLATIONS


@pytest.fixture(params=CONSTELLATIONS)
def constellation(request):
    return CONSTELLATIONS[request.param]


def test_mean_energy_is_one(constellation):
    assert len(set(constellation.points)) == 2**constellation.bits_per_symbol
    assert np.mean(np.abs(constellation.points) ** 2) == pytest.approx(1)


def test_nearest_neighbours_differ_in_one_bit(constellation):
    distance = np.abs(constellation.points[:, None] - constellation.points)
    first, second = np.nonzero(np.isclose(distance, distance[distance > 0].min()))
    assert set(np.bitwise_count(first ^ second)) == {1}


def test_decisions_match_an_exhaustive_search(constellation):
    symbols = np.random.default_rng(1).normal(size=(5, 400, 2)) @ [1, 1j]
    nearest = np.abs(symbols[..., None] - constellation.points).argmin(axis=-1)
    np.testing.assert_array_equal(constellation.decide(symbols), nearest)


def test_labels_take_the_first_bit_as_the_most_significant():
    bits = np.array([1, 0, 0, 0, 0, 0, 1, 1], np.uint8)
    assert CONSTELLATIONS["16qam"].to_labels(bits).tolist() == [8, 3]
