"""Draw figures in braille dots, two by four to a character, a whole array at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from waveforms.arrays import FloatArray

SERIES_INKS = 8
AXIS_INK, LABEL_INK = SERIES_INKS, SERIES_INKS + 1

_BRAILLE = 0x2800
_DOT_BITS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]], np.uint32)


@dataclass(frozen=True)
class Axis:
    """On a `log` axis the values are powers of ten. `names` label 0, 1, 2 and so on."""

    low: float
    high: float
    log: bool = False
    names: Sequence[str] = ()

    def share(self, values: ArrayLike) -> FloatArray:
        return (np.asarray(values, float) - self.low) / (self.high - self.low)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round values and their labels: at most `most` of them, or else two or three."""
        if self.names:
            return list(enumerate(self.names))
        span = self.high - self.low
        decade = 10.0 ** math.floor(math.log10(span / max(most, 2)))
        values: list[float] = []
        for factor in (1, 2, 5, 10, 20):
            step = max(factor * decade, 1) if self.log else factor * decade
            first, last = math.ceil(self.low / step - 1e-9), math.floor(self.high / step + 1e-9)
            if values and (len(values) <= most or last <= first):
                break
            values = [n * step for n in range(first, last + 1)]
        return [(value, f"1e{value:z.0f}" if self.log else f"{value:z.6g}") for value in values]


@dataclass(frozen=True, eq=False)
class Series:
    """`glyphs` has a character to draw at each point, on top of any line."""

    x: ArrayLike
    y: ArrayLike
    ink: int = 0
    style: Literal["line", "dots"] = "line"
    glyphs: str = ""


@dataclass(frozen=True)
class Figure:
    """A `square` figure keeps its shape, and has a cross through zero in place of edge axes."""

    x: Axis
    y: Axis
    series: Sequence[Series]
    legend: Sequence[tuple[str, int]] = ()
    square: bool = False


class Canvas:
    def __init__(self, columns: int, rows: int) -> None:
        self.columns, self.rows = columns, rows
        self._codes = np.full((rows, columns), ord(" "), np.uint32)
        self._inks = np.full((rows, columns), LABEL_INK)

    def write(self, column: int, row: int, text: str, ink: int) -> None:
        text = text[: max(self.columns - column, 0)]
        if 0 <= row < self.rows and column >= 0:
            self._codes[row, column : column + len(text)] = [ord(each) for each in text]
            self._inks[row, column : column + len(text)] = ink

    def dot(self, x: FloatArray, y: FloatArray, ink: int) -> None:
        """Set dots, counted from the top left. They join any dots in their cell."""
        (columns, across), (rows, down) = divmod(_whole(x), 2), divmod(_whole(y), 4)
        cells = self._codes[rows, columns]
        self._codes[rows, columns] = np.where(cells >> 8 == _BRAILLE >> 8, cells, _BRAILLE)
        np.bitwise_or.at(self._codes, (rows, columns), _DOT_BITS[down, across])
        self._inks[rows, columns] = ink

    def lines(self) -> Iterator[list[tuple[str, int]]]:
        """Each row as runs of one ink. A blank joins the run before it, which makes fewer."""
        marked = np.where(self._codes != ord(" "), np.arange(self.columns), 0)
        inks = np.take_along_axis(self._inks, np.maximum.accumulate(marked, axis=1), axis=1)
        for codes, row in zip(self._codes, inks, strict=True):
            text = codes.astype("<u4").tobytes().decode("utf-32-le")
            starts = [0, *(np.flatnonzero(row[1:] != row[:-1]) + 1).tolist()]
            yield [
                (text[start:stop], int(row[start]))
                for start, stop in zip(starts, [*starts[1:], self.columns], strict=True)
            ]


@dataclass(frozen=True)
class _Area:
    """The cells that hold the data. The ends of an axis fall in the middle of a cell."""

    figure: Figure
    left: int
    top: int
    columns: int
    rows: int

    def x_dots(self, values: ArrayLike) -> FloatArray:
        return 2 * self.left + 0.5 + self.figure.x.share(values) * 2 * (self.columns - 1)

    def y_dots(self, values: ArrayLike) -> FloatArray:
        return 4 * self.top + 1.5 + (1 - self.figure.y.share(values)) * 4 * (self.rows - 1)

    def column(self, value: float) -> int:
        return int(_whole(self.x_dots(value))) // 2

    def row(self, value: float) -> int:
        return int(_whole(self.y_dots(value))) // 4

    def holds(self, x: FloatArray, y: FloatArray) -> np.ndarray:
        across, down = x + 0.5 - 2 * self.left, y + 0.5 - 4 * self.top
        return (across >= 0) & (across < 2 * self.columns) & (down >= 0) & (down < 4 * self.rows)


def draw(figure: Figure, columns: int, rows: int) -> Canvas:
    canvas = Canvas(max(columns, 1), max(rows, 0))
    if columns < 12 or rows < 3:
        return canvas
    area = _draw_cross(canvas, figure) if figure.square else _draw_axes(canvas, figure)
    for series in figure.series:
        x, y = area.x_dots(series.x), area.y_dots(series.y)
        x, y = _joined(x, y, 4 * rows) if series.style == "line" else (x, y)
        inside = area.holds(x, y)
        canvas.dot(x[inside], y[inside], series.ink)
    _draw_glyphs(canvas, area)
    if figure.square:
        _label_cross(canvas, area)
    return canvas


def _draw_glyphs(canvas: Canvas, area: _Area) -> None:
    """A glyph steps aside from another colour's, so that equal results all show."""
    owners: dict[tuple[int, int], int] = {}
    for series in area.figure.series:
        x, y = area.x_dots(series.x), area.y_dots(series.y)
        for n in np.flatnonzero(area.holds(x, y)) if series.glyphs else ():
            column, row = int(_whole(x[n])) // 2, int(_whole(y[n])) // 4
            nearby = [column + aside for aside in (0, 1, -1, 2, -2)]
            for each in (each for each in nearby if area.left <= each < canvas.columns):
                if owners.setdefault((each, row), series.ink) == series.ink:
                    canvas.write(each, row, series.glyphs[n], series.ink)
                    break


def _draw_axes(canvas: Canvas, figure: Figure) -> _Area:
    # A low plot gives the row of its bottom line to the data.
    ruled = canvas.rows >= 9
    rows = canvas.rows - 1 - ruled
    y_ticks = figure.y.ticks(rows if figure.y.log else min(rows, max(rows // 2, 3), 8))
    if len(y_ticks) > 1:
        figure = replace(figure, y=_evened(figure.y, y_ticks[-1][0], y_ticks[-2][0], rows))
    left = 1 + max((len(label) for _, label in y_ticks), default=0)
    area = _Area(figure, left, 0, canvas.columns - left, rows)
    for row in range(rows):
        canvas.write(left - 1, row, "│", AXIS_INK)
    for value, label in y_ticks:
        canvas.write(0, area.row(value), label.rjust(left - 1), LABEL_INK)
        canvas.write(left - 1, area.row(value), "┤", AXIS_INK)
    if ruled:
        canvas.write(left - 1, rows, "└" + "─" * area.columns, AXIS_INK)
    free = 0
    for value, label in figure.x.ticks(max(area.columns // 7, 3)):
        start = min(area.column(value) - len(label) // 2, canvas.columns - len(label))
        if ruled:
            canvas.write(area.column(value), rows, "┬", AXIS_INK)
        if start >= free:
            canvas.write(start, canvas.rows - 1, label, LABEL_INK)
            free = start + len(label) + 1
    return area


def _evened(axis: Axis, tick: float, next_tick: float, rows: int) -> Axis:
    """Widen an axis so that its ticks fall on whole rows, where a half row would show."""
    step = tick - next_tick
    rows_per_step = (rows - 1) * step / (axis.high - axis.low)
    if rows_per_step % 1 > 0.3 * rows_per_step or rows_per_step > 4:
        return axis
    per_row = step / math.floor(rows_per_step)
    high = tick + per_row * round((axis.high - tick) / per_row)
    low = high - per_row * (rows - 1)
    return replace(axis, low=low, high=high) if low < axis.low + per_row / 4 else axis


def _draw_cross(canvas: Canvas, figure: Figure) -> _Area:
    # Odd counts put zero in the middle of a cell. A cell is twice as high as it is wide.
    rows = (min(canvas.rows, (canvas.columns + 1) // 2) - 1) | 1
    columns, half = 2 * rows - 1, max(rows // 2, 1)
    reach = half / max(round(half / figure.x.high), 1)  # which puts 1 on a whole row
    figure = replace(figure, x=Axis(-reach, reach), y=Axis(-reach, reach))
    area = _Area(figure, (canvas.columns - columns) // 2, (canvas.rows - rows) // 2, columns, rows)
    column, row = area.column(0), area.row(0)
    for each in range(area.top, area.top + rows):
        canvas.write(column, each, "│", AXIS_INK)
    canvas.write(area.left, row, "┼".center(columns, "─"), AXIS_INK)
    return area


def _label_cross(canvas: Canvas, area: _Area) -> None:
    column, row = area.column(0), area.row(0)
    for value in (-1, 1):
        canvas.write(area.column(value) - (value < 0), row, str(value), LABEL_INK)
        canvas.write(column - (value < 0), area.row(value), str(value), LABEL_INK)
    canvas.write(area.left + area.columns - 1, row, "I", LABEL_INK)
    canvas.write(column, area.top, "Q", LABEL_INK)


def _joined(x: FloatArray, y: FloatArray, height: int) -> tuple[FloatArray, FloatArray]:
    """Points at most a dot apart along the line. NaN leaves a gap."""
    if len(x) < 2:
        return x, y
    y = np.clip(y, -4 * height, 5 * height)
    lengths = np.nan_to_num(np.maximum(np.abs(np.diff(x)), np.abs(np.diff(y))))
    along = np.concatenate([[0], np.cumsum(np.ceil(lengths).clip(1, 4096))])
    steps = np.arange(along[-1] + 1)
    return np.interp(steps, along, x), np.interp(steps, along, y)


def _whole(dots: FloatArray) -> np.ndarray:
    return np.floor(dots + 0.5).astype(int)
