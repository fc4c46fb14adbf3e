import subprocess
import sys

import pytest

from instruments.config import InstrumentConfig
from instruments.errors import LibraryMissingError
from instruments.registry import create_instrument


def test_another_package_can_register_a_driver(tmp_path, monkeypatch):
    (tmp_path / "acme_driver.py").write_text(
        "class Acme:\n    def __init__(self, name, config):\n        self.name = name\n"
    )
    (info := tmp_path / "acme-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: acme\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[hil_bench.drivers]\nacme = acme_driver:Acme\nbroken = acme_driver:Nothing\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert type(create_instrument("tx", InstrumentConfig(driver="acme"))).__name__ == "Acme"
    with pytest.raises(LibraryMissingError, match="acme_driver:Nothing"):
        create_instrument("tx", InstrumentConfig(driver="broken"))


def test_simulating_a_hardware_bench_loads_no_vendor_library():
    script = """
import sys
from hil.bench.config import load_bench
from hil.bench.session import open_bench

with open_bench(load_bench("sim:two-vsgs")):
    sys.exit(", ".join({"adi", "iio", "pyvisa"} & set(sys.modules)) or 0)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
