"""The emulators take what SCPI allows, and nothing else."""

import contextlib
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.emulators.scpi.server import GeneratorEmulator
from instruments.sim.air import Air
from tests.instruments.scpi.rig import block


@pytest.mark.parametrize(
    "line",
    [
        "FREQ 2e9",
        ":source:frequency:cw 2 GHz",
        "SoUr:FreQuency\t2000MHZ\r",
        "POW -3 dBm;:FREQ +2.0E+09",
        "SOUR:POW -3;FREQ 2e9",
        "FREQ:OFFS 0;*CLS;CW 2e9;",
    ],
)
def test_spellings(rig, line):
    station = rig.add("N5182B")
    assert station.tell(line) == []
    assert station.port.carrier_hz == 2e9


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("FREQU 2e9", -113),
        ("FREQ2e9", -113),
        ("OUTP:MOD 1;FREQ 2e9", -113),
        ("BOGUS;:FREQ 2e9", -113),
        ("FREQ", -109),
        ("FREQ 2e9,3", -108),
        ("FREQ 2 dBm", -131),
        ("FREQ nan", -104),
        ('FREQ "2e9"', -104),
        ('FREQ "2e9', -102),
        ("OUTP MAYBE", -224),
        ("RAD:ARB:TRIG:TYPE CONTIN", -224),
        ('MMEM:DATA "WFM1:A",#2x0', -161),
        ('MMEM:DATA "WFM1:A",#14abcdefgh', -161),
        ("*TRG", -211),
    ],
)
def test_refusals(rig, line, code):
    station = rig.add("N5182B")
    assert station.tell(line) == [code]
    assert station.port.carrier_hz == 1e9


def test_a_channel_must_exist(rig):
    assert rig.add("SMBV100B", "a").tell("SOUR1:FREQ 2e9", "SOUR2:FREQ 2e9") == [-114]
    assert rig.add("33522B", "b").tell("OUTP2 OFF", "OUTP3 OFF") == [-114]


def test_a_failed_query_has_no_reply_and_chained_ones_share_a_line(rig):
    visa = rig.add("33522B").visa
    assert visa.query("BOGUS?\nOUTP1?;:SOUR2:VOLT?") == "0;+1.000000000000000E-01"


def test_blocks_are_read_by_count_even_after_a_blank_or_before_another_command(rig):
    station = rig.add("SMBV100B")
    data = b"\n;#\"'\xff\r\n" * 40
    assert station.tell(block('MMEM:DATA "/var/user/a.bin", ', data) + b";:FREQ 2e9\r") == []
    assert station.machine.disk["/var/user/a.bin"] == data
    assert station.port.carrier_hz == 2e9


@pytest.mark.parametrize(
    ("model", "empty", "depth"),
    [
        ("33522B", '+0,"No error"', 20),
        ("N5182B", '+0,"No error"', 30),
        ("SMW200A", '0,"No error"', 20),
    ],
)
def test_the_error_queue_is_oldest_first_and_overflows(rig, model, empty, depth):
    station = rig.add(model)
    assert station.tell("OUTP", *["BOGUS"] * 40) == [-109, *[-113] * (depth - 2), -350]
    assert station.visa.query("SYST:ERR?") == empty


def test_the_status_byte_shows_queued_errors(rig):
    visa = rig.add("SMBV100B").visa
    assert visa.query("BOGUS\nOUTP\n*STB?") == "4"
    assert visa.query("SYST:ERR:ALL?") == '-113,"Undefined header",-109,"Missing parameter"'
    assert visa.query("*STB?") == "0"


FRAGMENTS = [
    *("FREQ", "OUTP", "OUTP1:LOAD", "VOLT", "DATA:ARB", "MMEM:DATA", "RAD:ARB:MARK", "*RST"),
    *("C1:BSWV AMP", "C1:WVDT", "C1:OUTP", "WAVEDATA", "#14", "-1e99", "ON", "INF"),
    *"  ,;:?\n\n#\"'10a\xff",
]


@pytest.mark.parametrize("kind", GeneratorEmulator.machines)
@given(st.lists(st.sampled_from(FRAGMENTS), max_size=40))
def test_nonsense_does_not_crash_an_emulator(kind, fragments):
    machine = kind("gen", kind.models[0], Air())
    stream = io.BytesIO("".join(fragments).encode("latin-1") + b"\n")
    with contextlib.suppress(EOFError):
        while True:
            machine.execute(machine.read(stream))
            machine.refresh()
    assert machine.model.encode() in machine.execute(machine.read(io.BytesIO(b"*IDN?\n")))
