"""A log that keeps its latest lines."""

import time
from collections import deque

from textual.app import ComposeResult
from textual.containers import VerticalScroll
from textual.content import Content
from textual.widgets import Static

from hil.tui.text import MUTED, lines, plain

_KEPT_LINES = 200


class Journal(VerticalScroll):
    """Unlike Textual's logs, it wraps anew when it is resized and follows the theme."""

    def __init__(self) -> None:
        super().__init__(classes="panel")
        self.border_title = "Log"
        self.entries: deque[Content] = deque(maxlen=_KEPT_LINES)
        self._stale = False

    def compose(self) -> ComposeResult:
        yield Static()

    def on_mount(self) -> None:
        self.set_interval(0.25, self._update)

    def add(self, message: str, style: str = "") -> None:
        self.entries.append(plain(time.strftime("%H:%M:%S "), MUTED) + plain(message, style))
        self._stale = True

    def _update(self) -> None:
        if self._stale:
            self._stale, at_end = False, self.is_vertical_scroll_end
            self.query_one(Static).update(lines(self.entries))
            if at_end or not self.has_focus:
                self.scroll_end(animate=False)
