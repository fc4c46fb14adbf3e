"""The bench file: which instruments there are, how they are cabled, and how exact to be."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from captures.origin import Origin
from hil.inputs.files import locate, read_toml
from instruments.config import InstrumentConfig
from instruments.sim.config import MAX_ANTENNAS, Simulation
from waveforms.codes import MAX_TRANSMITTERS
from waveforms.errors import InputError
from waveforms.settings import Settings, any_spelling, one_or_many, suggest, unwritten
from waveforms.units import Count, Decibels, Hertz, Number

SyncMode = Literal["shared", "trigger", "closed-loop", "timed"]
PathKind = Literal["cable", "antennas"]
# Where samples come from: instruments, the real drivers talking to emulators, or this process.
Antennas = Annotated[Count, Field(ge=1, le=MAX_ANTENNAS)]
SIMULATE_PREFIX = "sim:"


class Tolerance(Settings):
    """How far a capture may be from its targets and still be kept."""

    cfo_hz: Hertz | None = Field(None, gt=0)  # default: 0.3 % of a subcarrier spacing
    delay_samples: Number | None = Field(None, gt=0)  # default: 1, or 0.25 for a single carrier
    level_db: Decibels = Field(1.0, gt=0)
    retakes: Count = Field(8, ge=0, le=1000)
    reconnects: Count = Field(3, ge=0, le=1000)


class BenchConfig(Settings):
    description: str = ""
    simulated: bool = False  # True puts in-process instruments in place of the real ones
    emulated: bool = False  # written by `hil emulate`: the addresses are those of emulators
    sync: Annotated[SyncMode, any_spelling(*get_args(SyncMode))]
    carrier_hz: Hertz = Field(915e6, gt=0)
    transmitters: Annotated[tuple[str, ...], one_or_many] = Field(min_length=1)
    receiver: str
    # The receiver's inputs that are cabled, from the first. Default: plans may use all it has.
    antennas: Antennas | None = None
    # From each transmitter's connector to the receiver's: one value, or one per transmitter. With
    # several antennas it is the least loss to any, in use or not, so the power check covers all.
    attenuation_db: Annotated[tuple[Annotated[Decibels, Field(ge=0, le=200)], ...], one_or_many] = (
        Field(min_length=1)
    )
    # Over "antennas", levels and echoes move. They are measured, and never cause a retake.
    path: Annotated[PathKind, any_spelling(*get_args(PathKind))] = unwritten("cable")
    receiver_gain_db: Decibels = 50.0
    # For calibration, and for points that ask for no SNR.
    reference_snr_db: Decibels = Field(30.0, ge=15, le=60)
    # For relaying: the radio that the transmitters hear (default: the receiver's own), and the
    # least attenuation from its TX connector to the RX connector of any of them.
    source: str | None = None
    source_attenuation_db: Decibels | None = Field(None, ge=0, le=200)
    instruments: dict[str, InstrumentConfig]
    tolerance: Tolerance = Tolerance()
    simulation: Simulation = Simulation()

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        named = [("transmitters", name) for name in self.transmitters]
        named += [("receiver", self.receiver), ("source", self.source or self.receiver)]
        named += [("simulation.faults", fault.instrument) for fault in self.simulation.faults]
        for key, name in named:
            if name not in self.instruments:
                raise InputError(
                    f"there is no [instruments.{name}]: {suggest(name, self.instruments)}", key=key
                )
        if len(set(self.transmitters)) < len(self.transmitters):
            raise InputError(
                "name each instrument once, and set its `channels`", key="transmitters"
            )
        owners: dict[str, str] = {}
        for name, instrument in self.instruments.items():
            owner = owners.setdefault((instrument.address or name).lower(), name)
            if instrument.address and owner != name:
                raise ValueError(
                    f"instruments.{name} has the same address as {owner}: list a radio once, and "
                    "name it as both transmitter and receiver if it is both"
                )
        if self.sync == "shared" and len(self.transmitters) > 1:
            raise InputError('"shared" needs all transmitters to be one instrument', key="sync")
        if len(self.outputs) > MAX_TRANSMITTERS:
            raise InputError(f"at most {MAX_TRANSMITTERS} channels in all", key="transmitters")
        if len(self.attenuation_db) not in (1, len(self.outputs)):
            raise InputError(
                f"give one value, or one for each of the {len(self.outputs)} "
                f"transmitters (got {len(self.attenuation_db)})",
                key="attenuation_db",
            )
        return self

    @property
    def outputs(self) -> list[tuple[str, int]]:
        """Each transmitter's instrument and channel, in transmitter order."""
        return [
            (name, channel)
            for name in self.transmitters
            for channel in range(self.instruments[name].channels)
        ]

    def label(self, index: int) -> str:
        """What to call a transmitter, counted from 0, in a message."""
        name, channel = self.outputs[index]
        return f"{name} channel {channel + 1}" if self.instruments[name].channels > 1 else name

    @property
    def losses_db(self) -> dict[str, list[float]]:
        """The attenuation after each channel of each transmitting instrument."""
        losses: dict[str, list[float]] = {name: [] for name in self.transmitters}
        for index, (name, _) in enumerate(self.outputs):
            losses[name].append(self.attenuation_db[index % len(self.attenuation_db)])
        return losses

    def hop_to(self, index: int) -> "BenchConfig":
        """The same instruments as a bench from the source to one transmitter's own receiver."""
        if self.source_attenuation_db is None:
            raise InputError(
                "to relay, the bench must state the attenuation from the "
                "source's TX connector to the relays' RX connectors",
                key="source_attenuation_db",
            )
        return self.replace(
            sync="shared",
            transmitters=self.source or self.receiver,
            receiver=self.outputs[index][0],
            attenuation_db=self.source_attenuation_db,
            source_attenuation_db=None,
            antennas=None,
        )

    @property
    def origin(self) -> Origin:
        drivers = {instrument.driver.lower() for instrument in self.instruments.values()}
        if self.simulated or drivers == {"sim"}:
            return "simulated"
        return "emulated" if self.emulated else "hardware"

    def as_recorded(self) -> dict[str, Any]:
        """For a run's header, whose readers go by `simulated` to tell a model from radios."""
        return self.model_dump(mode="json", exclude_none=True) | {
            "simulated": self.origin == "simulated"
        }


def load_bench(name: str | os.PathLike[str], folder: Path = Path()) -> BenchConfig:
    """Read a bench file or a preset. `sim:NAME` gives that bench with simulated instruments."""
    simulate = isinstance(name, str) and name.strip().lower().startswith(SIMULATE_PREFIX)
    if simulate:
        name = str(name).strip()[len(SIMULATE_PREFIX) :]
    values = read_toml(locate(name, "bench", folder))
    return BenchConfig.parse(values | {"simulated": True} if simulate else values, str(name))
