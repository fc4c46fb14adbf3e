"""Waveform: edit its keys, and see the frame that they make."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, get_args

import numpy as np
from textual import on
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.widgets import Input, Label, Select, Static

from hil.inputs.files import load_waveform, presets
from hil.panel.drafts import save_waveform
from hil.panel.waveform_form import LIST_KEYS, draft_frame, idle_keys, placeholder, text_of
from hil.tui.dialogs import Ask
from hil.tui.screens.base import PanelScreen
from hil.tui.text import BAD, GOOD, facts, plain
from hil.tui.widgets.plot import Plot
from hil.tui.widgets.raster import Axis, Figure, Series
from hil.tui.widgets.scopes import SpectrumPlot
from waveforms.arrays import FloatArray
from waveforms.errors import InputError, message_inside
from waveforms.frames import Frame
from waveforms.keys import ARRAY_KEYS, Coding, Modulation, Scheme, Spreading
from waveforms.layout import Waveform
from waveforms.metrics import measure_frame, spectrum_db

_CHOICES = {
    "scheme": get_args(Scheme),
    "modulation": get_args(Modulation),
    "coding": get_args(Coding),
    "spreading": get_args(Spreading),
}
_MOVES: list[BindingType] = [
    Binding("down", "screen.move(1)", show=False),
    Binding("up", "screen.move(-1)", show=False),
]
_FLOOR_DB = -30
_ENVELOPE_POINTS = 160


@dataclass(frozen=True, eq=False)
class _Preview:
    frame: Frame
    metrics: dict[str, str]
    spectrum: tuple[FloatArray, FloatArray]
    layout: Figure


class WaveformScreen(PanelScreen):
    GUIDE = """A blank field takes its default, which is shown dimmed and follows the other keys.
    Quantities may carry units, as in 2 MS/s. Lists take commas, as in -7, 7, and so do several
    files, whose paths start from the working folder. The latest valid waveform is the one that Live
    sends and that calibration uses; on the Campaign screen, w puts it into the plan."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("e", "move(1)", "Edit", tooltip="Go to the fields; escape leaves them"),
        Binding("down", "move(1)", show=False),
        Binding("up", "move(-1)", show=False),
        Binding("o", "open", "Open", tooltip="Open a preset or a waveform file"),
        Binding("s,ctrl+s", "save", "Save", tooltip="Save the waveform as TOML"),
    ]

    def __init__(self) -> None:
        super().__init__(name="waveform")
        self.fields: dict[str, Input | Select[str]] = {}
        self.problem = ""
        self._figures: dict[str, str] = {}
        self._loaded: dict[str, str] = {}
        self._loaded_name, self._opened = self.app.waveform_name, self.app.waveform
        self._verdict = Static(id="verdict")
        self._layout_plot, self._spectrum = Plot(id="layout"), SpectrumPlot()
        self._metrics = Static(id="metrics", classes="panel")
        self._metrics.border_title = "Frame"

    def body(self) -> ComposeResult:
        with Horizontal():
            with _Form(id="form", classes="panel", can_focus=False) as form:
                form.border_title = "Waveform"
                for key in Waveform.model_fields:
                    self.fields[key] = _field(key, getattr(self.app.waveform, key))
                    yield Horizontal(Label(key), self.fields[key], id=f"row-{key}", classes="field")
                yield self._verdict
            yield Vertical(self._layout_plot, self._spectrum, self._metrics)

    def on_mount(self) -> None:
        self._fill(self.app.waveform_name, self.app.waveform)

    def action_move(self, step: int) -> None:
        self.focus_next() if step > 0 else self.focus_previous()

    def action_open(self) -> None:
        def load(name: str) -> None:
            failed = self.app.alert("Cannot open this waveform", "Correct it, and open it again.")
            self.app.jobs.start(
                partial(load_waveform, name), partial(self._fill, name), failed=failed
            )

        prompt, choices = "A waveform file, or a preset below", list(presets("waveform"))
        self.ask(Ask("Open a waveform", prompt, choices=choices, paths=True), load)

    def action_save(self) -> None:
        if self.problem:
            self.notify(self.problem, title="Not saved", severity="error")
            return
        waveform, name = self.app.waveform, self._loaded_name

        def saved(path: Path) -> None:
            self._fill(str(path), waveform)

        suggestion = "waveform.toml" if name in presets("waveform") else name
        write = partial(save_waveform, waveform=waveform)
        self.save_as("Save the waveform", suggestion, write, saved)

    @on(Input.Changed)
    @on(Select.Changed)
    def _validate(self) -> None:
        texts = self._texts()
        self.app.jobs.start(
            partial(_preview, texts, self._opened),
            partial(self._accept, texts),
            failed=self._refuse,
            lane="waveform",
            replace=True,
        )

    def _texts(self) -> dict[str, str]:
        """The fields that apply to the chosen scheme. The others are hidden."""
        hidden = idle_keys(str(self.fields["scheme"].value))
        for key in self.fields:
            self.query_one(f"#row-{key}").display = key not in hidden
        return {key: str(field.value) for key, field in self.fields.items() if key not in hidden}

    def _fill(self, name: str, waveform: Waveform) -> None:
        given = _given(waveform)
        for key, field in self.fields.items():
            field.value = getattr(waveform, key) if key in _CHOICES else given.get(key, "")
        self._loaded, self._loaded_name, self._opened = self._texts(), name, waveform
        self._validate()

    def _accept(self, texts: dict[str, str], preview: _Preview) -> None:
        waveform = preview.frame.waveform
        if waveform != self.app.waveform or _given(waveform) != _given(self.app.waveform):
            self.app.waveform, self.app.frame = waveform, preview.frame
        self.app.waveform_name = self._loaded_name + ("" if texts == self._loaded else " (edited)")
        self._judge("")
        for key, field in self.fields.items():
            if isinstance(field, Input):
                field.placeholder = placeholder(waveform, key)
        self._layout_plot.label("One period, peak dBFS", "samples")
        self._layout_plot.show(preview.layout)
        self._spectrum.show_spectrum(*preview.spectrum)
        self._figures = {key.removeprefix("occupied "): v for key, v in preview.metrics.items()}
        self._show_figures()

    def on_resize(self) -> None:
        self.call_after_refresh(self._show_figures)

    def _show_figures(self) -> None:
        self._metrics.update(facts(self._figures, self._metrics.size.width))

    def _refuse(self, error: Exception) -> None:
        keys = error.key.split(", ") if isinstance(error, InputError) else []
        self._judge(message_inside("waveform", error), keys)

    def _judge(self, problem: str, blamed: Collection[str] = ()) -> None:
        self.problem = problem
        self.set_class(bool(problem), "-held")
        self._verdict.update(plain(problem, BAD) if problem else plain("Valid", GOOD))
        for key in self.fields:
            self.query_one(f"#row-{key}").set_class(key in blamed, "-blamed")


class _Form(VerticalScroll):
    """The arrows move between fields even when there are too many to show, and the view follows."""

    BINDINGS: ClassVar[list[BindingType]] = _MOVES


class _Choice(Select[str]):
    """The arrows move between fields, and enter or space opens the list."""

    BINDINGS: ClassVar[list[BindingType]] = _MOVES


def _given(waveform: Waveform) -> dict[str, str]:
    return {key: text_of(waveform, key) for key in waveform.model_fields_set}


def _field(key: str, value: Any) -> Input | Select[str]:
    if key not in _CHOICES:
        return Input(compact=True, id=key, max_length=0 if key in ARRAY_KEYS + LIST_KEYS else 40)
    options = [(name, name) for name in _CHOICES[key]]
    return _Choice(options, allow_blank=False, value=value, compact=True, id=key)


def _preview(texts: dict[str, str], opened: Waveform) -> _Preview:
    frame = draft_frame(texts, opened)
    waveform = frame.waveform
    sent = frame.samples[0, waveform.training_start :]
    spectrum = spectrum_db(sent, waveform.sample_rate_hz, 128)
    return _Preview(frame, measure_frame(frame).describe(), spectrum, _layout(frame))


def _layout(frame: Frame) -> Figure:
    """The envelope of the transmitters' peaks, in a colour for each part of the period."""
    waveform = frame.waveform
    period, start = waveform.period_samples, waveform.training_start
    peak_db = 20 * np.log10(np.abs(frame.samples).max(axis=0).clip(10 ** (_FLOOR_DB / 20)))
    parts = pairwise((0, start, start + waveform.training_samples, period))
    names = "silence", "training", "data" if waveform.n_bits else "signal"
    series, legend = [], []
    for name, ink, (first, end) in zip(names, (4, 0, 1), parts, strict=True):
        legend.append((f"{name} {end - first}", ink))
        if end > first:
            places = np.arange(first, end, max(period // _ENVELOPE_POINTS, 1))
            series.append(Series(places, np.maximum.reduceat(peak_db[:end], places), ink))
    return Figure(Axis(0, period), Axis(_FLOOR_DB, 0), series, legend)
