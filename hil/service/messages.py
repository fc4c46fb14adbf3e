"""What the service tells its clients. A client ignores fields that it does not know."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from hil.campaign import events

API = "/v1"
MAX_BODY_BYTES = 1 << 20
HEARTBEAT_S = 2.0

Command = Literal["pause", "resume", "cancel"]
State = Literal["queued", "running", "paused", "complete", "failed", "cancelled"]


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
