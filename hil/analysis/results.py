"""The table that replays and simulations give."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Results:
    """One row per point and receiver, in JSON values, and warnings about the source as a whole."""

    rows: list[dict[str, Any]]
    warnings: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def as_json(self) -> dict[str, Any]:
        return {"results": self.rows, "warnings": self.warnings}


def describe_point(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {describe_value(value)}" for key, value in values.items())


def describe_value(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe_value, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
