"""MATLAB files up to v7, read in slices. (Version 7.3 is HDF5.)

`scipy.io.loadmat` loads variables whole, and can crash the process on a damaged file.
"""

import json
import math
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from captures.formats.channels import Channels, array_channels, pair_up, pick_array
from captures.formats.manifest import Packs
from captures.formats.naming import stated_carrier, stated_rate
from captures.formats.options import ReadOptions
from captures.formats.region import BLOCK_BYTES, Region
from captures.recording import Recording
from captures.store.arrays import from_plain
from waveforms.errors import InputError

MANIFEST_VARIABLE, PACKS_VARIABLE = "hil_run", "hil_arrays"

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {
    **{1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4"},
    **{7: "f4", 9: "f8", 12: "i8", 13: "u8"},
}
_CELL, _STRUCT, _CHAR, _NUMERIC = 1, 2, 4, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_MAX_DEPTH = 8
_MAX_CELLS = 10_000


@dataclass(frozen=True)
class _Variable:
    name: str
    shape: tuple[int, ...]
    parts: list[tuple[np.dtype[Any], Region]]
    is_text: bool = False

    def channels(self) -> Channels:
        # MATLAB's column-major order is C order with the axes reversed.
        parts = [array_channels(region, dtype, self.shape[::-1]) for dtype, region in self.parts]
        return pair_up(*parts) if len(parts) == 2 else parts[0]


def is_mat(head: bytes) -> bool:
    return head.startswith(b"MATLAB 5.0") or (
        head[124:128] in (b"\0\x01IM", b"\x01\0MI") and head[:16].isascii()
    )


def read_mat(path: Path, options: ReadOptions) -> Recording:
    arrays, scalars = {}, {}
    details: dict[str, Any] = {}
    for variable in _variables(Region.of_file(path)):
        if variable.is_text:
            if variable.name == MANIFEST_VARIABLE and options.variable in (None, "samples"):
                text = variable.parts[0][1].metadata().replace(b"\0", b"")
                details["manifest"] = json.loads(text)
                options = options.replace(variable="samples").for_antennas()
        elif math.prod(variable.shape) == 1 and len(variable.parts) == 1:
            scalars[variable.name] = float(variable.channels().fetch([0], 0, 1)[0][0, 0])
        elif math.prod(variable.shape):
            arrays[variable.name] = variable.channels
    in_cells = [name for name in arrays if "{" in name]
    cautions = []
    if options.variable is None and len(in_cells) == len(arrays) - 1 > 0:
        # Cells more often hold settings than samples, so they do not make the choice unclear.
        (name,) = arrays.keys() - set(in_cells)
        options = options.replace(variable=name)
        cautions = [f"{name!r} is read: --variable also takes cells, such as {in_cells[0]!r}"]
    channels = pick_array(arrays, options).cautioned(*cautions)
    names = (options.variable or next(iter(arrays))).split(",")
    cell = names[0].rpartition("}")[0]  # A number in a cell describes only what is in that cell.
    scalars = {key: scalars[key] for key in scalars if key.rpartition("}")[0] in ("", cell)}
    details |= variable_carrier(names[0].strip(), scalars)
    rates = {variable_rate(name.strip(), scalars) for name in names}
    if len(rates) > 1:
        raise InputError(f"the variables {options.variable} differ in sample rate: choose one")
    return replace(channels, sample_rate_hz=rates.pop(), details=details).pick(options)


def read_packs(path: Path) -> Packs:
    """The arrays that an export of ours keeps beside its description."""
    packs = {}
    for variable in _variables(Region.of_file(path)):
        outer, _, dtype = variable.name.partition(".")
        if outer == PACKS_VARIABLE and 0 not in variable.shape:
            channels = variable.channels()
            (numbers,) = channels.fetch([0], 0, channels.length)
            packs[dtype] = from_plain(numbers, dtype).ravel()
    return packs


def variable_rate(name: str, scalars: dict[str, float]) -> float | None:
    """The rate of a variable as Rohde & Schwarz or Keysight save it, or as people name it."""
    if channel := re.fullmatch(r"(Ch\d+)_Data", name):
        return scalars.get(f"{channel[1]}_Clock_Hz")
    if name == "Y" and scalars.get("XDelta"):
        return 1 / scalars["XDelta"]
    return stated_rate(scalars)


def variable_carrier(name: str, scalars: dict[str, float]) -> dict[str, float]:
    if channel := re.fullmatch(r"(Ch\d+)_Data", name):
        return stated_carrier({"fc": scalars.get(f"{channel[1]}_CFrequency_Hz", 0)})
    return stated_carrier(scalars)


def _variables(file: Region) -> Iterator[_Variable]:
    order = {b"IM": "<", b"MI": ">"}.get(file.head(_HEADER_BYTES)[_HEADER_BYTES - 2 :])
    if order is None:
        raise InputError("truncated, or a MATLAB v4 file, which is not read: save with -v7")
    for kind, content in _elements(file.cut(_HEADER_BYTES), order):
        if kind == _COMPRESSED:
            kind, content = _next(_elements(Region.spooled(_inflate(content)), order))
        if kind != _MATRIX:
            raise InputError(f"damaged: an element of type {kind} stands in place of a variable")
        yield from _matrix(content, order, ())


def _matrix(
    matrix: Region, order: str, path: tuple[str, ...], depth: int = 0
) -> Iterator[_Variable]:
    """A numeric or text array, or those within another, named `outer.field` or `outer{1}`."""
    if matrix.size == 0 or depth > _MAX_DEPTH:
        return
    elements = _elements(matrix, order)
    (flags,) = struct.unpack(f"{order}I", _next(elements)[1].read(0, 4))
    kind = flags & 0xFF
    if flags & _LOGICAL or kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC):
        return
    shape = tuple(np.frombuffer(_next(elements)[1].head(256), f"{order}i4").tolist())
    own_name = _next(elements)[1].head(256).decode("latin-1")
    path = path or (own_name,)
    name = ".".join(path)
    if not name:  # MATLAB keeps the innards of objects in a nameless array.
        return
    if kind == _CHAR:
        yield _Variable(name, shape, [(np.dtype("u1"), _next(elements)[1])], is_text=True)
    elif kind == _CELL:
        for number, (_, content) in enumerate(elements if math.prod(shape) <= _MAX_CELLS else ()):
            inner = (*path[:-1], f"{path[-1]}{{{number + 1}}}")
            yield from _matrix(content, order, inner, depth + 1)
    elif kind == _STRUCT:
        (width,) = struct.unpack(f"{order}i", _next(elements)[1].read(0, 4))
        names = np.frombuffer(_next(elements)[1].metadata(), f"S{max(width, 1)}")
        for number, (_, content) in enumerate(elements if len(names) else ()):
            entry, field = divmod(number, len(names))
            outer = path[-1] if math.prod(shape) == 1 else f"{path[-1]}({entry + 1})"
            inner = (*path[:-1], outer, names[field].decode("latin-1"))
            yield from _matrix(content, order, inner, depth + 1)
    else:
        parts = [_next(elements) for _ in range(2 if flags & _COMPLEX else 1)]
        if any(stored not in _NUMBER_TYPES for stored, _ in parts):
            raise InputError(f"damaged: variable {name!r} has an unknown number type")
        typed = [(np.dtype(order + _NUMBER_TYPES[stored]), region) for stored, region in parts]
        yield _Variable(name, shape, typed)


def _elements(region: Region, order: str) -> Iterator[tuple[int, Region]]:
    position = 0
    while position < region.size:
        kind, size = struct.unpack(f"{order}II", region.read(position, 8))
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            yield kind & 0xFFFF, region.cut(position + 4, min(kind >> 16, 4))
            position += 8
        else:
            yield kind, region.cut(position + 8, size)
            position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _next(elements: Iterator[tuple[int, Region]]) -> tuple[int, Region]:
    element = next(elements, None)
    if element is None:
        raise InputError("truncated or damaged: a variable ends early")
    return element


def _inflate(region: Region) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    total = 0
    for block in region.blocks():
        while not inflater.eof and (inflated := inflater.decompress(block, BLOCK_BYTES)):
            total += len(inflated)
            if total > 1 << 32:
                raise InputError("damaged: a variable unpacks to more than the format can hold")
            yield inflated
            block = inflater.unconsumed_tail
    if not inflater.eof:
        raise InputError("truncated: a compressed variable ends early")
