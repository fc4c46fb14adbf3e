"""The emulator can prove a driver wrong: pyadi-iio, used in the obvious way, meets each trap."""

import errno

import numpy as np
import pytest

from tests.instruments.libiio import needs_libiio
from tests.instruments.pluto.lab import ARRIVING, Lab, strength, tone

pytestmark = needs_libiio
STATUS = 0x80000088


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


def loop(sdr, samples):
    sdr.tx_cyclic_buffer = True
    sdr.tx(np.asarray(samples))


def test_four_buffers_are_stale_after_a_change(lab):
    tx, sdr = lab.transmitter(), lab.bare_tuned("rx")
    tx.play(tone(1 / 8))
    sdr.rx()
    lab.air.advance(0.1)
    tx.mute()
    heard = [strength(sdr.rx() / 2048, 1 / 8) for _ in range(6)]
    assert heard == pytest.approx([ARRIVING] * 4 + [0, 0], abs=0.01)


def test_lost_samples_raise_only_a_sticky_flag(lab):
    sdr = lab.bare_tuned("rx")
    sdr.rx_buffer_size = 10_000
    sdr.rx()
    assert sdr._rxadc.reg_read(STATUS) == 0
    lab.air.advance(0.1)
    sdr.rx()
    assert sdr._rxadc.reg_read(STATUS) == sdr._rxadc.reg_read(STATUS) == 4
    sdr.rx()
    sdr.rx()
    sdr._rxadc.reg_write(STATUS, 4)
    assert sdr._rxadc.reg_read(STATUS) == 0


def test_samples_wrap_truncate_and_lose_their_low_bits(lab):
    loop(lab.bare_tuned("tx"), [32768.0, 40000.0, 0.9, 15.0, 2047.0, 2.0**14])
    sent = lab.port("tx").source.samples[0].real * 32768
    assert sent.tolist() == [-32768, -25536, 0, 0, 2032, 2**14]


def test_an_odd_loop_loses_its_last_sample(lab):
    loop(lab.bare_tuned("tx"), 2**14 * tone(0.1, 1023)[0])
    assert lab.port("tx").source.length == 1022


def test_an_odd_capture_is_pieced_together_from_two_blocks(lab):
    sdr = lab.bare_tuned("rx")
    sdr.rx_buffer_size = 1023
    assert len(sdr.rx()) == 1023
    assert lab.radio("rx").rx.block_samples == 1022


def test_a_short_read_raises_nothing(lab):
    sdr = lab.bare_tuned("rx")
    lab.radio("rx").cut_short = True
    assert len(sdr.rx()) == 512


def test_a_new_buffer_size_is_ignored(lab):
    sdr = lab.bare_tuned("rx")
    sdr.rx()
    sdr.rx_buffer_size = 4096
    assert len(sdr.rx()) == 1024


def test_close_leaves_the_loop_playing(lab):
    sdr = lab.bare_tuned("tx")
    loop(sdr, 2**14 * tone(1 / 8)[0])
    sdr.close()
    assert lab.port("tx").radiating
    assert lab.port("tx").running


def test_destroying_the_buffer_leaves_the_carrier_and_brings_back_the_tones():
    with Lab(channel="awgn", ideal_radios=False, crystal_ppm=0, drift_ppm_per_s=0) as lab:
        sdr, rx = lab.bare_tuned("tx"), lab.receiver()
        sdr.tx_lo += 50_000
        sdr.dds_single_tone(100_000, 0.01)
        loop(sdr, np.zeros(64))
        assert strength(rx.capture(4000).samples, 0.15) < 1e-3
        sdr.tx_destroy_buffer()
        heard = rx.capture(4000).samples
        assert strength(heard, 0.15) > 1e-2
        assert strength(heard, 0.05) > 1e-3


def test_the_tracking_loops_eat_a_carrier_and_halve_a_real_signal():
    with Lab(channel="awgn", ideal_radios=False, crystal_ppm=0, drift_ppm_per_s=0) as lab:
        tx = lab.transmitter()
        tx.play(0.5 + 0.5 * tone(1 / 8).real)
        rx = lab.receiver()
        true_strength = strength(rx.capture(1024).samples, 1 / 8)
        lab.radio("rx").boot()
        heard = lab.bare_tuned("rx").rx() / 2048
        assert strength(heard, 0) < 1e-3
        assert strength(heard, 1 / 8) == pytest.approx(true_strength / 2, rel=0.05)


def test_after_a_timeout_the_late_reply_answers_the_next_question(lab):
    sdr = lab.bare("tx")
    sdr.ctx.set_timeout(500)
    lab.air.inject("stall", "tx")
    with pytest.raises(BrokenPipeError):
        _ = sdr.tx_lo
    assert sdr.rx_lo == 2_450_000_000


def test_a_capture_longer_than_half_the_timeout_fails(lab):
    sdr = lab.bare_tuned("rx")
    sdr.ctx.set_timeout(1000)
    sdr.rx_buffer_size = 600_000
    with pytest.raises(TimeoutError):
        sdr.rx()


def test_gain_is_skipped_under_automatic_control_and_a_misspelling_does_nothing(lab):
    sdr = lab.bare("rx")
    sdr.rx_hardwaregain_chan0 = 20
    sdr.tx_hardwaregain = -80
    assert (sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0) == (71, -10)


def test_settings_and_the_buffer_outlive_one_client_for_the_next(lab):
    loop(lab.bare_tuned("tx"), np.zeros(64))
    second = lab.bare("tx")
    assert second.tx_lo == pytest.approx(915e6, abs=5)
    with pytest.raises(OSError, match=f"Errno {errno.EBUSY}"):
        loop(second, np.zeros(64))


def test_each_push_starts_at_another_time():
    with Lab(channel="cable") as lab:
        sdr, starts = lab.bare_tuned("tx"), set()
        for _ in range(3):
            loop(sdr, np.zeros(64))
            starts.add(lab.port("tx").position)
            sdr.tx_destroy_buffer()
        assert len(starts) == 3
