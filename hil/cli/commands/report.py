"""`hil report`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli import reading
from hil.cli.console import CsvFile, JsonFlag, Workers, counting, print_json, stdout, warn

app = typer.Typer()


@app.command(rich_help_panel="Analyse")
def report(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Runs or recordings, to be overlaid.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")],
    plots: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write each figure as PDF and PNG.")
    ] = None,
    csv: CsvFile = None,
    title: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Default: the runs' names.")
    ] = None,
    waveform: Annotated[
        str | None,
        typer.Option("--waveform", metavar="WAVEFORM", help="What was sent: a preset or a file."),
    ] = None,
    receiver: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Repeat to compare. Default: each run's own, or joint."),
    ] = None,
    no_simulation: Annotated[
        bool, typer.Option("--no-simulation", help="Do not simulate the same conditions.")
    ] = False,
    all_captures: Annotated[
        bool, typer.Option("--all-captures", help="Replay the whole of a large run.")
    ] = False,
    workers: Workers = None,
    json: JsonFlag = False,
    sample_rate: reading.SampleRate = None,
    format: reading.Format = None,
    variable: reading.Variable = None,
    channel: reading.Channel = None,
    iq: reading.Iq = None,
    num_channels: reading.NumChannels = None,
    skip_bytes: reading.SkipBytes = None,
) -> None:
    """Write one self-contained page of error rates, offsets, constellations and provenance."""
    from hil.inputs.files import load_waveform
    from hil.report.request import Request
    from hil.report.write import write_report

    with counting("Reporting", "samples") as advance:
        request = Request(
            receivers=receiver or (),
            waveform=None if waveform is None else load_waveform(waveform),
            options=reading.read_options(
                sample_rate, format, variable, channel, iq, num_channels, skip_bytes
            ),
            simulation=not no_simulation,
            all_captures=all_captures,
            workers=workers,
            on_progress=advance,
        )
        written = write_report(runs, out, request, title=title, plots=plots, table=csv)
    for warning in written.warnings:
        warn(warning)
    if json:
        files = {"page": str(out), "plots": list(map(str, written.plots))}
        print_json(files | {"warnings": written.warnings})
    else:
        figures = f", and {len(written.plots)} plots in {plots}" if plots else ""
        stdout.print(f"Wrote {out}{figures}", soft_wrap=True)
