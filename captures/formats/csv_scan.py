"""One pass over a table, which checks every row and yields the chosen columns as doubles."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from captures.formats.csv_layout import (
    GROUPED,
    Row,
    Table,
    filled_width,
    is_complex,
    is_real,
    to_float,
)
from captures.formats.csv_time import TimeColumn
from waveforms.errors import InputError

LABEL_COLUMNS = ["capture", "sample_rate_hz"]
NOT_ANTENNAS = "so they are not antennas of one radio: choose one with --channel K"

_BLOCK_SAMPLES = 1 << 15


def label_columns(table: Table) -> list[int]:
    """The columns in which an export of ours gives each sample's capture and rate."""
    for row in table.titles:
        names = [re.sub(r"\W+", "_", name.lower()).strip("_") for name in row[: table.width]]
        if all(name in names for name in LABEL_COLUMNS):
            return [names.index(name) for name in LABEL_COLUMNS]
    return []


class Scan:
    """Its attributes are final once `blocks` has been gone through."""

    def __init__(
        self, table: Table, antennas: list[tuple[int, ...]], times: TimeColumn | None
    ) -> None:
        self._table, self._antennas, self._times = table, antennas, times
        self._label_columns = label_columns(table)
        self._label: list[str] = []
        self._marks = _Marks(table.separator)
        self.captures: list[dict[str, Any]] = []
        self.doubts: list[str] = []
        self.fits_single = True

    def blocks(self) -> Iterator[bytes]:
        values: list[complex] = []
        width, ended_at = self._table.width, None
        for line, cells in self._whole_rows():
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"line {line} has {filled_width(cells)} columns where the others have {width} "
                    f"(got {self._table.separator.join(cells)[:60]!r})"
                )
            chosen = [[cells[column] for column in columns] for columns in self._antennas]
            if not all(map(any, chosen)):  # A channel is shorter than another.
                if any(map(any, chosen)):
                    raise InputError(f"line {line} lacks some channels' samples, {NOT_ANTENNAS}")
                ended_at = ended_at or line
                continue
            if ended_at:
                raise InputError(f"line {ended_at} lacks a sample, though more follow")
            for sample in chosen:
                values.append(self._sample(line, sample))
            if self._times:
                self._times.add(line, cells)
            if self._label_columns:
                self._count_capture(line, [cells[column] for column in self._label_columns])
            if len(values) >= _BLOCK_SAMPLES:
                yield self._pack(values)
                values = []
        yield self._pack(values)
        self._marks.check()

    def _whole_rows(self) -> Iterator[Row]:
        """All but a last one that its writer did not finish."""
        rows = self._table.rows()
        last = next(rows)
        for row in rows:
            yield last
            last = row
        if last[0] > self._table.sample[0][0] and self._is_cut(last[1]):
            self.doubts.append(f"it was cut short within line {last[0]}, which is left out")
        else:
            yield last

    def _is_cut(self, cells: list[str]) -> bool:
        """A cut within the last number shows only if all the others are written to one pattern."""
        if self._table.ends_its_line:
            return False
        column = self._table.width - 1
        if len(cells) <= column:
            return True
        last = next((columns for columns in self._antennas if column in columns), ())
        if not any(cells[each] for each in last):  # It is not read, or its channel ended earlier.
            return False
        if not (is_real(cells[column]) or is_complex(cells[column])):
            return re.fullmatch(r"[-+(\d.,e ]*", cells[column], re.I) is not None
        earlier = [row[column] for _, row in self._table.sample[:-1] if len(row) > column]
        endings, own = set(map(_ending, earlier)), _ending(cells[column])
        is_uniform = len(earlier) >= 8 and len(endings) == 1
        return is_uniform and own not in endings and endings.pop().startswith(own)

    def _sample(self, line: int, cells: list[str]) -> complex:
        if len(cells) == 1 and is_complex(cells[0]):
            return complex(
                re.sub(r"[iI](?=\)?$)", "j", cells[0].replace(",", ".").replace(" ", ""))
            )
        return complex(*(self._number(line, cell) for cell in cells))

    def _number(self, line: int, cell: str) -> float:
        if not is_real(cell):
            raise InputError(f"line {line}: {cell[:40]!r} is not a plain number")
        self._marks.note(line, cell)
        return to_float(cell)

    def _count_capture(self, line: int, label: list[str]) -> None:
        if label[:1] != self._label[:1]:
            self._label = label
            rate = self._number(line, label[1]) if label[1] else None
            self.captures.append({"index": len(self.captures), "length": 0, "sample_rate_hz": rate})
        elif label != self._label and self._number(line, label[1]) != to_float(self._label[1]):
            raise InputError(f"line {line}: the sample rate changes within a capture")
        self.captures[-1]["length"] += 1

    def _pack(self, values: list[complex]) -> bytes:
        block = np.array(values, complex)
        with np.errstate(all="ignore"):
            self.fits_single &= bool((block == block.astype(np.complex64)).all())
        return block.tobytes()


def _ending(cell: str) -> str:
    """How a number is written after its whole part, as in `.000e00`. Whole numbers have none."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", cell))


class _Marks:
    """Whether points and commas set off decimals or thousands. Only the whole table can tell."""

    def __init__(self, separator: str) -> None:
        self._separator = separator
        self._first_with: dict[str, tuple[int, str]] = {}

    def note(self, line: int, cell: str) -> None:
        mark = "." if "." in cell else "," if "," in cell else ""
        if not mark:
            kind = "whole" if len(cell.lstrip("+-")) <= 3 else "long"
        elif mark in self._first_with:
            return
        else:
            kind = f"{mark} or thousands" if GROUPED.fullmatch(cell) else mark
        self._first_with.setdefault(kind, (line, cell))

    def check(self) -> None:
        seen = self._first_with
        point = seen.get(".") or seen.get(". or thousands")
        comma = seen.get(",") or seen.get(", or thousands")
        if comma and (point or "," not in seen):
            raise InputError(
                f"line {comma[0]}: the comma in {comma[1]!r} may mark decimals or thousands: "
                "save the table with decimal points and no thousands separators"
            )
        # Where points mark thousands, columns are set off by semicolons. And a table with three
        # decimals would have them on its small numbers too.
        is_suspect = self._separator == ";" or "whole" in seen
        if point and is_suspect and not seen.keys() & {".", "long"}:
            raise InputError(
                f"line {point[0]}: the point in {point[1]!r} may mark decimals or thousands: "
                "save the table without thousands separators, or with other than three decimals"
            )
