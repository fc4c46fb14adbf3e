"""The table that replays and simulations give."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from captures.atomic import atomic_file
from hil.receivers import KNOWN_SIGNAL
from waveforms.errors import InputError
from waveforms.json_values import to_json_values
from waveforms.units import format_count, format_numbers

Cell = str | int | float | bool | None
# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")
_LINK_COLUMNS = {
    "cfo_hz": ("offset Hz", "z.1f"),
    "delay_samples": ("delay samples", "z.2f"),
    "gain_db": ("gain dB", "z.1f"),
}


@dataclass(frozen=True)
class Results:
    """One row per point and receiver, in JSON values, and warnings about the source as a whole."""

    rows: list[dict[str, Any]]
    warnings: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def as_json(self) -> dict[str, Any]:
        return {"results": self.rows, "warnings": self.warnings}

    def table(self) -> list[dict[str, Cell]]:
        """The rows with one scalar a cell, and the same columns in each.

        Rows that list their frames give a line for each frame instead.
        """
        lines = [
            {"point": row["point"], "receiver": row["receiver"], **frame}
            for row in self.rows
            for frame in row.get("per_frame", ())
        ]
        return same_columns(map(flatten, lines or self.rows))


def flatten(row: dict[str, Any]) -> dict[str, Cell]:
    """`{"point": {"cfo_hz": [0, 3]}}` becomes `{"point_cfo_hz_tx1": 0, "point_cfo_hz_tx2": 3}`."""
    flat: dict[str, Cell] = {}
    for key, value in row.items():
        if key in ("notes", "findings"):
            flat[key] = "; ".join(value)
        elif key == "flags":
            flat[key] = "; ".join(f"{flag}: {count}" for flag, count in value.items())
        elif key.endswith("_ci95"):
            flat[f"{key}_low"], flat[f"{key}_high"] = value
        else:
            flat.update(_cells(key, value, "" if key == "user" else "tx"))
    return flat


def _cells(name: str, value: Any, counted: str) -> Iterator[tuple[str, Cell]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _cells(f"{name}_{key}", item, counted)
    elif isinstance(value, list | tuple):
        for number, item in enumerate(value, start=1):
            yield from _cells(f"{name}_{counted}{number}", item, counted)
    else:
        yield name, value


def same_columns(rows: Iterable[dict[str, Cell]]) -> list[dict[str, Cell]]:
    """Fill in with None what only other rows have. The point's columns come first."""
    rows = list(rows)
    names = dict.fromkeys(name for row in rows for name in row)
    blank = dict.fromkeys(sorted(names, key=lambda name: not name.startswith("point_")))
    return [blank | row for row in rows]


def as_csv(table: list[dict[str, Cell]]) -> bytes:
    """Text that a spreadsheet would run gets an apostrophe before it."""
    text = io.StringIO()
    lines = [*table[:1], *(row.values() for row in table)]
    csv.writer(text).writerows(map(_inert, line) for line in lines)
    # Excel takes UTF-8 for its own code page unless it is marked, and plain ASCII needs no mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig", "replace")


def _inert(cell: Cell) -> Cell:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def check_output(path: Path, *suffixes: str, sources: Iterable[Path] = ()) -> None:
    """Refuse a bad name before the work, not after. The suffix also protects other files."""
    if path.is_dir():
        raise InputError(f"{path} is a folder: name the file to write")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path} is being read, so it is not overwritten: choose another name")
    if blocking := next((parent for parent in path.parents if parent.is_file()), None):
        raise InputError(f"{path}: {blocking} is a file, not a folder")


def write_output(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_file(path) as file:
        file.write(content)


def save_results(results: Results, path: Path) -> None:
    """As CSV or JSON, by the suffix."""
    check_output(path, ".csv", ".json")
    if path.suffix.lower() == ".csv":
        write_output(path, as_csv(results.table()))
    else:
        write_output(path, json.dumps(to_json_values(results.as_json()), indent=2).encode())


def describe_point(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {describe_value(value)}" for key, value in values.items())


def describe_value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe_value, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def carries_bits(row: dict[str, Any]) -> bool:
    """Whether its waveform has any. A user's own signal has links and an EVM, and no error rate."""
    return bool(row["receiver"] != KNOWN_SIGNAL)


def is_coded(row: dict[str, Any]) -> bool:
    return bool(row.get("coding", "none") != "none")


def describe_antennas(rows: Iterable[dict[str, Any]]) -> str:
    """The most that any of these rows used, or nothing if that is one."""
    antennas = max((row.get("antennas", 1) for row in rows), default=1)
    return format_count(antennas, "antenna") if antennas > 1 else ""


def describe_channel(row: dict[str, Any]) -> str:
    """Its name if it has one, and how many of its fades were limited."""
    limited = row.get("limited_fades")
    parts = row.get("channel"), limited and f"{format_count(limited, 'fade')} limited for headroom"
    return ", ".join(filter(None, parts))


def describe_links(row: dict[str, Any]) -> dict[str, list[str]]:
    """Under each heading, what was measured of each transmitter."""
    return {
        heading: [format_numbers([value], form) for value in row[key]]
        for key, (heading, form) in _LINK_COLUMNS.items()
    }


def shown_rate(row: dict[str, Any], rate: str = "ber") -> tuple[float | None, list[float]]:
    """The "ber" or "fer" of every table and plot, and its interval. Missed frames count in it."""
    if rate == "fer":
        return row["fer"], row["fer_ci95"]
    return row["ber_with_missed"], row.get("ber_with_missed_ci95") or row["ber_ci95"]


def describe_rate(row: dict[str, Any]) -> str:
    """The bit error rate. With no errors it is a bound."""
    rate, (_, high) = shown_rate(row)
    if rate is None:
        return "-"
    return f"{rate:.1e}" if rate else f"<{high:.1e}"


def grade_rate(row: dict[str, Any]) -> Literal["good", "poor", "bad"] | None:
    """How usable the bit error rate is, if there is one."""
    if (rate := shown_rate(row)[0]) is None:
        return None
    return "good" if rate < 1e-3 else "poor" if rate < 2e-2 else "bad"


def describe_interval(row: dict[str, Any]) -> str:
    """A question mark warns of the finding `few-fades`."""
    doubt = "?" * ("few-fades" in row.get("findings", ()))
    return "{:.1e} to {:.1e}".format(*shown_rate(row)[1]) + doubt


def rounded(measured: dict[str, Any], sample_rate_hz: float) -> dict[str, Any]:
    """Drop digits that mean nothing, and that can depend on where an array lay in memory."""

    def trim(value: Any, decimals: int) -> Any:
        if isinstance(value, list):
            return [trim(each, decimals) for each in value]
        return None if value is None else round(float(value), decimals)

    hz_decimals = 8 - math.floor(math.log10(sample_rate_hz))
    return {
        key: trim(value, hz_decimals if key.endswith("_hz") else 3)
        for key, value in measured.items()
    }
