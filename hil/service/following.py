"""Follow a job to its end, through lost connections and restarts of the service."""

import threading
import time
from collections.abc import Iterator
from contextlib import closing
from typing import get_args

from pydantic import ValidationError

from hil.campaign import events
from hil.service.connection import Connection
from hil.service.errors import ServiceUnreachableError
from hil.service.messages import HEARTBEAT_S, Status

# How long the service may be away: enough for a reboot, or to restore a tunnel.
PATIENCE_S = 30 * 60
RECONNECT_S = 0.5
_SILENCE_S = 10 * HEARTBEAT_S
_KINDS = {kind.model_fields["kind"].default for kind in get_args(events.Event)}


def follow(
    connection: Connection, job_id: int, leaving: threading.Event | None = None
) -> Iterator[events.Event | Status | None]:
    """The job's events, ending with `Stopped` unless `leaving` is set. None marks lost contact.

    Each point is reported as finished once. Notes say why a job is waiting.
    """
    leaving = leaving or threading.Event()
    finished: set[int] = set()
    reason, lost_s = "", None
    while not leaving.is_set():
        try:
            for item in _stream(connection, job_id, leaving):
                if lost_s is not None:
                    lost_s = None
                    yield events.Note(message="the service is back")
                if isinstance(item, events.PointFinished):
                    if item.point in finished:
                        continue
                    finished.add(item.point)
                yield item
                if isinstance(item, events.Stopped):
                    return
                if isinstance(item, Status) and reason != (reason := why_waiting(item)) and reason:
                    yield events.Note(message=reason)
        except ServiceUnreachableError:
            if lost_s is None:
                lost_s = time.monotonic()
                yield None
                yield events.Note(message="lost the service: waiting for it", warning=True)
            if time.monotonic() - lost_s >= PATIENCE_S:
                raise
        leaving.wait(RECONNECT_S)


def why_waiting(status: Status) -> str:
    if status.job.ended:
        return ""
    if status.bench.muted:
        return "the bench is muted"
    if status.bench.problem:
        return f"waiting for the bench: {status.bench.problem}"
    if status.jobs_ahead:
        return f"waiting behind {status.jobs_ahead} job{'s' if status.jobs_ahead > 1 else ''}"
    return "the job is paused" if status.job.state == "paused" else ""


def _stream(
    connection: Connection, job_id: int, leaving: threading.Event
) -> Iterator[events.Event | Status]:
    with closing(connection.lines(f"/jobs/{job_id}/events", _SILENCE_S)) as lines:
        for values in lines:
            if leaving.is_set():
                return
            try:
                if values["kind"] == "status":
                    yield Status.model_validate(values)
                elif values["kind"] in _KINDS:  # A later version may send more kinds.
                    yield events.parse_event(values)
            except (ValidationError, KeyError, TypeError):
                raise connection.stranger() from None
