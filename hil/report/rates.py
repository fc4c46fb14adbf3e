"""Draw bit error rates against a swept key."""

import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter
from matplotlib.transforms import offset_copy

from hil import plotting
from hil.analysis.results import describe_point
from hil.report.charts import Chart
from hil.report.request import spread
from hil.report.source import Row, Source

Styles = dict[str, tuple[str, str]]

_SPARE_STYLES = (
    *((plotting.GREEN, "D"), (plotting.PINK, "P"), (plotting.ORANGE, "h")),
    *((plotting.SKY, "p"), (plotting.BLACK, "+"), ("#440154", "*")),
)
_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
_BOUND: dict[str, Any] = {"marker": r"$\downarrow$", "markersize": 8, "mew": 0.2, "ls": ""}
_MISSED: dict[str, Any] = {"marker": "o", "markersize": 11, "mfc": "none", "mew": 0.8, "ls": ""}
_SIMULATED: dict[str, Any] = {"linewidth": 4.5, "alpha": 0.25, "solid_capstyle": "round"}
# A simulated rate from fewer errors says little, and would only bend its curve.
_LEAST_SIMULATED_ERRORS = 5
_MAX_MARKED, _MAX_TICKS = 60, 8
_WORDS = {
    "snr_db": "SNR (dB)",
    "cfo_hz": "offset (Hz)",
    "cfo_subcarriers": "offset (subcarriers)",
    "cfo_cycles": "offset (cycles a symbol)",
    "gain_db": "gain (dB)",
    "delay_samples": "delay (samples)",
    "level_dbm": "transmit level (dBm)",
}


def receiver_styles(sources: Sequence[Source]) -> Styles:
    """A colour and a marker for each receiver, the same in every figure."""
    names = dict.fromkeys(row["receiver"] for source in sources for row in source.rows)
    known = {name: style for name, style in plotting.RECEIVER_STYLES.items() if name in names}
    used = {colour for colour, _ in known.values()}
    spare = cycle(style for style in _SPARE_STYLES if style[0] not in used)
    return {name: known.get(name) or next(spare) for name in names}


def rates_figure(chart: Chart, sources: Sequence[Source], styles: Styles) -> Figure:
    n_panels = len(chart.panels)
    n_columns = 2 if n_panels == 4 else min(n_panels, 3)
    n_rows = math.ceil(n_panels / n_columns)
    size = (6.4, 8.4, 9.6)[n_columns - 1], 1.2 + n_rows * (3.0, 2.7, 2.3)[n_columns - 1]
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False, sharey=True).ravel()
    drawn: set[str] = set()
    for axes, (title, points) in zip(grid, chart.panels.items(), strict=False):
        axes.set_yscale("log")
        for number, source in enumerate(sources):
            drawn |= _draw_run(axes, chart, points, source, number, len(sources), styles)
        lines = textwrap.wrap(title, 110 // n_columns, max_lines=3)
        axes.set_title("\n".join(plotting.literal(line, 110) for line in lines))
        _label(axes, chart, styles)
    for axes in grid[n_panels:]:
        axes.remove()
    for axes in grid[:n_panels:n_columns]:
        axes.set_ylabel("bit error rate")
    low, high = grid[0].get_ylim()
    top = min(10 ** math.ceil(math.log10(high)), 1)
    grid[0].set_ylim(min(10 ** math.floor(math.log10(low)), top / 10), top)
    handles = _legend(sources, styles, drawn)
    figure.legend(handles=handles, loc="outside lower center", ncols=n_columns + 2, handlelength=3)
    return figure


def _draw_run(
    axes: Axes, chart: Chart, points: set[str], source: Source, run: int, runs: int, styles: Styles
) -> set[str]:
    """Returns the kinds of mark that it used."""
    drawn: set[str] = set()
    measured, simulated = (
        [row for row in rows if describe_point(row["point"]) in points]
        for rows in (source.rows, source.simulated_rows)
    )
    for place, (receiver, (colour, marker)) in enumerate(styles.items()):
        # Side by side where there is no sweep to lay them along.
        alone = place + 0.15 * (run - (runs - 1) / 2)
        x, rows = _along(chart, measured, receiver, alone)
        if not rows:
            continue
        y, low, high = np.array([_rate(row) for row in rows]).T
        is_bound, is_missed = y == 0, np.array([row["frames_missed"] > 0 for row in rows])
        marker = marker if len(rows) <= _MAX_MARKED else "."
        style = {"color": colour, "marker": marker, "linestyle": _DASHES[run]}
        plotting.draw_curve(axes, x, np.where(is_bound, np.nan, y), (low, high), **style)
        _draw_bounds(axes, x[is_bound], high[is_bound], colour, place - (len(styles) - 1) / 2)
        axes.plot(x[is_missed], y[is_missed], color="k", **_MISSED)

        x, rows = _along(chart, simulated, receiver, alone)
        y = np.array([r["ber"] if r["bit_errors"] >= _LEAST_SIMULATED_ERRORS else 0 for r in rows])
        is_alone = (y > 0) & (np.convolve(np.append(y, 0) > 0, [1, 1, 1])[1:-2] == 1)
        axes.plot(x, np.where(y > 0, y, np.nan), color=colour, zorder=1, **_SIMULATED)
        axes.plot(x[is_alone], y[is_alone], "_", color=colour, ms=16, mew=4.5, alpha=0.25)
        kinds = {"bound": is_bound, "missed": is_missed, "simulated": y > 0}
        drawn |= {kind for kind, marks in kinds.items() if marks.any()}
    return drawn


def _draw_bounds(axes: Axes, x: Any, top: Any, colour: str, place: float) -> None:
    """Receivers without errors share a bound, so their arrows stand side by side, below it."""
    axes.update_datalim(np.column_stack([x, top / 1.5]))
    moved = offset_copy(axes.transData, axes.figure, 4 * place, -4, units="points")
    axes.plot(x, top, color=colour, transform=moved, **_BOUND)


def _along(chart: Chart, rows: list[Row], receiver: str, alone: float) -> tuple[Any, list[Row]]:
    abscissa = chart.abscissa
    placed = [
        (abscissa.place(row["point"]) if abscissa.key else alone, row)
        for row in rows
        if row["receiver"] == receiver and row["ber_with_missed"] is not None
    ]
    placed.sort(key=lambda each: each[0] or 0)
    return np.array([x for x, _ in placed], float), [row for _, row in placed]


def _rate(row: Row) -> tuple[float, float, float]:
    """The rate and its interval, with half of a missed frame's bits counted as errors."""
    found = row["frames"] / (row["frames"] + row["frames_missed"])
    low, high = (found * end + (1 - found) / 2 for end in row["ber_ci95"])
    return row["ber_with_missed"], low, high


def _label(axes: Axes, chart: Chart, styles: Styles) -> None:
    abscissa = chart.abscissa
    names = abscissa.names if abscissa.key else tuple(styles)
    places = sorted(abscissa.places.values())
    if names:
        ticks = spread(range(len(names)), _MAX_TICKS)
        labels = [plotting.literal(names[tick], 24) for tick in ticks]
        is_crowded = sum(map(len, labels)) > 90 // min(len(chart.panels), 3)
        axes.set_xticks(ticks, labels, **({"rotation": 30, "ha": "right"} if is_crowded else {}))
        axes.set_xlim(-0.5, len(names) - 0.5)
    else:
        margin = 0.07 * (places[-1] - places[0])
        axes.set_xlim(places[0] - margin, places[-1] + margin)
        if len(places) <= 6 and min(np.diff(places)) > 1.5 * margin:
            axes.set_xticks(places)
    axes.set_xlabel(plotting.literal(axis_words(chart)))
    axes.yaxis.set_minor_formatter(NullFormatter())
    plotting.add_grid(axes)


def axis_words(chart: Chart) -> str:
    """`cfo_hz of tx2` reads `offset of tx2 (Hz)`."""
    key, label = chart.abscissa.key, chart.abscissa.label
    if key not in _WORDS:
        return label if key else "receiver"
    words, _, unit = _WORDS[key].partition(" (")
    return f"{label.replace(key, words)} ({unit}"


def _legend(sources: Sequence[Source], styles: Styles, drawn: set[str]) -> list[Line2D]:
    def entry(label: str, **style: Any) -> Line2D:
        return Line2D([], [], label=plotting.literal(label, 34), **({"color": "k"} | style))

    entries = [
        entry(name, color=colour, marker=marker, markersize=4.5, mfc="none", linewidth=1.2)
        for name, (colour, marker) in styles.items()
    ]
    if len(sources) > 1:
        runs = zip(sources, _DASHES, strict=False)
        entries += [entry(source.name, linestyle=dashes, linewidth=1.2) for source, dashes in runs]
    marks = {
        "simulated": entry("simulation, ideal radios", **_SIMULATED),
        "bound": entry("no errors: 95 % bound", **_BOUND),
        "missed": entry("frames missed", **_MISSED),
    }
    return entries + [mark for kind, mark in marks.items() if kind in drawn]
