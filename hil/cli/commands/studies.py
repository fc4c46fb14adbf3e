"""`hil simulate` and `hil reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.console import JsonFlag, Scheduler, Workers, counting

app = typer.Typer()


@app.command(rich_help_panel="Analyse")
def simulate(
    study: Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
) -> None:
    """Count each receiver's errors on random frames and channels, without instruments."""
    from hil.cli.tables import print_results
    from hil.studies.simulate import simulate

    with counting("Simulating", "bits") as advance:
        results = simulate(study, workers=workers, scheduler=scheduler, on_progress=advance)
    print_results(results, json)
