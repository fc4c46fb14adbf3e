"""Draw one run's offsets against their targets, and its constellations."""

import io
import re
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from captures.store.part import is_intact
from captures.store.records import Capture, frame_name
from captures.store.seal import DamagedPartError
from hil.analysis import plotting
from hil.analysis.baseline import cooperating
from hil.analysis.decoder import Decoder
from hil.analysis.jobs import prepared
from hil.analysis.kept import inputs_of
from hil.analysis.results import describe_point
from hil.panel.picture import Signals, picture_of_beginning
from hil.report.rates import Styles
from hil.report.request import spread
from hil.report.source import Source
from waveforms.arrays import ComplexArray

MAX_VIEWS, MAX_RECEIVERS = 4, 6
_MAX_SAMPLES, _MAX_SYMBOLS, _MAX_POINTS = 1 << 17, 3000, 300
_REACH = 1.9


@dataclass(frozen=True, eq=False)
class View:
    """The beginning of a point's first capture."""

    title: str
    ideal: ComplexArray
    symbols: dict[str, ComplexArray]
    picture: Signals


def take_views(source: Source) -> list[View]:
    views = []
    for point in spread(list(source.points.values()), MAX_VIEWS):
        try:
            views.append(_view(source, point.capture))
        except DamagedPartError:
            continue  # The replay has reported it.
    return views


def _view(source: Source, capture: Capture) -> View:
    frame, look = source.frame_of(capture), partial(_look, source, capture)
    if source.kept.run and capture.stored and is_intact(capture.stored.part):
        kept, inputs = source.kept.of_receivers(source.receivers), inputs_of(capture)
        content = kept.recall(f"view-{capture.point}", [*inputs, frame_name(frame)], look)
    else:
        content = look()
    arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
    signals = Signals(*(arrays[each.name] for each in fields(Signals)))
    symbols = {name: arrays[f"arr_{n}"] for n, name in enumerate(arrays["receivers"].tolist())}
    return View(
        describe_point(capture.values), frame.waveform.constellation.points, symbols, signals
    )


def _look(source: Source, capture: Capture) -> bytes:
    """Decode its beginning, and give what is drawn of it as an .npz file."""
    frame, content = source.frame_of(capture), io.BytesIO()
    decoder = Decoder(frame, cooperating(source.receivers))
    picture = picture_of_beginning(decoder, prepared(capture, frame), _MAX_SAMPLES)
    symbols = picture.symbols if frame.waveform.n_bits else {}
    thinned = [each.ravel()[:: each.size // _MAX_SYMBOLS + 1] for each in symbols.values()]
    signals: dict[str, Any] = {each.name: getattr(picture, each.name) for each in fields(Signals)}
    np.savez(content, *thinned, receivers=list(symbols), **signals)
    return content.getvalue()


def constellations_figure(views: list[View], styles: Styles) -> Figure:
    """A column for each point and a row for each receiver; for one point, a single row."""
    names = list(dict.fromkeys(name for view in views for name in view.symbols))[:MAX_RECEIVERS]
    n_rows, n_columns = (len(names), len(views)) if len(views) > 1 else (1, len(names))
    side = min(2.6, 9.2 / n_columns, 7.2 / n_rows + 0.2)
    figure = Figure((0.4 + side * n_columns, 0.5 + side * n_rows), layout="constrained")
    grid = figure.subplots(n_rows, n_columns, squeeze=False).reshape(len(names), len(views))
    for (row, column), axes in np.ndenumerate(grid):
        view, name = views[column], names[row]
        _draw_symbols(axes, view.symbols.get(name, view.ideal[:0]), view.ideal, styles[name][0])
        if column == 0:
            (axes.set_ylabel if len(views) > 1 else axes.set_title)(plotting.literal(name, 24))
        if row == 0 and len(views) > 1:
            axes.set_title(wrapped_title(view.title, round(12 * side)), fontsize=8)
    return figure


def _draw_symbols(axes: Axes, symbols: ComplexArray, ideal: ComplexArray, colour: str) -> None:
    # Symbols beyond the picture are drawn on its edge, so that it hides none.
    i, q = np.clip([symbols.real, symbols.imag], -0.98 * _REACH, 0.98 * _REACH)
    axes.plot(i, q, ".", color=colour, markersize=2.6, alpha=0.55, mew=0, rasterized=True)
    axes.plot(ideal.real, ideal.imag, "k+", markersize=4, mew=0.6)
    if not len(symbols):
        axes.text(0, 1.5, "no frame found", ha="center")
    limits = -_REACH, _REACH
    axes.set(xlim=limits, ylim=limits, aspect="equal", xticks=[], yticks=[])
    axes.spines[:].set_color("0.75")


def wrapped_title(title: str, width: int) -> str:
    """A line for each key."""
    keys = re.split(r", (?=[^,=]+ = )", title)
    return "\n".join(plotting.literal(key, width) for key in keys[:4])


def offsets_figure(source: Source) -> Figure | None:
    """None for a source that had no targets."""
    points = [
        (point.capture.metadata["target"], point.measured)
        for point in source.points.values()
        if "target" in point.capture.metadata
    ]
    if not points:
        return None
    points = spread(points, _MAX_POINTS)
    levels = np.array([(aim["snr_db"], row["snr_db"]) for aim, row in points], float)
    has_levels = bool(np.isfinite(levels).all(axis=1).any())
    figure = Figure((9.6, 3.3), layout="constrained")
    offsets, errors, *rest = figure.subplots(1, 2 + has_levels)
    for tx in range(max(len(aim["cfo_hz"]) for aim, _ in points)):
        style = {
            "color": plotting.COLOURS[tx],
            "marker": plotting.MARKERS[tx],
            "mfc": "none",
            "ls": "",
        }
        pairs = [(a["cfo_hz"][tx], r["cfo_hz"][tx]) for a, r in points if tx < len(r["cfo_hz"])]
        offsets.plot(*np.array(pairs, float).reshape(-1, 2).T, label=f"tx{tx + 1}", **style)
        kept = [
            (n, hz[tx]) for n, hz in source.capture_stats.offset_errors_hz.items() if tx < len(hz)
        ]
        errors.plot(
            *np.array(kept, float).reshape(-1, 2).T, ms=3, mew=0.6, rasterized=True, **style
        )
    _finish_comparison(offsets, "offset (Hz)")
    offsets.legend()
    errors.axhline(0, color="k", linewidth=0.6)
    errors.set(xlabel="capture", ylabel="offset less target (Hz)")
    errors.locator_params(axis="x", integer=True)
    plotting.add_grid(errors)
    for axes in rest:
        axes.plot(*levels.T, "ko", mfc="none")
        _finish_comparison(axes, "SNR (dB)")
    return figure


def _finish_comparison(axes: Axes, quantity: str) -> None:
    ends = [*axes.get_xlim(), *axes.get_ylim()]
    limits = min(ends), max(ends)
    axes.plot(limits, limits, color="k", linewidth=0.6, zorder=1)
    axes.set(xlim=limits, ylim=limits, xlabel=f"target {quantity}", ylabel=f"measured {quantity}")
    axes.locator_params(nbins=5)
    plotting.add_grid(axes)
