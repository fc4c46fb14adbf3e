"""Draw a figure for print, and write its numbers as CSV."""

import csv
import io
import math

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from hil.studies.papers.figure import Curve, Figure, Panel

# Okabe and Ito's colours, which colour-blind readers can tell apart; the markers serve in grey.
_STYLES = {
    "conventional": ("#999999", "x"),
    "long-cp": ("#0072B2", "s"),
    "cljl": ("#CC79A7", "v"),
    "hl": ("#009E73", "^"),
    "zf": ("#0072B2", "s"),
    "known": ("#009E73", "^"),
    "pic:1": ("#999999", "x"),
    "pic:2": ("#56B4E9", "v"),
    "pic:3": ("#0072B2", "s"),
    "alone": ("#009E73", "^"),
    "joint": ("#D55E00", "o"),
    "ideal": ("#000000", ""),
    "step 0": ("#440154", "v"),
    "step 1": ("#3B528B", "^"),
    "step 2": ("#21918C", "s"),
    "step 3": ("#5EC962", "D"),
    "step 4": ("#B5A300", "P"),
}
_SIZES_INCHES = {1: (7.2, 3.9), 2: (8.4, 4.4), 3: (11.4, 4.4)}
_DASHES = ("-", "--", ":")
# A rate from fewer errors says little, and would only bend its curve. The CSV has it.
LEAST_ERRORS_DRAWN = 5
_RC = {"font.size": 9, "axes.titlesize": 9, "pdf.fonttype": 42, "legend.frameon": False}


def render(figure: Figure, file_format: str) -> bytes:
    n_panels, buffer = len(figure.panels), io.BytesIO()
    with matplotlib.rc_context(_RC):  # type: ignore[arg-type]
        canvas = matplotlib.figure.Figure(_SIZES_INCHES[n_panels], layout="constrained")
        same_scale = len({panel.y_label for panel in figure.panels}) == 1
        row = canvas.subplots(1, n_panels, squeeze=False, sharey=same_scale)[0]
        legend = {}
        for axes, panel in zip(row, figure.panels, strict=True):
            _draw_panel(axes, panel)
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
            if same_scale:
                axes.label_outer()
        place, n_rows = "outside right center", len(legend)
        if n_panels > 1:
            place, n_rows = "outside lower center", math.ceil(len(legend) / (n_panels + 3))
        n_columns = math.ceil(len(legend) / n_rows)
        canvas.legend(legend.values(), legend, loc=place, ncols=n_columns, handlelength=3)
        undated = {"CreationDate": None} if file_format == "pdf" else None
        canvas.savefig(buffer, format=file_format, dpi=170, metadata=undated)
    return buffer.getvalue()


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    axes.set_yscale("log" if panel.logarithmic else "linear")
    for curve in panel.curves:
        _draw_curve(axes, curve)
    if len(x := panel.curves[0].x) <= 8 and (x == x.round()).all():
        axes.set_xticks(x)
    axes.grid(which="major", color="0.85", linewidth=0.6)
    axes.grid(which="minor", axis="y", color="0.95", linewidth=0.4)
    axes.set_axisbelow(True)


def _draw_curve(axes: Axes, curve: Curve) -> None:
    colour, marker = _STYLES[curve.family]
    drawn = np.isfinite(curve.y)
    if curve.errors:
        drawn &= np.array(curve.errors) >= LEAST_ERRORS_DRAWN
    is_measured = bool((curve.high > curve.low).any())
    axes.plot(
        curve.x,
        np.where(drawn, curve.y, np.nan),
        _DASHES[curve.variant],
        color=colour,
        marker=marker if is_measured else "",
        markersize=4.5,
        markevery=max(len(curve.x) // 20, 1),
        markerfacecolor="none",
        linewidth=1.2,
        label=curve.label,
    )
    # Only the curves set the scale: an interval may reach down to zero.
    limits = axes.dataLim.frozen()
    shown = drawn & (curve.low > 0)
    axes.vlines(curve.x[shown], curve.low[shown], curve.high[shown], colour, lw=0.7, alpha=0.6)
    axes.dataLim.set(limits)


def as_csv(figure: Figure) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["panel", "curve", "x_name", "x", "y_name", "y", "low95", "high95", "errors", "trials"]
    )
    for panel in figure.panels:
        for curve in panel.curves:
            for n, x in enumerate(curve.x):
                values = [f"{each[n]:.5g}" for each in (curve.y, curve.low, curve.high)]
                counts = [each[n] if each else "" for each in (curve.errors, curve.trials)]
                names = panel.title, curve.label, panel.x_label
                writer.writerow([*names, f"{x:g}", panel.y_label, *values, *counts])
    return text.getvalue()
