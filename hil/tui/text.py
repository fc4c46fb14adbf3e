"""Text for the screen. It is built as `Content`, never as markup, so brackets stay brackets."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from textual.content import Content

from hil.analysis.results import (
    carries_bits,
    describe_interval,
    describe_rate,
    describe_value,
    grade_rate,
    is_coded,
)
from waveforms.units import format_count, format_numbers

GOOD, WARN, BAD, MUTED = "$text-success", "$text-warning", "$text-error", "$foreground 65%"

_RATE_STYLES = {"good": GOOD, "poor": WARN, "bad": BAD, None: ""}
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: object) -> str:
    """A name or an instrument's reply must not steer the terminal."""
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", str(text))


def plain(text: object, style: str = "") -> Content:
    return Content.styled(printable(text), style) if style else Content(printable(text))


def lines(parts: Iterable[Content]) -> Content:
    return Content("\n").join(parts)


def number(value: float | None, form: str) -> str:
    return format_numbers([value], form)


def rate(row: dict[str, Any]) -> Content:
    """A row's bit error rate. With no errors it is a bound."""
    return plain(describe_rate(row), _RATE_STYLES[grade_rate(row)])


def table(headings: Sequence[str], rows: Iterable[Sequence[Content | str]]) -> Content:
    """Text in the first column and numbers in the rest."""
    cells = [[plain(heading, MUTED) for heading in headings]]
    cells += [[plain(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    widths = [max(cell.cell_length for cell in column) for column in zip(*cells, strict=True)]

    def padded(cell: Content, column: int) -> Content:
        spare = widths[column] - cell.cell_length
        return cell.pad_left(spare + 2) if column else cell.pad_right(spare)

    return lines(Content("").join(map(padded, row, range(len(row)))) for row in cells)


def scores(rows: Iterable[dict[str, Any]], width: int) -> Content:
    """Receivers' rows, with as many columns as fit."""
    rows = list(rows)
    if not any(map(carries_bits, rows)):
        return lines(map(_signal_score, rows))
    headings = ["receiver", "BER", "errors", "bits", "EVM dB", "missed", "95 % interval"]
    cells: list[list[Content | str]] = [
        [
            row["receiver"],
            rate(row),
            f"{row['bit_errors']:,}",
            f"{row['bits']:,}",
            number(row["evm_db"], ".1f"),
            plain(row["frames_missed"], BAD if row["frames_missed"] else ""),
            describe_interval(row),
        ]
        for row in rows
    ]
    if any(map(is_coded, rows)):
        headings[2:2] = "FER", "raw BER"
        for row, line in zip(rows, cells, strict=True):
            line[2:2] = number(row["fer"], ".2g"), number(row["raw_ber"], ".1e")
    for count in range(len(headings), 2, -1):
        shown = table(headings[:count], (row[:count] for row in cells))
        if shown.split()[0].cell_length <= width:
            break
    return shown


def _signal_score(row: dict[str, Any]) -> Content:
    frames = format_count(row["frames"], "frame")
    missed = f", {row['frames_missed']:,} missed" * bool(row["frames_missed"])
    return plain(f"residual EVM {number(row['evm_db'], '.1f')} dB in {frames}") + plain(missed, BAD)


def facts(values: Mapping[str, Any], width: int = 0) -> Content:
    """Nested values as an outline. With a `width`, long ones wrap within their column."""
    return lines(_outline(values, "", width))


def _outline(values: Mapping[str, Any], indent: str, room: int) -> Iterator[Content]:
    given = {key: value for key, value in values.items() if value not in (None, "", {}, [], ())}
    width = max((len(key) for key, v in given.items() if not isinstance(v, Mapping)), default=0)
    for key, value in given.items():
        if isinstance(value, Mapping):
            yield plain(indent + key, "bold")
            yield from _outline(value, indent + "  ", room)
        else:
            label, text = f"{indent}{key:{width}}  ", describe_value(value)
            pieces = textwrap.wrap(text, room - len(label)) if room > len(label) + 8 else [text]
            yield plain(label, MUTED) + plain(f"\n{' ' * len(label)}".join(pieces))
