"""Whether a bench may transmit, and whether it may be doing so. Nothing else keeps either."""

import threading
from collections.abc import Iterable

from hil.bench.config import BenchConfig
from hil.bench.errors import HaltedError
from hil.bench.safety.locks import is_halted, lift_halt
from instruments.errors import InstrumentError, MutedError


class MuteState:
    """Safe from any thread. It contacts no instrument: the rig does, and reports here.

    Three things forbid transmitting, each harder to undo than the one before:

    - `mute`, until `unmute`, which every set-up calls;
    - `hold`, until `release`, which only the owner of a panel or a service calls, so that no
      set-up under way can undo it;
    - a halt, which is someone else's doing, until `lift_halt` or the bench's next opening.

    One state can outlive many openings of its bench, and so remember a mute that never arrived.
    """

    def __init__(self, config: BenchConfig, *, held: bool = False) -> None:
        self._config = config
        self._guard = threading.RLock()  # a signal's handler may mute while its thread holds this
        self._muted = threading.Event()
        self._held = False
        self._halt = ""  # what showed that someone else has been at an instrument
        # The instruments that may be radiating, each with the error if its last mute failed.
        self._live: dict[str, InstrumentError | None] = {}
        if held:
            self.hold()

    @property
    def muted(self) -> bool:
        return self._muted.is_set()

    def mute(self) -> None:
        self._muted.set()

    def unmute(self) -> None:
        with self._guard:
            if not self._held:
                self._muted.clear()

    def hold(self) -> None:
        with self._guard:
            self._held = True
            self._muted.set()

    def release(self) -> None:
        with self._guard:
            self._held = False

    def wait(self, seconds: float) -> None:
        """Sleep, but no longer than until a mute."""
        self._muted.wait(seconds)

    def note_override(self, error: InstrumentError) -> None:
        """An instrument was found changed. While muted, that may be a mute of ours under way."""
        if not self.muted:
            self._halt = self._halt or str(error)

    @property
    def halted(self) -> bool:
        return bool(self._halt) or is_halted(self._config)

    def lift_halt(self) -> None:
        self._halt = ""
        lift_halt(self._config)

    def refuse_if_halted(self) -> None:
        if is_halted(self._config):
            raise HaltedError("someone has muted the bench with `hil mute`") from None
        if self._halt:
            cause = f"someone else has muted or changed an instrument ({self._halt})"
            raise HaltedError(f"{cause}, so the bench stays silent") from None

    def refuse_if_muted(self) -> None:
        self.refuse_if_halted()
        if self.muted:
            raise MutedError("bench", "the transmitters are muted")

    @property
    def live(self) -> list[str]:
        """The instruments whose RF may be on."""
        with self._guard:
            return list(self._live)

    @property
    def failure(self) -> InstrumentError | None:
        """Why an instrument could not be muted, until it has been."""
        with self._guard:
            return next(filter(None, self._live.values()), None)

    def note_live(self, names: Iterable[str]) -> None:
        with self._guard:
            for name in names:
                self._live.setdefault(name)

    def note_silent(self, name: str) -> None:
        with self._guard:
            self._live.pop(name, None)

    def note_failure(self, name: str, error: InstrumentError) -> None:
        with self._guard:
            self._live[name] = error
