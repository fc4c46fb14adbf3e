"""`hil info`, `hil import` and `hil export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.console import JsonFlag, counting, print_json, stderr, stdout, warn
from hil.cli.reading import (
    Channel,
    Format,
    Iq,
    NumChannels,
    SampleRate,
    SkipBytes,
    Variable,
    read_options,
)

if TYPE_CHECKING:
    from hil.tasks.exchange import Transfer

app = typer.Typer()

MAX_POINTS_SHOWN = 20

RunArgument = Annotated[
    Path, typer.Argument(metavar="RUN", help="A run's folder, one part, or a merged run.")
]


@app.command(rich_help_panel="Files")
def info(run: RunArgument, as_json: JsonFlag = False) -> None:
    """Describe a run and verify its checksums."""
    from captures.store.run import open_run

    opened = open_run(run)
    summary = opened.summary()
    if as_json:
        print_json(summary)
    else:
        _show(summary)
    for doubt in opened.header.doubts:
        warn(doubt)
    for fault in opened.passed_over():
        stderr.print(f"hil: {fault}", soft_wrap=True)
    if opened.passed_over():
        raise typer.Exit(1)


@app.command("import", rich_help_panel="Files")
def import_(
    file: Annotated[
        Path,
        typer.Argument(help="SigMF, raw, .npy, WAV, .mat, .bb, .sdriq, .wv, iq.tar, CSV or HDF5."),
    ],
    out: Annotated[Path, typer.Option(metavar="RUN", help="The new run's folder.")],
    waveform: Annotated[
        str | None,
        typer.Option(
            "--waveform", metavar="WAVEFORM", help="What was sent, to store with the samples."
        ),
    ] = None,
    sample_rate: SampleRate = None,
    format: Format = None,
    variable: Variable = None,
    channel: Channel = None,
    iq: Iq = None,
    num_channels: NumChannels = None,
    skip_bytes: SkipBytes = None,
    as_json: JsonFlag = False,
) -> None:
    """Bring a recording into the store."""
    from hil.inputs.files import load_waveform
    from hil.tasks.exchange import import_recording
    from waveforms.frames import build_frame

    options = read_options(sample_rate, format, variable, channel, iq, num_channels, skip_bytes)
    sent = None if waveform is None else build_frame(load_waveform(waveform))
    _report(import_recording(file, out, options, sent), as_json)


@app.command(rich_help_panel="Files")
def export(
    run: RunArgument,
    out: Annotated[Path, typer.Option(metavar="PATH", help="The file to write.")],
    format: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="npy, sigmf, mat, hdf5 or csv; by default as --out ends."
        ),
    ] = None,
    capture: Annotated[
        int | None,
        typer.Option(metavar="K", help="Only this capture, from 0. For npy the default is 0."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a run in a format that other tools read."""
    from hil.tasks.exchange import export_run

    with counting("Exporting", "samples") as advance:
        transfer = export_run(run, out, format, capture, advance)
    _report(transfer, as_json)


def _report(transfer: "Transfer", as_json: bool) -> None:
    from waveforms.units import format_count

    for caution in transfer.cautions:
        warn(caution)
    path, captures, samples = str(transfer.path), transfer.captures, transfer.samples
    if as_json:
        print_json({"path": path, "captures": captures, "samples": samples})
    else:
        counted = format_count(captures, "capture")
        stdout.print(f"Wrote {counted}, {samples:,} samples, to {path}", soft_wrap=True)


def _show(summary: dict[str, Any]) -> None:
    from rich.filesize import decimal
    from rich.table import Table
    from rich.text import Text

    from waveforms.units import format_hz

    planned, damaged = summary["planned_captures"], len(summary["damaged"])
    progress = "incomplete" if planned is None else f"of {planned:,}, incomplete"
    if summary["captures"] == planned:
        progress = f"of {planned:,}, beside others that are left out"
    waveforms = [each["description"] for each in summary["waveforms"]] or ["not stored"]
    rates = ", ".join(format_hz(rate, "S/s") for rate in summary["sample_rates_hz"])
    checked = f"{damaged} damaged" if damaged else "checksums verified"
    checked += f", {len(summary['left_out'])} left out" * bool(summary["left_out"])
    imported = summary["campaign"].get("imported", {})
    rows = {
        "Captures": f"{summary['captures']:,} {'(complete)' if summary['complete'] else progress}",
        "Origin": summary["origin"],
        "Waveform": waveforms[0] + f" (the first of {len(waveforms):,})" * (len(waveforms) > 1),
        "Samples": f"{summary['samples']:,}" + f" at {rates}" * bool(rates),
        "Antennas": str(summary["antennas"]),
        "Parts": f"{summary['parts']:,} ({decimal(summary['bytes'])}), {checked}",
        "Phases": ", ".join(summary["phases"]) * (len(summary["phases"]) > 1),
        "Flags": _pairs(summary["flags"]),
        "Started": summary["started_utc"],
        "Last capture": summary["last_capture_utc"],
        "Imported": _pairs({key: value for key, value in imported.items() if key != "doubts"}),
        "Software": _pairs(summary["software"]),
    }
    points = [point for point in summary["points"] if point["values"]]
    for point in points[:MAX_POINTS_SHOWN]:
        rows[f"Point {point['point']}"] = f"{point['captures']:,} at {_pairs(point['values'])}"
        if "stopped_on" in point:
            rows[f"Point {point['point']}"] += f", stopped on {point['stopped_on']}"
    if len(points) > MAX_POINTS_SHOWN:
        rows["..."] = f"{len(points) - MAX_POINTS_SHOWN:,} more points: --json lists them all"
    table = Table.grid(padding=(0, 2))
    for name, text in rows.items():
        if text:
            table.add_row(Text(name, style="bold"), Text(text))
    stdout.print(table)


def _pairs(values: dict[str, Any]) -> str:
    text = ", ".join(f"{key} {value}" for key, value in values.items())
    return "".join(letter if letter.isprintable() else "?" for letter in text)
