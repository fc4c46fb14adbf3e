"""`hil run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.cli.console import CsvFile, JsonFlag, Workers, counting, print_json, stdout, warn
from hil.runtime.system import command_line

if TYPE_CHECKING:
    from hil.campaign.plan import Plan

app = typer.Typer()

_POINTS_SHOWN = 20


@app.command(rich_help_panel="Bench")
def run(
    campaign: Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="A campaign file.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="The run's folder. Default: a new one under runs/."),
    ] = None,
    bench: Annotated[
        str | None,
        typer.Option("--bench", metavar="BENCH", help="A bench in place of the campaign's own."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the run in --out where it stopped.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the plan and show its cost. Nothing transmits.")
    ] = False,
    workers: Workers = None,
    json: JsonFlag = False,
    csv: CsvFile = None,
) -> None:
    """Record a campaign, then replay it with its receivers."""
    from hil.bench.safety.signals import raising_on_signals
    from hil.campaign.plan import load_plan
    from hil.campaign.runner import new_run_folder
    from hil.cli.tables import check_csv
    from hil.runtime.parallel import check_workers
    from waveforms.errors import InputError

    if resume and out is None:
        raise InputError("--resume needs --out, to name the run to continue")
    check_csv(csv)
    check_workers(workers)
    plan = load_plan(campaign, bench)
    folder = out or new_run_folder(campaign.stem)
    if dry_run:
        _rehearse(plan, folder, resume=resume, as_json=json)
        return
    again = ["hil", "run", str(campaign), "--out", str(folder)]
    again += ["--bench", bench] if bench else []
    again += ["--workers", str(workers)] if workers else []
    with raising_on_signals():
        _record(plan, folder, resume=resume, resume_command=command_line(*again, "--resume"))
        _replay(plan, folder, workers, as_json=json, csv=csv)


def _record(plan: "Plan", folder: Path, *, resume: bool, resume_command: str) -> None:
    from hil.campaign.runner import Runner
    from hil.cli.progress import showing_progress
    from waveforms.errors import HilError, InputError

    with showing_progress() as show:
        runner = Runner(plan, folder, resume=resume, on_event=show)
        try:
            runner.run()
        except (KeyboardInterrupt, HilError) as error:
            failed = isinstance(error, HilError)
            if isinstance(error, InputError) or (failed and not runner.saved):
                raise
            cause = str(error) if failed else f"stopped by {str(error) or 'Ctrl-C'}"
            most = "at most " * bool(plan.campaign.min_errors)
            raise HilError(
                f"{cause}\n{runner.saved} of {most}{runner.captures} captures are saved. "
                f"To continue: {resume_command}"
            ) from None


def _replay(
    plan: "Plan", folder: Path, workers: int | None, *, as_json: bool, csv: Path | None
) -> None:
    from hil.analysis.replay import replay
    from hil.cli.tables import print_results
    from waveforms.errors import HilError

    try:
        with counting("Replaying", "samples") as advance:
            results = replay(
                folder, receivers=plan.campaign.receivers, workers=workers, on_progress=advance
            )
    except KeyboardInterrupt:
        command = command_line("hil", "replay", folder)
        raise HilError(f"stopped after recording. The run is complete: {command}") from None
    print_results(results, as_json, csv)


def _rehearse(plan: "Plan", folder: Path, *, resume: bool, as_json: bool) -> None:
    from hil.campaign.cost import NoSpaceError, caution_of_space, check_space
    from hil.campaign.provenance import check_folder

    check_folder(plan, folder, resume=resume)
    summary = plan.summary()
    try:
        check_space(folder, plan.least_cost.disk_bytes)
        summary["warnings"] += caution_of_space(folder, plan.cost.disk_bytes)
    except NoSpaceError as error:
        summary["warnings"].append(str(error))
    for warning in summary["warnings"]:
        warn(warning)
    if as_json:
        print_json(summary)
        return
    lines = [f"  {point}" for point in plan.points[:_POINTS_SHOWN]]
    if len(plan.points) > _POINTS_SHOWN:
        lines.append(f"  and {len(plan.points) - _POINTS_SHOWN} more")
    words, min_errors = plan.in_words(), plan.campaign.min_errors
    bits = f", {words['bits']} bits" if summary["bits"] else ""
    lines += [
        f"points    {summary['points']}",
        f"captures  {words['captures']} ({words['frames']} frames{bits})",
        *([f"until     {min_errors:,} bit errors at each point"] if min_errors else []),
        *[f"antennas  {plan.campaign.antennas}"] * (plan.campaign.antennas > 1),
        f"time      about {words['seconds']}",
        f"disk      about {words['disk_bytes']}",
        f"bench     {summary['origin']}",
    ]
    stdout.print("\n".join(lines), soft_wrap=True)
