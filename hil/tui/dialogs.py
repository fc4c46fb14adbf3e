"""Dialogs. Escape closes any of them, and the mute key works through all."""

import asyncio
import os
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from textual import on
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.content import Content
from textual.screen import ModalScreen
from textual.suggester import Suggester
from textual.widget import Widget
from textual.widgets import Button, Input, OptionList, SelectionList, Static

from hil.tui.text import MUTED, plain
from hil.tui.widgets.status import StatusBar
from hil.tui.workspace import Workspace
from instruments.errors import InstrumentError
from waveforms.errors import HilError

_Answer = TypeVar("_Answer")


def explain(error: Exception, advice: str = "") -> tuple[str, str]:
    """What happened, and what to do about it."""
    if isinstance(error, InstrumentError):
        fix = f"{error.fix[0].upper()}{error.fix[1:]}. " if error.fix else ""
        return f"{error.instrument}: {error.cause}", fix + advice
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error), advice
    if isinstance(error, HilError):
        return str(error), advice
    trace = "".join(traceback.format_exception(error, limit=-3)).strip()
    return trace, "This is a fault in hil: please report it with the lines above."


class Dialog(ModalScreen[_Answer | None]):
    """It carries the status bar too, so that the state of the RF is never dimmed or covered."""

    app: Workspace

    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Close")]

    def __init__(self, title: str, keys: str, *, id: str | None = None) -> None:
        super().__init__(id=id)
        self.heading, self._keys = title, keys

    def compose(self) -> ComposeResult:
        yield StatusBar()
        with Vertical(classes="dialog") as box:
            box.border_title, box.border_subtitle = plain(self.heading), plain(self._keys)
            yield from self.body()

    def body(self) -> Iterable[Widget]:
        return ()

    def _answer(self, read: Callable[[], _Answer]) -> None:
        """Close with what `read` gives, or stay open and show why it refuses."""
        try:
            self.dismiss(read())
        except HilError as error:
            self.query_one(".problem", Static).update(plain(error))


class Message(Dialog[None]):
    AUTO_FOCUS = "Button"

    def __init__(self, title: str, what: str, advice: str) -> None:
        super().__init__(title, "enter closes")
        self.what, self.advice = what, advice

    def body(self) -> Iterable[Widget]:
        yield VerticalScroll(Static(plain(self.what)), classes="text")
        if self.advice:
            yield Static(plain(self.advice), classes="advice")
        yield Horizontal(Button("Close", "primary", compact=True), classes="buttons")

    def on_button_pressed(self) -> None:
        self.dismiss()


class Sheet(Dialog[None]):
    """A page to read."""

    AUTO_FOCUS = "VerticalScroll"

    def __init__(self, title: str, text: Content) -> None:
        super().__init__(title, "↑↓ scroll · esc closes")
        self.text = text

    def body(self) -> Iterable[Widget]:
        yield VerticalScroll(Static(self.text))


class Confirm(Dialog[bool]):
    AUTO_FOCUS = "#no"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("y", "dismiss(True)", "Yes"),
        Binding("n", "dismiss(False)", "No"),
        Binding("left,right", "app.focus_next", show=False),
    ]

    def __init__(self, title: str, question: str, verb: str, *, id: str | None = None) -> None:
        super().__init__(title, "y yes · n no", id=id)
        self._question, self._verb = question, verb

    def body(self) -> Iterable[Widget]:
        yield Static(plain(self._question))
        yield Horizontal(
            Button(self._verb, "warning", id="yes", compact=True),
            Button("Cancel", id="no", compact=True),
            classes="buttons",
        )

    def on_button_pressed(self, event: Button.Pressed) -> None:
        self.dismiss(event.button.id == "yes")


class Ask(Dialog[Any]):
    """One line of text, or one of `choices`. `read` makes the answer of it, or refuses it."""

    AUTO_FOCUS = "Input"
    BINDINGS: ClassVar[list[BindingType]] = [Binding("down", "app.focus_next", show=False)]

    def __init__(
        self,
        title: str,
        prompt: str,
        value: str = "",
        *,
        read: Callable[[str], Any] = str,
        choices: Sequence[str] = (),
        paths: bool = False,
    ) -> None:
        super().__init__(title, "enter accepts · esc cancels")
        self._prompt, self._read, self._choices = prompt, read, choices
        self._input = Input(value, suggester=_PathSuggester() if paths else None, compact=True)

    def body(self) -> Iterable[Widget]:
        yield Static(plain(self._prompt, MUTED))
        yield self._input
        if self._choices:
            yield OptionList(*map(plain, self._choices), compact=True)
        yield Static(classes="problem")

    def on_input_submitted(self, event: Input.Submitted) -> None:
        if event.value.strip():
            self._answer(lambda: self._read(event.value.strip()))

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self._answer(lambda: self._read(self._choices[event.option_index]))


class ChooseReceivers(Dialog[list[str]]):
    AUTO_FOCUS = "SelectionList"
    BINDINGS: ClassVar[list[BindingType]] = [Binding("enter", "accept", "Apply", priority=True)]

    def __init__(
        self, offered: Sequence[str], chosen: Sequence[str], check: Callable[[list[str]], list[str]]
    ) -> None:
        super().__init__("Receivers", "space ticks · enter applies · esc cancels")
        self._check = check
        self._names = list(dict.fromkeys([*offered, *chosen]))
        options = ((plain(name), name, name in chosen) for name in self._names)
        self._list = SelectionList[str](*options, compact=True)

    def body(self) -> Iterable[Widget]:
        yield self._list
        yield Input(placeholder="others, such as pic:2", compact=True)
        yield Static(classes="problem")
        yield Horizontal(Button("Apply", "primary", compact=True), classes="buttons")

    @on(Button.Pressed)
    def action_accept(self) -> None:
        typed = self.query_one(Input).value.replace(",", " ").split()
        names = [name for name in self._names if name in self._list.selected] + typed
        self._answer(lambda: self._check(names))


def as_path(text: str) -> Path:
    try:
        path = Path(text).expanduser()
        path.exists()
    except (OSError, RuntimeError, ValueError) as error:
        raise HilError(f"not a usable path: {getattr(error, 'strerror', error)}") from None
    return path


class _PathSuggester(Suggester):
    def __init__(self) -> None:
        super().__init__(use_cache=False, case_sensitive=True)

    async def get_suggestion(self, value: str) -> str | None:
        return await asyncio.to_thread(_complete, value)


def _complete(typed: str) -> str | None:
    folder, slash, start = typed.rpartition(os.sep if os.sep in typed else "/")
    try:
        names = sorted(path.name for path in as_path(folder + slash).iterdir())
    except (OSError, HilError):
        return None
    return next((folder + slash + name for name in names if start and name.startswith(start)), None)
