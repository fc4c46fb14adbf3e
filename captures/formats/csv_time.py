"""A table's column of times, and the sample rate that follows from it."""

import math
import re
from itertools import pairwise
from typing import Self

from captures.formats.csv_layout import Table, is_real, to_float

_TIME_NAMES = {"t", "time", "times", "x"}
_INDEX_NAMES = {"n", "nr", "no", "index", "idx", "sample", "sequence", "timestamp"}
_UNITS_S = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"], 1e-6),
    **{"ms": 1e-3, "ns": 1e-9, "ps": 1e-12},
}


def ramp_columns(table: Table) -> list[int]:
    """Those that count rows or time. They rise throughout, or are named so."""
    found = []
    for column in range(table.width):
        cells = [row[column] for _, row in table.sample if column < len(row)]
        values = [to_float(cell) for cell in cells if is_real(cell)]
        steps = [b - a for a, b in pairwise(values)]
        words = _words(table, column)
        is_named = bool(words) and words <= _TIME_NAMES | _INDEX_NAMES | _UNITS_S.keys()
        is_time = is_named and words & (_TIME_NAMES - {"x"})  # It may start again in each segment.
        if not steps or max(steps) <= 0 or (min(steps) < 0 and not is_time):
            continue
        # The edge of a slow signal rises too, but not evenly, and not in the first column.
        is_ramp = len(values) >= 8 and min(steps) > 0
        if is_named or (is_ramp and (column == 0 or max(steps) < 1.1 * min(steps))):
            found.append(column)
    return found


def _words(table: Table, column: int) -> set[str]:
    """A column's name and unit, in lower case."""
    text = " ".join(row[column] for row in table.headings if column < len(row)).lower()
    return set(re.findall(r"[^\W\d_]+", text.replace("x-axis", "x"))) - {"in"}


class TimeColumn:
    """Follows the times row by row. `unit_s` is None if the table names no unit."""

    def __init__(self, column: int, unit_s: float | None) -> None:
        self.column, self.unit_s = column, unit_s
        self._first = self._last = math.nan
        self._steps = 0
        self._shortest, self._longest = (math.inf, 0), (-math.inf, 0)  # each with its line

    @classmethod
    def find(cls, table: Table, ramps: list[int]) -> Self | None:
        for column in (*ramps, *table.text_columns):
            words = _words(table, column)
            units = {_UNITS_S[word] for word in words if word in _UNITS_S}
            # An X without a unit may be anything.
            is_time = len(units) == 1 or (not units and words - {"x"})
            if is_time and words <= _TIME_NAMES | _UNITS_S.keys():
                return cls(column, units.pop() if units else None)
        return None

    def add(self, line: int, cells: list[str]) -> None:
        time = to_float(cells[self.column]) if is_real(cells[self.column]) else math.nan
        if not self._steps and math.isnan(self._first):
            self._first = time
        else:
            self._steps += 1
            self._shortest = min(self._shortest, (time - self._last, line))
            self._longest = max(self._longest, (time - self._last, line))
        self._last = time

    @property
    def break_line(self) -> int | None:
        """Where the time runs back or skips, if it does. Repeats come of too few digits."""
        if self._shortest[0] < 0:
            return self._shortest[1]
        return self._longest[1] if self._longest[0] > 1.6 * self._shortest[0] > 0 else None

    @property
    def rate_hz(self) -> float | None:
        """The roundest rate that the times allow, given how unevenly they were rounded."""
        span = self._last - self._first
        if self.break_line or not 0 < span < math.inf or self._shortest[0] == 0:
            return None
        step_s = span / self._steps * (self.unit_s or 1)
        if not 1e-15 < step_s < (math.inf if self.unit_s else 1):  # Whole steps count rows.
            return None
        tolerance = (self._longest[0] - self._shortest[0]) / span + 1e-13
        roundings = (
            rate_hz
            for digits in range(16)
            for rate_hz in (float(f"{1 / step_s:.{digits}e}"), 1 / float(f"{step_s:.{digits}e}"))
        )
        found_hz = next(rate_hz for rate_hz in roundings if abs(rate_hz * step_s - 1) <= tolerance)
        return float(f"{found_hz:.15g}")
