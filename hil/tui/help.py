"""The help page, made from the bindings themselves."""

from collections.abc import Iterator
from typing import Any

from textual.app import App
from textual.binding import Binding
from textual.content import Content
from textual.dom import DOMNode

from hil.tui.dialogs import Sheet
from hil.tui.screens.base import PanelScreen
from hil.tui.text import lines, plain

_KEY_WIDTH = 13


class HelpDialog(Sheet):
    def __init__(self, screen: PanelScreen) -> None:
        parts = [
            plain(" ".join(screen.GUIDE.split())),
            plain("\nOn this screen", "bold"),
            *_keys(screen, screen.app),
            plain("\nEverywhere", "bold"),
            *_keys(screen.app, screen.app),
            _line("^p", "Search these commands by name"),
            _line("esc", "Leave a text field, or close a dialog"),
        ]
        super().__init__(f"Help: {screen.name or 'hil'}", lines(parts))


def _keys(owner: DOMNode, app: App[Any]) -> Iterator[Content]:
    for binding in owner.BINDINGS:
        if isinstance(binding, Binding) and binding.tooltip:
            keys = (app.get_key_display(each) for each in Binding.make_bindings([binding]))
            yield _line(" ".join(dict.fromkeys(keys)), binding.tooltip)


def _line(keys: str, meaning: str) -> Content:
    return plain(keys.ljust(_KEY_WIDTH), "bold $text-accent") + plain(meaning)
