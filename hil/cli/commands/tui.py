"""`hil tui`, which is also what plain `hil` does."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from hil.cli.commands.service import TokenFile

app = typer.Typer()


def has_terminal() -> bool:
    return all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))


@app.command(rich_help_panel="Start")
def tui(
    run: Annotated[
        Path | None, typer.Argument(metavar="[RUN]", help="Open on this run's curves.")
    ] = None,
    bench: Annotated[
        str, typer.Option("--bench", metavar="BENCH", help="A bench file, or a preset's name.")
    ] = "sim",
    connect: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use the bench of the service at this HOST:PORT."),
    ] = None,
    token_file: TokenFile = None,
) -> None:
    """Open the terminal UI: bench, waveform, live view, campaigns and replay."""
    from hil.bench.config import load_bench
    from waveforms.errors import InputError

    if connect is not None and bench != "sim":
        raise InputError("--connect uses the service's own bench: leave out --bench")
    config = load_bench(bench)
    if run is not None:
        from captures.store.run import open_run

        open_run(run)
    if not has_terminal():
        raise InputError("the terminal UI needs a terminal: use ssh -t, or see hil --help")

    from hil.tui.launch import launch, run_app

    if connect is not None:
        from hil.service.client import Client
        from hil.service.remote import RemoteStation
        from hil.tui.connected import ConnectedApp

        raise typer.Exit(run_app(ConnectedApp(RemoteStation(Client(connect, token_file)), run=run)))
    raise typer.Exit(launch(config, bench, run=run))
