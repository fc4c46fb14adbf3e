"""`hil demo`."""

from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.text import Text

from hil.cli.console import JsonFlag, print_json, stdout
from hil.runtime.system import command_line

if TYPE_CHECKING:
    from hil.analysis.results import Results

app = typer.Typer()


@app.command(rich_help_panel="Start")
def demo(
    out: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="The run's folder. Default: a new one under runs/."),
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Record a short campaign on the simulated bench, and compare receivers on it."""
    from hil.bench.safety.signals import raising_on_signals
    from hil.campaign.runner import new_run_folder
    from hil.cli.progress import showing_progress
    from hil.tasks.demo import run_demo

    folder = out or new_run_folder("demo")
    with raising_on_signals(), showing_progress() as show:
        results = run_demo(folder, show)
    if json:
        print_json(results.as_json() | {"run": str(folder)})
        return
    _print_comparison(results)
    stdout.print("\n< marks a 95 % bound, where there was no error.", style="dim")
    stdout.print(f"Every figure: hil replay {command_line(folder)}", soft_wrap=True)


def _print_comparison(results: "Results") -> None:
    from hil.cli.tables import new_table, rate_text
    from hil.inputs.files import load_waveform
    from hil.tasks.demo import LONG_CP
    from waveforms.units import format_hz

    snr_db = results.rows[0]["point"]["snr_db"]
    stdout.print(f"\nBit error rate of two simulated transmitters: Alamouti, QPSK, {snr_db:g} dB")
    for cp, group in groupby(results, lambda row: row["point"]["cp"]):
        rows, waveform = list(group), load_waveform("long-cp").replace(cp=cp)
        rate = format_hz(round(waveform.bit_rate_bps, -3), "bit/s")
        kind = "Long" if cp == LONG_CP else "Ordinary"
        stdout.print(Text(f"\n{kind} prefix ({cp} samples): {rate}", "bold"))
        receivers = dict.fromkeys(row["receiver"] for row in rows)
        table = new_table("offset apart", "subcarriers", *receivers, "frames missed")
        for offset_hz, same in groupby(rows, lambda row: row["point"]["cfo_hz"][1]):
            point = list(same)
            table.add_row(
                format_hz(offset_hz),
                f"{offset_hz / waveform.spacing_hz:.2f}",
                *map(rate_text, point),
                str(point[0]["frames_missed"]),
            )
        stdout.print(table)
