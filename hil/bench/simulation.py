"""A bench's environment inside this process: simulated instruments on one model of the air."""

from collections.abc import Iterator
from contextlib import contextmanager

from hil.bench.config import BenchConfig
from instruments.protocols import Instrument
from instruments.sim.air import Air
from instruments.sim.radio import SimRadio


def create_air(config: BenchConfig) -> Air:
    from_source = {} if config.source_attenuation_db is None else config.hop_to(0).losses_db
    losses_db = from_source | config.losses_db
    return Air(config.simulation, carrier_hz=config.carrier_hz, attenuation_db=losses_db)


class SimulatedEnvironment:
    repeatable = True

    def __init__(self, config: BenchConfig) -> None:
        self.air = create_air(config)
        self.ideal = config.simulation.ideal
        self._configs = config.instruments

    @property
    def fades(self) -> bool:
        return self.air.fading and self.air.simulation.channel == "rayleigh"

    def instrument(self, name: str, driver: Instrument) -> Instrument:
        """A simulated radio with the limits of the real one."""
        return SimRadio(name, self._configs[name], self.air, like=driver)

    def restart(self, seed: int | None) -> None:
        self.air.restart(seed)

    def note_period(self, name: str, start: int) -> None:
        if self.air.simulation.channel == "rayleigh":
            self.air.transmitters[name].note_fade(start)

    @contextmanager
    def without_fading(self) -> Iterator[None]:
        self.air.fading = False
        try:
            yield
        finally:
            self.air.fading = True
