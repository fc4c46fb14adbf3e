"""`hil qualify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.commands.bench import BenchArgument
from hil.cli.console import JsonFlag, print_json, stderr, stdout

if TYPE_CHECKING:
    from hil.bench.qualification.check import Check

app = typer.Typer()


@app.command(rich_help_panel="Bench")
def qualify(
    bench: BenchArgument,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The report. Default: qualification-DATE-TIME.json."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="CHECK", help="Run this check alone. Repeat it, or use commas."),
    ] = None,
    seconds: Annotated[
        float, typer.Option(help="How long to watch the drift, and to stream at each rate.")
    ] = 4.0,
    json: JsonFlag = False,
) -> None:
    """Measure what the drivers assume of a bench, and write a report without addresses."""
    from hil.bench.config import load_bench
    from hil.bench.qualification import report, run

    config, path = load_bench(bench), out or report.default_path()
    names = [name.strip().lower() for each in only or () for name in each.split(",")]
    report.check_path(path)
    found = run.qualify(config, names, seconds, _tick if json else _show, stderr.print)
    document = report.as_document(config, found)
    if json:
        print_json(document)
    report.write(path, document)
    kind = "" if config.origin == "hardware" else f" These instruments are {config.origin}."
    stderr.print(f"Wrote {path}, which holds no address.{kind}", soft_wrap=True)
    if not found.ok:
        raise typer.Exit(1)


def _tick(name: str, outcome: "Check | str") -> None:
    stderr.print(f"{name}: {_status(outcome)[0]}", style="dim")


def _show(name: str, outcome: "Check | str") -> None:
    from rich.text import Text

    status, style = _status(outcome)
    line = Text.assemble((f"{status:8}", style), f"{name}: ")
    if isinstance(outcome, str):
        line += outcome
    else:
        expected = f"\n{'':8}expected: {outcome.expected}" * (not outcome.ok)
        line += f"{outcome.measured}{expected}\n{'':8}{outcome.meaning}"
    stdout.print(line, soft_wrap=True)


def _status(outcome: "Check | str") -> tuple[str, str]:
    if isinstance(outcome, str):
        return "skipped", "dim"
    return ("ok", "green") if outcome.ok else ("failed", "bold red")
