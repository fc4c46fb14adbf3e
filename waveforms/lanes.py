"""Sixteen numbers as one, so that a kernel can solve sixteen problems of one shape at once.

A kernel writes ordinary arithmetic on these types, and each operation becomes one vector
instruction, or a few on a processor with narrower registers. Nothing is left to the compiler's
guesses, as it is in a plain loop.

    Lanes         a float32 in each lane. `<` and `>` give 1 or 0, for `where`.
    ComplexLanes  from `complex(real, imag)`, with `.real`, `.imag` and `.conj`.
    SquareLanes   a real 2 x 2 matrix from `square(a, b, c, d)`, with `.entries` and `.T`. It
                  multiplies another, or a complex number taken as the column (real, imag).

A plain number mixes with them, as the same value in every lane. They exist only inside kernels.
This file teaches Numba their arithmetic, and `lane_arrays` stores and loads them.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from waveforms.jit import FAST_MATH

N_LANES = 16
Lanes = Any  # for annotations
ComplexLanes = Any
VECTOR = ir.VectorType(ir.FloatType(), N_LANES)
Parts = list[ir.Value]


class LanesType(types.Type):
    def __init__(self, n_parts: int) -> None:
        self.n_parts = n_parts
        super().__init__(f"Lanes{n_parts}")


REAL, COMPLEX, SQUARE = map(LanesType, (1, 2, 4))
register_model(LanesType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.ArrayType(VECTOR, kind.n_parts))
)


def shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, picks: Any) -> ir.Value:
    """A vector of those elements of the two, numbered through both."""
    numbers = [int(pick) for pick in picks]
    return builder.shuffle_vector(
        first, second, ir.VectorType(ir.IntType(32), len(numbers))(numbers)
    )


def parts_of(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> Parts:
    if isinstance(kind, LanesType):
        return list(cgutils.unpack_tuple(builder, value))
    if isinstance(kind, types.Complex):
        numbers = cgutils.unpack_tuple(builder, context.cast(builder, value, kind, types.complex64))
    else:
        numbers = [context.cast(builder, value, kind, types.float32)]
    firsts = [builder.insert_element(VECTOR(None), each, ir.IntType(32)(0)) for each in numbers]
    return [shuffle(builder, first, first, [0] * N_LANES) for first in firsts]


def _n_parts(kind: types.Type) -> int:
    return kind.n_parts if isinstance(kind, LanesType) else 1 + isinstance(kind, types.Complex)


def _call(name: str, builder: ir.IRBuilder, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(VECTOR, [VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{N_LANES}f32")
    return builder.call(function, arguments)


def _add(builder: ir.IRBuilder, first: Parts, second: Parts) -> Parts:
    return [builder.fadd(x, y, flags=FAST_MATH) for x, y in zip(first, second, strict=True)]


def _negate(builder: ir.IRBuilder, parts: Parts) -> Parts:
    return [builder.fneg(each, flags=FAST_MATH) for each in parts]


def _subtract(builder: ir.IRBuilder, first: Parts, second: Parts) -> Parts:
    return _add(builder, first, _negate(builder, second))


def _multiply(builder: ir.IRBuilder, first: Parts, second: Parts) -> Parts:
    times = partial(builder.fmul, flags=FAST_MATH)
    if 1 in (len(first), len(second)):
        return [times(x, y) for x in first for y in second]
    if len(first) == 2:
        first = [first[0], *_negate(builder, first[1:]), first[1], first[0]]
    top, bottom = second[: len(second) // 2], second[len(second) // 2 :]
    left, right = (
        [times(x, y) for x in first[k::2] for y in row] for k, row in enumerate((top, bottom))
    )
    return _add(builder, left, right)


def _divide(builder: ir.IRBuilder, first: Parts, second: Parts) -> Parts:
    (divisor,) = second
    return [builder.fdiv(each, divisor, flags=FAST_MATH) for each in first]


def _compare(sign: str, builder: ir.IRBuilder, first: Parts, second: Parts) -> Parts:
    return [builder.uitofp(builder.fcmp_ordered(sign, *first, *second), VECTOR)]


def _choose(sign: str, builder: ir.IRBuilder, first: Parts, second: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(sign, *first, *second), *first, *second)]


def _teach(function: Any, n_arguments: int, make: Callable[..., Parts], result: Any = None) -> None:
    """Let `function` take lanes. Its result is like the widest argument, unless it is given."""

    def kind_of(*kinds: types.Type) -> LanesType | None:
        are_numbers = all(isinstance(kind, LanesType | types.Number) for kind in kinds)
        if not are_numbers or not any(isinstance(kind, LanesType) for kind in kinds):
            return None
        widths = {_n_parts(kind) for kind in kinds}
        return result or (COMPLEX if widths == {2, 4} else LanesType(max(widths)))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        parts = map(partial(parts_of, context, builder), values, signature.args)
        return cgutils.pack_array(builder, make(builder, *parts))

    if n_arguments == 1:
        type_callable(function)(lambda _: lambda only: kind_of(only))
        lower_builtin(function, LanesType)(lower)
        return
    type_callable(function)(lambda _: lambda first, second: kind_of(first, second))
    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(function, *kinds)(lower)


for _name, _make in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _teach(getattr(operator, _name), 2, _make)
    _teach(getattr(operator, f"i{_name}"), 2, _make)
_teach(operator.neg, 1, _negate)
_teach(operator.lt, 2, partial(_compare, "<"))
_teach(operator.gt, 2, partial(_compare, ">"))
_teach(min, 2, partial(_choose, "<"))
_teach(max, 2, partial(_choose, ">"))
_teach(abs, 1, lambda builder, parts: [_call("fabs", builder, *parts)])
_teach(np.rint, 1, lambda builder, parts: [_call("rint", builder, each) for each in parts])
_teach(complex, 2, lambda _, real, imag: real + imag, COMPLEX)

_ATTRIBUTES: dict[tuple[LanesType, str], tuple[types.Type, Callable[..., Parts]]] = {
    (COMPLEX, "real"): (REAL, lambda _, parts: parts[:1]),
    (COMPLEX, "imag"): (REAL, lambda _, parts: parts[1:]),
    (COMPLEX, "conj"): (COMPLEX, lambda builder, parts: parts[:1] + _negate(builder, parts[1:])),
    (SQUARE, "T"): (SQUARE, lambda _, parts: parts[::2] + parts[1::2]),
    (SQUARE, "entries"): (
        types.UniTuple(REAL, 4),
        lambda builder, parts: [cgutils.pack_array(builder, [each]) for each in parts],
    ),
}


@infer_getattr
class _Attributes(AttributeTemplate):
    key = LanesType

    def generic_resolve(self, kind: LanesType, name: str) -> types.Type | None:
        return _ATTRIBUTES.get((kind, name), (None,))[0]


@lower_getattr_generic(LanesType)
def _attribute(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value, name: str) -> Any:
    _, make = _ATTRIBUTES[kind, name]
    return cgutils.pack_array(builder, make(builder, parts_of(context, builder, value, kind)))


def _made_by(make: Callable[..., Parts], result: LanesType, *kinds: types.Type) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        parts = map(partial(parts_of, context, builder), values, kinds)
        return cgutils.pack_array(builder, make(builder, *parts))

    return result(*kinds), lower


@intrinsic
def lanes(_: Any, number: Any) -> Any:
    """The same real or complex number in every lane."""
    return _made_by(lambda _, parts: parts, LanesType(_n_parts(number)), number)


@intrinsic
def square(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """[[a, b], [c, d]]."""
    return _made_by(lambda _, *entries: [each for (each,) in entries], SQUARE, a, b, c, d)


@intrinsic
def where(_: Any, condition: Any, first: Any, second: Any) -> Any:
    """`first` in the lanes where `condition` is not 0, and elsewhere `second`."""

    def make(builder: ir.IRBuilder, test: Parts, *both: Parts) -> Parts:
        holds = builder.fcmp_ordered("!=", *test, VECTOR(None))
        return [builder.select(holds, *pair) for pair in zip(*both, strict=True)]

    return _made_by(make, LanesType(_n_parts(first)), condition, first, second)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, of a real value."""

    def lower(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> ir.Value:
        (sums,) = parts_of(context, builder, values[0], value)
        while sums.type.count > 1:
            halves = np.arange(sums.type.count).reshape(2, -1)
            sums = builder.fadd(*(shuffle(builder, sums, sums, half) for half in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(value), lower
