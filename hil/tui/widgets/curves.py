"""Error rate or EVM against a swept key, for each receiver."""

import math
from collections.abc import Sequence

from textual.binding import Binding

from hil.analysis.curves import Abscissa, Mark, Metric, Sweep, Values, curves
from hil.analysis.results import carries_bits, describe_point, is_coded
from hil.tui.widgets.plot import Plot
from hil.tui.widgets.raster import LABEL_INK, SERIES_INKS, Axis, Figure, Series

CURVE_BINDINGS = [
    Binding(
        "right_square_bracket",
        "curves('step', 1)",
        "Next curves",
        show=False,
        tooltip="Show the curves at the next value of the other swept keys",
    ),
    Binding(
        "left_square_bracket",
        "curves('step', -1)",
        "Previous curves",
        show=False,
        tooltip="Show the curves at the previous value",
    ),
    Binding("x", "curves('axis')", "X axis", show=False, tooltip="Plot against another swept key"),
    Binding("y", "curves('metric')", "Y axis", show=False, tooltip="Plot BER, EVM or a code's FER"),
]

_SHAPES = "●■◆○□◇◉▣"
_GLYPHS = {"bound": "▼", "missed": "\N{MULTIPLICATION SIGN}"}
_MEANINGS = {"bound": "no errors: 95 % bound", "missed": "frames missed"}


class CurvesPlot(Plot):
    def __init__(self) -> None:
        super().__init__("Bit error rate", id="curves")
        self.rows: list[Values] = []
        self.reference: list[Values] = []  # another run's rows, to compare with
        self.marks: dict[str, list[Mark]] = {}
        self._metric: Metric = "ber"
        self._empty = ""
        self._stale = False
        self.start([], "")

    def on_mount(self) -> None:
        # Points may finish far faster than they are worth drawing.
        self.set_interval(0.2, lambda: self._redraw() if self._stale else None)

    def start(self, points: Sequence[Values], message: str) -> None:
        """Forget the rows, and expect some for these points. Until then, show `message`."""
        self._sweep, self.rows, self._empty = Sweep(points), [], message
        self._choose(self._sweep.keys[0] if self._sweep.keys else None)
        self._steered = False
        self._redraw()

    def add(self, rows: list[Values], *, follow: bool = False) -> None:
        """With `follow`, turn to these rows' curves, unless the user has chosen others."""
        self.rows += rows
        if follow and rows and not self._steered:
            self.turn_to(rows[0]["point"])
        self._stale = True

    def turn_to(self, point: Values) -> None:
        self._held, self._stale = self._sweep.rest(point, self._key), True

    def steer(self, what: str, step: int = 1) -> None:
        if what == "metric":
            after_ber: Metric = "fer" if any(map(is_coded, self.rows)) else "evm_db"
            following: dict[Metric, Metric] = {"ber": after_ber, "fer": "evm_db", "evm_db": "ber"}
            self._metric = following[self._metric]
        elif what == "axis" and self._key is not None:
            keys = self._sweep.keys
            self._choose(keys[(keys.index(self._key) + 1) % len(keys)])
        elif what == "step":
            self._held = self._slices[(self._slices.index(self._held) + step) % len(self._slices)]
            self._steered = True
        self._redraw()

    def _choose(self, key: str | None) -> None:
        self._key, self._slices = key, self._sweep.slices(key)
        self._abscissa, self._held = self._sweep.abscissa(key), self._slices[0]

    def _redraw(self) -> None:
        self._stale = False
        has_bits = not self.rows or any(map(carries_bits, self.rows))
        metric: Metric = self._metric if has_bits else "evm_db"
        is_rate = metric != "evm_db"
        title = metric.upper() if is_rate else "EVM, dB," if has_bits else "Residual EVM, dB,"
        if self._held:
            place = f"{self._slices.index(self._held) + 1}/{len(self._slices)}"
            title += f" at {describe_point(self._held)} · [ {place} ]"
        self.label(title.removesuffix(","), self._abscissa.label if self._sweep.points else "")
        self.marks = curves(self.rows + self.reference, self._abscissa, self._held, metric)
        if any(self.marks.values()):
            self.show(_figure(self.marks, self._abscissa, log=is_rate))
        else:
            self.say("Nothing to plot here yet" if self.rows else self._empty)


def _figure(marks: dict[str, list[Mark]], abscissa: Abscissa, *, log: bool) -> Figure:
    series, legend, heights = [], [], []
    for number, (receiver, own) in enumerate(marks.items()):
        ink = number % SERIES_INKS
        y = [math.log10(mark.y) if log else mark.y for mark in own]
        glyphs = "".join(_GLYPHS.get(mark.kind, _SHAPES[ink]) for mark in own)
        x = [mark.x for mark in own]
        # A line through bounds would look like an error floor.
        line = [math.nan if mark.kind == "bound" else v for mark, v in zip(own, y, strict=True)]
        series += [Series(x, line, ink), Series(x, y, ink, "dots", glyphs)]
        legend.append((f"{_SHAPES[ink]} {receiver}", ink))
        heights += y
    kinds = {mark.kind for own in marks.values() for mark in own}
    legend += [(f"{_GLYPHS[k]} {_MEANINGS[k]}", LABEL_INK) for k in _GLYPHS if k in kinds]
    step = 1 if log else 5
    low = step * math.floor(min(heights) / step)
    high = max(step * math.ceil(max(heights) / step), low + step)
    places = abscissa.places.values()
    margin = 0.5 if abscissa.names else 0.02 * (max(places) - min(places))
    along = Axis(min(places) - margin, max(places) + margin, names=abscissa.names)
    return Figure(along, Axis(low, high, log=log), series, legend)
