"""Work out how a text table was saved: encoding, separator, title rows and column names."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path

from captures.formats.naming import is_quantity_name
from captures.formats.region import Region
from waveforms.errors import InputError

Row = tuple[int, list[str]]
"""A line number, and the cells on that line."""

GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose mark may set off either its decimals or its thousands."""

_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEAD_LINES = 500
_MAX_LINE_CHARACTERS = 1 << 16
_UNSIGNED = r"(?:(?:\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.I | re.A)
_COMPLEX = re.compile(rf"\(?(?:[+-]?{_UNSIGNED} ?[+-] ?|[+-]?){_UNSIGNED}[ij]\)?", re.I | re.A)
# What spreadsheets and statistics programs write in place of a number.
_MISSING = re.compile(r"#?N/?[AV]|#\S+[!?]|null|None")
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\ufeff": "", "\x1a": "", "\u200b": ""})


def is_real(cell: str) -> bool:
    return _REAL.fullmatch(cell) is not None


def is_complex(cell: str) -> bool:
    return _COMPLEX.fullmatch(cell) is not None


def to_float(cell: str) -> float:
    return float(cell.replace(",", "."))


def text_encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # Numbers are the same in every code page.
    return "utf-8"


def as_text(head: bytes) -> str | None:
    """The start of a file as text, unless it is binary."""
    text = head.decode(text_encoding(head), "replace").translate(_TIDY)
    has_controls = re.search(r"[\x00-\x08\x0e-\x1f\x7f]", text)
    mostly_ascii = len(text.encode("ascii", "ignore")) >= 0.7 * len(text)
    return text if mostly_ascii and not has_controls else None


@dataclass(frozen=True)
class Table:
    """`titles` are the rows above the numbers, and `sample` the first rows of numbers."""

    path: Path
    separator: str
    titles: list[list[str]]
    sample: list[Row]

    @property
    def width(self) -> int:
        return filled_width(self.sample[0][1])

    @property
    def headings(self) -> list[list[str]]:
        """The last title rows that have a word over each column: names, and perhaps units."""
        columns = _number_columns(self.sample[0][1])
        found = takewhile(lambda cells: _is_heading(cells, columns), reversed(self.titles[-2:]))
        return list(found)[::-1]

    @property
    def text_columns(self) -> list[int]:
        """Those that lack a number in most rows."""
        counts = Counter(n for _, cells in self.sample for n in _number_columns(cells))
        return [column for column in range(self.width) if 2 * counts[column] <= len(self.sample)]

    @property
    def ends_its_line(self) -> bool:
        file = Region.of_file(self.path)
        tail = file.cut(max(file.size - 64, 0)).head(64)
        return tail.rstrip(b"\0\x1a \t").endswith((b"\n", b"\r"))

    def rows(self) -> Iterator[Row]:
        """Every row from the first one of numbers on, but for comments and blank ones."""
        first = self.sample[0][0]
        rows = _split(_lines(self.path), self.separator)
        return (row for row in rows if row[0] >= first and not _is_comment(row[1]))


def filled_width(cells: list[str]) -> int:
    return max((number + 1 for number, cell in enumerate(cells) if cell), default=0)


def open_table(path: Path) -> Table:
    head = list(islice(_lines(path), _HEAD_LINES))
    last = [line for line in head if line[1].strip(" \t\n;,|")][-5:]
    separator = max(_SEPARATORS, key=lambda candidate: _plausibility(_split(last, candidate)))
    rows = list(_split(head, separator))
    richness = [_richness(cells) for _, cells in rows]
    if max(richness, default=(0,))[0] == 0:
        raise InputError("text, but with no rows of numbers")
    # A row of settings may hold more numbers than a row of samples, but it begins with a name.
    leading = [each for each in richness if each[1]] if richness[-1][1] else richness
    first = richness.index(max(leading))
    columns = _number_columns(rows[first][1])
    headings = (n for n in reversed(range(first)) if _is_heading(rows[n][1], columns))
    last_heading = next(headings, -1)
    for number, (line, cells) in enumerate(rows[:first], 1):
        # Whatever stands above the columns' names is settings, unless it begins with a number.
        if number <= last_heading + 1 and not _richness(cells)[1]:
            continue
        width_below = filled_width(rows[first][1]) if number == first else None
        if not _is_title(cells, width_below=width_below):
            raise InputError(
                f"line {line} lacks a plain number where line {rows[first][0]} has one "
                f"(got {separator.join(cells)[:60]!r})"
            )
    sample = [row for row in rows[first:] if not _is_comment(row[1])]
    titles = [
        cells[1:] if cells[0] == "#" and separator == " " else cells for _, cells in rows[:first]
    ]
    return Table(path, separator, titles, sample)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    encoding = text_encoding(Region.of_file(path).head(1 << 16))
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE_CHARACTERS), ""), 1):
            if len(line) == _MAX_LINE_CHARACTERS:
                raise InputError(f"line {number} is too long: a table has one sample to a row")
            yield number, line if line.isascii() and "\x1a" not in line else line.translate(_TIDY)


def _split(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
    for number, line in lines:
        if '"' in line:
            text = line.strip() if separator == " " else line
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(None if separator == " " else separator)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield number, cells


def _plausibility(rows: Iterable[Row]) -> int:
    """The right separator leaves many numbers, and few cells that are something else."""
    return sum(
        1 if is_real(cell) else 2 if is_complex(cell) else -1
        for _, cells in rows
        if re.search(r"\d", "".join(cells))
        for cell in cells
        if cell
    )


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "```")) and not _MISSING.fullmatch(cells[0])


def _number_columns(cells: list[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if is_real(cell) or is_complex(cell)]


def _is_heading(cells: list[str], columns: list[int]) -> bool:
    """Whether a row has words, and no numbers, over these columns. One may lack its word."""
    over = [cells[column] if column < len(cells) else "" for column in columns]
    if any(is_real(cell) or is_complex(cell) or _MISSING.fullmatch(cell) for cell in over):
        return False
    return len(cells) > max(columns) and sum(map(bool, over)) >= max(len(over) - 1, 1)


def _is_title(cells: list[str], *, width_below: int | None) -> bool:
    """A row of samples with a bad cell must not pass for a title."""
    numbers, leads = _richness(cells)
    if numbers > 1 or leads or _MISSING.fullmatch(cells[0]):
        return False
    return not numbers or filled_width(cells) != width_below or is_quantity_name(cells[0])


def _richness(cells: list[str]) -> tuple[int, bool]:
    """How many real numbers a row holds, and whether it begins with one."""
    if _is_comment(cells):
        return 0, False
    weights = [1 if is_real(cell) else 2 if is_complex(cell) else 0 for cell in cells]
    # In a column of complex numbers, one with no imaginary part may be written as a real one.
    if filled_width(cells) == 1 and weights[0]:
        return 1, True
    return sum(weights), weights[0] > 0
