"""Headerless I/Q: I then Q, little-endian, in the counts that were stored."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.formats.channels import interleaved, largest_count
from captures.formats.options import ReadOptions
from captures.formats.region import Region
from captures.recording import Recording

NUMBER_TYPES = {"ci16": "<i2", "ci8": "i1", "cu8": "u1", "cf32": "<f4", "cf64": "<f8"}
ALIASES = {
    **dict.fromkeys(["cs16", "sc16"], "ci16"),
    **dict.fromkeys(["cs8", "sc8"], "ci8"),
    **dict.fromkeys(["fc32", "cfile", "complex64"], "cf32"),
    **dict.fromkeys(["fc64", "complex128"], "cf64"),
}
RTL_SDR_ZERO = 127.5


def read_raw(name: str, path: Path, options: ReadOptions) -> Recording:
    number = np.dtype(NUMBER_TYPES[name])
    channels = interleaved(Region.of_file(path), number, 1, is_complex=True)
    if name == "cu8":
        return replace(channels, zero=RTL_SDR_ZERO, full_scale=RTL_SDR_ZERO).pick(options)
    return replace(channels, full_scale=largest_count(number)).pick(options)
