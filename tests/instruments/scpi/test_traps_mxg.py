"""Each trap of an MXG: a naive script falls into it, and the driver does not."""

import numpy as np
import pytest

from instruments.errors import SettingRefusedError
from tests.instruments.scpi.rig import block, burst, pairs

SAMPLES = burst()
RMS = np.sqrt(np.mean(np.abs(SAMPLES) ** 2))
PLAY = ('RAD:ARB:WAV "WFM1:A"', "RAD:ARB:STAT 1", "OUTP:MOD 1", "OUTP 1")
LEVEL = (
    "POW:ALC 0",
    "POW:ALC:SEAR:REF RMS",
    f'RAD:ARB:HEAD:RMS "WFM1:A",{RMS}',
    f"POW {-10 + 20 * np.log10(RMS)}",
)


def upload(samples=SAMPLES, dtype=">i2", name="A"):
    return block(f'MMEM:DATA "WFM1:{name}",', pairs(samples, dtype))


@pytest.fixture
def mxg(rig):
    return rig.add("N5182B")


def test_a_careful_script_plays(mxg):
    assert mxg.tell(upload(), *LEVEL, *PLAY) == []
    assert mxg.error(SAMPLES) < 1e-3


def test_known_bytes(mxg):
    data = bytes.fromhex("4000 2000 c000 0000 2000 e000 0000 4000") * 15
    assert mxg.tell(block('MEM:DATA "WFM1:A",', data)) == []
    expected = [16384 + 8192j, -16384, 8192 - 8192j, 16384j]
    assert mxg.machine.memory["A"].samples[:4] * 32767 == pytest.approx(expected)


def test_little_endian_samples_come_out_as_noise(mxg):
    mxg.tell(upload(dtype="<i2"), *LEVEL, *PLAY)
    assert mxg.error(SAMPLES) > 0.5


def test_pyvisa_sends_floats_unless_told_otherwise(mxg):
    counts = np.frombuffer(pairs(SAMPLES, "i2"), "i2")
    mxg.visa.write_binary_values('MMEM:DATA "WFM1:A",', counts, is_big_endian=True)
    assert mxg.tell() == []
    assert len(mxg.machine.memory["A"].samples) == 2 * SAMPLES.size


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (upload(burst(58)), -222),
        (upload(burst(61)), -222),
        (upload(name="A" * 24), -257),
        (block('MMEM:DATA "WFM1:A",', bytes(242)), -161),
        ('RAD:ARB:WAV "WFM1:ABSENT"', -256),
        ("RAD:ARB:STAT 1", -221),
    ],
    ids=["short", "odd", "name", "half a pair", "unknown", "none selected"],
)
def test_refusals(mxg, message, code):
    assert mxg.tell(message) == [code]
    assert not mxg.machine.memory


def test_a_playing_waveform_cannot_be_overwritten(mxg):
    assert mxg.tell(upload(), *PLAY, upload()) == [-221]


def test_blanks_follow_the_commas_of_its_identity(mxg):
    assert mxg.visa.query("*IDN?").split(",")[1] == " N5182B"


def test_six_digits_lose_the_offset(mxg):
    assert mxg.tell(f"FREQ {2400000123.456:g}") == []
    assert mxg.port.carrier_hz == 2.4e9


def test_only_the_baseband_offset_detunes(mxg):
    assert mxg.tell(upload(), *PLAY, "FREQ 915e6", "FREQ:OFFS 300") == []
    assert mxg.port.carrier_hz == 915e6
    assert mxg.tell("RAD:ARB:BAS:FREQ:OFFS 300") == []
    assert mxg.port.carrier_hz == 915e6 + 300


def test_a_value_out_of_range_is_clamped_as_well_as_reported(mxg):
    assert mxg.tell("POW 40") == [-222]
    assert float(mxg.visa.query("POW?")) == 19


def test_without_modulation_a_bare_carrier_comes_out(mxg):
    assert mxg.tell(upload(), *PLAY, "OUTP:MOD 0") == []
    assert (mxg.port.radiating, mxg.port.source, mxg.port.tones) == (True, None, [[(0, 1)]])


@pytest.mark.parametrize("left_out", [0, 1, 2], ids=["levelling", "search", "no RMS in the header"])
def test_silence_in_a_frame_upsets_the_power(mxg, left_out):
    assert mxg.tell(upload(), *np.delete(LEVEL, left_out), *PLAY) == []
    assert mxg.error(SAMPLES) > 0.1


def test_an_esg_searches_for_its_power_only_when_told_to(rig):
    esg = rig.add("E4438C")
    assert esg.tell(upload(), *LEVEL, *PLAY) == []
    assert esg.error(SAMPLES) > 0.1
    assert esg.playing().error(SAMPLES) < 1e-3


def test_an_esg_lists_its_options_by_another_command(rig):
    esg = rig.add("E4438C")
    assert esg.tell("*OPT?") == [-113]
    esg.driver.open()
    assert esg.driver.tx_capabilities.carrier_hz[1] == 4e9


def test_inherited_blanking_silences_a_waveform_whose_markers_were_wiped(mxg):
    marked = ('RAD:ARB:MARK:SET "WFM1:A",2,1,1024,0', "RAD:ARB:MDES:PULS M2")
    assert mxg.tell(upload(), *marked, *PLAY) == []
    assert mxg.field.any()
    assert mxg.tell("*RST", upload(), *PLAY) == []
    assert not mxg.field.any()


def test_the_driver_undoes_what_the_last_user_left(mxg):
    left = ("RAD:ARB:MDES:PULS M2", "RAD:ARB:RSC 100", "RAD:ARB:BAS:FREQ:OFFS 1e3", "OUTP:MOD 0")
    assert (
        mxg.tell(upload(), *PLAY, *left, "RAD:ARB:TRIG:TYPE SING", "RAD:ARB:MPOL:MARK1 NEG") == []
    )
    assert mxg.playing().error(SAMPLES) < 1e-3
    assert (mxg.port.carrier_hz, mxg.machine["scaling"]) == (915e6, 70)
    assert "A" in mxg.machine.memory, "their waveform was deleted"


def test_peaks_between_samples_overload_the_converter_at_full_scaling(mxg):
    square = np.tile([1, 1, -1, -1], 16)[np.newaxis] + 0j
    mxg.ready().driver.play(square)
    assert mxg.error(square) < 1e-3
    mxg.driver = mxg.new_driver(limits={"scaling_percent": 100})
    with pytest.raises(SettingRefusedError, match="DAC over range"):
        mxg.ready().driver.play(square)
    assert not mxg.port.radiating


def test_memory_is_counted_in_five_bytes_a_sample_and_can_fill(mxg):
    mxg.machine.memory_bytes = 8192
    assert mxg.tell(upload()) == []
    assert mxg.visa.query('MMEM:CAT? "WFM1:"') == '5120,3072,"A,WFM1,4096"'
    with pytest.raises(SettingRefusedError, match="Media full"):
        mxg.playing()
    assert mxg.tell("MMEM:DEL:WFM") == []
    assert mxg.playing().error(SAMPLES) < 1e-3


def test_a_bus_trigger_without_a_marker_starts_no_follower(rig, mxg):
    follower = rig.add("33522B", "follower").ready()
    follower.driver.arm(SAMPLES, leader=False)
    waiting = ("RAD:ARB:TRIG:TYPE:CONT TRIG", "RAD:ARB:TRIG:SOUR BUS")
    assert mxg.tell(upload(), *waiting, *PLAY, "*TRG") == []
    assert mxg.port.running
    assert not follower.port.running
