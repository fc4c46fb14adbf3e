"""What the service tells its clients. A client ignores fields that it does not know."""

import re
from itertools import islice
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from captures.origin import Origin
from hil.campaign import events
from hil.service.errors import TooLargeError

API = "/v1"
MAX_BODY_BYTES = 1 << 20
# Besides that, for a user's arrays: text that is quick to read. Two longest signals just fit.
MAX_ARRAY_BYTES = 24 << 20
HEARTBEAT_S = 2.0

Command = Literal["pause", "resume", "cancel"]
State = Literal["queued", "running", "paused", "complete", "failed", "cancelled"]


_MAX_ARRAYS = 3  # a signal, a training and a payload
_ARRAY_TEXT = re.compile(rb'"base64"\s*:\s*"([A-Za-z0-9+/=]*+)')


def check_size(body: bytes | bytearray) -> None:
    """Refuse a request, or the beginning of one, that is past either limit."""
    found = islice(_ARRAY_TEXT.finditer(body), _MAX_ARRAYS)
    array_bytes = sum(match.end(1) - match.start(1) for match in found)
    if array_bytes > MAX_ARRAY_BYTES:
        raise TooLargeError(
            f"request: the waveform's arrays are over the limit of {MAX_ARRAY_BYTES * 3 >> 22} MiB",
            fix="shorten them, or use hil run on the bench's computer",
        )
    if len(body) - array_bytes > MAX_BODY_BYTES:
        raise TooLargeError(f"request: over the limit of {MAX_BODY_BYTES >> 20} MiB")


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True)


class Job(_Message):
    """One campaign on the service. `run` is its folder's name there; the cost is an estimate."""

    id: int
    name: str
    owner: str
    state: State
    error: str = ""
    run: str
    submitted_utc: str
    points: int
    captures: int
    saved: int = 0
    seconds: float
    disk_bytes: int
    warnings: tuple[str, ...] = ()
    # With this, the captures and the cost are the most that the job can come to.
    min_errors: int | None = Field(None, exclude_if=lambda errors: errors is None)

    @property
    def ended(self) -> bool:
        return self.state in ("complete", "failed", "cancelled")

    def last_event(self) -> events.Stopped:
        statuses: dict[State, events.Status] = {"complete": "complete", "failed": "failed"}
        status = statuses.get(self.state, "stopped")
        return events.Stopped(
            status=status, saved=self.saved, captures=self.captures, error=self.error
        )


class BenchState(_Message):
    """`transmitting` means that RF may be on. `problem` says why the queue waits for the bench."""

    name: str
    simulated: bool
    muted: bool
    transmitting: bool
    problem: str
    origin: Origin | None = None  # An earlier release's service does not say.


class BenchDetail(BenchState):
    config: dict[str, Any]


class Overview(_Message):
    """Jobs that have ended come first, then the rest in the order in which they will run."""

    bench: BenchState
    jobs: tuple[Job, ...]


class PartEntry(_Message):
    number: int = Field(ge=0, lt=10**12)
    bytes: int = Field(ge=0)


class JobDetail(Job):
    campaign: dict[str, Any]
    parts: tuple[PartEntry, ...]


class Status(_Message):
    """Sent among a job's events on every change, and as a heartbeat."""

    kind: Literal["status"] = "status"
    job: Job
    jobs_ahead: int
    bench: BenchState
