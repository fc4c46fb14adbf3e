import threading
from collections import deque

import numpy as np
import pytest
import scipy.stats

from instruments.sim.air import OPERATION_S, Air
from instruments.sim.config import Fault, Simulation
from instruments.sim.crystal import Crystal
from instruments.sim.interpolate import resample

RATE_HZ = 1e6
QUIET = {"linewidth_hz": 0, "drift_ppm_per_s": 0, "level_error_db": 0, "echo_db": -200}


def link(gain_db=40, level_dbm=-10, **keys):
    air = Air(Simulation(**keys))
    tx, rx = air.tx_port("tx"), air.rx_port("rx")
    tx.level_dbm, rx.gain_db = [level_dbm], gain_db
    tx.set_output(True)
    return air, tx, rx


def listen(rx, n_samples):
    rx.open(n_samples, queue_blocks=1)
    iq = rx.read()
    rx.close()
    return (iq[:, 0] + 1j * iq[:, 1]) / rx.full_scale


def tone(cycles, n_samples=1000, amplitude=0.5):
    return amplitude * np.exp(2j * np.pi * cycles * np.arange(n_samples))[None]


def line_db(samples, cycles):
    window = np.blackman(len(samples))
    turned = samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples)))
    return 20 * np.log10(abs(np.average(turned, weights=window)))


def frequency_hz(samples):
    return np.polyfit(np.arange(len(samples)), np.unwrap(np.angle(samples)), 1)[0] / 2 / np.pi * 1e6


@pytest.mark.parametrize("cycles", [0.0, 0.1, -0.3, 0.42])
def test_resampling_a_tone_gives_the_tone_at_the_new_instants(cycles):
    instants = 20.37 + 1.00005 * np.arange(900)
    resampled = resample(tone(cycles, amplitude=1)[0], 20.37, 1.00005, 900)
    assert np.abs(resampled - np.exp(2j * np.pi * cycles * instants)).max() < 2e-3


def test_resampling_refuses_to_read_past_the_ends():
    with pytest.raises(ValueError, match="cover"):
        resample(np.zeros(100, np.complex64), 20, 1, 80)


def test_a_crystals_mean_error_is_the_integral_of_its_error():
    crystal = Crystal(offset=1e-5, swing=1e-7, rate_rad_per_s=0.03, phase_rad=1.0)
    times_s = np.linspace(5, 70, 20001)
    expected = np.trapezoid(1e-7 * np.sin(0.03 * times_s + 1), times_s) / 65
    assert crystal.mean_error(5, 70) - 1e-5 == pytest.approx(expected, rel=1e-6)


def test_the_link_budget_adds_up():
    air, tx, rx = link(channel="awgn")
    tx.play(tone(0.1))
    air.advance(0.01)
    assert line_db(listen(rx, 8000), 0.1) == pytest.approx(-6.02 - 10 - 40 + 40, abs=0.02)


def test_noise_is_thermal_at_high_gain():
    _, tx, rx = link(gain_db=70, channel="awgn")
    tx.set_output(False)
    assert 10 * np.log10(np.var(listen(rx, 50000))) == pytest.approx(-168 + 60 + 70, abs=0.1)


def test_a_strong_signal_clips_at_twelve_bits():
    air, tx, rx = link(gain_db=70)
    tx.play(tone(0.1))
    air.advance(0.01)
    heard = listen(rx, 1000).real * 2048
    assert (heard.min(), heard.max()) == (-2048, 2047)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_one_crystal_moves_the_carrier_and_the_sample_clock_alike(seed):
    air, tx, rx = link(seed=seed, **QUIET)
    error = (1 + air.crystal("tx").offset) / (1 + air.crystal("rx").offset) - 1
    tx.play(tone(0.0))
    air.advance(0.01)
    assert frequency_hz(listen(rx, 20000)) == pytest.approx(915e6 * error, abs=0.2)

    tx.play(np.pad(np.hanning(21), (0, 979))[None])
    air.advance(0.01)
    pulses = np.abs(listen(rx, 402_000)) ** 2
    first = 500 + pulses[500:1500].argmax()
    near = np.arange(-40, 41)
    early, late = (np.average(near, weights=pulses[at + near]) for at in (first, first + 400_000))
    assert late - early == pytest.approx(-400_000 * error, abs=0.05)


def test_a_shared_reference_removes_the_offset():
    air, tx, rx = link(**QUIET)
    tx.external_reference = rx.external_reference = True
    tx.carrier_hz += 1234
    tx.play(tone(0.0))
    air.advance(0.01)
    assert frequency_hz(listen(rx, 20000)) == pytest.approx(1234, abs=0.5)


def test_phase_noise_has_the_stated_linewidth():
    air, tx, rx = link(**QUIET | {"linewidth_hz": 20, "crystal_ppm": 0})
    tx.play(tone(0.0))
    air.advance(0.01)
    phase_rad = np.unwrap(np.angle(listen(rx, 400_000)))[::200]
    assert np.var(np.diff(phase_rad)) == pytest.approx(2 * np.pi * 20 * 200e-6, rel=0.15)


def test_leakage_and_image_have_the_stated_levels():
    air, tx, rx = link(leakage_db=-40, image_db=-30, **QUIET | {"crystal_ppm": 0})
    tx.carrier_hz += 50e3
    tx.play(tone(0.1))
    air.advance(0.01)
    heard = listen(rx, 40000)
    wanted = line_db(heard, 0.15)
    assert line_db(heard, 0.05) - wanted == pytest.approx(-40 + 6, abs=0.5)
    assert line_db(heard, -0.05) - wanted == pytest.approx(-30, abs=0.5)
    assert line_db(heard, -0.15) - wanted == pytest.approx(-30, abs=0.5)
    assert line_db(heard, 0.0) == pytest.approx(-55, abs=0.5)


def test_without_a_buffer_the_tones_go_on_until_the_output_is_off():
    _, tx, rx = link(channel="awgn")
    tx.tones[0] = [(100e3, 0.25)]
    assert line_db(listen(rx, 4000), 0.1) == pytest.approx(-12 - 10, abs=0.1)
    tx.set_output(False)
    assert line_db(listen(rx, 4000), 0.1) < -80


def test_fading_is_rayleigh_and_holds_for_a_period():
    air, tx, rx = link(channel="rayleigh", level_dbm=-20)
    tx.play(tone(0.0, 100))
    air.advance(0.01)
    air.advance((100 - tx.position % 100) / RATE_HZ)
    periods = listen(rx, 200_000).reshape(-1, 100) / 0.05
    assert np.std(periods, axis=1).max() < 0.03
    assert scipy.stats.kstest(np.abs(periods.mean(axis=1)) ** 2, "expon").pvalue > 0.01


def test_time_passes_only_with_commands_reads_and_advance():
    air, tx, rx = link(channel="awgn")
    tx.play(tone(0.1))
    assert air.now_s == 0
    air.operation("tx")
    listen(rx, 5000)
    air.advance(3600)
    assert air.now_s == pytest.approx(OPERATION_S + 0.005 + 3600)


def test_the_same_seed_gives_the_same_samples_whatever_went_before():
    def run(air, tx, rx, seed):
        air.restart(seed)
        tx.play(tone(0.1))
        return listen(rx, 3000)

    used = link()
    other = run(*used, 8)
    assert np.array_equal(run(*used, 7), run(*link(), 7))
    assert not np.array_equal(run(*used, 7), other)


def test_queued_blocks_go_stale_and_new_samples_are_dropped():
    air, tx, rx = link(channel="awgn")
    rx.open(1000, queue_blocks=4)
    air.advance(0.1)
    tx.play(tone(0.1))
    air.advance(0.1)
    peaks = [np.abs(rx.read()).max() for _ in range(5)]
    assert max(peaks[:4]) < 20 < peaks[4]
    assert rx.overflow


def test_armed_ports_wait_for_the_pulse_and_keep_their_skew():
    air, first, rx = link()
    second = air.tx_port("other")
    skews = []
    for _ in range(2):
        for port in (first, second):
            port.play(tone(0.1), armed=True)
            air.advance(0.01)
        assert np.std(listen(rx, 1000)) < 0.002
        air.pulse_trigger()
        skews.append(first.position - second.position)
        assert np.std(listen(rx, 1000)) > 0.05
    assert skews[0] == skews[1] != 0


def test_each_push_of_a_loop_starts_at_another_time():
    _, tx, _ = link()
    starts = set()
    for _ in range(5):
        tx.play(tone(0.1))
        starts.add(tx.position)
    assert len(starts) == 5


def test_the_clock_waits_for_a_slow_writer_and_a_fast_one_waits_for_the_clock():
    air, tx, rx = link(channel="awgn")
    air.truth = deque()
    tx.open_stream(queue_blocks=2)
    ramp = np.arange(1, 100_001, dtype=np.complex64).reshape(-1, 1, 1000) / 1e5
    tx.push(ramp[0])
    written = []

    def write():
        for block in ramp[1:]:
            threading.Event().wait(0.002)
            if not tx.push(block):
                return
            written.append(block)

    writer = threading.Thread(target=write)
    writer.start()
    listen(rx, 20_000)
    tx.stop()
    writer.join()
    direct = np.concatenate(air.truth[-1].direct["tx", 0]).real * 1e5
    assert np.allclose(np.diff(direct[2000:]), 1, atol=0.01)
    assert not tx.underflow
    assert len(written) <= 22


def test_a_stream_that_is_not_fed_underflows():
    air, tx, _ = link()
    air.patience_s = 0.01
    tx.open_stream()
    tx.push(tone(0.1))
    air.advance(0.1)
    assert tx.underflow


def test_faults_fall_due_at_their_capture_and_only_once():
    air, tx, rx = link(faults=[Fault(kind="reboot", instrument="tx", at_capture=2)])
    listen(rx, 10)
    assert air.operation("tx") is None
    listen(rx, 10)
    assert not tx.radiating
    assert [air.operation(name) for name in ("rx", "tx", "tx")] == [None, "reboot", None]
