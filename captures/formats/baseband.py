"""MATLAB's .bb, from `comm.BasebandFileWriter` and the `capture` of its radio support.

The layout is not published. This is the one seen in files of complex int16 with one channel and no
metadata. Every byte of the header whose meaning is unknown must be as it is in those.
"""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.formats.channels import streamed
from captures.formats.naming import stated_carrier
from captures.formats.options import ReadOptions
from captures.formats.region import Region
from captures.recording import Recording
from waveforms.errors import InputError

MAGIC = b"BasebandVer"

# The version, the rate, unknown bytes, the centre frequency, more of them, samples and channels.
_HEADER = struct.Struct("<20sd8sd9sII")
_KNOWN = b"BasebandVer1.0.0    ", b"\1\0\0\0\1\0\0\0", b"\0\0\0\0\4\4\0\0\0", 1
_SAMPLE_BYTES = 4


def read_baseband(path: Path, options: ReadOptions) -> Recording:
    file = Region.of_file(path)
    header = _HEADER.unpack(file.read(0, _HEADER.size))
    version, rate_hz, before, carrier_hz, after, length, count = header
    samples = file.cut(_HEADER.size)
    # A size that fits another type exactly is more likely to be that type than an accident.
    fits_other = samples.size in (length, 2 * length) or samples.size > _SAMPLE_BYTES * length
    if (version, before, after, count) != _KNOWN or (length and fits_other):
        raise InputError(
            "a MATLAB baseband (.bb) file in a layout that is not read: only complex int16 with "
            "one channel and no metadata is",
            fix="read it with comm.BasebandFileReader, and save the samples as .mat",
        )
    channels = streamed(samples, np.dtype("<i2"), 1, is_complex=True)
    if channels.length != length:
        channels = channels.doubted(
            f"it was cut short or never closed: its header lists {length:,} samples, "
            f"and the {channels.length:,} that it holds are read"
        )
    if rate_hz == 1 and options.sample_rate_hz:
        rate_hz = None
    elif rate_hz == 1:
        channels = channels.cautioned(
            "it states 1 S/s, as MATLAB does when it is not told the rate: pass --sample-rate"
        )
    details = stated_carrier({"fc": carrier_hz})
    channels = replace(channels, sample_rate_hz=rate_hz, full_scale=32767, details=details)
    return channels.pick(options)
