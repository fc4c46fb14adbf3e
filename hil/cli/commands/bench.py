"""`hil calibrate`, `hil mute`, `hil release` and `hil emulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.cli.console import JsonFlag, print_json, stderr, stdout, warn

if TYPE_CHECKING:
    from hil.bench.silencing import Outcomes

app = typer.Typer()

BenchArgument = Annotated[
    str, typer.Argument(metavar="BENCH", help="A bench file, or a preset's name.")
]


@app.command(rich_help_panel="Bench")
def calibrate(
    bench: BenchArgument,
    waveform: Annotated[
        str | None, typer.Option(help="Align this waveform, at its rate. Default: a 1 MS/s probe.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Measure each transmitter's oscillator, path and timing, and what is left once corrected."""
    from hil.bench.characterisation import characterise
    from hil.bench.config import load_bench
    from hil.bench.measurement.probe import probe_frame
    from hil.inputs.files import load_waveform
    from waveforms.frames import build_frame

    config = load_bench(bench)
    frame = probe_frame(config) if waveform is None else build_frame(load_waveform(waveform))
    found = characterise(config, frame, on_note=stderr.print)
    for warning in found["warnings"]:
        warn(warning)
    if json:
        print_json(found)
    else:
        _show_characterisation(found)


@app.command(rich_help_panel="Bench")
def mute(bench: BenchArgument) -> None:
    """Silence every instrument of a bench, and stop whatever is using it."""
    from hil.bench.config import load_bench
    from hil.bench.rig import Rig
    from hil.bench.safety.locks import is_locked
    from hil.bench.silencing import halt_bench
    from waveforms.errors import HilError

    config = load_bench(bench)
    in_use = is_locked(config)
    outcomes = halt_bench(config)
    if in_use:
        warn("another hil is using this bench, and has been told to stay silent")
    if failed := _show_outcomes(outcomes, "muted"):
        raise HilError(f"could not mute {failed}: switch off by hand whatever still transmits")
    if parked := Rig(config).parked:
        stderr.print(parked, soft_wrap=True)


@app.command(rich_help_panel="Bench")
def release(bench: BenchArgument) -> None:
    """Hand a bench's Plutos back to other software, as they are after power-on."""
    from hil.bench.config import load_bench
    from hil.bench.silencing import release_bench
    from waveforms.errors import HilError

    outcomes = release_bench(load_bench(bench))
    if not outcomes:
        stdout.print("None of these instruments needs it.")
    elif failed := _show_outcomes(outcomes, "released, and leaks its carrier as after power-on"):
        raise HilError(f"could not release {failed}")


@app.command(rich_help_panel="Bench")
def emulate(
    bench: BenchArgument,
    write_bench: Annotated[
        Path, typer.Option(metavar="FILE", help="Where to write a bench file for the emulators.")
    ],
) -> None:
    """Serve a bench's instruments on loopback, for the real drivers, until interrupted."""
    import time
    from contextlib import suppress

    from hil.bench import emulate as emulation
    from hil.bench.config import load_bench
    from hil.bench.safety.signals import raising_on_signals

    config = load_bench(bench)
    with suppress(KeyboardInterrupt), raising_on_signals(), emulation.emulate(config) as lab:
        lab.write(write_bench)
        for name, instrument in lab.config.instruments.items():
            stdout.print(
                f"{name}: emulated {instrument.model or instrument.driver} at {instrument.address}",
                soft_wrap=True,
            )
        stdout.print(
            f"Use --bench {write_bench} in another terminal. Ctrl-C stops.", soft_wrap=True
        )
        while True:
            time.sleep(0.5)


def _show_outcomes(outcomes: "Outcomes", done: str) -> str:
    """Returns the names of the instruments that failed."""
    from instruments.errors import AddressError

    failures = [error for error in outcomes.values() if error]
    if len(failures) == len(outcomes) and isinstance(failures[0], AddressError):
        raise failures[0]
    for name, error in outcomes.items():
        stdout.print(str(error) if error else f"{name}: {done}", soft_wrap=True)
    return ", ".join(error.instrument for error in failures)


def _show_characterisation(found: dict[str, Any]) -> None:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    from waveforms.units import format_hz

    stdout.print(
        f"{found['origin'].capitalize()} bench at "
        f"{format_hz(found['carrier_hz'])}, {format_hz(found['sample_rate_hz'], 'S/s')}, "
        f"{found['sync']} sync. Noise floor {found['noise_dbfs']:.1f} dBFS; "
        f"SNR up to {found['max_snr_db']:.0f} dB."
    )
    columns = {
        "own_cfo_hz": ("own offset\nHz", "+,.0f"),
        "own_cfo_ppm": ("\nppm", "+.2f"),
        "loss_db": ("path loss\ndB", ".0f"),
        "leakage_db": ("leakage\ndB", "+.0f"),
        "skew_samples": ("skew\nsamples", "+.2f"),
        "cfo_hz": ("offset left\nHz", "+.1f"),
        "delay_samples": ("delay left\nsamples", "+.2f"),
    }
    table = Table("transmitter", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title, _ in columns.values():
        table.add_column(title, justify="right")
    for row in found["transmitters"]:
        cells = [
            "-" if row[key] is None else format(row[key], spec)
            for key, (_, spec) in columns.items()
        ]
        table.add_row(Text(row["name"]), *cells)
    stdout.print(table)
    for row in found["transmitters"] if found["antennas"] > 1 else ():
        losses = ", ".join(f"{loss_db:.0f}" for loss_db in row["antenna_loss_db"])
        stdout.print(Text(f"{row['name']} loses {losses} dB to the antennas"))
