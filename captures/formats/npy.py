"""NumPy's .npy and .npz. Pickled objects are never loaded."""

import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from captures.formats import archive
from captures.formats.channels import Channels, array_channels, pick_array
from captures.formats.naming import stated_carrier, stated_rate
from captures.formats.options import ReadOptions
from captures.formats.region import Region
from captures.recording import Recording

MAGIC = b"\x93NUMPY"
_MAX_HEADER_BYTES = 1 << 14


def read_npy(path: Path, options: ReadOptions) -> Recording:
    return array_channels(*_array(Region.of_file(path))).pick(options)


def read_npz(path: Path, options: ReadOptions) -> Recording:
    arrays: dict[str, Callable[[], Channels]] = {}
    scalars = {}
    for member, open_member in archive.members(path).items():
        if member.endswith(".npy"):
            name = member.removesuffix(".npy")
            region, dtype, shape = _array(open_member())
            if any(size != 1 for size in shape):
                arrays[name] = partial(array_channels, region, dtype, shape)
            elif dtype.kind in "iuf":
                scalars[name] = float(np.frombuffer(region.read(0, dtype.itemsize), dtype)[0])
    channels = replace(pick_array(arrays, options), details=stated_carrier(scalars))
    return replace(channels, sample_rate_hz=stated_rate(scalars)).pick(options)


def write_npy(file: BinaryIO, samples: Recording) -> None:
    """Complex (n,) or (antennas, n), in the precision of the source."""
    empty = samples.read_exactly(0, 0)
    header = np.lib.format.header_data_from_array_1_0(empty)
    np.lib.format.write_array_header_1_0(
        file, header | {"shape": (*empty.shape[:-1], len(samples))}
    )
    first_byte = file.tell()
    for start, stop in samples.spans():
        for antenna, row in enumerate(np.atleast_2d(samples.read_exactly(start, stop))):
            file.seek(first_byte + (antenna * len(samples) + start) * empty.itemsize)
            file.write(row.tobytes())


def _array(region: Region) -> tuple[Region, np.dtype, tuple[int, ...]]:
    """The bytes, type and C-order shape of the array in an .npy file."""
    file = io.BytesIO(region.head(_MAX_HEADER_BYTES))
    major, _ = np.lib.format.read_magic(file)
    with warnings.catch_warnings(action="ignore"):  # Of headers written by Python 2.
        if major == 1:
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(file)
    return region.cut(file.tell()), dtype, shape[::-1] if fortran_order else shape
