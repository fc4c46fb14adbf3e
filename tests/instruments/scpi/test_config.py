"""What a bench file may say about a generator."""

import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from hil.bench.config import BenchConfig
from instruments.config import InstrumentConfig
from instruments.emulators.scpi.server import GeneratorEmulator
from instruments.errors import (
    AddressError,
    LibraryMissingError,
    SettingRefusedError,
    WrongModelError,
)
from instruments.registry import create_instrument
from instruments.scpi.driver import Generator
from tests.instruments.scpi.rig import SETTINGS, burst
from waveforms.errors import InputError


def create(**keys):
    return create_instrument("tx1", InstrumentConfig(driver="scpi", **keys))


def test_creating_a_driver_does_not_import_visa():
    script = (
        "import sys, instruments.scpi.driver as d, instruments.config as c;"
        "d.Generator('a', c.InstrumentConfig(driver='scpi')).tx_capabilities;"
        "sys.exit('pyvisa' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0


def test_capabilities_come_from_the_table_before_connecting():
    assert create(model="n5182b").tx_capabilities.granularity == 4
    assert create(model="SMBV 100B").tx_capabilities.min_samples == 512
    assert create(model="33522B").tx_capabilities.carrier_hz is None
    assert create().tx_capabilities == create(model="N5182B").tx_capabilities


def test_limits_can_be_overridden_with_units():
    limits = {"carrier_hz": ["1 MHz", "3 GHz"], "power_dbm": [-120, "0 dBm"], "max_samples": 4096}
    found = create(model="SMW200A", limits=limits).tx_capabilities
    assert (found.carrier_hz, found.level_dbm, found.max_samples) == ((1e6, 3e9), (-80, 0), 4096)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": "N5128B"}, r"tx1\.model.*did you mean 'N5182B'"),
        ({"model": "N5182B;*RST"}, "unknown model"),
        ({"model": "?"}, "choose from N5182B"),
        ({"channels": 2}, r"tx1\.channels"),
        ({"model": None, "limits": {"max_samples": 100}}, "also give the model"),
        ({"limits": {"max_sample": 100}}, r"tx1\.limits.*did you mean 'max_samples'"),
        ({"limits": {"max_samples": 10}}, "at least min_samples"),
        ({"limits": {"max_samples": 10**12}}, "max_samples"),
        ({"limits": {"carrier_hz": 3e9}}, r"carrier_hz: .*\[lowest, highest\]"),
        ({"limits": {"carrier_hz": [3e9, 1e9]}}, "lowest value comes first"),
        ({"limits": {"sample_rate_hz": [0, 1e9]}}, "greater than 0"),
        ({"limits": {"scaling_percent": "50;OUTP ON"}}, "must be a number"),
        ({"limits": {"amplitude_vpp": [0.01, 1]}}, "no such limit"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        create(**{"model": "N5182B"} | keys)


@pytest.mark.parametrize(
    "address",
    [
        None,
        "127.0.0.1",
        "ip:127.0.0.1",
        "TCPIP::127.0.0.1::0::SOCKET",
        "TCPIP::127.0.0.1::99999::SOCKET",
        "TCPIP::127.0.0.1::port::SOCKET",
        "TCPIP::127.0.0.1::5025",
        "TCPIP::127.0.0.1\n*RST::5025::SOCKET",
    ],
)
def test_a_bad_address_is_refused_before_anything_is_contacted(monkeypatch, address):
    monkeypatch.setattr(
        "instruments.scpi.visa_connection.VisaConnection.connect", lambda link: pytest.fail(address)
    )
    with pytest.raises(AddressError, match="TCPIP::HOST::5025::SOCKET"):
        create(address=address).open()


def test_another_model_is_refused_and_left_alone(rig):
    station = rig.add("SMBV100B").playing()
    with pytest.raises(WrongModelError, match="SMBV100B, not a N5182B"):
        station.new_driver(model="N5182B").open()
    assert station.port.radiating


@pytest.mark.parametrize("reply", ["Acme,Scope 3,1,1", "no commas", "\x1b[31m\xff"])
def test_an_unknown_instrument_is_refused(rig, monkeypatch, reply):
    station = rig.add("N5182B")
    monkeypatch.setattr(station.machine, "identity", lambda: reply)
    with pytest.raises(WrongModelError, match="not a known generator") as caught:
        station.driver.open()
    assert str(caught.value).isprintable()


def test_a_trueform_may_call_itself_keysight(rig, monkeypatch):
    station = rig.add("33522B")
    monkeypatch.setattr(station.machine, "identity", lambda: "Keysight Technologies,33522B,1,5")
    assert station.driver.open().maker == "Keysight Technologies"


def test_options_narrow_the_table_and_the_bench_file_has_the_last_word(rig):
    station = rig.add("N5172B")
    assert station.driver.tx_capabilities.carrier_hz[1] == 6e9
    with pytest.raises(SettingRefusedError, match=r"carrier_hz must be .* to 3e\+09"):
        station.ready(replace(SETTINGS, carrier_hz=5e9))
    assert station.driver.tx_capabilities.sample_rate_hz[1] == 75e6

    driver = station.new_driver(limits={"carrier_hz": [1e6, 4e9]})
    driver.open()
    assert driver.tx_capabilities.carrier_hz == (1e6, 4e9)


def test_a_missing_visa_library_is_named(rig, monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@absent")
    with pytest.raises(LibraryMissingError, match="PYVISA_LIBRARY"):
        rig.add("N5182B").driver.open()


def test_there_is_no_emulator_of_an_unknown_model(rig):
    with pytest.raises(InputError, match=r"tx1\.model"):
        GeneratorEmulator("tx1", InstrumentConfig(driver="scpi", model="N9999"), rig.air)


def test_the_manual_names_every_model_and_its_bench_file_is_valid():
    page = (Path(__file__).parents[3] / "docs" / "generators.md").read_text(encoding="utf-8")
    assert all(f"`{model}`" in page for kind in Generator.dialects for model in kind.models)
    _, bench, sibling, limits = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert Generator("tx1", InstrumentConfig(**tomllib.loads(sibling)["instruments"]["tx1"]))
    config = BenchConfig.parse(tomllib.loads(bench + limits), "the manual")
    capabilities = create_instrument("tx1", config.instruments["tx1"]).tx_capabilities
    assert capabilities.max_samples == 64_000_000


def test_a_sibling_model_is_driven_as_the_one_that_it_is_declared_compatible_with(rig):
    config = InstrumentConfig(driver="scpi", model="N5166B", compatible_with="n5172b")
    emulator = GeneratorEmulator("gen", config, rig.air)
    config = config.replace(address=emulator.start())
    rig.exits.callback(emulator.stop)
    with pytest.raises(WrongModelError, match=r"N5166B.*compatible_with"):
        Generator("gen", config.replace(model=None, compatible_with=None)).open()
    driver = Generator("gen", config)
    rig.exits.callback(driver.close)
    identity = driver.open()
    assert (identity.model, identity.details) == ("N5166B", {"compatible_with": "N5172B"})
    driver.configure_tx(SETTINGS)
    driver.play(burst())
    assert emulator.machine.port.radiating
    rig.air.inject("drop", "gen")
    driver.mute()
    assert not emulator.machine.port.radiating


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "N5166B"}, "unknown model.*compatible_with"),
        ({"compatible_with": "N5182B"}, "also give the model"),
        ({"model": "X", "compatible_with": "Y"}, "compatible_with: unknown model 'Y'"),
        ({"model": "SMW200A", "compatible_with": "N5182B"}, "is known"),
        ({"driver": "pluto", "compatible_with": "N5182B"}, "only a generator"),
    ],
)
def test_a_sibling_needs_both_names(keys, message):
    with pytest.raises(InputError, match=message):
        create_instrument("gen", InstrumentConfig(**{"driver": "scpi"} | keys))
