"""The queue on disk: two small files for each job, each written whole or not at all."""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from captures.atomic import TEMPORARY_SUFFIX, atomic_file, sync_folder, write_error
from captures.store.lock import locked
from hil.service.messages import Job
from waveforms.errors import HilError, InputError

FOLDER = ".queue"
_NUMBERED = re.compile(r"job-(\d+)[-.]")
_log = logging.getLogger(__name__)


class Record(BaseModel):
    """`turn` orders the queue. `crashes` counts the service's deaths since the job last saved."""

    model_config = ConfigDict(frozen=True)

    job: Job
    turn: int
    crashes: int = 0


class Spool:
    def __init__(self, runs: Path) -> None:
        self.runs, self._folder = runs, runs / FOLDER

    def load(self) -> list[Record]:
        """Every job. A damaged record is passed over, so that it does not hold up the others."""
        records = []
        for path in self._folder.glob("job-*.state.json"):
            try:
                records.append(Record.model_validate_json(path.read_bytes()))
            except (OSError, ValidationError):
                _log.warning("%s is damaged: its job is left out of the queue", path)
        return records

    def next_id(self) -> int:
        """A number that no job has had, nor any folder that is already among the runs."""
        names = (path.name for folder in (self.runs, self._folder) for path in folder.iterdir())
        return 1 + max((int(found[1]) for found in map(_NUMBERED.match, names) if found), default=0)

    def add(self, record: Record, campaign: dict[str, Any]) -> None:
        # The plan goes first: a job exists from the moment that its state does.
        self._write(self._path(record.job.id, "plan"), json.dumps(campaign))
        self.save(record)

    def save(self, record: Record) -> None:
        self._write(self._path(record.job.id, "state"), record.model_dump_json(indent=1))

    def campaign(self, job_id: int) -> dict[str, Any]:
        path = self._path(job_id, "plan")
        try:
            return dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            raise HilError(f"{path} is damaged or missing: submit the campaign again") from None

    def is_muted(self) -> bool:
        return (self._folder / "muted").exists()

    def set_muted(self, muted: bool) -> None:
        """An empty file, which even a full disk usually has room for."""
        path = self._folder / "muted"
        try:
            if muted:
                path.touch()
            else:
                path.unlink(missing_ok=True)
            sync_folder(self._folder)
        except OSError as error:
            raise write_error(path, error) from None

    def _path(self, job_id: int, kind: str) -> Path:
        return self._folder / f"job-{job_id:04d}.{kind}.json"

    def _write(self, path: Path, text: str) -> None:
        with atomic_file(path) as file:
            file.write(text.encode())


@contextmanager
def open_spool(runs: Path) -> Iterator[Spool]:
    """Claim the queue in `runs` for this process."""
    folder = runs / FOLDER
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            sync_folder(runs)
            stack.enter_context(locked(folder))
        except OSError as error:
            raise write_error(folder, error) from None
        except InputError as error:
            fix = "; ".join(filter(None, ["choose --runs", error.fix]))
            raise HilError(f"{runs}: another service uses this folder: {fix}") from None
        for leftover in folder.glob(f".*{TEMPORARY_SUFFIX}"):
            leftover.unlink()
        yield Spool(runs)
