"""What the commands share: where output goes, and the options that recur."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

# Markup is off, so that users' text stays text; style with `rich.text.Text`.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document on stdout.")]
CsvFile = Annotated[
    Path | None, typer.Option("--csv", metavar="FILE", help="Also write the results as CSV.")
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", help="Local processes. Default: every core, if the work is large."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
]


def print_json(document: Any) -> None:
    """Print strict JSON: a value that could not be measured is null, never NaN."""
    print(json.dumps(_finite(document), indent=2), flush=True)


def warn(message: str) -> None:
    stderr.print(f"warning: {message}", style="yellow", soft_wrap=True)


@contextmanager
def counting(verb: str, unit: str) -> Iterator[Callable[[int], None]]:
    """On a terminal, show a running total of what the yielded function is told."""
    total = 0
    with stderr.status(verb) as status:

        def advance(amount: int) -> None:
            nonlocal total
            total += amount
            status.update(f"{verb}: {total:,} {unit}")

        yield advance


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
