import numpy as np

from waveforms.phasors import phasor


def test_phasors_keep_single_precision_after_many_turns():
    cycles = np.random.default_rng(1).uniform(-1e6, 1e6, (50, 200)).T
    np.testing.assert_allclose(phasor(cycles), np.exp(2j * np.pi * cycles), rtol=0, atol=6e-7)
    assert phasor(np.array([0, -3])).tolist() == [1, 1]
