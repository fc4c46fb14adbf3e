"""Other tools' HDF5: plain datasets, MATLAB v7.3 and ITU-R SM.2117."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from captures.formats.channels import Channels, Numbers, find_axes, part_names, pick_array
from captures.formats.matlab import variable_carrier, variable_rate
from captures.formats.naming import stated_carrier
from captures.formats.options import ReadOptions
from captures.hdf5_file import open_hdf5
from captures.recording import Recording
from waveforms.errors import InputError

DIGITAL_RF = "Digital RF is not read: convert it to SigMF or .npy with the digital_rf package"

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MAX_NAMED_CELLS = 200  # libhdf5 searches the file for each name.


def is_hdf5(head: bytes) -> bool:
    """The signature may follow a user block, as in MATLAB's files."""
    return head.startswith(b"MATLAB 7.3") or any(
        head[offset:].startswith(_SIGNATURE) for offset in (0, 512, 1024, 2048)
    )


def read_hdf5(path: Path, options: ReadOptions) -> Recording:
    with open_hdf5(path) as file:
        if "rf_data_index" in file or "digital_rf_version" in file.attrs:
            raise InputError(DIGITAL_RF)
        arrays: dict[str, Callable[[], Channels]] = {}
        scalars: dict[str, float] = {}
        cells = _cell_names(file)
        for name, dataset in _numeric_datasets(file).items():
            name = name if name in (options.variable or "") else cells.get(name, name)
            if dataset.size == 1 and dataset.dtype.kind in "iuf":
                scalars[name] = float(np.ravel(dataset[()])[0])
            else:
                arrays[name] = partial(_channels, path.absolute(), dataset, scalars)
        return pick_array(arrays, options, "dataset").pick(options)


def _numeric_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    found = {}

    def visit(name: str, item: object) -> None:
        if not isinstance(item, h5py.Dataset) or not item.size or name.startswith("#subsystem#"):
            return
        # MATLAB stores text, truth values and the shapes of empty arrays as integers.
        if (
            item.attrs.get("MATLAB_class") in (b"char", b"logical")
            or "MATLAB_empty" in item.attrs
            or "MATLAB_object_decode" in item.attrs
        ):
            return
        if item.dtype.kind in "iufc" or part_names(item.dtype) or _channel_fields(item.dtype):
            found[name] = item

    file.visititems(visit)
    return found


def _cell_names(file: h5py.File) -> dict[str, str]:
    """MATLAB keeps a cell's content under a name like `#refs#/b`. Its user knows it as `c{1}`."""
    names = {}
    for name, item in file.items() if "#refs#" in file else ():
        is_cell = isinstance(item, h5py.Dataset) and item.attrs.get("MATLAB_class") == b"cell"
        if is_cell and item.dtype == h5py.ref_dtype and item.size <= _MAX_NAMED_CELLS:
            for number, reference in enumerate(item[()].ravel(), 1):
                names[file[reference].name[1:]] = f"{name}{{{number}}}"
    return names


def _channels(path: Path, dataset: h5py.Dataset, scalars: Mapping[str, float]) -> Channels:
    _check_stored(dataset)
    name, dtype, shape = dataset.name, dataset.dtype, dataset.shape or (1,)
    fields = _channel_fields(dtype)
    time_axis, channel_axis = find_axes(shape)
    if fields and channel_axis is not None:
        raise InputError(f"dataset {name!r} has channels both as fields and along an axis")

    def fetch(chosen: Sequence[int], start: int, stop: int) -> Numbers:
        # One read spans the chosen channels, as they may share compressed chunks.
        lowest = min(chosen)
        where = [slice(None)] * len(shape)
        where[time_axis] = slice(start, stop)
        if channel_axis is not None:
            where[channel_axis] = slice(lowest, max(chosen) + 1)
        with open_hdf5(path) as file:
            values = np.moveaxis(file[name][tuple(where)], time_axis, -1)
        rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
        return [_as_columns(rows[0][fields[k]] if fields else rows[k - lowest]) for k in chosen]

    attributes = {
        key: float(np.ravel(value)[0])
        for owner in (dataset.file, dataset.parent, dataset)
        for key, value in owner.attrs.items()
        if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
    }
    rate = variable_rate("", attributes) or variable_rate(name[1:], dict(scalars))
    count = len(fields) or (1 if channel_axis is None else shape[channel_axis])
    carrier = stated_carrier(attributes) or variable_carrier(name[1:], dict(scalars))
    channels = Channels(shape[time_axis], count, dtype.kind in "cV", fetch, rate, details=carrier)
    if "ITU-R data set class" not in dataset.attrs or not fields:
        return channels
    # In SM.2117 integers are fixed-point fractions of the scaling factor.
    factor = attributes.get("Data set scaling factor", 1.0)
    number = dtype[fields[0]][0]
    unit = 2.0 ** (1 - 8 * number.itemsize) if number.kind == "i" else 1.0
    carrier_hz = attributes.get("RF carrier frequency (Hz)")
    return replace(
        channels,
        scale=factor * unit,
        full_scale=abs(factor) * (1 - unit) or None,
        details={"carrier_hz": carrier_hz} if carrier_hz else {},
    )


def _channel_fields(dtype: np.dtype[Any]) -> list[str]:
    """SM.2117 gives each channel a field, which holds `Real` and `Imag`."""
    return [name for name in dtype.names or () if part_names(dtype[name])]


def _as_columns(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "c":
        return np.column_stack([values.real, values.imag])
    if names := part_names(values.dtype):
        return np.column_stack([values[name] for name in names])
    return values[:, None]


def _check_stored(dataset: h5py.Dataset) -> None:
    """HDF5 reads what was never written as zeros, however much of it a header claims."""
    if dataset.is_virtual or dataset.external:
        raise InputError(f"dataset {dataset.name!r} keeps its samples in other files: read those")
    if dataset.chunks:
        counts = (
            -(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
        )
        whole = dataset.id.get_num_chunks() >= math.prod(counts)
    else:
        whole = dataset.id.get_storage_size() >= dataset.nbytes
    if not whole:
        raise InputError(
            f"truncated: dataset {dataset.name!r} claims shape {dataset.shape}, "
            "but not all of it was written"
        )
