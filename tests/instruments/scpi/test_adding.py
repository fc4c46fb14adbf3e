"""The example in docs/adding-an-instrument.md, run as it is printed."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from instruments.scpi import dialects

PAGE = Path(__file__).parents[3] / "docs" / "adding-an-instrument.md"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """The example's files, as pip would leave them."""
    driver, emulator, _ = blocks("python")
    (tmp_path / "acme.py").write_text(driver)
    (tmp_path / "acme_emulator.py").write_text(emulator)
    [(group, entries)] = tomllib.loads(blocks("toml")[0])["project"]["entry-points"].items()
    metadata = tmp_path / "acme-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Name: acme\nVersion: 1.0\n")
    lines = [f"[{group}]", *(f"{name} = {value}" for name, value in entries.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for module in ("acme", "acme_emulator", f"{dialects.__name__}.acme"):
        sys.modules.pop(module, None)


def test_the_example_plays_through_its_entry_point(installed):
    names = {}
    exec(blocks("python")[2], names)
    assert names["port"].carrier_hz == 915e6
    assert not names["port"].radiating


def test_a_file_among_the_dialects_is_found(installed, monkeypatch):
    (installed / "acme_emulator.py").unlink()
    monkeypatch.setattr(dialects, "__path__", [*dialects.__path__, str(installed)])
    found = dialects.built_in_dialects.__wrapped__()
    assert {"VG1", "N5182B"} <= {model for dialect in found for model in dialect.models}


def test_the_examples_driver_imports_only_what_stays():
    page = PAGE.read_text(encoding="utf-8")
    promised = dict(re.findall(r"(?m)^\| `(instruments[\w.]+)` \| (.*)", page))
    imports = re.findall(r"from (\S+) import (.*)", blocks("python")[0])
    assert imports
    for module, names in imports:
        assert all(f"`{name}`" in promised[module] for name in names.split(", "))
