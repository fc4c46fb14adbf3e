"""Draw a figure for print, and write its numbers as CSV."""

import csv
import io
import math

import matplotlib.figure
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from hil.analysis import plotting
from hil.studies.papers.figure import Curve, Figure, Panel

_STYLES = plotting.RECEIVER_STYLES | {
    "zf": (plotting.BLUE, "s"),
    "known": (plotting.GREEN, "^"),
    "pic:1": (plotting.GREY, "x"),
    "pic:2": (plotting.SKY, "v"),
    "pic:3": (plotting.BLUE, "s"),
    "spread": (plotting.GREEN, "D"),
    "alone": (plotting.GREEN, "^"),
    "ideal": (plotting.BLACK, ""),
    "step 0": ("#440154", "v"),
    "step 1": ("#3B528B", "^"),
    "step 2": ("#21918C", "s"),
    "step 3": ("#5EC962", "D"),
    "step 4": ("#B5A300", "P"),
}
_SIZES_INCHES = {1: (7.2, 3.9), 2: (8.4, 4.4), 3: (11.4, 4.4)}
_DASHES = ("-", "--", ":")


def render(figure: Figure, file_format: str) -> bytes:
    n_panels = len(figure.panels)
    with plotting.house_style():
        canvas = matplotlib.figure.Figure(_SIZES_INCHES[n_panels], layout="constrained")
        same_scale = len({panel.y_label for panel in figure.panels}) == 1
        row = canvas.subplots(1, n_panels, squeeze=False, sharey=same_scale)[0]
        legend: dict[str, Artist] = {}
        for axes, panel in zip(row, figure.panels, strict=True):
            _draw_panel(axes, panel)
            handles, labels = axes.get_legend_handles_labels()
            legend |= dict(zip(labels, handles, strict=True))
            if same_scale:
                axes.label_outer()
        n_rows = len(legend) if n_panels == 1 else math.ceil(len(legend) / (n_panels + 3))
        canvas.legend(
            legend.values(),
            legend,
            loc="outside right center" if n_panels == 1 else "outside lower center",
            ncols=math.ceil(len(legend) / n_rows),
            handlelength=3,
        )
        return plotting.to_bytes(canvas, file_format)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    axes.set_yscale("log" if panel.logarithmic else "linear")
    for curve in panel.curves:
        _draw_curve(axes, curve)
    if len(x := panel.curves[0].x) <= 8 and (x == x.round()).all():
        axes.set_xticks(x)
    plotting.add_grid(axes)


def _draw_curve(axes: Axes, curve: Curve) -> None:
    colour, marker = _STYLES[curve.family]
    drawn = np.isfinite(curve.y)
    if curve.errors:
        drawn &= np.array(curve.errors) >= plotting.LEAST_ERRORS_DRAWN
    is_measured = bool((curve.high > curve.low).any())
    plotting.draw_curve(
        axes,
        curve.x,
        np.where(drawn, curve.y, np.nan),
        (curve.low, curve.high),
        linestyle=_DASHES[curve.variant],
        color=colour,
        marker=marker if is_measured else "",
        markevery=max(len(curve.x) // 20, 1),
        label=curve.label,
    )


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
