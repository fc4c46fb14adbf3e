"""Draw error rates, or the residual EVM of a user's own signal, against a swept key."""

import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter
from matplotlib.transforms import offset_copy

from hil.analysis import plotting
from hil.analysis.curves import height
from hil.analysis.results import shown_rate
from hil.receivers import KNOWN_SIGNAL
from hil.report.charts import Chart
from hil.report.request import spread
from hil.report.source import Point, Row, Source
from waveforms.arrays import FloatArray

Styles = dict[str, tuple[str, str]]

_METRIC_WORDS = {"ber": "bit error rate", "fer": "frame error rate", "evm_db": "residual EVM (dB)"}
_SPARE_STYLES = (
    *((plotting.GREEN, "D"), (plotting.PINK, "P"), (plotting.ORANGE, "h")),
    *((plotting.SKY, "p"), (plotting.BLACK, "+"), ("#440154", "*")),
)
_DASHES = ("-", "--", ":", "-.", (0, (7, 2)), (0, (4, 1, 1, 1, 1, 1)))
_BOUND: dict[str, Any] = {"marker": r"$\downarrow$", "markersize": 8, "mew": 0.2, "ls": ""}
_MISSED: dict[str, Any] = {"marker": "o", "markersize": 11, "mfc": "none", "mew": 0.8, "ls": ""}
_SIMULATED: dict[str, Any] = {"linewidth": 4.5, "alpha": 0.25, "solid_capstyle": "round"}
_NOISE: dict[str, Any] = _SIMULATED | {"marker": "_", "ms": 10, "mew": 4.5}
_MODELLED = {"simulated", "emulated"}
_MAX_FULL_MARKERS, _MAX_VECTOR_POINTS, _MAX_TICKS = 40, 200, 8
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
    n_panels, is_rate = len(chart.panels), chart.metric != "evm_db"
    styles = {name: style for name, style in styles.items() if (name != KNOWN_SIGNAL) == is_rate}
    n_columns = 2 if n_panels == 4 else min(n_panels, 3)
    n_rows = math.ceil(n_panels / n_columns)
    size = (6.4, 8.4, 9.6)[n_columns - 1], 1.2 + n_rows * (3.0, 2.7, 2.3)[n_columns - 1]
    figure = Figure(size, layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False, sharey=True).ravel()
    drawn: set[str] = set()
    for axes, (title, points) in zip(grid, chart.panels.items(), strict=False):
        axes.set_yscale("log" if is_rate else "linear")
        drawn |= _draw_panel(axes, chart, points, sources, styles)
        lines = textwrap.wrap(title, 110 // n_columns, max_lines=3)
        axes.set_title("\n".join(plotting.literal(line, 110) for line in lines))
        _label(axes, chart, styles)
    for axes in grid[: max(n_panels - n_columns, 0)]:
        axes.set_xlabel("")
    for axes in grid[n_panels:]:
        axes.remove()
    for axes in grid[:n_panels:n_columns]:
        axes.set_ylabel(_METRIC_WORDS[chart.metric])
    low, high = grid[0].get_ylim()
    if is_rate:
        top = min(10 ** math.ceil(math.log10(high)), 1)
        grid[0].set_ylim(min(10 ** math.floor(math.log10(low)), top / 10), top)
    else:
        grid[0].set_ylim(5 * math.floor(low / 5), 5 * math.ceil(high / 5))
    handles = _legend(sources, styles, drawn)
    n_lines = math.ceil(len(handles) / (n_columns + 2))
    legend = figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=math.ceil(len(handles) / n_lines),
        handlelength=3,
    )
    legend.set_title(plotting.literal(_conditions(chart, sources, styles), 100))
    legend.get_title().set_fontstyle("italic")
    return figure


def _draw_panel(
    axes: Axes, chart: Chart, titles: set[str], sources: Sequence[Source], styles: Styles
) -> set[str]:
    """Returns the kinds of mark that it used."""
    drawn: set[str] = set()
    for run, source in enumerate(sources):
        points = [source.points[title] for title in titles if title in source.points]
        for place, receiver in enumerate(styles):
            # Receivers without errors share a bound, and with no sweep runs share a place too.
            run_aside = run - (len(sources) - 1) / 2
            aside = len(sources) * (place - (len(styles) - 1) / 2) + run_aside
            x, along = _along(chart, points, receiver, place + 0.15 * run_aside)
            if not along:
                continue
            style = _style(styles, receiver, run, len(sources))
            rows = [point.rows[receiver] for point in along]
            if chart.metric == "evm_db":
                drawn |= _draw_evm(axes, x, rows, style)
                continue
            drawn |= _draw_measured(
                axes, x, rows, chart.metric, style, aside * bool(chart.abscissa.key)
            )
            simulated = [point.simulated.get(receiver) for point in along]
            drawn |= _draw_simulated(axes, x, simulated, chart.metric, style)
    if len(titles) > _MAX_VECTOR_POINTS:
        for artist in (*axes.lines, *axes.collections):
            artist.set_rasterized(True)
    return drawn


def _along(
    chart: Chart, points: list[Point], receiver: str, alone: float
) -> tuple[FloatArray, list[Point]]:
    placed = [
        (chart.abscissa.place(point.capture.values) if chart.abscissa.key else alone, point)
        for point in points
        if height(point.rows.get(receiver, {}), chart.metric) is not None
    ]
    placed.sort(key=lambda each: each[0] or 0)
    return np.array([x for x, _ in placed], float), [point for _, point in placed]


def _style(styles: Styles, receiver: str, run: int, n_runs: int) -> dict[str, Any]:
    """Colour tells receivers apart, or runs if there is one receiver. Dashes tell runs apart."""
    colour, marker = styles[receiver]
    if n_runs > 1:
        marker = plotting.MARKERS[run]
        colour = plotting.COLOURS[run] if len(styles) == 1 else colour
    return {"color": colour, "marker": marker, "linestyle": _DASHES[run]}


def _draw_measured(
    axes: Axes, x: FloatArray, rows: list[Row], rate: str, style: dict[str, Any], aside: float
) -> set[str]:
    rates, intervals = zip(*(shown_rate(row, rate) for row in rows), strict=True)
    y, (low, high) = np.array(rates), np.transpose(intervals)
    is_bound, is_missed = y == 0, np.array([row["frames_missed"] > 0 for row in rows])
    small = {"markersize": 2} if len(rows) > _MAX_FULL_MARKERS else {}
    plotting.draw_curve(axes, x, np.where(is_bound, np.nan, y), (low, high), **style, **small)
    axes.plot(x[is_missed], y[is_missed], color="k", **_MISSED)

    bounds = np.column_stack([x[is_bound], high[is_bound]])
    axes.update_datalim(np.concatenate([bounds, bounds / [1, 1.5]]))
    figure = cast(Figure, axes.figure)
    beside, below = (
        offset_copy(axes.transData, figure, 5 * aside, down, units="points") for down in (0, -6)
    )
    head = {"marker": style["marker"], "markersize": 3.5, "mfc": "none", "mew": 0.8, "ls": ""}
    axes.plot(*bounds.T, color=style["color"], transform=beside, **head)
    axes.plot(*bounds.T, color=style["color"], transform=below, **_BOUND)
    return {kind for kind, marks in (("bound", is_bound), ("missed", is_missed)) if marks.any()}


def _draw_evm(axes: Axes, x: FloatArray, rows: list[Row], style: dict[str, Any]) -> set[str]:
    """Noise alone leaves an EVM of minus the SNR, so what lies above that is distortion."""
    evm_db, snr_db = np.array([(row["evm_db"], row["snr_db"]) for row in rows], float).T
    is_missed = np.array([row["frames_missed"] > 0 for row in rows])
    axes.plot(x, evm_db, **plotting.CURVE | style)
    axes.plot(x, -snr_db, color=style["color"], zorder=1, **_NOISE)
    axes.plot(x[is_missed], evm_db[is_missed], color="k", **_MISSED)
    return {"noise", "missed"} if is_missed.any() else {"noise"}


def _draw_simulated(
    axes: Axes, x: FloatArray, rows: list[Row | None], rate: str, style: dict[str, Any]
) -> set[str]:
    x = x[[row is not None for row in rows]]
    errors = "bit_errors" if rate == "ber" else "frame_errors"
    y = np.array(
        [r[rate] if r[errors] >= plotting.LEAST_ERRORS_DRAWN else np.nan for r in rows if r]
    )
    is_drawn = np.pad(np.isfinite(y), 1)
    is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
    axes.plot(x, y, color=style["color"], zorder=1, **_SIMULATED)
    axes.plot(x[is_alone], y[is_alone], "_", color=style["color"], ms=16, mew=4.5, alpha=0.25)
    return {"simulated"} if is_drawn.any() else set()


def _label(axes: Axes, chart: Chart, styles: Styles) -> None:
    abscissa = chart.abscissa
    names = abscissa.names if abscissa.key else tuple(styles)
    places = sorted(abscissa.places.values())
    if names:
        ticks = spread(range(len(names)), _MAX_TICKS)
        labels = [plotting.literal(names[tick], 24) for tick in ticks]
        is_crowded = sum(map(len, labels)) > 90 // min(len(chart.panels), 3)
        turn, end = (30, "right") if is_crowded else (0, "center")
        axes.set_xticks(ticks, labels, rotation=turn, ha=end)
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
    def entry(label: str, more: str = "", **style: Any) -> Line2D:
        style.setdefault("color", "k")
        return Line2D([], [], label=plotting.literal(label, 28) + more, **style)

    if len(sources) == 1:
        entries = [entry(name, **_style(styles, name, 0, 1), **plotting.CURVE) for name in styles]
    else:
        by_colour = styles.items() if len(styles) > 1 else ()
        entries = [entry(name, color=colour) for name, (colour, _) in by_colour]
        is_mixed = len({source.origin for source in sources}) > 1
        for run, source in enumerate(sources):
            origin = f" ({source.origin})" * (is_mixed and source.origin in _MODELLED)
            style = _style(styles, next(iter(styles)), run, len(sources)) | plotting.CURVE
            entries.append(
                entry(source.name, origin, **style | ({"color": "k"} if by_colour else {}))
            )
    marks = {
        "simulated": entry("simulation, ideal radios", **_SIMULATED),
        "noise": entry("noise alone: minus the SNR", **_SIMULATED),
        "bound": entry("no errors: 95 % bound", **_BOUND),
        "missed": entry("frames missed", **_MISSED),
    }
    return entries + [mark for kind, mark in marks.items() if kind in drawn]


def _conditions(chart: Chart, sources: Sequence[Source], styles: Styles) -> str:
    """A plot that leaves the page must still say if no radio was used."""
    origins = {source.origin for source in sources}
    modelled = [f"{origin} bench" for origin in origins & _MODELLED if len(origins) == 1]
    only = [f"{name} receiver" for name in styles if len(styles) == 1 < len(sources)]
    return "; ".join(filter(None, [*modelled, *only, chart.fixed]))
