"""`hil serve`, and its clients: `hil submit`, `hil jobs`, `hil cancel` and `hil fetch`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil import service as defaults
from hil.cli.console import JsonFlag, counting, print_json, stderr, stdout, warn

if TYPE_CHECKING:
    from hil.service.client import Client
    from hil.service.messages import Overview

app = typer.Typer()

_ENDED_JOBS_SHOWN = 15

Connect = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="The service's HOST:PORT. Default: $HIL_SERVICE, or "
        f"{defaults.DEFAULT_HOST}:{defaults.DEFAULT_PORT}.",
    ),
]
TokenFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The service's token. Default: $HIL_TOKEN_FILE, or ~/.config/hil/token.",
    ),
]
JobNumber = Annotated[int, typer.Argument(metavar="JOB", help="A job's number.")]
Wait = Annotated[bool, typer.Option("--wait", help="Show its progress, then print its results.")]


@app.command(rich_help_panel="Service")
def serve(
    bench: Annotated[
        str, typer.Option("--bench", metavar="BENCH", help="A bench file, or a preset's name.")
    ] = "sim",
    runs: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the queue and the runs are kept.")
    ] = Path("runs"),
    token_file: TokenFile = None,
    host: Annotated[
        str, typer.Option("--host", metavar="HOST", help="Keep this, and use an SSH tunnel.")
    ] = defaults.DEFAULT_HOST,
    port: Annotated[
        int, typer.Option(metavar="N", min=0, max=65535, help="0 takes a free one.")
    ] = defaults.DEFAULT_PORT,
    max_queue: Annotated[
        int, typer.Option(metavar="N", help="The most jobs that may be unfinished.")
    ] = defaults.DEFAULT_MAX_QUEUE,
    max_hours: Annotated[
        float, typer.Option(metavar="X", help="The longest that a job may be estimated to take.")
    ] = defaults.DEFAULT_MAX_HOURS,
    max_gb: Annotated[
        float, typer.Option(metavar="X", help="The most disk that a job may be estimated to need.")
    ] = defaults.DEFAULT_MAX_GB,
) -> None:
    """Own a bench and run its queue of campaigns, until interrupted. Creates the token file."""
    import gc
    import logging
    from contextlib import suppress

    from hil.bench.config import load_bench
    from hil.bench.safety.signals import raising_on_signals
    from hil.service.admission import Limits
    from hil.service.server import serving
    from hil.service.tokens import token_path

    wanted = {"max_queue": max_queue, "max_hours": max_hours, "max_gb": max_gb}
    limits, config, token = Limits.parse(wanted, "serve"), load_bench(bench), token_path(token_file)
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("hil.service").setLevel(logging.INFO)
    with (
        raising_on_signals(),
        serving(
            config, bench, runs=runs, token_file=token, host=host, port=port, limits=limits
        ) as service,
        suppress(KeyboardInterrupt),
    ):
        gc.freeze()  # A full pass over all that was imported could let a stream run dry.
        print(f"Serving {bench} at {service.address}", flush=True)
        print(f"The runs are in {runs}, and the token in {token}. Ctrl-C stops.", flush=True)
        service.wait()


@app.command(rich_help_panel="Service")
def submit(
    campaign: Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="A campaign file.")],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="What to call it. Default: the file's name."),
    ] = None,
    wait: Wait = False,
    connect: Connect = None,
    token_file: TokenFile = None,
    json: JsonFlag = False,
) -> None:
    """Queue a campaign on a service. It goes on whether or not you stay."""
    from hil.campaign.config import load_campaign
    from hil.service.client import Client
    from waveforms.units import format_bytes, format_duration

    service = Client(connect, token_file)
    job = service.submit(load_campaign(campaign), name, campaign)
    (stderr if wait or json else stdout).print(
        f"Queued job {job.id}: {'at most ' * bool(job.min_errors)}{job.captures:,} captures, "
        f"about {format_duration(job.seconds)} and {format_bytes(job.disk_bytes)}",
        soft_wrap=True,
    )
    if wait:
        _wait(service, job.id, as_json=json)  # The runner gives the warnings.
        return
    for warning in job.warnings:
        warn(warning)
    if json:
        print_json(job.model_dump())


@app.command(rich_help_panel="Service")
def jobs(
    job: Annotated[int | None, typer.Argument(metavar="[JOB]", help="Only this job.")] = None,
    wait: Wait = False,
    pause: Annotated[
        bool, typer.Option("--pause", help="Mute the job. It keeps the bench.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with a paused, failed or cancelled job.")
    ] = False,
    mute: Annotated[
        bool | None,
        typer.Option("--mute/--unmute", help="Silence the bench and hold the queue, or undo that."),
    ] = None,
    connect: Connect = None,
    token_file: TokenFile = None,
    json: JsonFlag = False,
) -> None:
    """List a service's jobs, follow or steer one, or mute the bench."""
    from hil.service.client import Client
    from waveforms.errors import InputError

    if job is None and (wait or pause or resume):
        raise InputError("--wait, --pause and --resume need a job's number: hil jobs lists them")
    if pause and resume:
        raise InputError("--pause and --resume are alternatives: keep one")
    service = Client(connect, token_file)
    if mute is not None:
        service.set_muted(mute)
    if job is not None:
        if pause or resume:
            service.steer(job, "pause" if pause else "resume")
        else:
            service.detail(job)  # A wrong number or address is refused now, not waited for.
        if wait:
            _wait(service, job, as_json=json)
            return
    overview = service.overview()
    shown = tuple(each for each in overview.jobs if job in (None, each.id))
    overview = overview.model_copy(update={"jobs": shown})
    if json:
        print_json(overview.model_dump())
    else:
        _show(overview)


@app.command(rich_help_panel="Service")
def cancel(
    job: JobNumber, connect: Connect = None, token_file: TokenFile = None, json: JsonFlag = False
) -> None:
    """End a job, queued or running. What it has saved stays."""
    from hil.service.client import Client

    cancelled = Client(connect, token_file).steer(job, "cancel")
    if json:
        print_json(cancelled.model_dump())
    else:
        stdout.print(f"Cancelled job {job}")


@app.command(rich_help_panel="Service")
def fetch(
    job: JobNumber,
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="A new folder. Default: runs/job-JOB.")
    ] = None,
    connect: Connect = None,
    token_file: TokenFile = None,
) -> None:
    """Copy the run of a job that has ended, and verify it."""
    from hil.bench.safety.signals import raising_on_signals
    from hil.service.client import Client
    from hil.service.fetching import fetch_run

    service, folder = Client(connect, token_file), out or Path("runs", f"job-{job}")
    with raising_on_signals(), counting("Fetching", "bytes") as advance:
        fetch_run(service, job, folder, advance)
    stdout.print(f"Fetched job {job} into {folder}", soft_wrap=True)


def _wait(service: "Client", job: int, *, as_json: bool) -> None:
    from hil.cli.progress import showing_progress
    from hil.cli.tables import print_results
    from waveforms.errors import HilError

    try:
        with showing_progress() as show:
            results = service.wait(job, show)
    except KeyboardInterrupt:
        raise HilError(
            f"stopped waiting, and job {job} goes on. To come back: hil jobs {job} --wait. "
            f"To end it: hil cancel {job}"
        ) from None
    print_results(results, as_json)


def _show(overview: "Overview") -> None:
    from rich.text import Text

    from hil.cli.tables import new_table
    from hil.service.connection import printable

    bench = overview.bench
    rf = "RF on" if bench.transmitting else "RF off"
    origin = bench.origin or ("simulated" if bench.simulated else "hardware")
    facts = [origin, rf] + ["muted until --unmute"] * bench.muted
    stdout.print(f"{printable(bench.name)}: {', '.join(facts)}", soft_wrap=True)
    if bench.problem:
        warn(f"waiting for the bench: {printable(bench.problem)}")
    hidden = max(0, sum(job.ended for job in overview.jobs) - _ENDED_JOBS_SHOWN)
    table = new_table("name", "job", "owner", "state", "captures", "submitted UTC")
    for job in overview.jobs[hidden:]:
        submitted = job.submitted_utc[:16].replace("T", " ")
        of = " of at most " if job.min_errors and job.state != "complete" else "/"
        cells = job.name, job.id, job.owner, job.state, f"{job.saved}{of}{job.captures}", submitted
        table.add_row(*(Text(printable(str(cell))) for cell in cells))
    stdout.print(table if overview.jobs else "No jobs yet.")
    for job in overview.jobs[hidden:]:
        if job.error:
            stdout.print(f"job {job.id}: {printable(job.error)}", soft_wrap=True)
    if hidden:
        stdout.print(f"{hidden} earlier jobs are left out: --json lists all.")
