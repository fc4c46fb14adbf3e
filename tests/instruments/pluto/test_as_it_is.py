"""What real Plutos and their clones do beyond the protocol, and what the driver does about it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from instruments.emulators.iiod.context import Context
from instruments.errors import BusyError, OverriddenError, SettingRefusedError, WrongModelError
from tests.instruments.libiio import needs_libiio
from tests.instruments.pluto.lab import CARRIER_HZ, RATE_HZ, RX, TX, feeding, strength, tone

pytestmark = needs_libiio


def against_signal_db(tx, rx):
    """The carrier and the image of a full-scale tone, in dB against it."""
    tx.set_carrier(CARRIER_HZ + RATE_HZ / 16)
    tx.play(tone(1 / 8))
    samples = rx.capture(1 << 14).samples
    signal, carrier, image = (strength(samples, k / 16) for k in (3, 1, -1))
    return 20 * np.log10([carrier / signal, image / signal])


@pytest.mark.parametrize(("level_dbm", "rx_gain_db", "dbc"), [(1, 30, -50), (-39, 60, -32)])
def test_leakage_is_the_data_sheets(flawed_lab, level_dbm, rx_gain_db, dbc):
    tx = flawed_lab.transmitter(settings=replace(TX, level_dbm=(level_dbm,)))
    rx = flawed_lab.receiver(settings=replace(RX, gain_db=rx_gain_db))
    # The filter takes 6 dB from the signal, and none from the leakage.
    assert against_signal_db(tx, rx)[0] == pytest.approx(dbc + 6, abs=1)


def test_a_radio_that_boots_without_calibration_is_calibrated_and_put_back(flawed_lab):
    chip = flawed_lab.emulate("tx").radio.chip
    chip.calib_mode = "manual_tx_quad"
    tx, rx = flawed_lab.opened("tx"), flawed_lab.receiver(settings=replace(RX, gain_db=30))
    details = tx.configure_tx(replace(TX, level_dbm=(1,))).details
    assert (details["calib_mode"], details["calib_mode_found"]) == ("auto", "manual_tx_quad")
    assert max(against_signal_db(tx, rx)) < -40
    chip.calib_mode = "manual"
    with pytest.raises(OverriddenError, match="calib_mode"):
        tx.check()
    tx.close()
    assert chip.calib_mode == "manual_tx_quad"


@pytest.mark.parametrize(("rate_hz", "top_dbm"), [(1e6, 1), (20e6, 1), (20.5e6, 7), (61.44e6, 7)])
def test_the_level_that_is_read_back_is_the_one_on_the_air(lab, rate_hz, top_dbm):
    tx, settings = lab.opened("tx"), replace(TX, sample_rate_hz=rate_hz, level_dbm=(top_dbm,))
    assert tx.configure_tx(settings).level_dbm == (top_dbm,)
    tx.play(tone(1 / 8))
    assert lab.port("tx").level_dbm == pytest.approx([top_dbm], abs=0.03)
    with pytest.raises(SettingRefusedError):
        tx.set_level([top_dbm + 1])


def test_power_saving_is_named(lab):
    lab.emulate("tx").radio.saves_power = True
    tx = lab.transmitter()
    tx.play(tone(1 / 8))
    lab.air.advance(1.1)
    assert not lab.port("tx").radiating
    with pytest.raises(OverriddenError, match="tx_power_save"):
        tx.check()


def test_a_stream_has_the_margin_that_the_driver_states(lab):
    tx = lab.transmitter()
    tx.start_stream(4096)
    with feeding(lab, tx, itertools.repeat(tone(1 / 8, 4096))):
        assert lab.port("tx").source.end == tx.tx_capabilities.stream_blocks * 4096
        assert lab.radio("tx").tx.blocks == tx.tx_capabilities.stream_blocks + 1


def test_the_receivers_oscillator_never_pulls_at_a_moved_carrier(lab):
    radio = lab.receiver()
    radio.configure_tx(TX)
    radio.set_carrier(CARRIER_HZ + 3000)
    assert not lab.port("rx").pulled_hz
    radio.play(tone(1 / 8))
    assert strength(radio.capture(1024).samples, 1 / 8 + 3e-3) > 0.1
    assert lab.port("rx").pulled_hz == pytest.approx(3000, abs=5), "it must run for a capture"


def test_the_receivers_image_is_worse_without_tracking(flawed_lab):
    tx, rx = flawed_lab.transmitter(), flawed_lab.receiver()
    tx.set_carrier(CARRIER_HZ + RATE_HZ / 16)
    tx.play(tone(1 / 8))
    samples = rx.capture(1 << 14).samples
    assert strength(samples, -3 / 16) / strength(samples, 3 / 16) == pytest.approx(0.01, rel=0.1)


def test_a_transceiver_that_did_not_start_is_named(lab):
    emulator = lab.emulate("tx")
    emulator.radio.has_started = False
    emulator.context = Context(emulator.radio)
    with pytest.raises(WrongModelError, match=r"transceiver .* did not start.*reference clock"):
        lab.opened("tx")


@pytest.mark.parametrize(
    ("board", "maker"),
    [
        ("Analog Devices PlutoSDR Rev.C", "Analog Devices"),
        ("FISH Ball PlutoSDR Rev.A", "FISH Ball"),
        ("Analog Devices ANTSDR Rev.C", "unknown (a clone)"),
    ],
)
def test_a_clones_maker_is_recorded(lab, board, maker):
    emulator = lab.emulate("tx")
    emulator.radio.board = board
    emulator.context = Context(emulator.radio)
    assert lab.driver("tx").open().maker == maker


def test_closing_restores_all_but_the_output_and_handing_back_restores_that(lab):
    radio = lab.receiver()
    radio.configure_tx(TX)
    radio.set_carrier(CARRIER_HZ + 3000)
    radio.play(tone(1 / 8))
    with pytest.raises(BusyError):
        lab.driver("rx", timeout_s=0.2).hand_back()
    radio.close()
    emulated = lab.radio("rx")
    assert lab.is_silent("rx") and all(emulated.chip.tracking.values())
    assert (emulated.chip.gain_mode, emulated.chip.rx_lo.powerdown) == (["slow_attack"], False)
    assert (emulated.tx.blocks, emulated.rx.blocks) == (4, 4)

    radio.hand_back()
    other = lab.bare("rx")
    other.tx_cyclic_buffer = True
    other.tx(2**14 * tone(1 / 8)[0])
    assert lab.port("rx").radiating and emulated.chip.tx_gain_db == [-10]
