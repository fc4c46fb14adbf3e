"""A figure in a titled frame, with its legend."""

from typing import ClassVar

from rich.cells import cell_len
from rich.segment import Segment
from rich.style import Style
from textual.filter import ANSIToTruecolor, LineFilter
from textual.strip import Strip
from textual.widget import Widget

from hil.tui.text import plain, printable
from hil.tui.widgets.raster import LABEL_INK, SERIES_INKS, Figure, draw

_INKS = (*(f"plot--series-{n}" for n in range(SERIES_INKS)), "plot--axis", "plot--label")
_Line = list[tuple[str, int]]


class Plot(Widget):
    """The title names what is plotted and its unit; the subtitle, what runs along the bottom."""

    COMPONENT_CLASSES: ClassVar[set[str]] = set(_INKS)
    ALLOW_SELECT = False

    def __init__(self, title: str = "", *, id: str | None = None) -> None:
        super().__init__(id=id, classes="panel")
        self.figure: Figure | None = None
        self._message = ""
        self._strips: list[Strip] | None = None
        self._inks: list[Style] = []
        self._labels: tuple[str, str] | None = None
        self.label(title)

    def label(self, title: str, along: str = "") -> None:
        if self._labels != (title, along):
            self._labels = title, along
            self.border_title, self.border_subtitle = plain(title), plain(along)

    def show(self, figure: Figure) -> None:
        self.figure, self._strips = figure, None
        self.refresh()

    def say(self, message: str) -> None:
        """Show words in place of a figure."""
        if self.figure or message != self._message:
            self.figure, self._message, self._strips = None, message, None
            self.refresh()

    def on_resize(self) -> None:
        self._strips = None

    def notify_style_update(self) -> None:
        super().notify_style_update()
        self._strips, self._inks = None, []

    def get_line_filters(self) -> list[LineFilter]:
        """A plot has no ANSI colours to convert, and looking for them is a tenth of a redraw."""
        return [f for f in super().get_line_filters() if not isinstance(f, ANSIToTruecolor)]

    def render_line(self, y: int) -> Strip:
        if self._strips is None:
            # Looking styles up costs as much as drawing.
            self._inks = self._inks or [self.get_component_rich_style(name) for name in _INKS]
            width, height = self.size
            lines = self._lines(width, height)
            self._strips = [
                self._strip(line, width) for line in lines + [[]] * (height - len(lines))
            ]
        return self._strips[y] if y < len(self._strips) else Strip.blank(self.size.width)

    def _strip(self, line: _Line, width: int) -> Strip:
        segments = [Segment(text, self._inks[ink]) for text, ink in line]
        return Strip(Segment.adjust_line_length(segments, width, self._inks[LABEL_INK]), width)

    def _lines(self, width: int, height: int) -> list[_Line]:
        if self.figure is None:
            words = [(word, LABEL_INK) for word in self._message.split()]
            lines = [_centred(line, width) for line in _flow(words, width - 2, " ")]
            return [[]] * ((height - len(lines)) // 2) + lines
        legend = [_centred(line, width) for line in _flow(list(self.figure.legend), width, "  ")]
        legend = legend[: height // 3]
        return [*legend, *draw(self.figure, width, height - len(legend)).lines()]


def _flow(items: _Line, width: int, gap: str) -> list[_Line]:
    lines: list[_Line] = []
    for text, ink in items:
        if lines and _length(lines[-1]) + len(gap) + cell_len(text) <= width:
            lines[-1].append((gap + printable(text), ink))
        else:
            lines.append([(printable(text), ink)])
    return lines


def _centred(line: _Line, width: int) -> _Line:
    return [(" " * ((width - _length(line)) // 2), LABEL_INK), *line]


def _length(line: _Line) -> int:
    return sum(cell_len(text) for text, _ in line)
