"""What the antennas of one radio share, and what each has to itself. Judged by samples alone."""

import numpy as np
import pytest
import scipy.stats

from instruments.sim.air import Air
from instruments.sim.config import Fault, Simulation
from tests.instruments.sim.test_air import QUIET, RATE_HZ, frequency_hz, line_db, link, tone
from waveforms.errors import InputError

STILL = QUIET | {"crystal_ppm": 0}


def listen(rx, n_samples, antennas=(0, 1)):
    rx.open(n_samples, queue_blocks=1, antennas=antennas)
    iq = rx.read()
    rx.close()
    return iq @ [1, 1j] / rx.full_scale


def playing(samples, **keys):
    air, tx, rx = link(**keys)
    tx.play(samples)
    air.advance(0.01)
    return air, tx, rx


def line(samples, cycles):
    return np.mean(samples * tone(-cycles, samples.shape[-1], 1), axis=-1)


def correlations(rows):
    return np.abs(np.corrcoef(rows))[np.triu_indices(len(rows), 1)]


@pytest.mark.parametrize(
    ("channel", "released"),
    [
        ("cable", [138 + 91j, -74 + 174j, -150 - 84j, 88 - 140j]),
        ("rayleigh", [-167, -199 + 40j, 67 - 1j, -208 + 93j]),
    ],
)
@pytest.mark.parametrize("antennas", [1, 3])
def test_the_first_antenna_hears_what_it_did_in_the_release(channel, released, antennas):
    _, tx, rx = link(gain_db=70, level_dbm=-45, channel=channel, ideal_radios=False, taps=2)
    tx.play(tone(0.1))
    first = np.atleast_2d(listen(rx, 4000, range(antennas)))[0]
    # The noise is 26 counts. Another processor may round one of them the other way.
    assert 2048 * first[999::1000] == pytest.approx(released, abs=1.5)


def test_offset_and_phase_noise_are_shared():
    _, _, rx = playing(tone(0.0), linewidth_hz=50, dc_db=-120)
    first, second = listen(rx, 50_000)
    assert abs(frequency_hz(first)) > 1000
    steady = tone(-frequency_hz(first) / RATE_HZ, len(first), 1)[0]
    assert np.std(np.unwrap(np.angle(first * steady))) > 0.3
    assert np.std(np.unwrap(np.angle(second / first))) < 0.02


def test_timing_is_shared_as_the_clocks_drift():
    _, _, rx = playing(np.pad(np.hanning(21), (0, 979))[None], **QUIET, dc_db=-120)
    pulses = np.abs(listen(rx, 202_000)) ** 2
    near = np.arange(-40, 41)
    start = 500 + pulses[0, 500:1500].argmax()
    early, late = (
        pulses[:, at + near] @ near / pulses[:, at + near].sum(axis=1)
        for at in (start, start + 200_000)
    )
    assert abs(late[0] - early[0]) > 0.5
    assert (early[1], late[1]) == pytest.approx((early[0], late[0]), abs=0.03)


def test_noise_is_thermal_and_independent():
    _, tx, rx = link(gain_db=70, channel="awgn")
    tx.set_output(False)
    noise = listen(rx, 40_000, range(8))
    assert 10 * np.log10(np.var(noise, axis=1)) == pytest.approx([-168 + 60 + 70] * 8, abs=0.1)
    assert correlations(noise).max() < 0.02


def test_each_chain_has_its_own_gain_error_which_its_noise_shares():
    _, tx, rx = link(gain_db=70, level_error_db=6)
    tx.set_output(False)
    errors_db = 10 * np.log10(np.var(listen(rx, 40_000, range(8)), axis=1)) + 38
    assert np.abs(errors_db).max() < 3.1
    assert np.ptp(errors_db) > 2


def test_dc_and_image_are_each_antennas_own_and_the_transmitters_flaws_are_not():
    _, tx, rx = playing(tone(0.12), leakage_db=-40, image_db=-30, **STILL)
    tx.carrier_hz += 50e3
    heard = listen(rx, 40_000, range(4))
    wanted = line(heard, 0.17)
    for own, level_db in ((line(heard, 0), -55), (line(heard, -0.17) / wanted.conj(), -30)):
        assert 20 * np.log10(abs(own)) == pytest.approx([level_db] * 4, abs=0.5)
        assert np.std(own) > 0.3 * abs(own[0])
    for cycles in (0.05, -0.07):  # its leakage and its image
        shared = line(heard, cycles) / wanted
        assert np.std(shared) < 0.03 * abs(shared[0])


def test_each_antenna_has_its_own_echo():
    _, _, rx = playing(tone(0.1) / 2 + tone(-0.2) / 2, **STILL | {"echo_db": -6})
    heard = listen(rx, 4000, range(4))
    tilt = line(heard, 0.1) / line(heard, -0.2)
    assert np.abs(np.diff(tilt)).min() > 0.05


def test_each_antenna_fades_by_itself():
    air, tx, rx = playing(tone(0.0, 100), channel="rayleigh", level_dbm=-20)
    air.advance((100 - tx.position % 100) / RATE_HZ)
    fades = listen(rx, 100_000, range(3)).reshape(3, -1, 100).mean(axis=2) / 0.05
    assert correlations(fades).max() < 0.1
    assert scipy.stats.kstest(np.sum(abs(fades) ** 2, axis=0), "gamma", (3,)).pvalue > 0.01


@pytest.mark.parametrize("channel", ["cable", "awgn"])
@pytest.mark.parametrize("wiring", [{"a": 2}, {"a": 1, "b": 1}, {"a": 2, "b": 2}])
def test_cables_give_a_channel_matrix_of_full_rank_whatever_the_seed(channel, wiring):
    size = sum(wiring.values())
    for seed in range(25):
        simulation = Simulation(seed=seed, channel=channel, crystal_ppm=0, drift_ppm_per_s=0)
        air = Air(simulation, attenuation_db={name: [40] for name in wiring})
        cycles = iter(range(1, size + 1))
        for name, channels in wiring.items():
            tx = air.tx_port(name, channels)
            tx.level_dbm = [-10] * channels
            tx.set_output(True)
            tx.play(np.concatenate([tone(next(cycles) / 50) for _ in range(channels)]))
            air.tx_port(f"unused after {name}", 2)
        air.advance(0.01)
        rx = air.rx_port("rx")
        rx.gain_db = 35
        heard = listen(rx, 500, range(size))
        matrix = [line(heard, k / 50) for k in range(1, size + 1)]
        assert 1.01 < np.linalg.cond(matrix) < 5


def test_a_dead_antenna_hears_only_its_own_noise_from_that_capture_on():
    fault = Fault(kind="Dead Antenna", instrument="rx", at_capture=2, antenna=1)
    air, _, rx = playing(tone(0.1), channel="awgn", faults=[fault])
    assert line_db(listen(rx, 4000)[1], 0.1) == pytest.approx(-16.02, abs=0.1)
    for _ in range(2):
        alive, dead = listen(rx, 4000)
        assert line_db(alive, 0.1) == pytest.approx(-16.02, abs=0.1)
        assert 1 < 2048 * np.std(dead) < 2
    assert air.operation("rx") is None


def test_only_a_dead_antenna_names_one():
    keys = {"instrument": "rx", "at_capture": 1}
    assert Fault(kind="drop", **keys).model_dump() == {"kind": "drop", **keys}
    for bad in ({"kind": "dead-antenna"}, {"kind": "drop", "antenna": 0}):
        with pytest.raises(InputError, match="antenna: "):
            Fault.parse(keys | bad, "bench.toml")
