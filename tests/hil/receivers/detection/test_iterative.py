"""`joint`'s fast solver against its dense twin."""

from functools import partial

import numpy as np
import pytest

from benchmarks.twin import CASES, bit_errors, loss_db
from hil.receivers.decode import decode
from hil.receivers.detection.exact import dense_joint, joint
from hil.receivers.detection.iterative import solve_iteratively
from hil.studies.config import Channel
from hil.studies.scenario import Scenario
from hil.studies.transmission import draw_labels, transmit
from tests.hil.receivers.dense import Link
from waveforms.keys import MAX_FFT_SIZE
from waveforms.layout import Waveform


def scenario_of(waveform, snr_db, cfo_spacings, antennas=1, **channel):
    cfo_hz = tuple(np.array(cfo_spacings) * waveform.spacing_hz)
    return Scenario(waveform, snr_db, Channel(**channel or {"taps": 3}), cfo_hz, antennas=antennas)


def received(scenario, n_frames):
    waveform, rng = scenario.waveform, np.random.default_rng(1)
    sent = waveform.constellation.points[draw_labels(waveform, n_frames, rng)]
    return transmit(scenario, sent, rng).frames, sent


@pytest.mark.parametrize("apart", [0, 0.4, 0.8, 1, 1.5, 2])
@pytest.mark.parametrize("name", ["SFBC, 16-QAM", "STBC, QPSK"])
def test_it_loses_under_a_fifth_of_a_decibel(name, apart):
    """At a lower SNR than the benchmark's, so that few frames have enough errors."""
    waveform, snr_db, antennas = CASES[name]
    assert loss_db(waveform, snr_db - 4, antennas, apart, n_frames=500) < 0.2


def test_a_nearly_singular_block_gets_a_wider_band():
    waveform = Waveform(scheme="stbc-ofdm", cp=16, modulation="64qam", data_symbols=2)
    scenario = scenario_of(waveform, 32, [0, 0.4])
    assert bit_errors(scenario, joint, 500) < bit_errors(scenario, dense_joint, 500)


def test_a_strong_block_that_was_solved_in_haste_is_checked():
    waveform = Waveform(scheme="stbc-ofdm", cp=16, modulation="16qam", data_symbols=2)
    assert bit_errors(scenario_of(waveform, 29, [0, 0.5], model="awgn"), joint, 500) == 0


@pytest.mark.parametrize(
    ("keys", "cfo_spacings", "antennas"),
    [
        ({"scheme": "sfbc-ofdm"}, [0.1, 0.6], 1),
        ({"scheme": "sfbc-ofdm", "active_subcarriers": 64}, [-7.3, 5.1], 1),
        ({"scheme": "sfbc-ofdm", "transmitters": 4, "modulation": "bpsk"}, [0, 0.3, 2.2, -1], 2),
        ({"scheme": "stbc-ofdm", "fft_size": 24, "cp": 30}, [0.2, 3.5], 1),
    ],
)
def test_its_soft_output_is_the_twins(keys, cfo_spacings, antennas):
    snr_db = 0 if keys.get("modulation") else 8
    waveform = Waveform(data_symbols=2, **keys)
    frames, _ = received(scenario_of(waveform, snr_db, cfo_spacings, antennas), 40)
    fast, dense = (decode(frames, True, detector=each) for each in (joint, dense_joint))
    assert np.mean(np.abs(fast.mean - dense.mean) ** 2 / dense.variance) < 0.02
    assert np.mean(np.abs(np.log(fast.variance / dense.variance))) < 0.06


def test_the_inverse_of_a_long_band_is_the_dense_one():
    """With so small an offset, the band is nearly the whole matrix."""
    link = Link([0, 0.02], 20, scheme="stbc-ofdm", fft_size=512, cp=2, data_symbols=2)
    zero_forcing = partial(solve_iteratively, zero_forcing=True)
    fast = decode(link.frames(), True, detector=zero_forcing)
    dense = link.detect("zf")
    np.testing.assert_allclose(fast.variance, dense.variance, rtol=0.03)
    assert np.max(np.abs(fast.mean - dense.mean) ** 2 / dense.variance) < 0.1


@pytest.mark.parametrize("scheme", ["sfbc-ofdm", "stbc-ofdm"])
def test_it_takes_the_largest_fft(scheme):
    waveform = Waveform(scheme=scheme, fft_size=MAX_FFT_SIZE, cp=16, data_symbols=2)
    frames, sent = received(scenario_of(waveform, 22, [0, 0.3], model="awgn"), 1)
    soft = decode(frames, True, detector=joint)
    assert np.array_equal(waveform.constellation.nearest(soft.mean), sent)
    assert np.mean(np.abs(soft.mean - sent) ** 2 / soft.variance) == pytest.approx(1, abs=0.15)
