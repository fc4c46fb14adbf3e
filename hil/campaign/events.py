"""What a runner reports. `model_dump` makes JSON of an event, and `parse_event` turns it back."""

import logging
import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from captures.origin import Origin
from waveforms.units import format_count, format_duration

Status = Literal["complete", "stopped", "interrupted", "failed"]

# Only runs with `min_errors` have these fields. Their `captures` are the most they can come to.
_IfCounting = Field(exclude_if=lambda value: value is None)


class _Event(BaseModel):
    model_config = ConfigDict(frozen=True)


class Started(_Event):
    """The run's folder is claimed. `saved` captures are there from before."""

    kind: Literal["started"] = "started"
    folder: str
    points: int
    captures: int
    saved: int
    simulated: bool
    origin: Origin | None = None  # An earlier release's service does not say.
    min_errors: Annotated[int | None, _IfCounting] = None


class Note(_Event):
    kind: Literal["note"] = "note"
    message: str
    warning: bool = False


class PointStarted(_Event):
    kind: Literal["point-started"] = "point-started"
    point: int
    values: dict[str, Any]


class Saved(_Event):
    """These captures, as (point, index), are on disk and will survive a crash."""

    kind: Literal["saved"] = "saved"
    keys: tuple[tuple[int, int], ...]


class PointFinished(_Event):
    """All of a point's captures are on disk, so it can be replayed."""

    kind: Literal["point-finished"] = "point-finished"
    point: int
    values: dict[str, Any]


class Progress(_Event):
    """`taken` counts the captures that are saved and those about to be. Pauses take no time."""

    kind: Literal["progress"] = "progress"
    taken: int
    saved: int
    captures: int
    elapsed_s: float
    eta_s: float
    least_eta_s: Annotated[float | None, _IfCounting] = None
    # Of the best receiver, at the point under way.
    errors: Annotated[int | None, _IfCounting] = None

    def in_words(self, form: str = ",") -> tuple[str, str]:
        """How far the run is, and how long the rest will take. `form` formats the counts."""
        taken, captures = format(self.taken, form), format(self.captures, form)
        if self.least_eta_s is None:
            return f"{taken}/{captures} captures", format_duration(self.eta_s)
        count = f"{taken} of at most {captures} captures"
        if self.errors is not None:
            count += f", {format_count(self.errors, 'error')} at this point"
        times = dict.fromkeys(map(format_duration, (self.least_eta_s, self.eta_s)))
        return count, " to ".join(times)


class Paused(_Event):
    """The transmitters are muted, and all that was taken is saved or awaits its error count."""

    kind: Literal["paused"] = "paused"


class Resumed(_Event):
    kind: Literal["resumed"] = "resumed"


class Stopped(_Event):
    """Always the last event. Unless the status is "complete", the run can be resumed."""

    kind: Literal["stopped"] = "stopped"
    status: Status
    saved: int
    captures: int
    error: str = ""


Event = (
    Started | Note | PointStarted | Saved | PointFinished | Progress | Paused | Resumed | Stopped
)
Listener = Callable[[Event], object]

_EVENT: TypeAdapter[Event] = TypeAdapter(Annotated[Event, Field(discriminator="kind")])


def parse_event(data: Any) -> Event:
    return _EVENT.validate_python(data)


@contextmanager
def delivering(listener: Listener | None) -> Iterator[Listener]:
    """Yield a function that never waits: `listener` gets its events in order, on another thread.

    Leaving the block waits for the last of them. A listener that fails is logged, and stays.
    """
    if listener is None:
        yield lambda event: None
        return
    waiting: queue.SimpleQueue[Event | None] = queue.SimpleQueue()

    def deliver() -> None:
        while (event := waiting.get()) is not None:
            try:
                listener(event)
            except Exception:
                logging.getLogger(__name__).exception("a listener failed on %r", event)

    courier = threading.Thread(target=deliver, name="hil-events", daemon=True)
    courier.start()
    try:
        yield waiting.put
    finally:
        waiting.put(None)
        courier.join()
