"""The two rows above every screen and dialog: where you are, and what the bench is doing."""

from pathlib import PurePath

from textual.app import ComposeResult
from textual.containers import Horizontal, Vertical
from textual.widgets import Static

from hil.tui.text import plain
from hil.tui.workspace import Workspace
from waveforms.units import format_hz

SCREENS = {
    "bench": "Pick, edit, check and calibrate a bench",
    "waveform": "Design the frame that is sent",
    "live": "Turn offsets, gains and delays, and watch the receivers",
    "campaign": "Plan and record a sweep",
    "replay": "Browse runs, apply receivers and export",
}
COMPILING = "Compiling signal-processing kernels, this once"

_RF = {"on": "● RF ON", "off": "○ RF off", "unknown": "RF unknown", "unmuted": "RF MAY BE ON"}


class Key(Static):
    """A label that runs an action of the app when it is clicked."""

    ALLOW_SELECT = False

    def __init__(self, label: str, action: str, classes: str) -> None:
        super().__init__(plain(label), classes=classes)
        self._action = action

    async def on_click(self) -> None:
        await self.app.run_action(self._action)


class StatusBar(Vertical):
    app: Workspace

    def compose(self) -> ComposeResult:
        self._shown: dict[str, str] = {}
        current = next((each.name for each in self.app.screen_stack if each.name), self.screen.name)
        with Horizontal(classes="tabs"):
            for n, name in enumerate(SCREENS, 1):
                classes = "tab -current" if name == (self.screen.name or current) else "tab"
                yield Key(f"{n} {name.title()}", f"show('{name}')", classes)
            yield Static(classes="gap")
            yield Static(id="kind", classes="lamp")
            yield Static(id="rf", classes="lamp")
        with Horizontal(classes="line"):
            yield Static(id="setting")
            yield Static(id="doing")
            yield Key("^x MUTE", "mute", "mute")

    def on_mount(self) -> None:
        self._update()
        self.set_interval(0.1, self._update)

    def _update(self) -> None:
        app = self.app
        name, config, rf = app.station.name, app.station.config, app.station.rf
        waveform = app.waveform_name
        if campaign := app.campaign:
            name, config, waveform = campaign.place, campaign.plan.campaign.bench, "campaign"
            if campaign.outlives_panel:
                rf = "on" if campaign.transmitting else "off"
        kind = config.origin
        doing = dict.fromkeys(job.status for job in app.jobs.running if job.status)
        self._set("kind", kind.upper(), kind)
        self._set("rf", _RF[rf], rf)
        self._set("setting", f"{_tail(name)} · {format_hz(config.carrier_hz)} · {_tail(waveform)}")
        self._set("doing", COMPILING if app.compiling() else app.station.note or ", ".join(doing))

    def _set(self, id: str, text: str, state: str = "") -> None:
        if self._shown.get(id) != text:
            self._shown[id] = text
            for label in self.query(f"#{id}").results(Static):
                label.update(plain(text))
                if state:
                    label.set_classes(f"lamp -{state}")


def _tail(name: str) -> str:
    return PurePath(name).name or name
