"""Each trap of an SMBV or SMW: a naive script falls into it, and the driver does not."""

import numpy as np
import pytest

from instruments.emulators.scpi.wvfile import read_wv
from instruments.errors import SettingRefusedError
from tests.instruments.scpi.rig import block, burst

DATA = bytes.fromhex("0040 0020 00c0 0000 0020 00e0 0000 0040")
SAMPLES = np.array([16384 + 8192j, -16384, 8192 - 8192j, 16384j]) / 32767
TAGS = b"{TYPE: SMU-WV,621794559}{CLOCK:3e6}{LEVEL OFFS: 6.3006,5.0512}{SAMPLES: 4}{COMMENT:x}"
FILE = TAGS + b"{WAVEFORM-17: #" + DATA + b"}"
SELECT = "BB:ARB:WAV:SEL '/var/user/a.wv'"
PLAY = (SELECT, "BB:ARB:STAT ON", "OUTP ON")


def upload(file=FILE):
    return block("SOUR:BB:ARB:WAV:DATA '/var/user/a.wv',", file)


@pytest.fixture
def smbv(rig):
    return rig.add("SMBV100B")


def test_known_bytes_play_with_the_power_setting_as_their_rms(smbv):
    assert smbv.tell(upload(), "POW -20", *PLAY) == []
    assert smbv.port.source.samples[0] == pytest.approx(SAMPLES)
    assert 10 * np.log10(np.mean(np.abs(smbv.field) ** 2)) == pytest.approx(-20, abs=1e-3)


@pytest.mark.parametrize(
    "file",
    [
        DATA,
        FILE.replace(b"559", b"560"),
        FILE.replace(b"-17", b"-16"),
        FILE.replace(b"{CLOCK:3e6}", b""),
        FILE.replace(b"SAMPLES: 4", b"SAMPLES: 5"),
        FILE.replace(b"6.3006", b"-6.3006"),
        b"{CLOCK:3e6}" + FILE,
    ],
    ids=["bare", "checksum", "length", "no clock", "count", "sign", "type not first"],
)
def test_a_bad_file_uploads_but_cannot_be_selected(smbv, file):
    assert smbv.tell(upload(file)) == []
    assert smbv.tell(SELECT) == [-232]


def test_refusals(smbv):
    elsewhere = block("MMEM:DATA 'C:/a.wv',", FILE)
    assert smbv.tell("BB:ARB:STAT ON", SELECT, elsewhere, "POW 40") == [-221, -256, -257, -222]
    assert smbv.visa.query("POW?") == "-30"


def test_selecting_a_file_overrides_the_clock(smbv):
    assert smbv.tell(upload(), "BB:ARB:CLOC 1e6", *PLAY) == []
    assert smbv.port.sample_rate_hz == 3e6


def test_the_old_samples_play_until_the_file_is_selected_again(smbv):
    silent = FILE.replace(DATA, bytes(16)).replace(b"621794559", b"0")
    assert smbv.tell(upload(), *PLAY, upload(silent), "BB:ARB:STAT OFF", "BB:ARB:STAT ON") == []
    assert smbv.field.any()
    assert smbv.tell(SELECT) == []
    assert not smbv.field.any()


def test_only_the_baseband_offset_detunes(smbv):
    assert smbv.tell(upload(), *PLAY, "FREQ 915e6", "FREQ:OFFS 300") == []
    assert smbv.port.carrier_hz == 915e6
    assert smbv.tell("BB:FOFF 300") == []
    assert smbv.port.carrier_hz == 915e6 + 300


def test_the_driver_undoes_what_the_last_user_left(smbv):
    left = ("BB:FOFF 300", "POW:OFFS -30", "BB:ARB:SEQ SING", "ROSC:EXT:FREQ 5MHZ")
    assert smbv.tell(upload(), *PLAY, *left) == []
    smbv.driver = smbv.new_driver(reference="external")
    assert smbv.playing().error(burst()) < 1e-3
    assert (smbv.port.carrier_hz, smbv.port.external_reference) == (915e6, True)


def test_an_external_trigger_needs_its_connector_routed(rig, smbv):
    assert smbv.tell(upload(), "BB:ARB:SEQ AAUT", "BB:ARB:TRIG:SOUR EXT", *PLAY) == []
    rig.air.pulse_trigger()
    assert smbv.visa.query("BB:ARB:TRIG:SOUR?;RMOD?") == "EGT1;STOP"


def test_an_external_trigger_skips_the_first_samples_unless_told_not_to(smbv):
    smbv.ready().driver.arm(burst(), leader=False)
    assert smbv.error(burst()) < 1e-3
    assert smbv.tell("BB:ARB:TRIG:EXT:SYNC:OUTP ON") == []
    assert smbv.error(burst()) > 0.1


def test_the_second_path_of_an_smw_is_muted_too(rig):
    smw = rig.add("SMW200A")
    assert smw.tell("OUTP2 ON") == []
    assert smw.visa.query("OUTP1?;:OUTP2?") == "0;1"
    smw.driver.open()
    assert smw.visa.query("OUTP2?") == "0"


def test_the_driver_notices_a_selection_that_did_not_take(smbv, monkeypatch):
    stale = read_wv(FILE)
    monkeypatch.setattr("instruments.emulators.scpi.rohde_schwarz.read_wv", lambda data: stale)
    with pytest.raises(SettingRefusedError, match="POIN reads back as 4, not 1024"):
        smbv.playing()
