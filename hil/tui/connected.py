"""`hil tui --connect`: the panel on a service's bench. Plans become jobs, and quitting leaves."""

from functools import partial
from pathlib import Path
from typing import ClassVar

from textual import events
from textual.binding import Binding, BindingType

from hil.campaign.plan import Plan
from hil.campaign.runner import new_run_folder
from hil.service.fetching import fetch_run
from hil.service.remote import RemoteCampaign, RemoteStation
from hil.tui.app import HilApp
from hil.tui.dialogs import Ask, Confirm
from hil.tui.screens.campaign import CampaignScreen
from hil.tui.text import plain
from waveforms.errors import InputError
from waveforms.units import format_duration

_REFRESH_S = 0.5


class ConnectedApp(HilApp):
    """Opens on the job that has the bench, if there is one."""

    station: RemoteStation

    def __init__(
        self, station: RemoteStation, *, run: Path | None = None, runs_folder: Path = Path("runs")
    ) -> None:
        super().__init__(station.config, station.name, run=run, runs_folder=runs_folder)
        self.station = station

    def on_mount(self, event: events.Mount) -> None:  # type: ignore[override]
        event.prevent_default()
        self.install_screen(screen := JobScreen(), "campaign")
        self.push_screen(screen)
        self.set_interval(_REFRESH_S, self._refresh_station)
        if self.first_run:
            self.open_run(self.first_run)
        else:
            self.call_after_refresh(screen.attach_to, None)

    def bench_is_free(self) -> bool:
        self.notify("The service has the bench: use the Campaign screen.", severity="warning")
        return False

    def action_mute(self) -> None:
        super().action_mute()
        if not self.campaign:  # So that no unmute which was asked for earlier comes last.
            self.jobs.start(self.station.silence, failed=lambda error: None, lane="commands")

    def _refresh_station(self) -> None:
        if not self.jobs.busy("watch"):
            self.jobs.start(self.station.refresh, failed=lambda error: None, lane="watch")


class JobScreen(CampaignScreen):
    app: ConnectedApp

    GUIDE = """Plans run on the service, one job at a time, and go on when you quit. t queues the
    plan, a attaches to any job, and d detaches. The mute key silences the bench for everyone and
    holds the queue, until someone presses r. v fetches the run of a job that has ended."""
    BINDINGS: ClassVar[list[BindingType]] = [
        *CampaignScreen.BINDINGS,
        Binding("a", "attach", "Attach", tooltip="Follow a job of the service"),
        Binding("d", "detach", "Detach", tooltip="Stop following the job, and let it go on"),
    ]

    _job_id: int | None = None
    _detaching = False

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        attached = self.app.campaign is not None
        if action in ("attach", "detach"):
            return attached == (action == "detach")
        if action == "view":
            return not attached and self._job_id is not None
        if action == "resume":
            return not attached or self.state == "paused"
        return super().check_action(action, parameters)

    def attach_to(self, job_id: int | None) -> None:
        """Follow a job: by default the one that has the bench, if any."""
        station = self.app.station

        def find() -> RemoteCampaign | None:
            if job_id is not None:
                return RemoteCampaign(station, job_id)
            first = station.first_job()
            return RemoteCampaign(station, first.id) if first else None

        self.app.jobs.start(find, self._found, failed=self.app.alert("Cannot attach"), lane="start")

    def action_attach(self) -> None:
        def choose(jobs: list[str]) -> None:
            dialog = Ask("Attach to a job", "Its number", read=_job_number, choices=jobs)
            self.ask(dialog, self.attach_to)

        def listed() -> list[str]:
            jobs = self.app.station.client.overview().jobs
            ended = [job for job in reversed(jobs) if job.ended]
            waiting = [job for job in jobs if not job.ended]
            return [f"{job.id} {job.name}{_by(job.owner)}: {job.state}" for job in waiting + ended]

        self.app.jobs.start(listed, choose, failed=self.app.alert("Cannot list the jobs"))

    def action_detach(self) -> None:
        if self.app.campaign:
            self._detaching = True
            self.app.campaign.leave()

    def action_command(self, name: str) -> None:
        act, campaign = super().action_command, self.app.campaign
        if name == "stop" and isinstance(campaign, RemoteCampaign):
            job = campaign.job
            question = f"{job.name}{_by(job.owner)}. What is saved stays."
            self.ask(Confirm(f"Cancel job {job.id}?", question, "Cancel it"), lambda _: act(name))
        else:
            act(name)

    def action_resume(self) -> None:
        station, job_id = self.app.station, self._job_id
        failed = self.app.alert("Cannot resume")
        if self.app.campaign:
            self.action_command("resume")
        elif station.state and station.state.muted:
            self.app.jobs.start(station.unmute, failed=failed, lane="commands")
        elif job_id is not None and self.state in ("stopped", "failed"):
            resume = partial(station.client.steer, job_id, "resume")
            self.app.jobs.start(
                resume, lambda job: self.attach_to(job.id), failed=failed, lane="commands"
            )

    def action_view(self) -> None:
        if self._job_id is not None:
            folder = new_run_folder(f"job-{self._job_id}", self.app.runs_folder)
            self.app.jobs.start(
                partial(
                    fetch_run, self.app.station.client, self._job_id, folder, self.app.jobs.check
                ),
                lambda _: self.app.open_run(folder),
                failed=self.app.alert("Cannot fetch the run"),
                status="fetching",
            )

    def show_opened(self, loaded: tuple[Path, str]) -> None:
        """Of a run on this computer, only the plan is of use to the service."""
        path, text = loaded
        self.replace_text(text)
        self.name_plan(None if path.is_dir() else path)

    def start_plan(self, text: str, folder: Path | None) -> None:
        station = self.app.station

        def submit(plan: Plan) -> None:
            self.app.jobs.start(
                partial(station.client.submit, plan.campaign, path=self.plan_path),
                lambda job: self.attach_to(job.id),
                failed=self.app.alert("The service refused this plan"),
                essential=True,
            )

        def ready(plan: Plan) -> None:
            duration = format_duration(plan.cost.seconds)
            question = f"{station.name} will transmit for about {duration}."
            self.ask(Confirm("Queue this plan?", question, "Queue"), lambda _: submit(plan))

        failed = self.app.alert("This plan cannot run", "Press e, and correct it.")
        self.app.jobs.start(self.plan_maker(text), ready, failed=failed, lane="start", replace=True)

    def _found(self, campaign: RemoteCampaign | None) -> None:
        if campaign and not self.app.campaign:
            self._job_id, self._detaching = campaign.job.id, False
            self.app.campaign = campaign
            self.follow()

    def campaign_ended(self, error: Exception | None) -> None:
        if self._detaching:
            self.enter_state("idle", plain(f"job {self._job_id} goes on · a attaches"))
        super().campaign_ended(error)


def _job_number(text: str) -> int:
    number = text.split()[0]
    if not number.isdecimal():
        raise InputError("give the job's number")
    return int(number)


def _by(owner: str) -> str:
    return f", submitted by {owner}" if owner else ""
