"""`hil simulate` and `hil reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from hil.cli.console import (
    CsvFile,
    JsonFlag,
    Scheduler,
    Workers,
    counting,
    print_json,
    stderr,
    stdout,
)

if TYPE_CHECKING:
    from hil.studies.papers.figure import Figure

app = typer.Typer()

_VERDICT_STYLES = {"holds": "green", "holds in part": "yellow", "does not hold": "red"}


@app.command(rich_help_panel="Analyse")
def simulate(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
    csv: CsvFile = None,
) -> None:
    """Count each receiver's errors on random frames and channels, without instruments."""
    from hil.cli.tables import check_csv, print_results
    from hil.studies.simulate import simulate

    check_csv(csv)
    with counting("Simulating", "bits") as advance:
        results = simulate(study, workers=workers, scheduler=scheduler, on_progress=advance)
    print_results(results, json, csv)


@app.command(rich_help_panel="Analyse")
def reproduce(
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="all; li, sreedhar or nasir; or one figure: li-4 to li-9, sreedhar-4 to "
            "sreedhar-9, nasir-2 to nasir-4, joint, spreading, coded.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    quick: Annotated[bool, typer.Option("--quick", help="A fifth of the frames.")] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Measure the papers' figures again, and test each of their claims."""
    from hil.studies.papers.reproduce import PAGE_NAME, claim_rows, reproduce

    def announce(name: str, figure: "Figure") -> None:
        (stderr if json else stdout).print(_verdicts(name, figure), soft_wrap=True)

    with counting("Simulating", "bits") as advance:
        figures = reproduce(
            name,
            out,
            quick=quick,
            workers=workers,
            scheduler=scheduler,
            on_progress=advance,
            on_figure=announce,
        )
    if json:
        print_json({"page": str(out / PAGE_NAME), "claims": claim_rows(figures)})
    else:
        stdout.print(f"Figures, measurements and reasons: {out / PAGE_NAME}", soft_wrap=True)


def _verdicts(name: str, figure: "Figure") -> Text:
    lines = [
        Text.assemble((f"  {claim.verdict:15}", _VERDICT_STYLES[claim.verdict]), claim.text)
        for claim in figure.claims
    ]
    return Text("\n").join([Text(f"{name}: {figure.title}", "bold"), *lines])
