"""Assemble the commands and turn failures into one line and an exit status."""

import importlib
import io
import logging
import pkgutil
import sys
from typing import Annotated

import typer

import hil
from hil.cli import commands
from hil.cli.commands.tui import has_terminal
from hil.cli.console import stderr

EXIT_FAILURE, EXIT_BAD_INPUT = 1, 2
_PANELS = ("Start", "Bench", "Analyse", "Files", "Service")

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
)
_groups = [
    importlib.import_module(f"{commands.__name__}.{module.name}").app
    for module in pkgutil.iter_modules(commands.__path__)
]
for _group in sorted(
    _groups, key=lambda each: _PANELS.index(each.registered_commands[0].rich_help_panel)
):
    app.add_typer(_group)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hil-bench {hil.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A hardware-in-the-loop testbench for cooperative radio. By itself, hil opens the UI."""


class _Notice(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        stderr.print(record.getMessage(), style="dim")


def main(arguments: list[str] | None = None) -> None:
    """Run the `hil` command. Always ends by raising `SystemExit`."""
    compilation = logging.getLogger("hil.jit")
    compilation.setLevel(logging.INFO)
    compilation.handlers = [_Notice()]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit its code page.
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        app(arguments or ["tui" if has_terminal() else "--help"], prog_name="hil")
    except Exception as error:
        from waveforms.errors import HilError, InputError

        if not isinstance(error, HilError | OSError | MemoryError):
            raise
        print(f"hil: {_explain(error)}", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILURE)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return "out of memory" if isinstance(error, MemoryError) else str(error)
