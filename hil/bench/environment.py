"""The world around a bench's instruments: the real one here, a model of it in `simulation`."""

from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from instruments.protocols import Instrument


class Environment(Protocol):
    """All that a bench asks of its surroundings, beyond what it asks of each instrument."""

    # Time is virtual, so `restart` can turn it back, and no instrument ever keeps a caller waiting.
    repeatable: bool
    ideal: bool  # The instruments have none of the flaws that their capabilities state.

    @property
    def fades(self) -> bool:
        """Whether the path fades just now. It never does within `without_fading`."""

    def instrument(self, name: str, driver: Instrument) -> Instrument:
        """The instrument to use where the bench file has `driver` under `name`."""

    def restart(self, seed: int | None) -> None:
        """If repeatable, go back to time zero, with noise and fading drawn from `seed`."""

    def without_fading(self) -> AbstractContextManager[None]:
        """Bypass any fading while measuring, as a lab does with its channel emulator."""

    def note_period(self, name: str, start: int) -> None:
        """A period begins at this sample of an instrument's loop or stream, so a fade may too."""


class HardwareEnvironment:
    """Instruments behind their own drivers. A driver cannot tell an emulator from a radio."""

    repeatable = ideal = False
    fades = False

    def instrument(self, name: str, driver: Instrument) -> Instrument:
        return driver

    def restart(self, seed: int | None) -> None:
        """Real time cannot be turned back."""

    def without_fading(self) -> AbstractContextManager[None]:
        return nullcontext()

    def note_period(self, name: str, start: int) -> None:
        """A real path takes no notice of frames."""
