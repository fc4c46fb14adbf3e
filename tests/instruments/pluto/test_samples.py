import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from instruments.errors import BusyError, MutedError, SettingRefusedError, TransientError
from instruments.pluto import converters
from tests.instruments.libiio import needs_libiio
from tests.instruments.pluto.lab import ARRIVING, RX, TX, feeding, strength, tone

pytestmark = needs_libiio


def test_a_tone_arrives_at_the_level_and_offset_that_were_set(lab):
    tx, rx = lab.transmitter(), lab.receiver()
    tx.play(tone(1 / 8))
    assert strength(rx.capture(4000).samples, 1 / 8) == pytest.approx(ARRIVING, rel=0.01)
    playing = lab.port("tx").source
    tx.set_carrier(TX.carrier_hz + 10e3)
    assert tx.set_level([-26]) == (-26,)
    assert strength(rx.capture(4000).samples, 0.135) == pytest.approx(ARRIVING / 2, rel=0.01)
    assert lab.port("tx").source is playing


def test_each_channel_of_a_two_channel_radio_gets_its_own_samples_and_level(lab):
    tx = lab.transmitter(settings=replace(TX, level_dbm=(-20, -26)), channels=2)
    tx.configure_rx(RX)
    tx.play(np.concatenate([tone(1 / 8), tone(-1 / 4)]))
    heard = tx.capture(4000).samples
    assert strength(heard, 1 / 8) == pytest.approx(ARRIVING, rel=0.01)
    assert strength(heard, -1 / 4) == pytest.approx(ARRIVING / 2, rel=0.01)
    tx.configure_tx(TX)
    tx.play(tone(1 / 8))
    assert lab.port("tx").source.channels == 1
    assert lab.port("tx").level_dbm == pytest.approx([-20, -88.75], abs=0.03)


def test_full_scale_neither_wraps_nor_is_wasted(lab):
    sent = np.tile([1, -1, 1j, -1j, 0.9, 0.001], 4)[None]
    lab.transmitter().play(sent)
    assert np.abs(lab.port("tx").source.samples - sent).max() <= 1.5 / 2048


@pytest.mark.parametrize(
    "samples",
    [tone(0.1, 1023), tone(0.1, 2), tone(0.1, 2050), tone(0.1)[0], np.ones((2, 64)), 2 * tone(0.1)],
)
def test_a_buffer_that_the_radio_would_mangle_is_refused(lab, samples):
    tx = lab.transmitter(limits={"max_samples": 2048})
    with pytest.raises(SettingRefusedError):
        tx.play(samples)
    assert lab.is_silent("tx")


def test_loops_and_streams_of_any_length_replace_one_another(lab):
    tx = lab.transmitter()
    tx.play(tone(1 / 8, 64))
    tx.play(tone(1 / 8, 128))
    assert lab.port("tx").source.length == 128
    tx.start_stream(256)
    with pytest.raises(SettingRefusedError, match="shaped"):
        tx.write(tone(1 / 8, 128))
    tx.play(tone(1 / 8, 32))
    assert lab.port("tx").source.length == 32
    with pytest.raises(MutedError):
        tx.write(tone(1 / 8, 256))


def test_a_capture_is_never_stale(lab):
    tx, rx = lab.transmitter(), lab.receiver()
    for frequency in (1 / 8, -1 / 4, 1 / 16):
        tx.play(tone(frequency))
        assert strength(rx.capture(1024).samples, frequency) == pytest.approx(ARRIVING, rel=0.01)
        lab.air.advance(1.0)


@pytest.mark.parametrize("n_samples", [1, 15, 1001, 4096])
def test_a_capture_has_the_length_asked_for_and_no_gap(lab, n_samples):
    lab.transmitter().play(tone(33 / 1024))
    capture = lab.receiver().capture(n_samples)
    assert (capture.iq.shape, capture.iq.dtype) == ((n_samples, 2), np.int16)
    assert not capture.overflow
    assert lab.radio("rx").rx.block_samples >= n_samples  # so it came from one block
    unwound = capture.samples * tone(-33 / 1024, n_samples)[0]
    assert np.abs(unwound - unwound.mean()).max() < 0.02


@pytest.mark.parametrize("n_samples", [0, -2, (1 << 24) + 1])
def test_a_capture_of_an_impossible_length_is_refused(lab, n_samples):
    with pytest.raises(SettingRefusedError, match="n_samples"):
        lab.receiver().capture(n_samples)


def test_a_radio_short_of_memory_says_so_and_goes_on(lab, monkeypatch):
    monkeypatch.setattr("instruments.emulators.iiod.cores._MAX_BLOCK_BYTES", 4096)
    radio = lab.receiver()
    with pytest.raises(SettingRefusedError, match="out of memory"):
        radio.capture(2048)
    assert len(radio.capture(1024).iq) == 1024


def test_a_short_buffer_is_an_error_and_the_next_capture_is_whole(lab):
    rx = lab.receiver()
    lab.radio("rx").cut_short = True
    with pytest.raises(TransientError, match="512 of 1024"):
        rx.capture(1024)
    assert len(rx.capture(1024).iq) == 1024


def test_a_capture_may_outlast_the_timeout(lab):
    rx = lab.receiver(settings=replace(RX, sample_rate_hz=521e3), timeout_s=1.0)
    assert len(rx.capture(300_000).iq) == 300_000


def test_a_receiver_that_another_program_reads_is_not_shared(lab):
    rx = lab.receiver(timeout_s=0.5)
    lab.bare("rx").rx()
    with pytest.raises(BusyError):
        rx.capture(1024)


def test_clipping_is_reported(flawed_lab):
    tx, rx = flawed_lab.transmitter(), flawed_lab.receiver()
    tx.play(tone(1 / 8))
    assert not rx.capture(1024).clipped
    tx.set_level([0])
    assert rx.capture(1024).clipped


def test_overflow_is_reported_only_for_the_capture_that_lost_samples(lab, monkeypatch):
    monkeypatch.setattr(converters, "time", SimpleNamespace(monotonic=lambda: 0.0))
    rx = lab.receiver()
    assert not rx.capture(100).overflow  # the queue behind it fills at once
    assert not rx.capture(20_000).overflow
    lab.radio("rx").rx.lose_samples = True
    assert rx.capture(20_000).overflow
    assert not rx.capture(20_000).overflow


def test_a_real_valued_signal_is_not_taken_for_an_imbalance(flawed_lab):
    flawed_lab.transmitter().play(tone(1 / 8))
    rx = flawed_lab.receiver()
    complex_strength = strength(rx.capture(2048).samples, 1 / 8)
    flawed_lab.transmitter("tx2").play(tone(1 / 4).real)
    before = strength(rx.capture(2048).samples, 1 / 4)
    assert strength(rx.capture(2048).samples, 1 / 8) == pytest.approx(complex_strength, rel=0.01)
    flawed_lab.radio("rx").chip.tracking["quadrature"] = True
    assert strength(rx.capture(2048).samples, 1 / 4) < 0.95 * before


def test_a_stream_is_seamless_while_the_radio_is_retuned_and_receives(lab):
    radio = lab.receiver()
    radio.configure_tx(TX)
    radio.start_stream(1000)
    blocks = (tone(0.0123, 1000) * np.exp(2j * np.pi * 12.3 * k) for k in itertools.count())
    with feeding(lab, radio, blocks) as endings:
        radio.set_carrier(TX.carrier_hz + 1000)
        radio.check()
        offset = (lab.port("rx").carrier_hz - lab.radio("rx").rx.port.carrier_hz) / 1e6
        heard = radio.capture(10_000).samples
        assert strength(heard, 0.0123 + offset) == pytest.approx(ARRIVING, rel=0.01)
        assert not radio.underflowed()
    assert [type(error) for error in endings] == [MutedError]


def test_a_stream_that_runs_dry_is_reported_once(lab):
    lab.air.patience_s = 0.01
    tx = lab.transmitter()
    tx.start_stream(20_000)
    tx.write(tone(1 / 8, 20_000))
    assert not tx.underflowed()
    lab.air.advance(0.1)
    tx.write(tone(1 / 8, 20_000))
    assert tx.underflowed()
    assert not tx.underflowed()
