"""`hil.connect`: use a bench that `hil serve` shares."""

import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hil.api.recording import campaign_of
from hil.api.results import Results, log_warnings
from hil.api.runs import Run
from hil.api.waveform import FilePath, Table
from hil.campaign import events
from hil.service.client import Client
from hil.service.fetching import fetch_run
from waveforms.errors import InputError


def connect(address: str | None = None, *, token_file: FilePath | None = None) -> "Service":
    """Reach a service, and check the token.

    The defaults are $HIL_SERVICE or 127.0.0.1:8471, and $HIL_TOKEN_FILE or ~/.config/hil/token.
    """
    client = Client(None if address is None else str(address), token_file)
    client.bench()
    return Service(client)


class Service:
    """A shared bench. It holds no connection open, so there is nothing to close."""

    def __init__(self, _client: Client) -> None:
        self._client = _client

    def __repr__(self) -> str:
        return f"<hil.Service at {self._client.connection.address}>"

    def submit(
        self, campaign: FilePath | Table | None = None, /, *, name: str | None = None, **keys: Any
    ) -> int:
        """Queue a campaign, given as to `hil.run`. Returns the job's number."""
        path = None if isinstance(campaign, Mapping | None) else Path(campaign)
        job = self._client.submit(campaign_of(campaign, keys), name, path)
        log_warnings(job.warnings)
        return job.id

    def jobs(self) -> list[dict[str, Any]]:
        """As `hil jobs --json` lists them: those that have ended, then the queue in its order."""
        return [job.model_dump(mode="json") for job in self._client.overview().jobs]

    def wait(self, job: int) -> Results:
        """Wait for a job, through restarts of the service. Raises if it fails or is cancelled."""
        results = self._client.wait(_number(job), _log_warning)
        log_warnings(results.warnings)
        return Results(results)

    def fetch(self, job: int, out: FilePath) -> Run:
        """Copy the run of a job that has ended into a new folder, and verify it."""
        folder = Path(out).expanduser()
        fetch_run(self._client, _number(job), folder)
        return Run(folder)

    def pause(self, job: int) -> None:
        """Mute the running job. It keeps the bench until it is resumed or cancelled."""
        self._client.steer(_number(job), "pause")

    def resume(self, job: int) -> None:
        """Go on with a paused job, or queue a failed or cancelled one again where it stopped."""
        self._client.steer(_number(job), "resume")

    def cancel(self, job: int) -> None:
        """End a job. What it has saved stays."""
        self._client.steer(_number(job), "cancel")

    def mute(self) -> None:
        """Silence the bench and hold the queue until `unmute`. Raises if a transmitter is lost."""
        self._client.set_muted(True)

    def unmute(self) -> None:
        self._client.set_muted(False)


def _number(job: Any) -> int:
    try:
        return operator.index(job)
    except TypeError:
        raise InputError(f"job: must be the number that submit gave (got {job!r})") from None


def _log_warning(event: events.Event) -> None:
    if isinstance(event, events.Note) and event.warning:
        log_warnings([event.message])
