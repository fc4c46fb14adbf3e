"""What the driver does without any library or radio."""

import subprocess
import sys

import pytest

from hil.bench.checks import check_setup
from hil.bench.config import load_bench
from hil.bench.targets import Targets
from instruments.config import InstrumentConfig
from instruments.errors import AddressError
from instruments.registry import create_instrument
from instruments.soapy.address import device_arguments
from tests.hil.bench.truth import make_frame
from waveforms.errors import InputError

WITHOUT_THE_LIBRARY = """
import ctypes, ctypes.util
load, find = ctypes.CDLL.__init__, ctypes.util.find_library

def load_others(self, name, *arguments, **keys):
    if "Soapy" in str(name):
        raise OSError(name)
    load(self, name, *arguments, **keys)

ctypes.CDLL.__init__ = load_others
ctypes.util.find_library = lambda name: None if "Soapy" in name else find(name)

from hil.bench.config import load_bench
from hil.bench.rig import Rig
from instruments.errors import LibraryMissingError

Rig(load_bench("sim:two-usrps")).open()
config = load_bench("two-usrps")
named = config.instruments["usrp1"].replace(address="driver=hil_emulator,port=1")
try:
    Rig(config.replace(instruments=config.instruments | {"usrp1": named})).open()
except LibraryMissingError as error:
    print(error)
"""


@pytest.mark.parametrize(
    "address",
    [
        None,
        "b200",
        "serial=31A",
        "driver=uhd",
        "driver=uhd,type=b200",
        "driver=uhd,serial=31A",
        "driver=uhd,type=x300,serial=31A",
        "driver=uhd,addr=",
        "driver=uhd,addr=10.0.0.255",
        "driver=uhd,addr=usrp.local",
        "driver=uhd,addr=10.0.0.2,mgmt_addr=255.255.255.255",
        "driver=uhd,addr=10.0.0.2,addr=10.0.0.3",
        "driver=rtlsdr,serial=1\n2",
        "driver=rtlsdr,serial=" + "1" * 2000,
        "driver=remote,serial=1",
        "driver=PlutoSDR,serial=1",
    ],
)
def test_an_address_that_would_start_a_search_is_refused(address):
    with pytest.raises(AddressError, match=r"^rx: "):
        device_arguments("rx", address)


def test_an_address_is_taken_as_people_type_it():
    wanted = {"driver": "uhd", "type": "b200", "serial": "31a", "rx_subdev": "A:A A:B"}
    assert (
        device_arguments("rx", " driver = UHD, type=b200,Serial=31a, rx_subdev=A:A A:B,") == wanted
    )


def test_all_else_works_without_the_library():
    said = subprocess.check_output([sys.executable, "-c", WITHOUT_THE_LIBRARY], text=True)
    assert "usrp1: SoapySDR is not installed" in said and "apt install" in said


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "X310"}, "leave model out"),
        ({"model": "rtl-sdr", "limits": {"output_dbm": 0}}, "only receives"),
        ({"limits": {"output": 0}}, r"limits: .*output_dbm"),
        ({"options": {"rx_antena": "RX2"}}, r"options: .*rx_antenna"),
        ({"options": {"rx_antenna": "RX\t2"}}, "rx_antenna"),
        ({"driver": "pluto", "options": {"rx_antenna": "A"}}, "only the soapy driver"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        create_instrument("rx", InstrumentConfig(**{"driver": "soapy"} | keys))


def changed(preset, name, **keys):
    config = load_bench(preset)
    radio = config.instruments[name].replace(**keys)
    return config.replace(instruments=config.instruments | {name: radio})


@pytest.mark.parametrize(
    ("config", "snr_db", "message"),
    [
        (changed("two-usrps", "usrp2", limits={}), 10, "usrp2 .*cannot transmit.*output_dbm"),
        (changed("two-usrps", "usrp2", reference="internal"), 10, r"usrp2\.reference.*PPS"),
        (load_bench("two-usrps").replace(attenuation_db=40), 10, "safe up to -18"),
        (load_bench("two-usrps").replace(sync="trigger"), 10, "no trigger"),
        (load_bench("two-plutos").replace(sync="timed"), 10, "no clock"),
        (load_bench("plutos-rtlsdr").replace(transmitters=["rx"]), 10, "only receives"),
        (load_bench("plutos-rtlsdr"), 40, "an 8-bit receiver allows -30 dB to 31 dB"),
    ],
)
def test_a_bench_that_cannot_work_is_refused_before_it_is_opened(config, snr_db, message):
    with pytest.raises(InputError, match=message):
        check_setup(config, make_frame(), Targets(snr_db=snr_db))
