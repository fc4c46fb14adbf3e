"""One `[instruments.NAME]` table of a bench file."""

from typing import Annotated, Any, Literal

from pydantic import Field

from waveforms.settings import Settings, any_spelling, unwritten
from waveforms.units import Count, DecibelMilliwatts, Seconds


class InstrumentConfig(Settings):
    driver: str
    address: str | None = None
    # Picks the table of limits before connecting, and what an emulator pretends to be.
    model: str | None = None
    # For a generator whose `model` is not known: a known one that takes the same commands.
    compatible_with: str | None = unwritten(None)
    # Transmit channels that are cabled. A waveform with fewer transmitters uses the first ones.
    # For a Pluto, 2 also says that it is in 2r2t mode, and so has two receive antennas.
    channels: Count = Field(1, ge=1, le=8)
    # "external": locked to the 10 MHz that the bench shares.
    reference: Annotated[Literal["internal", "external"], any_spelling("internal", "external")] = (
        "internal"
    )
    # False puts offsets into the samples, and leaves the carrier alone. Default: the driver's word.
    retune: bool | None = unwritten(None)
    # The bench never sets a level above this. Default: the most that the receiver can bear.
    max_level_dbm: DecibelMilliwatts | None = None
    timeout_s: Seconds = Field(5.0, gt=0, le=600)
    # Overrides for the model's table. The driver checks them when it is created.
    limits: dict[str, Any] = Field(default_factory=dict)
    # Settings that only this driver has. It checks them too.
    options: dict[str, Any] = unwritten({})
