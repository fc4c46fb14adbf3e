"""`hil replay` and `hil find`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from hil.cli import reading
from hil.cli.console import (
    CsvFile,
    JsonFlag,
    Scheduler,
    Workers,
    counting,
    print_json,
    stdout,
    warn,
)
from waveforms.errors import InputError

app = typer.Typer()


@app.command(rich_help_panel="Analyse")
def replay(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A run, one of its parts, or a recording.")
    ],
    waveform: Annotated[
        str | None,
        typer.Option("--waveform", metavar="WAVEFORM", help="What was sent: a preset or a file."),
    ] = None,
    receiver: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Repeat to compare. Default: the run's own, or joint."),
    ] = None,
    phase: Annotated[
        str, typer.Option(metavar="NAME", help="Which hop of a relay run; see hil info.")
    ] = "final",
    per_frame: Annotated[
        bool, typer.Option("--per-frame", help="List every frame too, for --json or --csv.")
    ] = False,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Neither use nor write the results kept with a run.")
    ] = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    json: JsonFlag = False,
    csv: CsvFile = None,
    sample_rate: reading.SampleRate = None,
    format: reading.Format = None,
    variable: reading.Variable = None,
    channel: reading.Channel = None,
    iq: reading.Iq = None,
    num_channels: reading.NumChannels = None,
    skip_bytes: reading.SkipBytes = None,
) -> None:
    """Decode captures blind, and count each receiver's errors or measure your own signal."""
    from hil.analysis.replay import replay
    from hil.cli.tables import check_csv, print_results
    from hil.inputs.files import load_waveform

    check_csv(csv, source)
    if per_frame and not (json or csv):
        raise InputError("needs --json or --csv", key="--per-frame")
    with counting("Replaying", "samples") as advance:
        results = replay(
            source,
            waveform=None if waveform is None else load_waveform(waveform),
            receivers=receiver or (),
            options=reading.read_options(
                sample_rate, format, variable, channel, iq, num_channels, skip_bytes
            ),
            phase=phase,
            workers=workers,
            scheduler=scheduler,
            on_progress=advance,
            per_frame=per_frame,
            fresh=fresh,
        )
    print_results(results, json, csv)


class _SeveralReferences(TyperCommand):
    """Reads `--reference a b` as `--reference a --reference b`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelt: list[str] = []
        for word in args:
            listing = spelt[-2:-1] == ["--reference"] and not word.startswith("-")
            if word.startswith("--reference="):
                spelt += word.split("=", 1)
            else:
                spelt += ["--reference", word] if listing else [word]
        return super().parse_args(ctx, spelt)


@app.command(cls=_SeveralReferences, rich_help_panel="Analyse")
def find(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help="A recording or a run.")],
    reference: Annotated[
        list[Path], typer.Option(metavar="FILE...", help="What each transmitter sent, in order.")
    ],
    max_cfo_hz: Annotated[
        str | None,
        typer.Option(metavar="HZ", help="The largest offset. Default: an eighth of the rate."),
    ] = None,
    json: JsonFlag = False,
    sample_rate: reading.SampleRate = None,
    format: reading.Format = None,
    variable: reading.Variable = None,
    channel: reading.Channel = None,
    iq: reading.Iq = None,
    num_channels: reading.NumChannels = None,
    skip_bytes: reading.SkipBytes = None,
) -> None:
    """Find known waveforms in a recording, and measure each one's offset and gain."""
    from captures.formats.reader import open_recording
    from hil.analysis.finding import find_in_file

    with counting("Searching", "samples") as advance:
        frames, cautions = find_in_file(
            source,
            [open_recording(path) for path in reference],
            reading.read_options(
                sample_rate, format, variable, channel, iq, num_channels, skip_bytes
            ),
            max_cfo_hz,
            advance,
        )
    for caution in cautions:
        warn(caution)
    if json:
        print_json({"frames": frames})
    else:
        _print_frames(frames)


def _print_frames(frames: list[dict[str, Any]]) -> None:
    from hil.cli.tables import new_table
    from waveforms.units import format_numbers

    place = ["capture", "start"] if frames and "capture" in frames[0] else ["start"]
    table = new_table(*place, "offset Hz", "bound Hz", "gain dB", "SNR dB")
    for frame in frames:
        links = zip(frame["cfo_hz"], frame["present"], strict=True)
        heard = [hz if seen else None for hz, seen in links]
        table.add_row(
            *(str(frame[key]) for key in place),
            format_numbers(heard, "z.1f"),
            format_numbers(frame["cfo_bound_hz"], ".1f"),
            format_numbers(frame["gain_db"], "z.1f"),
            f"{frame['snr_db']:.1f}",
        )
    if frames:
        stdout.print(table)
    stdout.print(f"{len(frames)} frame{'s' * (len(frames) != 1)}")
