"""Headerless I/Q: I then Q, little-endian, in the counts that were stored."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from captures.formats.channels import Channels, largest_count, streamed
from captures.formats.options import ReadOptions
from captures.formats.plausibility import NUMBER_TYPES, doubt_type, likely_type
from captures.formats.region import Region
from captures.recording import Recording
from waveforms.errors import InputError

_ALIASES = {
    **dict.fromkeys(["cs32", "sc32"], "ci32"),
    **dict.fromkeys(["cs16", "sc16", "complex32s"], "ci16"),
    **dict.fromkeys(["cs8", "sc8", "complex16s"], "ci8"),
    "complex16u": "cu8",
    **dict.fromkeys(["fc32", "cfile", "complex", "complex64", "c64"], "cf32"),
    **dict.fromkeys(["fc64", "complex128"], "cf64"),
}
RTL_SDR_ZERO = 127.5
# Some words, or a whole line of a table. Samples of 8 bits can spell words, but not such a line.
_WORDS = re.compile(rb"(?=[ -~]{0,8}[A-Za-z]{4})[\t\r\n -~]{12,40}")
_TABLE = re.compile(rb"[\t -~]{0,200}\d[\t -~]{0,200}\r?\n[\t\r\n -~]{40}")


def raw_type(name: str | None) -> str | None:
    """The key in `NUMBER_TYPES` that a `--format` or a suffix stands for."""
    name = (name or "").lower().removeprefix(".").removesuffix("_le")
    return name if name in NUMBER_TYPES else _ALIASES.get(name)


def read_raw(name: str, path: Path, options: ReadOptions) -> Recording:
    file, skipped = Region.of_file(path), options.skip_bytes or 0
    if skipped >= file.size:
        raise InputError(f"has only {file.size} bytes (got --skip-bytes {skipped})")
    channels = raw_channels(name, file.cut(skipped), options.num_channels or 1, options)
    if options.skip_bytes is None and (text := leading_text(file, name)):
        channels = channels.doubted(
            f"it begins with the text {text!r}, which is read as samples: "
            "if that is a header, give its length with --skip-bytes"
        )
    return channels.pick(options)


def raw_channels(name: str, samples: Region, count: int, options: ReadOptions) -> Channels:
    number = np.dtype(NUMBER_TYPES[name])
    channels = streamed(samples, number, count, is_complex=True)
    channels = check_type(channels, samples, number, name, options)
    if name == "cu8":
        return replace(channels, zero=RTL_SDR_ZERO, full_scale=RTL_SDR_ZERO)
    return replace(channels, full_scale=largest_count(number))


def check_type(
    channels: Channels, samples: Region, number: np.dtype[Any], name: str, options: ReadOptions
) -> Channels:
    """Doubt a type that the values belie.

    The evidence against a float type is strong, so that is refused unless the user insists on it.
    """
    verdict = doubt_type(samples, number)
    if verdict is None:
        return channels
    fix = f"pass --format {verdict.likely}" if verdict.likely else "name their type with --format"
    if number.kind == "f" and raw_type(options.format) is None:
        raise InputError(f"its values cannot be {name}: {verdict.cause}", fix=fix)
    return channels.doubted(f"its values are probably not {name}: {verdict.cause}: {fix}")


def leading_text(file: Region, name: str | None = None) -> str | None:
    """The text that a file begins with, if that cannot be samples of this type."""
    head = file.head(512)
    found = _TABLE.match(head) or (name not in ("ci8", "cu8") and _WORDS.match(head))
    return found[0][:24].decode() if found else None


def advise_on(file: Region) -> str:
    """What to pass for a file of unknown format."""
    if text := leading_text(file):
        return (
            f"it begins with a header, {text!r}: if raw I/Q follows, give the header's length "
            f"with --skip-bytes and the type with --format ({', '.join(NUMBER_TYPES)})"
        )
    rest = "with --skip-bytes if it has a header, and --num-channels if it has several"
    if likely := likely_type(file):
        return f"its values look like raw I/Q of one type: pass --format {likely}, {rest}"
    return f"for raw I/Q name the type with --format ({', '.join(NUMBER_TYPES)}), {rest}"
