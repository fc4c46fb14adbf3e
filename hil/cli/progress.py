"""Show a runner's events on stderr: a bar on a terminal, and occasional lines in a log."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.progress import BarColumn, Progress, TextColumn

from hil.campaign import events
from hil.cli.console import stderr, warn

_LINE_INTERVAL_S = 5.0


class _Display:
    def __init__(self, bar: Progress) -> None:
        self._bar, self._task = bar, bar.add_task("", total=None, status="starting")
        self._points, self._point = 0, 0
        self._line_s = -_LINE_INTERVAL_S

    def __call__(self, event: events.Event) -> None:
        with suppress(OSError):  # The terminal may be gone, as after a hang-up.
            self._show(event)

    def _show(self, event: events.Event) -> None:
        match event:
            case events.Started():
                self._points = event.points
                _line(_opening(event))
            case events.Note(warning=True):
                warn(event.message)
            case events.Note():
                _line(event.message)
            case events.PointStarted():
                self._point = event.point + 1
            case events.Progress():
                self._progress(event)
            case events.Paused() | events.Resumed():
                _line(event.kind)
            case events.Stopped(status="complete"):
                _line(f"Saved {event.saved} captures")

    def _progress(self, event: events.Progress) -> None:
        status = ", ETA ".join(event.in_words(""))
        if self._point:
            status = f"point {self._point}/{self._points}, {status}"
        self._bar.update(self._task, completed=event.taken, total=event.captures, status=status)
        if self._bar.disable and event.elapsed_s - self._line_s >= _LINE_INTERVAL_S:
            self._line_s = event.elapsed_s
            _line(f"{status}, {event.saved} saved")


@contextmanager
def showing_progress() -> Iterator[events.Listener]:
    """Yield a listener to give to a runner."""
    bar = Progress(
        BarColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=stderr,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
        disable=not stderr.is_interactive,
    )
    bar.start()
    try:
        yield _Display(bar)
    finally:
        with suppress(OSError):
            bar.stop()


def _opening(event: events.Started) -> str:
    origin = event.origin or ("simulated" if event.simulated else "hardware")
    bench = f" on {'an' if origin == 'emulated' else 'a'} {origin} bench"
    count = f"{'at most ' * bool(event.min_errors)}{event.captures} captures"
    if event.saved:
        return f"Resuming {event.folder}{bench}: {event.saved} of {count} saved"
    return f"Recording {count}{bench} into {event.folder}"


def _line(text: str) -> None:
    stderr.print(text, soft_wrap=True)
