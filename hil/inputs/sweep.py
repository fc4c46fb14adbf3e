"""Turn the `[sweep]` table of a campaign or a study into points: every combination of its keys."""

import hashlib
import itertools
import json
import math
import reprlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from waveforms.errors import InputError, error_context
from waveforms.keys import ARRAY_KEYS
from waveforms.layout import Waveform
from waveforms.settings import first_fault, suggest
from waveforms.units import DecibelMilliwatts, Decibels, Hertz, Number

MAX_POINTS = 10_000
CFO_KEYS = ("cfo_hz", "cfo_subcarriers", "cfo_cycles")
PER_TRANSMITTER_KEYS = (*CFO_KEYS, "gain_db", "delay_samples")

_LINK_TYPES: dict[str, Any] = {
    "snr_db": Decibels,
    "cfo_hz": Hertz,
    "cfo_subcarriers": Number,
    "cfo_cycles": Number,
    "gain_db": Decibels,
    "delay_samples": Number,
}
# Not every caller has these, so one that does lists them among its extra keys.
_EXTRA_TYPES: dict[str, Any] = {"level_dbm": DecibelMilliwatts, "relay_snr_db": Decibels}
_MAX_DECIBELS = 300
_RANGE_KEYS = ("start", "stop", "step", "count")
_UNSWEPT_KEYS = (*ARRAY_KEYS, "data_subcarriers", "pilot_subcarriers", "pilot_values")
_WAVEFORM_KEYS = tuple(key for key in Waveform.model_fields if key not in _UNSWEPT_KEYS)
KEYS = (*_LINK_TYPES, *_WAVEFORM_KEYS)
# Release 0.1.0 let users give these names to keys of their own, and there they stay the users'.
YIELDING_KEYS = ("coding", "spreading")

Axes = dict[str, list[Any]]
"""Each swept key with its values as plain numbers or text. It is itself a valid `[sweep]` table."""


@dataclass(frozen=True)
class Point:
    """One combination. `values` has the keys as the user wrote them; the rest follows from it.

    The tuples have one entry per transmitter, or none where the sweep says nothing.
    """

    number: int
    values: dict[str, Any]
    waveform: Waveform
    cfo_hz: tuple[float, ...]
    gain_db: tuple[float, ...]
    delay_samples: tuple[float, ...]
    snr_db: float | None

    def seed(self, *more: int) -> int:
        """A seed from the point's values and `more`, whatever its place in the sweep."""
        identity = json.dumps([self.values, more], sort_keys=True)
        return int.from_bytes(hashlib.sha256(identity.encode()).digest()[:8]) >> 1

    def __str__(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.values.items()) or "no sweep"


def read_sweep(
    table: Mapping[str, Any], extra_keys: Collection[str] = (), *, name: str = "sweep"
) -> Axes:
    """Check a `[sweep]` table, spell out its ranges and turn its quantities into numbers.

    `extra_keys` are the caller's own, and take any numbers or text. Errors call the table
    `name`, which is empty if the user wrote the keys as the arguments of a call.
    """
    if not isinstance(table, Mapping):
        raise InputError(f"must be a table of keys (got {reprlib.repr(table)})", key=name)
    known = (*KEYS, *extra_keys)
    for key in table:
        if key in _UNSWEPT_KEYS and key not in extra_keys:
            cause = "an array or a list cannot be swept"
            raise InputError(cause, key=_key_in(name, key), fix="give it in the waveform")
        if key not in known:
            raise InputError(f"unknown key {key!r}", key=name, fix=suggest(str(key), known))
    offsets = [key for key in table if key in CFO_KEYS]
    if len(offsets) > 1:
        raise InputError(f"{' and '.join(offsets)} are alternatives", key=name, fix="keep one")
    axes: Axes = {}
    for key, entry in table.items():
        try:
            is_own = key in YIELDING_KEYS and key in extra_keys
            axes[key] = _read_axis("" if is_own else key, entry)
        except ValueError as error:
            raise InputError(str(error), key=_key_in(name, key)) from None
        if math.prod(map(len, axes.values())) > MAX_POINTS:
            sizes = " x ".join(f"{len(values)} of {each}" for each, values in axes.items())
            raise InputError(f"{sizes} is over the limit of {MAX_POINTS} points", key=name)
    return axes


def expand(
    axes: Axes, waveform: Waveform, *, name: str = "sweep", user_keys: Collection[str] = ()
) -> list[Point]:
    """Every combination, the last key changing fastest. No keys give one point."""
    changed = [key for key in axes if key in _WAVEFORM_KEYS and key not in user_keys]

    @cache  # Points that differ only in their links share one waveform object.
    def variant(*values: Any) -> Waveform:
        changes = dict(zip(changed, values, strict=True))
        where = ", ".join(f"{key} = {value}" for key, value in changes.items())
        with error_context(name, f"with {where}"):
            return waveform.replace(**changes) if changes else waveform

    combinations = (dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values()))
    return [
        _point(number, values, variant(*(values[key] for key in changed)), name)
        for number, values in enumerate(combinations)
    ]


def _key_in(table: str, key: str) -> str:
    return f"{table}.{key}" if table else key


def _point(number: int, values: dict[str, Any], waveform: Waveform, table: str) -> Point:
    lists = {key: values[key] for key in PER_TRANSMITTER_KEYS if key in values}
    for key, value in lists.items():
        if len(value) != waveform.transmitters:
            hint = "; a point is a list within the list, as in [[0, 1], [0, 2]]"
            raise InputError(
                f"each point needs {waveform.transmitters} values, one per "
                f"transmitter (got {len(value)}: {reprlib.repr(value)})"
                + (hint if table and len(value) == 1 else ""),
                key=_key_in(table, key),
            )
    relative = lists.get("cfo_subcarriers") or lists.get("cfo_cycles") or ()
    cfo_hz = lists.get("cfo_hz") or [offset * waveform.spacing_hz for offset in relative]
    return Point(
        number,
        values,
        waveform,
        cfo_hz=tuple(map(float, cfo_hz)),
        gain_db=tuple(map(float, lists.get("gain_db", ()))),
        delay_samples=tuple(map(float, lists.get("delay_samples", ()))),
        snr_db=float(values["snr_db"]) if "snr_db" in values else None,
    )


def _read_axis(key: str, entry: Any) -> list[Any]:
    values: list[Any] = []
    for item in _as_list(entry):
        values += _read_range(key, item) if isinstance(item, Mapping) else [_read_value(key, item)]
        _refuse_too_many(len(values))
    if not values:
        raise ValueError("the list is empty: give a value, or leave the key out")
    seen = set()
    for value in map(repr, values):
        if value in seen:
            nested = "; a point is a list within the list" if key in PER_TRANSMITTER_KEYS else ""
            raise ValueError(f"{value} appears twice{nested}")
        seen.add(value)
    return values


def _as_list(entry: Any) -> Any:
    if isinstance(entry, np.ndarray | np.generic):
        entry = entry.tolist()
    if not isinstance(entry, list | tuple | range):
        return [entry]
    _refuse_too_many(len(entry[: MAX_POINTS + 1]))
    return entry


def _refuse_too_many(count: float | Decimal) -> None:
    if count > MAX_POINTS:
        raise ValueError(f"over the limit of {MAX_POINTS} points")


def _read_value(key: str, value: Any) -> Any:
    if key in PER_TRANSMITTER_KEYS:
        return [_read_scalar(key, item) for item in _as_list(value)]
    return _read_scalar(key, value)


def _read_scalar(key: str, value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if key in KEYS or key in _EXTRA_TYPES:
        try:
            value = _adapter(key).validate_python(value)
        except ValidationError as error:
            ranged = isinstance(value, str) and (":" in value or ".." in value)
            hint = "; a range is {start = 0, stop = 20, step = 5}" if ranged else ""
            raise ValueError(first_fault(error).cause + hint) from None
    if not isinstance(value, str | int | float) or value in (math.inf, -math.inf) or value != value:
        raise ValueError(f"must be a finite number or text (got {reprlib.repr(value)})")
    if key in KEYS and key.endswith("_db") and abs(float(value)) > _MAX_DECIBELS:
        raise ValueError(f"must be within {_MAX_DECIBELS} dB of zero (got {value})")
    # 20 and 20.0 are one point, with one seed.
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


@cache
def _adapter(key: str) -> TypeAdapter[Any]:
    """A key's type without its bounds, which a range's step need not keep."""
    if key not in Waveform.model_fields:
        return TypeAdapter((_LINK_TYPES | _EXTRA_TYPES)[key])
    field = Waveform.model_fields[key]
    readers = [rule for rule in field.metadata if hasattr(rule, "func")]
    annotation: Any = Annotated[field.annotation, *readers, Field()]
    return TypeAdapter(annotation)


def _read_range(key: str, table: Mapping[str, Any]) -> list[Any]:
    """`start` to `stop` inclusive, by `step` or in `count` values. Decimals keep 0.1 exact."""
    for name in table:
        if name not in _RANGE_KEYS:
            raise ValueError(f"unknown key {name!r} in a range: {suggest(str(name), _RANGE_KEYS)}")
    if set(table) not in ({"start", "stop", "step"}, {"start", "stop", "count"}):
        raise ValueError("a range needs start, stop, and either step or count")
    ends = {name: _decimals(key, table[name]) for name in table if name != "count"}
    if len({len(vector) for vector in ends.values()}) > 1:
        raise ValueError(f"{', '.join(ends)} must each have one value per transmitter")
    spans = [stop - start for start, stop in zip(ends["start"], ends["stop"], strict=True)]
    if "step" in ends:
        steps, count = ends["step"], _count_steps(spans, ends["step"])
    else:
        count = table["count"]
        if type(count) is not int or count < 2:
            raise ValueError(
                f"count must be a whole number from 2 to {MAX_POINTS} (got {reprlib.repr(count)})"
            )
        steps = [span / (count - 1) for span in spans]
    _refuse_too_many(count)
    rows = (
        [
            round(float(start + n * step), 12)
            for start, step in zip(ends["start"], steps, strict=True)
        ]
        for n in range(count)
    )
    return [_read_value(key, row if key in PER_TRANSMITTER_KEYS else row[0]) for row in rows]


def _decimals(key: str, value: Any) -> list[Decimal]:
    numbers = _as_list(_read_value(key, value))
    if not numbers or any(isinstance(number, str | bool) for number in numbers):
        raise ValueError(f"a range needs numbers (got {reprlib.repr(value)})")
    return [Decimal(repr(number)) for number in numbers]


def _count_steps(spans: list[Decimal], steps: list[Decimal]) -> int:
    pairs = list(zip(spans, steps, strict=True))
    # A step computed in floating point, such as 1 / 3, must still reach the stop.
    counts = {math.floor(span / step + Decimal("1e-9")) for span, step in pairs if step}
    if len(counts) != 1 or min(counts) < 0 or any(span and not step for span, step in pairs):
        raise ValueError("step must lead from start to stop")
    return counts.pop() + 1
