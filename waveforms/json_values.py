"""Nested values as strict JSON holds them."""

import math
from collections.abc import Mapping
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np

from waveforms.errors import InputError


def to_json_values(value: Any) -> Any:
    """A copy in which arrays are lists, and what could not be measured is None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_values(item) for item in value]
    if isinstance(value, complex):
        return to_json_values([value.real, value.imag])
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, PurePath | date):
        return str(value)
    if value is None or isinstance(value, str | int):
        return value
    raise InputError(
        f"cannot store a value of type {type(value).__name__}: use numbers, text, lists or dicts"
    )


def by_dotted_key(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """`{"a": {"b": 1}}` becomes `{"a.b": 1}`."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + key
        flat |= by_dotted_key(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat
