"""Quantities as people type and read them: `915e6`, `"915 MHz"`, `"2.5 MS/s"`, `"-20 dBm"`."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator

_NUMBER_AND_UNIT = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(.*)", re.I)
_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9}
_HERTZ = {
    prefix + unit: exponent
    for prefix, exponent in _PREFIXES.items()
    for unit in ("", "hz", "s/s", "sa/s", "sps")
}
_SECONDS = {"": 0, "s": 0, "ms": -3, "us": -6, "\N{GREEK SMALL LETTER MU}s": -6, "ns": -9}


def _parse(value: object, *, exponents: dict[str, int], example: str) -> object:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, such as {example}")
    if not isinstance(value, str):
        return value
    text = unicodedata.normalize("NFKC", value).replace("\N{MINUS SIGN}", "-").strip()
    if "," in text:
        raise ValueError(f"a comma is ambiguous in a number: write it like {example}")
    match = _NUMBER_AND_UNIT.fullmatch(text)
    if match is None or match[2].lower() not in exponents:
        raise ValueError(f"must be a number, such as {example}")
    if match[2] == "mHz":
        raise ValueError("mHz is millihertz: write MHz, or give the value in Hz")
    # Decimal keeps "2.4 GHz" exact.
    return float(Decimal(match[1]).scaleb(exponents[match[2].lower()]))


def _quantity(exponents: dict[str, int], example: str) -> BeforeValidator:
    return BeforeValidator(partial(_parse, exponents=exponents, example=example))


def _refuse_bool(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a whole number")
    return value


Hertz = Annotated[float, _quantity(_HERTZ, '2.5e6 or "2.5 MHz"')]
Seconds = Annotated[float, _quantity(_SECONDS, '0.02 or "20 ms"')]
Decibels = Annotated[float, _quantity({"": 0, "db": 0}, '12.5 or "12.5 dB"')]
DecibelMilliwatts = Annotated[float, _quantity({"": 0, "dbm": 0}, '-12.5 or "-12.5 dBm"')]
Number = Annotated[float, _quantity({"": 0}, "0.5")]
Count = Annotated[int, BeforeValidator(_refuse_bool)]


def format_hz(value_hz: float, unit: str = "Hz") -> str:
    """Write a frequency or a rate with an SI prefix: `915 MHz`."""
    for prefix, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(value_hz) >= size:
            return f"{value_hz / size:.6g} {prefix}{unit}"
    return f"{value_hz:.6g} {unit}"


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def format_duration(seconds: float) -> str:
    whole = math.ceil(seconds)
    if whole < 60:
        return f"{whole} s"
    if whole < 3600:
        return f"{whole // 60} min {whole % 60:02} s"
    return f"{whole // 3600} h {whole % 3600 // 60:02} min"


def format_count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def format_numbers(values: Iterable[float | None], form: str) -> str:
    """Each in the format `form`, with a dash for one that could not be measured."""
    return ", ".join("-" if each is None or each != each else format(each, form) for each in values)
