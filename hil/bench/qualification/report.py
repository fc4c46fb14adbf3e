"""A qualification as one file that can be posted: it holds no address, serial number or name."""

import json
import os
import platform
import re
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from captures.atomic import atomic_file, make_folder
from hil.bench.config import BenchConfig
from hil.bench.qualification.run import Qualification
from waveforms.errors import InputError
from waveforms.json_values import to_json_values

FORMAT = "hil-qualification"
_PACKAGES = ("hil-bench", "numpy", "pyadi-iio", "pyvisa", "pyvisa-py")
# The words of an address that say how it is reached, and nothing of where.
_PUBLIC_WORDS = re.compile(r"(?i)ip|usb\d*|tcpip\d*|gpib\d*|socket|instr|inst\d|hislip\d|\d{1,3}")
_PUBLIC_KEYS = ("driver", "type", "product")
_HIDDEN = "(hidden)"


def default_path() -> Path:
    return Path(f"qualification-{datetime.now():%Y%m%d-%H%M%S}.json")


def check_path(path: Path) -> None:
    """Before minutes of measuring: refuse a place that cannot be written, or another's file."""
    make_folder(path.parent)
    if path.exists() and not _is_ours(path):
        raise InputError(f"{path}: exists, and `hil qualify` did not write it: choose another")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: its folder cannot be written to: choose another with --out")


def as_document(config: BenchConfig, found: Qualification) -> dict[str, Any]:
    private: dict[str, Any] = {"description": True, "instruments": {"__all__": {"address"}}}
    instruments = {
        name: {key: value for key, value in identity.items() if key not in ("address", "serial")}
        for name, identity in found.instruments.items()
    }
    document = {
        "format": FORMAT,
        "ok": found.ok,
        "simulated": config.origin != "hardware",
        "checks": [{"name": name} | asdict(check) for name, check in found.checks.items()],
        "skipped": [{"name": name, "reason": why} for name, why in found.skipped.items()],
        "instruments": instruments,
        "bench": config.model_dump(mode="json", exclude=private, exclude_defaults=True),
        "software": {name: metadata.version(name) for name in _PACKAGES}
        | {"python": platform.python_version(), "system": platform.platform()},
        "utc": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    return _scrubbed(to_json_values(document), _secrets(config, found))


def write(path: Path, document: dict[str, Any]) -> None:
    with atomic_file(path) as file:
        file.write(json.dumps(document, indent=1).encode() + b"\n")


def _secrets(config: BenchConfig, found: Qualification) -> re.Pattern[str]:
    """Errors quote addresses, whole or in part, and libraries quote what a name resolved to."""
    texts = [each.address or "" for each in config.instruments.values()]
    if config.origin != "simulated":
        texts += [
            str(each[key]) for each in found.instruments.values() for key in ("address", "serial")
        ]
    parts = [part.strip() for text in texts for part in re.split(r"[:,]+", text)]
    pairs = [part.rpartition("=") for part in parts]
    words = [value.strip() for key, _, value in pairs if key.strip().lower() not in _PUBLIC_KEYS]
    words = [word for word in {*texts, *words} if word and not _PUBLIC_WORDS.fullmatch(word)]
    choices = [*map(re.escape, sorted(words, key=len, reverse=True)), r"(?:\d{1,3}\.){3}\d{1,3}"]
    return re.compile(rf"(?<![\w.-])(?:{'|'.join(choices)})(?![\w-]|\.\d)", re.IGNORECASE)


def _scrubbed(value: Any, secrets: re.Pattern[str]) -> Any:
    if isinstance(value, dict):
        return {key: _scrubbed(item, secrets) for key, item in value.items()}
    if isinstance(value, list):
        return [_scrubbed(item, secrets) for item in value]
    if isinstance(value, float):
        return float(f"{value:.10g}" if abs(value) > 1e3 else f"{value:.4g}")
    return secrets.sub(_HIDDEN, value) if isinstance(value, str) else value


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(100)
    return not start or f'"format": "{FORMAT}"'.encode() in start
