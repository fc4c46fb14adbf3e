"""Find and read the TOML files that users write, and the presets that ship."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from waveforms.errors import InputError
from waveforms.layout import Waveform
from waveforms.settings import suggest

PresetKind = Literal["waveform", "bench"]

MAX_FILE_BYTES = 1 << 20
_PRESETS = Path(__file__).parent / "presets"
_PRESET_FOLDERS = {"waveform": _PRESETS / "waveforms", "bench": _PRESETS / "benches"}
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def presets(kind: PresetKind) -> dict[str, Path]:
    """The files that ship, by name."""
    return {path.stem: path for path in sorted(_PRESET_FOLDERS[kind].glob("*.toml"))}


def locate(name: str | os.PathLike[str], kind: PresetKind, folder: Path = Path()) -> Path:
    """Turn a preset's name, or a path relative to `folder`, into a path."""
    shipped = presets(kind)
    if isinstance(name, str) and name.strip().lower() in shipped:
        return shipped[name.strip().lower()]
    path = folder / Path(name).expanduser()
    if not path.exists() and "\\" in str(name):
        path = folder / str(name).replace("\\", "/")
    if path.exists():
        return path
    if path.suffix:
        raise InputError(f"{path}: no such {kind} file")
    raise InputError(f"{name}: no such {kind} file or preset: {suggest(str(name), shipped)}")


def load_waveform(
    source: str | os.PathLike[str] | Mapping[str, Any] | Waveform, folder: Path = Path()
) -> Waveform:
    """Get a waveform from a preset's name, a path relative to `folder`, or a table of keys."""
    if isinstance(source, Waveform | Mapping):
        return Waveform.parse(source, "waveform")
    path = locate(source, "waveform", folder)
    return Waveform.parse(read_toml(path), str(path))


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in any encoding and with any line ends that editors save."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: over {MAX_FILE_BYTES >> 20} MiB, too large for a settings file")
    try:
        text = _decode(raw).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so the code page matters only to comments and names.
        return raw.decode("cp1252", errors="replace")
