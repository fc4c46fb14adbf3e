"""Tell a file's format: by its content first, and by its name only where it has no header."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from captures.formats import (
    archive,
    baseband,
    hdf5,
    matlab,
    npy,
    raw,
    rohde_schwarz,
    sdrangel,
    sigmf_reader,
    wav,
)
from captures.formats.csv_layout import as_text
from captures.formats.csv_reader import read_csv
from captures.formats.file_names import stated_in_name
from captures.formats.options import ReadOptions
from captures.formats.plausibility import NUMBER_TYPES
from captures.formats.region import Region
from captures.formats.riff import is_wav
from captures.recording import Recording
from waveforms.errors import InputError
from waveforms.settings import suggest

READERS: dict[str, Callable[[Path, ReadOptions], Recording]] = {
    **{name: partial(raw.read_raw, name) for name in NUMBER_TYPES},
    "npy": npy.read_npy,
    "npz": npy.read_npz,
    "sigmf": sigmf_reader.read_sigmf,
    "wav": wav.read_wav,
    "mat": matlab.read_mat,
    "hdf5": hdf5.read_hdf5,
    "wv": rohde_schwarz.read_wv,
    "iq.tar": rohde_schwarz.read_iq_tar,
    "csv": read_csv,
    "bb": baseband.read_baseband,
    "sdriq": sdrangel.read_sdriq,
}
_ALIASES = {
    **dict.fromkeys(["sigmf-meta", "sigmf-data", "sigmf-collection"], "sigmf"),
    **dict.fromkeys(["h5", "hdf", "sm2117"], "hdf5"),
    **dict.fromkeys(["tar", "iqtar", "iq-tar"], "iq.tar"),
    **dict.fromkeys(["tsv", "txt"], "csv"),
}
_NOT_READ = {
    b"BLUE": "MIDAS Blue",
    b"TDSm": "NI TDMS",
    b"fLaC": "FLAC",
    b"OggS": "Ogg",
    b"RIFX": "Big-endian WAV",
    b"riff.\x91\xcf\x11": "Wave64",
    b"PAR1": "Parquet",
    b"%PDF-": "PDF",
    b"\x89PNG": "PNG",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"\xd4\xc3\xb2\xa1": "A packet capture (pcap, such as VITA 49)",
    b"\x0a\x0d\x0d\x0a": "A packet capture (pcapng, such as VITA 49)",
    b"\xd0\xcf\x11\xe0": "An Excel workbook",
    b"\x09\x07\x02\x00": "GNU Radio's metadata file",
    b"# Created by Octave": "Octave's text format",
    b"Octave-1-": "Octave's binary format",
    b"<?xml": "XML",
}
_CONVERT = "save the samples as SigMF, .npy, .mat (-v7), CSV or raw I/Q"


def identify(path: Path, options: ReadOptions) -> str:
    """The key in `READERS` for a file."""
    if path.is_dir():
        if any(path.glob("drf_properties.h5")) or any(path.glob("*/drf_properties.h5")):
            raise InputError(hdf5.DIGITAL_RF)
        raise InputError("a folder, but not a run: name the recording in it")
    if not path.is_file():
        raise InputError("not a regular file" if path.exists() else "no such file")
    head = Region.of_file(path).head(4096)
    if not head:
        raise InputError("empty: it holds no samples")
    if options.format is not None:
        return _as_stated(path, head, options)
    if options.skip_bytes is not None and (found := _by_name(path)) in NUMBER_TYPES:
        return str(found)
    if found := _by_header(head) or _by_members(path, head):
        return found
    if sigmf_reader.metadata_beside(path):
        return "sigmf"
    if foreign := _not_read(head):
        raise InputError(f"{foreign} is not read: {_CONVERT}")
    text = (as_text(head) or "").lstrip()
    if re.match(r'\{\s*"', text):
        return "sigmf"
    if re.search(r"\d[\s,;]*[\r\n]", text):
        return "csv"
    if found := _by_name(path):
        return found
    file = Region.of_file(path)
    advice = raw.advise_on(file.cut(min(options.skip_bytes or 0, file.size)))
    raise InputError("its format is unknown", fix=advice)


def _as_stated(path: Path, head: bytes, options: ReadOptions) -> str:
    stated = options.format or ""
    name = _known(stated) or (_by_name(path) if stated.lower() == "raw" else None)
    if name is None:
        raise InputError(f"unknown --format {stated!r}: {suggest(stated, READERS)}")
    if name in NUMBER_TYPES:
        if options.skip_bytes is not None:  # The user knows of the header.
            return name
        if options.num_channels is None and sigmf_reader.is_described(path):
            return "sigmf"
        if foreign := _not_read(head):
            raise InputError(
                f"its content is not {name}: {foreign} is not read",
                fix=f"{_CONVERT}, or give the length of its header with --skip-bytes",
            )
    found = _by_header(head)
    if found not in (None, name) and (found, name) != ("hdf5", "mat"):
        raise InputError(f"its content is {found}, not {name}: leave out --format")
    return found or name


def _known(name: str) -> str | None:
    plain = name.lower().removeprefix(".")
    return plain if plain in READERS else raw.raw_type(name) or _ALIASES.get(plain)


def _by_name(path: Path) -> str | None:
    return _known(path.suffix) or stated_in_name(path.name).format


def _not_read(head: bytes) -> str | None:
    return next((name for magic, name in _NOT_READ.items() if head.startswith(magic)), None)


def _by_header(head: bytes) -> str | None:
    matches = {
        "npy": head.startswith(npy.MAGIC),
        "hdf5": hdf5.is_hdf5(head),
        "mat": matlab.is_mat(head),
        "wav": is_wav(head),
        "wv": head.startswith(rohde_schwarz.WV_MAGIC),
        "bb": head.startswith(baseband.MAGIC),
        "sdriq": sdrangel.is_sdriq(head),
    }
    return next((name for name, matched in matches.items() if matched), None)


def _by_members(path: Path, head: bytes) -> str | None:
    if not archive.is_archive(head):
        return None
    names = archive.members(path)
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise InputError("an Excel or OpenDocument file is not read: save the sheet as CSV")
    for suffix, found in ((sigmf_reader.META, "sigmf"), (".npy", "npz"), (".xml", "iq.tar")):
        if any(name.lower().endswith(suffix) for name in names):
            return found
    raise InputError("an archive with no whole SigMF, iq.tar or NumPy recording in it")
