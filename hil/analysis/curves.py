"""Arrange result rows as curves: one swept key along the axis, one value of each of the others."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from hil.analysis.results import describe_point, describe_value

Values = dict[str, Any]
Metric = Literal["ber", "fer", "evm_db"]
# "bound": no error was seen, so this is the top of the 95 % interval.
# "missed": some frames were not found, and half of their bits count as errors.
Kind = Literal["measured", "bound", "missed"]


class Mark(NamedTuple):
    x: float
    y: float
    kind: Kind


@dataclass(frozen=True)
class Abscissa:
    """Where each value of a swept key lies. Values with no order of size get `names`."""

    key: str
    label: str
    places: dict[str, float]
    names: tuple[str, ...] = ()

    def place(self, values: Values) -> float | None:
        return self.places.get(describe_value(values.get(self.key, "")))


class Sweep:
    """The keys that vary across `points`, the one with the most values first."""

    def __init__(self, points: Sequence[Values]) -> None:
        self.points = points
        self._values: dict[str, dict[str, Any]] = {}
        for values in points:
            for key, value in values.items():
                self._values.setdefault(key, {})[describe_value(value)] = value
        varied = [key for key, values in self._values.items() if len(values) > 1]
        self.keys = sorted(varied, key=lambda key: -len(self._values[key]))

    def abscissa(self, key: str | None) -> Abscissa:
        if key is None:
            return Abscissa("", "one point", {"": 0.0}, ("",))
        written, values = list(self._values[key]), list(self._values[key].values())
        label, numbers = _as_numbers(key, values)
        if numbers and len(set(numbers)) == len(numbers):
            return Abscissa(key, label, dict(zip(written, numbers, strict=True)))
        return Abscissa(key, key, {name: n for n, name in enumerate(written)}, tuple(written))

    def rest(self, values: Values, key: str | None) -> Values:
        """A point's values of the other keys that vary."""
        return {other: values[other] for other in self.keys if other != key and other in values}

    def slices(self, key: str | None) -> list[Values]:
        found = (self.rest(values, key) for values in self.points)
        return list({describe_point(rest): rest for rest in found}.values()) or [{}]


def curves(
    rows: Iterable[Values], abscissa: Abscissa, held: Values, metric: Metric
) -> dict[str, list[Mark]]:
    """By receiver, the marks of the rows whose points agree with `held`."""
    found: dict[str, list[Mark]] = {}
    for row in rows:
        point = row["point"]
        if all(point.get(key, value) == value for key, value in held.items()):
            x, marks = abscissa.place(point), found.setdefault(row["receiver"], [])
            if x is not None and (mark := _mark(x, row, metric)):
                marks.append(mark)
    return {receiver: sorted(marks) for receiver, marks in found.items()}


def height(row: Values, metric: Metric) -> float | None:
    """What is plotted of a row, if it was measured."""
    return row.get("ber_with_missed" if metric == "ber" else metric)


def _mark(x: float, row: Values, metric: Metric) -> Mark | None:
    missed = row["frames_missed"] > 0
    y = height(row, metric)
    if y is None:
        return None
    if metric != "evm_db" and y == 0:
        return Mark(x, row[f"{metric}_ci95"][1], "bound")
    return Mark(x, y, "missed" if missed else "measured")


def _as_numbers(key: str, values: list[Any]) -> tuple[str, list[float]]:
    """A list for each transmitter becomes the one entry that varies, or else the spread."""
    if all(isinstance(value, int | float) for value in values):
        return key, values
    if not all(isinstance(value, list | tuple) and value for value in values):
        return key, []
    if len({len(value) for value in values}) == 1:
        columns = list(zip(*values, strict=True))
        varied = [n for n, column in enumerate(columns) if len(set(column)) > 1]
        if len(varied) == 1:
            return f"{key} of tx{varied[0] + 1}", list(columns[varied[0]])
    return f"spread of {key}", [max(value) - min(value) for value in values]
