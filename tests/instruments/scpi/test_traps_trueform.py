"""Each trap of a Trueform: a naive script falls into it, and the driver does not."""

import numpy as np
import pytest

from instruments.errors import SettingRefusedError
from tests.instruments.scpi.rig import block, burst

# I and Q both reach -0.7 and 0.7.
TONE = 0.7 * np.exp(2j * np.pi * np.arange(64) / 16)
ONE_VOLT_DBM = 3.9794
SYNC = "FUNC:ARB:SYNC"


def script(samples, dtype=">i2"):
    for channel, part in enumerate((np.ravel(samples).real, np.ravel(samples).imag), 1):
        source = f"SOUR{channel}"
        yield block(f"{source}:DATA:ARB:DAC a,", np.rint(32767 * part).astype(dtype).tobytes())
        yield f"{source}:FUNC:ARB a;:{source}:FUNC ARB;VOLT 1;:OUTP{channel} ON"


@pytest.fixture
def trueform(rig):
    return rig.add("33522B")


def test_a_careful_script_plays(trueform):
    assert trueform.tell(*script(TONE), SYNC) == []
    assert trueform.error(TONE / 0.7, ONE_VOLT_DBM) < 1e-3
    assert trueform.visa.query("SOUR2:FUNC:ARB?") == '"A"'


@pytest.mark.parametrize(("order", "right"), [("NORM", False), ("SWAP", True)])
def test_little_endian_samples_need_swapping(trueform, order, right):
    assert trueform.tell(f"FORM:BORD {order}", *script(TONE, "<i2"), SYNC) == []
    assert (trueform.error(TONE / 0.7, ONE_VOLT_DBM) < 1e-3) == right


@pytest.mark.parametrize("then", [(), (SYNC, "SOUR1:FUNC:ARB:SRAT 1e6", "SOUR2:FUNC:ARB:SRAT 1e6")])
def test_q_lags_i_unless_they_are_synchronised_last(trueform, then):
    assert trueform.tell(*script(TONE), *then) == []
    assert trueform.error(TONE / 0.7, ONE_VOLT_DBM) > 0.5


@pytest.mark.parametrize(("coupled", "right"), [("OFF", False), ("ON", True)])
def test_each_channel_has_its_own_rate(trueform, coupled, right):
    assert trueform.tell(*script(TONE), f"RATE:COUP {coupled}", "FUNC:ARB:SRAT 1e6", SYNC) == []
    assert (trueform.error(TONE / 0.7, ONE_VOLT_DBM) < 1e-3) == right


def test_unequal_spans_give_i_and_q_unequal_gain(trueform):
    assert trueform.tell(*script(TONE.real + 0.5j * TONE.imag), SYNC) == []
    assert float(trueform.visa.query("SOUR2:DATA:ATTR:PTP?")) == pytest.approx(0.35, abs=1e-4)
    assert np.ptp(trueform.field.imag) == pytest.approx(np.ptp(trueform.field.real))


def test_a_small_span_lowers_the_highest_amplitude(trueform):
    assert trueform.tell(*script(TONE), "VOLT 10") == [-222]
    assert float(trueform.visa.query("VOLT?")) == pytest.approx(7, abs=1e-3)


@pytest.mark.parametrize("volts_span_the_data", [True, False])
def test_the_driver_is_right_whatever_the_volts_describe(trueform, volts_span_the_data):
    trueform.machine.volts_span_the_data = volts_span_the_data
    assert trueform.playing().error(burst()) < 1e-3


def test_a_swing_below_the_lowest_amplitude_is_refused(trueform):
    trueform.ready().driver.set_level([-35])
    with pytest.raises(SettingRefusedError, match="add attenuation"):
        trueform.driver.play(0.05 * burst())
    assert not trueform.port.radiating


def test_a_name_is_refused_until_memory_is_cleared(trueform):
    upload = next(script(TONE))
    assert trueform.tell(upload, upload.replace(b" a,", b" A,", 1)) == [786]
    assert trueform.tell("SOUR2:DATA:VOL:CLE", upload) == [786]
    assert trueform.tell("SOUR1:DATA:VOL:CLE", upload) == []


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (block("DATA:ARB:DAC thirteen_long,", bytes(16)), -224),
        (block("DATA:ARB:DAC 1st,", bytes(16)), -224),
        (block('DATA:ARB:DAC "a",', bytes(16)), -104),
        (block("DATA:ARB:DAC a,", bytes(14)), -222),
        (block("DATA:ARB:DAC a,", bytes(17)), -161),
        (block("DATA:ARB:DAC a,", b"\x80\x00" * 8), -222),
        (block("DATA:ARB:DAC a,", bytes(2 << 20)), 781),
        (block("DATA:ARB2:DAC a,", bytes(32)), -241),
        ("DATA:ARB a,0,1,2,1,0,1,0,1", -222),
        ("FUNC:ARB absent", 785),
        ("FUNC:ARB:FILT OFF;SRAT 100e6", -221),
        ("TRIG2:SOUR EXT;:OUTP:TRIG ON", -221),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_refusals(trueform, message, code):
    assert trueform.tell(message) == [code]


def test_floats_and_text_take_memory_in_units_of_128(trueform):
    before = int(trueform.visa.query("DATA:VOL:FREE?"))
    floats = block("DATA:ARB b,", np.linspace(-1, 1, 129).astype(">f4").tobytes())
    assert trueform.tell("DATA:ARB a,0,.5,1,.5,0,-.5,-1,-.5", floats) == []
    assert before - int(trueform.visa.query("DATA:VOL:FREE?")) == 128 + 256


def test_a_high_impedance_load_doubles_only_the_label(trueform):
    assert trueform.tell(*script(TONE), SYNC, "OUTP1:LOAD INF") == []
    assert float(trueform.visa.query("VOLT?")) == 2
    assert trueform.error(TONE / 0.7, ONE_VOLT_DBM) < 1e-3
    assert trueform.playing().error(burst()) < 1e-3


def test_opc_is_not_answered_while_armed_and_the_driver_never_waits_for_it(trueform):
    trueform.ready().driver.arm(burst(), leader=True)
    assert "33522B" in trueform.visa.query("*OPC?\n*IDN?")
    trueform.driver.set_level([-12])
    trueform.driver.fire()
    assert trueform.error(burst(), -12) < 1e-3
    assert trueform.playing().error(burst()) < 1e-3


@pytest.mark.parametrize("line", ["BURS:NCYC INF", "TRIG:SOUR BUS;:BURS:NCYC INF;:TRIG:SOUR IMM"])
def test_an_endless_burst_cannot_trigger_itself(trueform, line):
    assert trueform.tell(line) == [-221]
    assert trueform.visa.query("TRIG:SOUR?") == "BUS"


def test_the_driver_chooses_the_filter_that_is_flat_in_frequency(trueform):
    assert trueform.visa.query("SOUR2:FUNC:ARB:FILT?") == "STEP"
    machine = trueform.playing().machine
    assert machine["filter", 1] == machine["filter", 2] == "NORM"


def test_a_burst_of_one_cycle_does_not_loop(trueform):
    assert trueform.tell(*script(TONE), "TRIG1:SOUR BUS", "BURS:STAT ON", "*TRG") == []
    assert not trueform.port.running


def test_bus_triggers_sent_one_by_one_land_far_apart(rig):
    stations = [rig.add("33522B", name).ready() for name in "ab"]
    for station in stations:
        station.driver.arm(burst(), leader=True)
    for station in stations:
        station.driver.fire()
    assert stations[0].port.position - stations[1].port.position > 1000
