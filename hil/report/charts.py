"""Arrange the rows of several runs as charts: one for each swept key, in panels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hil.analysis.curves import Abscissa, Metric, Sweep, Values
from hil.analysis.results import carries_bits, describe_point, describe_value, is_coded
from hil.report.request import spread
from hil.report.source import Source

MAX_CHARTS, MAX_PANELS = 5, 9


@dataclass(frozen=True)
class Chart:
    """`panels` has, under the values that each one holds, the names of its points.

    Points that are on no sweep get a chart whose abscissa has no key.
    """

    abscissa: Abscissa
    panels: dict[str, set[str]]
    n_panels: int  # before any were left out
    fixed: str  # the values that all of its points share
    metric: Metric = "ber"


def arrange(sources: Sequence[Source]) -> list[Chart]:
    """Error rates, then the residual EVM of the points whose signal carries no bits.

    Where there is a channel code, frames are what counts, so their error rate is drawn too.
    """
    metrics: dict[Metric, bool] = {"ber": True, "fer": True, "evm_db": False}
    if not any(is_coded(row) for source in sources for row in source.rows):
        del metrics["fer"]
    return [
        replace(chart, metric=metric)
        for metric, has_bits in metrics.items()
        for chart in _charts([_values(source, has_bits) for source in sources])
    ]


def _values(source: Source, has_bits: bool) -> list[Values]:
    points = source.points.values()
    return [point.capture.values for point in points if carries_bits(point.measured) == has_bits]


def _charts(by_run: list[list[Values]]) -> list[Chart]:
    points = list({describe_point(values): values for run in by_run for values in run}.values())
    sweep = Sweep(points)
    charts = [_chart(sweep, key, by_run) for key in sweep.keys[:MAX_CHARTS]]
    loose = [values for values in points if not any(key in values for key in sweep.keys)]
    if loose:
        names = {describe_point(values) for values in loose}
        charts.append(Chart(sweep.abscissa(None), {"": names}, 1, _shared(loose)))
    return charts


def _chart(sweep: Sweep, key: str, by_run: list[list[Values]]) -> Chart:
    held = [other for other in sweep.keys if other != key and not _follows(other, key, by_run)]
    points = [values for values in sweep.points if key in values]
    holds = [{other: values[other] for other in held if other in values} for values in points]
    # A run that lacks a key is drawn beside each value that another run has for it.
    shapes = {frozenset(hold) for hold in holds}
    fullest = {shape for shape in shapes if not any(shape < other for other in shapes)}
    panels = {describe_point(hold): hold for hold in holds if frozenset(hold) in fullest}
    shown = {
        title: {
            describe_point(values)
            for values, hold in zip(points, holds, strict=True)
            if hold.items() <= panel.items()
        }
        for title, panel in spread(list(panels.items()), MAX_PANELS)
    }
    return Chart(sweep.abscissa(key), shown, len(panels), _shared(points))


def _shared(points: list[Values]) -> str:
    first = points[0].items()
    return describe_point({k: v for k, v in first if all(each.get(k) == v for each in points)})


def _follows(other: str, key: str, by_run: list[list[Values]]) -> bool:
    """Whether `other` has one value for each of `key`, so that holding it would leave no curve."""
    for run in by_run:
        pairs = {(describe_value(each.get(key)), describe_value(each.get(other))) for each in run}
        if len(pairs) > len(dict(pairs)):
            return False
    return True
