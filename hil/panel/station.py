"""A bench that stays open between activities, behind a mute that no activity can undo."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from hil.bench.config import BenchConfig
from hil.bench.safety.mute import MuteState
from instruments.errors import AddressError, InstrumentError
from waveforms.errors import HilError
from waveforms.frames import Frame

if TYPE_CHECKING:
    from hil.bench.session import Bench

# "unknown": not connected, so anything may be playing. "unmuted": a mute did not arrive.
Rf = Literal["on", "off", "unknown", "unmuted"]


@dataclass
class Turn:
    """One activity's claim on the bench. `over` asks it to end, and `on_note` takes its notes."""

    over: threading.Event = field(default_factory=threading.Event)
    on_note: Callable[[str], object] | None = None


class Station:
    """Creating one contacts nothing. Only `claim`, `permit` and `forbid` never block."""

    def __init__(self, config: BenchConfig, name: str) -> None:
        self.config, self.name = config, name
        self.bench: Bench | None = None
        self.note = ""  # the bench's latest word on what it is doing
        self.health: dict[str, str] = {}
        self.faults: dict[str, InstrumentError] = {}
        self.characterisation: dict[str, Any] | None = None
        self._settings: dict[str, dict[str, Any]] = {}
        self._mute_state = MuteState(config, held=True)
        self._turn = Turn()
        self._in_use = threading.Lock()
        self._open = ExitStack()
        self._closed = False

    @property
    def unmuted(self) -> InstrumentError | None:
        """Why a mute did not arrive, until one does."""
        return self._mute_state.failure

    @property
    def rf(self) -> Rf:
        bench = self.bench
        if self.unmuted:
            return "unmuted"
        if bench is None:
            return "off" if self.config.origin == "simulated" else "unknown"
        return "on" if bench.transmitting else "off"

    def claim(self) -> Turn:
        """End the turn before, and give the next. It may transmit only after `permit`."""
        self._turn.over.set()
        self._turn = Turn()
        return self._turn

    def permit(self) -> None:
        if not self._closed:
            self._mute_state.release()

    def forbid(self) -> None:
        """End the turn, and let nothing start transmitting until `permit`."""
        self._turn.over.set()
        self._mute_state.hold()

    @contextmanager
    def using(self, turn: Turn) -> Iterator["Bench"]:
        """Wait for the bench, connect if need be, and mute it afterwards."""
        with self._in_use:
            self.faults.clear()
            try:
                yield self.bench or self.connect()
            except InstrumentError as error:
                if error.instrument in self.config.instruments:
                    self.faults[error.instrument] = error
                raise
            finally:
                turn.over.set()
                self.note = ""
                if self.bench is not None:
                    with suppress(InstrumentError):  # `unmuted` has it
                        self.silence()

    def silence(self) -> None:
        """Mute the instruments, connected or not. Raises if one may still be transmitting."""
        bench = self.bench
        if bench is not None:
            bench.mute()
        elif self.config.origin != "simulated":
            self._silence_unopened()

    def check(self, turn: Turn) -> None:
        """Connect afresh, and time a round trip to each instrument."""
        self.disconnect()
        with self.using(turn) as bench:
            for name, instrument in bench.instruments.items():
                began_s = time.perf_counter()
                instrument.ping()
                self.health[name] = f"answers in {1e3 * (time.perf_counter() - began_s):.1f} ms"

    def calibrate(self, turn: Turn, frame: Frame) -> None:
        """Measure the oscillators and paths anew, and keep the findings in `characterisation`."""
        from hil.bench.characterisation import characterise_open

        with self.using(turn) as bench:
            if not turn.over.is_set():
                self.characterisation = characterise_open(bench, frame)

    def settings(self) -> dict[str, dict[str, Any]]:
        """What each instrument last read back, without asking it."""
        bench = self.bench
        with suppress(RuntimeError, KeyError):  # Another thread is configuring them just now.
            self._settings = bench.rig.settings() if bench else {}
        return self._settings

    def connect(self) -> "Bench":
        """Open the instruments, muted. Activities come here through `using`."""
        from hil.bench.session import open_bench  # Slow to import, so only when needed.

        if self._closed:
            raise HilError(f"{self.name} has been closed")
        opening = open_bench(self.config, self._take_note, self._mute_state)
        self.bench = bench = self._open.enter_context(opening)
        return bench

    def disconnect(self, patience_s: float = -1) -> None:
        """Let go of the instruments once the activity has ended, if it does so in time."""
        if not self._in_use.acquire(timeout=patience_s):
            return
        try:
            self._open.close()
            self.bench = None
            self.health.clear()
        finally:
            self._in_use.release()

    def close(self, patience_s: float = -1) -> None:
        """Mute at once and for good, then disconnect."""
        self._closed = True
        self.forbid()
        if self.bench is not None:
            with suppress(InstrumentError):
                self.silence()
        self.disconnect(patience_s)

    def _take_note(self, note: str) -> None:
        if self._turn.on_note:
            self._turn.on_note(note)
        else:
            self.note = note

    def _silence_unopened(self) -> None:
        from hil.bench.silencing import mute_bench

        for error in mute_bench(self.config, self._mute_state).values():
            if error and not isinstance(error, AddressError):
                raise error
