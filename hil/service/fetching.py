"""Copy a run from the service. It appears whole and verified, or not at all."""

import secrets
import shutil
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from captures.atomic import TEMPORARY_SUFFIX, rename, sync_file, sync_folder, write_error
from captures.store.run import open_run, part_path
from hil.campaign.cost import check_space
from hil.service.client import Client
from hil.service.errors import WrongStateError
from hil.service.messages import JobDetail, PartEntry
from waveforms.errors import HilError, InputError


def fetch_run(
    client: Client, job_id: int, out: Path, on_progress: Callable[[int], object] = lambda size: None
) -> None:
    """The service lists parts by number alone, so it has no say in any file's name or place."""
    _refuse_to_overwrite(out)
    job = client.detail(job_id)
    if not job.ended:
        raise WrongStateError(f"job {job_id} is {job.state}: wait for it, or cancel it")
    if not job.parts:
        raise WrongStateError(f"job {job_id} has no captures on the service: it is {job.state}")
    check_space(out, sum(part.bytes for part in job.parts))
    staging = out.absolute().with_name(f".fetch-{secrets.token_hex(4)}{TEMPORARY_SUFFIX}")
    try:
        staging.mkdir(parents=True)
        for part in job.parts:
            _download(client, job_id, part, staging, on_progress)
        _verify(staging, job)
        sync_folder(staging)
        _refuse_to_overwrite(out)
        rename(staging, out)
        sync_folder(staging.parent)
    except OSError as error:
        raise write_error(out, error) from None
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _refuse_to_overwrite(out: Path) -> None:
    if out.is_symlink() or (out.exists() and (not out.is_dir() or any(out.iterdir()))):
        raise InputError(f"{out} already exists, and is never overwritten: choose another --out")


def _download(
    client: Client,
    job_id: int,
    part: PartEntry,
    folder: Path,
    on_progress: Callable[[int], object],
) -> None:
    path = part_path(folder, part.number)
    source = client.connection.blocks(f"/jobs/{job_id}/parts/{part.number}")
    with path.open("xb") as file, closing(source):
        for block in source:
            on_progress(file.write(block))
            if file.tell() > part.bytes:
                break
        if file.tell() != part.bytes:
            raise HilError(f"job {job_id}: {path.name} did not arrive as listed: fetch it again")
        sync_file(file)


def _verify(folder: Path, job: JobDetail) -> None:
    summary = open_run(folder).summary(verify=True)
    advice = f"if that happens again, hil jobs {job.id} --resume takes what is missing anew"
    for damage in summary["damaged"]:
        raise HilError(f"job {job.id}: {damage['part']} is damaged: {damage['cause']}: {advice}")
    for misfit in summary["left_out"]:
        raise HilError(f"job {job.id}: {misfit['part']}: {misfit['cause']}: {advice}")
    if summary["captures"] < job.saved:
        raise HilError(
            f"job {job.id}: {summary['captures']} of its {job.saved} captures arrived: {advice}"
        )
