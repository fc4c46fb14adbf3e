"""The driver through pyvisa-py's VXI-11 client."""

import pytest

from instruments.errors import InstrumentTimeoutError
from tests.instruments.scpi.rig import FAMILIES, block, burst
from tests.instruments.scpi.vxi11 import serving


def over_vxi11(rig, model):
    station = rig.add(model)
    address, device = rig.exits.enter_context(serving(station.machine))
    station.driver = station.new_driver(address=address)
    return station, device


@pytest.mark.parametrize("model", FAMILIES)
def test_it_plays_and_ends_muted(rig, model):
    station, _ = over_vxi11(rig, model)
    assert station.playing().error(burst()) < 1e-3
    station.driver.check()
    station.driver.close()
    assert not station.port.radiating


def test_mute_gets_past_an_upload_that_a_killed_program_left_unfinished(rig):
    station, device = over_vxi11(rig, "N5182B")
    station.playing()
    device.input = block('MMEM:DATA "WFM1:A",', bytes(4000))[:1000]
    station.driver.mute()
    assert not station.port.radiating


def test_an_instrument_without_device_clear_works_too(rig):
    station, device = over_vxi11(rig, "SDG2042X")
    device.can_clear = False
    assert station.playing().error(burst()) < 1e-3


def test_a_timeout_is_named_and_the_next_call_reconnects(rig, monkeypatch):
    station, _ = over_vxi11(rig, "SMBV100B")
    station.playing()
    with monkeypatch.context() as patch, pytest.raises(InstrumentTimeoutError):
        patch.setattr(station.machine, "execute", lambda message: None)
        station.driver.ping()
    station.driver.check()
