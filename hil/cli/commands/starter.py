"""`hil init` and `hil presets`."""

from pathlib import Path
from typing import Annotated

import typer

from hil.cli.console import JsonFlag, print_json, stdout
from hil.runtime.system import command_line

app = typer.Typer()


@app.command(rich_help_panel="Start")
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write them.")] = Path(),
    json: JsonFlag = False,
) -> None:
    """Write a commented waveform, bench, campaign and study. No file is overwritten."""
    from hil.tasks.starter import write_starters

    files = write_starters(folder)
    if json:
        written = [str(path) for path, is_new in files.items() if is_new]
        print_json({"written": written, "kept": [str(p) for p in files if not files[p]]})
        return
    for path, is_new in files.items():
        stdout.print(f"Wrote {path}" if is_new else f"Kept {path}, which exists", soft_wrap=True)
    stdout.print(f"Next: hil run {command_line(folder / 'campaign.toml')}", soft_wrap=True)


@app.command(rich_help_panel="Start")
def presets(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Print this one, to save and edit.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """List the waveforms, benches and receivers that can be named, or print one preset."""
    from hil.tasks.starter import describe_presets, preset_text

    if name is not None:
        if json:
            print_json({"name": name, "toml": preset_text(name)})
        else:
            print(preset_text(name), end="")
        return
    from hil.receivers.registry import describe_receivers

    listing = {
        "waveforms": describe_presets("waveform"),
        "benches": describe_presets("bench"),
        "receivers": describe_receivers(),
    }
    if json:
        print_json(listing)
        return
    for kind, entries in listing.items():
        stdout.print(kind.capitalize(), style="bold")
        for each, summary in entries.items():
            stdout.print(f"  {each:<16}{summary}", soft_wrap=True)
    stdout.print("sim:NAME is that bench with simulated instruments.", style="dim")
