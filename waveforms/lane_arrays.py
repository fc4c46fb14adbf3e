"""Arrays of lanes, and the ways between them and ordinary arrays. All are for kernels only."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from waveforms.arrays import ComplexArray, IntArray
from waveforms.jit import leaf
from waveforms.lanes import COMPLEX, N_LANES, REAL, VECTOR, LanesType, parts_of, shuffle

LaneArray = Any  # for annotations
_VECTOR_BYTES = 4 * N_LANES


def _array(
    context: Any, builder: ir.IRBuilder, kind: Any, data: Any, shape: Any, owner: Any
) -> Any:
    array = context.make_array(kind)(context, builder)
    size = context.get_constant(types.intp, context.get_abi_sizeof(array.data.type.pointee))
    strides = [size]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(data, array.data.type)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=owner)
    return array._getvalue()


@intrinsic
def zeros(_: Any, shape: Any, like: Any) -> Any:
    """An array of this shape, a tuple, whose items are lanes of the same kind as `like`."""
    kind = types.Array(like, len(shape), "C")

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, values[0])
        n_bytes = context.get_constant(types.intp, _VECTOR_BYTES * like.n_parts)
        for length in lengths:
            n_bytes = builder.mul(n_bytes, length)
        owner = context.nrt.meminfo_alloc_aligned(builder, n_bytes, _VECTOR_BYTES)
        data = context.nrt.meminfo_data(builder, owner)
        cgutils.memset(builder, data, n_bytes, 0)
        return _array(context, builder, kind, data, lengths, owner)

    return kind(types.UniTuple(types.intp, len(shape)), like), lower


def _flattened(array: types.Array, item: types.Type) -> Any:
    """A contiguous array's memory as a row of other items. It lives only as long as the array."""
    assert array.layout == "C"
    kind = types.Array(item, 1, "C")

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        size = source.nitems.type(context.get_abi_sizeof(context.get_data_type(item)))
        length = builder.udiv(builder.mul(source.nitems, source.itemsize), size)
        context.enable_nrt and context.nrt.incref(builder, array, values[0])
        return _array(context, builder, kind, source.data, [length], source.meminfo)

    return kind(array), lower


@intrinsic
def axes(_: Any, array: Any) -> Any:
    """An array of lanes as one row of real ones: each item's real part, then its imaginary part."""
    return _flattened(array, REAL)


@intrinsic
def floats(_: Any, array: Any) -> Any:
    """An array of lanes, or of single-precision numbers, as one row of float32."""
    assert isinstance(array.dtype, LanesType) or array.dtype in (types.float32, types.complex64)
    return _flattened(array, types.float32)


def _vector_at(context: Any, builder: ir.IRBuilder, kind: Any, array: Any, index: Any) -> ir.Value:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), VECTOR.as_pointer())


@intrinsic
def load(_: Any, row: Any, first: Any) -> Any:
    """Sixteen neighbours of a contiguous row of float32 or complex64, one in each lane."""
    assert row.layout == "C"
    kind = {types.float32: REAL, types.complex64: COMPLEX}[row.dtype]

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> Any:
        at = _vector_at(context, builder, row, *values)
        parts = [builder.load(cgutils.gep(builder, at, k), align=4) for k in range(kind.n_parts)]
        if kind == COMPLEX:
            parts = [shuffle(builder, parts[0], parts[1], range(k, 2 * N_LANES, 2)) for k in (0, 1)]
        return cgutils.pack_array(builder, parts)

    return kind(row, types.intp), lower


def _zipped(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> list[ir.Value]:
    picks = np.arange(2 * N_LANES).reshape(2, -1).T.reshape(2, -1)
    return [shuffle(builder, first, second, half) for half in picks]


@intrinsic
def store(_: Any, row: Any, first: Any, value: Any) -> Any:
    """The reverse of `load`."""
    assert row.layout == "C" and row.dtype.bitwidth == 32 * value.n_parts

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> None:
        at = _vector_at(context, builder, row, *values[:2])
        parts = parts_of(context, builder, values[2], value)
        for k, part in enumerate(_zipped(builder, *parts) if value == COMPLEX else parts):
            builder.store(part, cgutils.gep(builder, at, k), align=4)

    return types.void(row, types.intp, value), lower


@intrinsic
def _transpose(_: Any, rows: Any, starts: Any, first: Any, stored: Any, is_loading: Any) -> Any:
    """Sixteen floats from `first` on of each lane's row, to or from as many stored lanes."""
    if not isinstance(is_loading, types.BooleanLiteral):
        return None

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> None:
        start = context.make_array(starts)(context, builder, values[1]).data
        offsets = [builder.load(cgutils.gep(builder, start, k)) for k in range(N_LANES)]
        in_rows = [
            _vector_at(context, builder, rows, values[0], builder.add(offset, values[2]))
            for offset in offsets
        ]
        at = _vector_at(context, builder, stored, values[3], values[2])
        in_lanes = [cgutils.gep(builder, at, k) for k in range(N_LANES)]
        sources, targets = (in_rows, in_lanes)[:: 1 if is_loading.literal_value else -1]
        vectors, half = [builder.load(each, align=4) for each in sources], N_LANES // 2
        # Four perfect shuffles of a square of sixteen transpose it.
        for _ in range(half.bit_length()):
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [each for pair in pairs for each in _zipped(builder, *pair)]
        for vector, target in zip(vectors, targets, strict=True):
            builder.store(vector, target, align=4)

    return types.void(rows, starts, types.intp, stored, is_loading), lower


@leaf
def copy(target: ComplexArray, source: ComplexArray) -> None:
    """Into the start of `target`. The compiler would copy complex numbers one at a time."""
    into, values = floats(target), floats(source)
    for n in range(len(values)):
        into[n] = values[n]


@leaf
def gather(out: LaneArray, source: Any, starts: IntArray) -> None:
    """Fill lane k of `out`, as `axes`, from the floats of `source` that begin at starts[k]."""
    for first in range(0, len(out) if len(out) >= N_LANES else 0, N_LANES):
        _transpose(source, starts, min(first, len(out) - N_LANES), out, True)
    if len(out) < N_LANES:
        single = floats(out)
        for n in range(len(single)):
            single[n] = source[starts[n % N_LANES] + n // N_LANES]


@leaf
def scatter(values: LaneArray, target: Any, starts: IntArray) -> None:
    """The reverse of `gather`."""
    for first in range(0, len(values) if len(values) >= N_LANES else 0, N_LANES):
        _transpose(target, starts, min(first, len(values) - N_LANES), values, False)
    if len(values) < N_LANES:
        single = floats(values)
        for n in range(len(single)):
            target[starts[n % N_LANES] + n // N_LANES] = single[n]
