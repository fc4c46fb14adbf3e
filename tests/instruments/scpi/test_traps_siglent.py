"""Each trap of an SDG: a naive script falls into it, and the driver does not."""

import numpy as np
import pytest

from instruments.errors import SettingRefusedError
from tests.instruments.scpi.rig import block, burst

DATA = np.array([1, 2, 10, 4, 5], "<i2").tobytes()  # 10 is a line feed
UPLOAD = b"C1:WVDT WVNM,a,LENGTH,10B,WAVEDATA," + DATA


@pytest.fixture
def sdg(rig):
    return rig.add("SDG2042X")


def test_stored_samples_can_be_read_back(sdg):
    sdg.tell(UPLOAD, "*RST")
    expected = b"WVDT POS, /Local, WVNM, a, LENGTH, 10B, TYPE, 6, WAVEDATA," + DATA + b"\n"
    sdg.visa.write("WVDT? USER,absent\nWVDT? USER,a")
    assert sdg.visa.read_bytes(len(expected)) == expected


def test_without_a_length_a_line_feed_ends_the_samples(sdg):
    assert sdg.tell(b"C1:WVDT WVNM,a,WAVEDATA," + DATA) == []
    assert sdg.machine.files["a"] == DATA[:4]


def test_a_block_header_becomes_samples(sdg):
    sdg.tell(block("C1:WVDT WVNM,a,WAVEDATA,", bytes(10)))
    assert sdg.machine.files["a"].startswith(b"#210")


def test_the_driver_notices_samples_cut_short(sdg):
    sdg.machine.counts_wave_data = False
    samples = burst()
    samples[0, 500] = 10 / 32767
    with pytest.raises(SettingRefusedError, match="INSTR"):
        sdg.ready().driver.play(samples)
    assert not sdg.port.radiating


def test_a_garbled_read_back_does_not_answer_later_queries(rig, monkeypatch):
    station = rig.add("SDG2042X").ready()
    monkeypatch.setattr(station.machine, "_recall", lambda name: b"garbled\n" * 100)
    with pytest.raises(SettingRefusedError, match="not those sent"):
        station.driver.play(burst())
    station.driver.check()


@pytest.mark.parametrize("name", [None, "A", '"a"', "a.bin"])
def test_only_the_exact_name_selects(sdg, name):
    assert sdg.tell(UPLOAD, f"C2:ARWV NAME,{name}" if name else "") == []
    assert sdg.visa.query("C2:ARWV?") == "C2:ARWV NAME,StairUp.bin"
    assert sdg.visa.query("C2:ARWV NAME,a\nC2:ARWV?") == "C2:ARWV NAME,a.bin"


def test_an_overwritten_file_must_be_selected_again(sdg):
    sdg.playing().tell(UPLOAD.replace(b",a,", b",hil_i,"), "EQPHASE")
    assert sdg.error(burst()) < 1e-3


def test_bad_values_are_clamped_or_dropped_without_an_error(sdg):
    assert sdg.tell("C1:SRATE MODE,TARB,VALUE,2e8", "C1:BSWV AMP,much", "BOGUS") == []
    assert sdg.visa.query("C1:SRATE?") == "C1:SRATE MODE,TARB,VALUE,75000000Sa/s"
    assert "AMP,4V" in sdg.visa.query("C1:BSWV?")


@pytest.mark.parametrize("later", ["C1:BSWV FRQ,100", "C1:ARWV NAME,a"])
def test_the_rate_must_be_set_last(sdg, later):
    sdg.tell(UPLOAD, "C1:SRATE MODE,TARB,VALUE,1e6", later)
    assert sdg.port.sample_rate_hz != 1e6


def test_the_load_must_be_set_before_the_amplitude(sdg):
    sdg.tell("C1:BSWV AMP,1", "C1:OUTP LOAD,50")
    assert "AMP,0.5V" in sdg.visa.query("C1:BSWV?")


def test_q_lags_i_until_their_phases_are_made_equal(sdg):
    sdg.playing().tell("C2:SRATE VALUE,2e6")
    assert sdg.error(burst()) > 0.1


def test_a_unit_without_bursts_in_true_arb_is_named(sdg):
    sdg.machine.bursts_in_true_arb = False
    with pytest.raises(SettingRefusedError, match="no bursts in TrueArb"):
        sdg.ready().driver.arm(burst(), leader=False)


def test_an_sdg6000x_can_follow_but_not_lead(rig):
    station = rig.add("SDG6022X").ready()
    with pytest.raises(SettingRefusedError, match="another transmitter first"):
        station.driver.arm(burst(), leader=True)
    station.driver.arm(burst(), leader=False)
    rig.air.pulse_trigger()
    assert station.port.running
