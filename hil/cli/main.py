"""Assemble the commands and turn failures into one line and an exit status."""

import importlib
import io
import logging
import os
import pkgutil
import sys
from typing import Annotated, NoReturn

import typer

import hil
from hil.cli import commands
from hil.cli.commands.tui import has_terminal
from hil.cli.console import stderr
from hil.runtime.blas import ONE_THREAD_ENVIRONMENT
from hil.runtime.garbage import collect_rarely

EXIT_FAILURE, EXIT_BAD_INPUT = 1, 2
_TYPER_INTERRUPTED = 130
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
    os.environ.update(ONE_THREAD_ENVIRONMENT)
    compilation = logging.getLogger("hil.jit")
    compilation.setLevel(logging.INFO)
    compilation.handlers = [_Notice()]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit its code page.
    if arguments is None:  # Then the process is ours.
        collect_rarely()
        arguments = sys.argv[1:]
    try:
        arguments = arguments or ["tui" if has_terminal() else "--help"]
        status = app(arguments, prog_name="hil", standalone_mode=False) or 0
    except typer.TyperException as error:
        _fail(" ".join(error.format_message().split()) + " (see --help)", error.exit_code)
    except Exception as error:
        from waveforms.errors import HilError, InputError

        if not isinstance(error, HilError | OSError | MemoryError):
            raise
        _fail(_explain(error), EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_FAILURE)
    if status == _TYPER_INTERRUPTED:
        _fail("interrupted", EXIT_FAILURE)
    sys.exit(status)


def _fail(message: str, status: int) -> NoReturn:
    print(f"hil: {message}", file=sys.stderr)
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it exits, and complain a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return "out of memory" if isinstance(error, MemoryError) else str(error)
