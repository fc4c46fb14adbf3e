"""The Live screen's knobs, each beside what was measured, and its warning lamps."""

from collections.abc import Mapping

from textual import events
from textual.content import Content
from textual.message import Message
from textual.widget import Widget

from hil.bench.targets import Targets
from hil.panel.knobs import Knob, knobs_for, start_targets
from hil.tui.text import MUTED, lines, number, plain
from waveforms.layout import Layout

_NAME, _DIAL, _READING = 4, 13, 11
_PICKED = "bold $block-cursor-foreground on $block-cursor-background"
_LAMPS = {
    "clipping": ("clipped",),
    "lost samples": ("overflow", "underflow"),
    "off target": ("offset", "timing", "level", "imprecise", "missing"),
}


class KnobPanel(Widget):
    ALLOW_SELECT = False

    class Turned(Message):
        """The user has changed `targets`."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(classes="panel")
        self.fit(layout)

    def fit(self, layout: Layout) -> None:
        """Start afresh for another waveform, on the last transmitter's offset."""
        self.knobs, self.targets = knobs_for(layout), start_targets(layout)
        self._n_tx = layout.transmitters
        self.knob = self.knobs[self._n_tx - 1]
        self.read(None)
        self.refresh(layout=True)

    def read(
        self,
        measured: Targets | None,
        flags: tuple[str, ...] = (),
        counts: Mapping[str, int] | None = None,
    ) -> None:
        """A lamp is red while its flag is raised, and stays amber if `counts` has it."""
        self._measured, self._flags, self._counts = measured, flags, counts or {}
        self.refresh()

    def pick(self, step: int) -> None:
        self.knob = self.knobs[(self.knobs.index(self.knob) + step) % len(self.knobs)]
        self.refresh()

    def pick_kind(self, key: str) -> None:
        """The same transmitter's knob of another kind."""
        same = [knob for knob in self.knobs if knob.key == key]
        self.knob = next((k for k in same if k.transmitter == self.knob.transmitter), same[-1])
        self.refresh()

    def turn(self, steps: float) -> None:
        self.set(self.knob.read(self.targets) + steps * self.knob.step)

    def set(self, value: float) -> None:
        self.targets = self.knob.set(self.targets, value)
        self.post_message(self.Turned())
        self.refresh()

    def on_click(self, event: events.Click) -> None:
        place = self._pick_at(event)
        if place is not None and (place < 3 or _DIAL - 3 <= place < _DIAL):
            self.turn(-1 if place < 3 else 1)

    def on_mouse_scroll_up(self, event: events.MouseScrollUp) -> None:
        if self._pick_at(event) is not None:
            self.turn(1)

    def on_mouse_scroll_down(self, event: events.MouseScrollDown) -> None:
        if self._pick_at(event) is not None:
            self.turn(-1)

    def get_content_height(self, *_: object) -> int:
        return self._n_tx + 2

    def render(self) -> Content:
        kinds = [self.knobs[n * self._n_tx] for n in range(3)]
        headings = (
            f"{f'{knob.name} {knob.unit}':>{_DIAL}}{'measured':>{_READING - 1}} " for knob in kinds
        )
        rows = [plain(" " * _NAME + "".join(headings), MUTED)]
        for index in self._visible():
            cells = (self._cell(knob) for knob in self.knobs if knob.transmitter == index)
            rows.append(plain(f"tx{index + 1}".ljust(_NAME), "bold") + Content("").join(cells))
        snr = plain("SNR".ljust(_NAME), "bold") + self._cell(self.knobs[-1])
        return lines([*rows, Content("  ").join([snr, *map(self._lamp, _LAMPS)])])

    def _visible(self) -> range:
        """As many transmitters as there is room for, the chosen one among them."""
        count = min(max(self.size.height - 2, 1), self._n_tx)
        first = max((self.knob.transmitter or 0) - count + 1, 0)
        return range(first, first + count)

    def _cell(self, knob: Knob) -> Content:
        value = knob.read(self.targets)
        text = f"{value:,.7g} dB" if knob.transmitter is None else f"{value:+,.7g}"
        picked = knob is self.knob
        dial = f"◂{text:>{_DIAL - 4}} ▸" if picked else f" {text:>{_DIAL - 4}}  "
        measured = knob.read(self._measured) if self._measured else None
        form = {"cfo_hz": "+z,.0f", "snr_db": "z.1f"}.get(knob.key, "+z.2f")
        reading = f"{number(measured, form):>{_READING - 1}} "
        return plain(" ") + plain(dial, _PICKED if picked else "bold") + plain(reading)

    def _lamp(self, name: str) -> Content:
        count = max(self._counts.get(flag, 0) for flag in _LAMPS[name])
        if not count:
            return plain(f"○ {name}", MUTED)
        lit = any(flag in self._flags for flag in _LAMPS[name])
        return plain(f"● {name}", "bold $text-error" if lit else "$text-warning")

    def _pick_at(self, event: events.MouseEvent) -> int | None:
        """Choose the knob under the pointer, and return the column within it."""
        at, visible = event.get_content_offset(self), self._visible()
        if at is None or at.y == 0 or at.x < _NAME:
            return None
        kind, place = divmod(at.x - _NAME, _DIAL + _READING)
        if at.y <= len(visible) and kind < 3:
            self.knob = self.knobs[kind * self._n_tx + visible[at.y - 1]]
        elif at.y == len(visible) + 1 and kind == 0:
            self.knob = self.knobs[-1]
        else:
            return None
        self.refresh()
        return place
