"""What `hil emulate` needs from an emulator."""

from typing import Protocol

from instruments.config import InstrumentConfig
from instruments.sim.air import Air


class Emulator(Protocol):
    def __init__(self, name: str, config: InstrumentConfig, air: Air) -> None:
        """Pretend to be `config.model`, with ports on `air` under `name`."""

    def start(self) -> str:
        """Serve on a free port of 127.0.0.1, in daemon threads. Returns the driver's address."""

    def stop(self) -> None:
        """Close every socket and end every thread."""
