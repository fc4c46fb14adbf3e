"""What a radio can do, as far as is known before it is asked, and its keys in a bench file."""

import re
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from instruments.config import InstrumentConfig
from instruments.protocols import Range
from waveforms.errors import InputError
from waveforms.settings import Settings, suggest
from waveforms.units import Count, DecibelMilliwatts, Decibels, Hertz

Name = Annotated[str, Field(pattern=r"^[ -~]{1,40}$")]


class Limits(Settings):
    """Figures that a radio cannot report: `[instruments.NAME.limits]` in a bench file."""

    output_dbm: DecibelMilliwatts | None = Field(None, ge=-30, le=50)  # at the highest gain
    max_input_dbm: DecibelMilliwatts | None = Field(None, ge=-50, le=50)
    max_samples: Count = Field(1 << 24, ge=1024, le=1 << 28)  # in one capture or loop
    stream_rate_hz: Hertz = Field(8e6, gt=0)  # over all channels
    queue_samples: Count | None = Field(None, ge=0, le=1 << 28)  # the most between us and the air


class Options(Settings):
    """`[instruments.NAME.options]`. Names are spelt as `SoapySDRUtil --probe` shows them."""

    tx_antenna: Name | None = None
    rx_antenna: Name | None = None
    # Stages that stay at these gains. The bench moves the one stage that is left.
    tx_gains_db: dict[Name, Decibels] = Field(default_factory=dict)
    rx_gains_db: dict[Name, Decibels] = Field(default_factory=dict)
    bandwidth_hz: Hertz | None = Field(None, gt=0)
    clock_source: Name = "external"  # for reference = "external"
    time_source: Name = "external"  # for sync = "timed"


@dataclass(frozen=True)
class Side:
    """The ranges of one direction."""

    channels: int
    sample_rate_hz: Range
    carrier_hz: Range
    gain_db: Range
    gain_step_db: float = 1.0


@dataclass(frozen=True)
class Model:
    tx: Side | None
    rx: Side
    keys: str = ""  # a pattern for "driver key/hardware key"
    max_input_dbm: float = -15.0
    full_scale_dbm: float = 0.0  # a guess, at a gain of 0 dB
    converter_bits: int = 12
    queue_samples: int = 1 << 21
    leakage_db: float | None = None  # against the highest output
    timed: bool = True
    pairs_channels: bool = False  # It cannot send on two and receive on one, or the reverse.


def _b2xx(channels: int) -> Model:
    """Its transceiver is the Pluto's bigger sibling, so the leakage is taken to be the same."""
    rates_hz, carriers_hz = (200e3, 61.44e6 / channels), (70e6, 6e9)
    tx = Side(channels, rates_hz, carriers_hz, (0.0, 89.75), 0.25)
    rx = Side(channels, rates_hz, carriers_hz, (0.0, 76.0))
    return Model(
        tx, rx, keys=r"b200/", queue_samples=1 << 18, leakage_db=-72.0, pairs_channels=True
    )


_ANY = Side(8, (1.0, 1e9), (1.0, 1e11), (0.0, 90.0))
MODELS = {
    "generic": Model(_ANY, Side(8, _ANY.sample_rate_hz, _ANY.carrier_hz, (-20.0, 120.0))),
    "b200": _b2xx(1),
    "b210": _b2xx(2),
    # It takes up to 3.2 MS/s, but above 2.4 it is known to drop samples without a word.
    "rtlsdr": Model(
        None,
        Side(1, (900_001.0, 2.4e6), (24e6, 1764e6), (0.0, 49.6)),
        keys=r"rtlsdr/",
        max_input_dbm=0.0,
        full_scale_dbm=-20.0,
        converter_bits=8,
        timed=False,
    ),
}
_ALIASES = {"b200mini": "b200", "b205mini": "b200", "rtl": "rtlsdr"}


def model_name(name: str, config: InstrumentConfig) -> str:
    model = re.sub(r"[\W_]", "", (config.model or "generic").lower()).removeprefix("usrp")
    model = _ALIASES.get(model, model)
    if model not in MODELS:
        hint = suggest(model, MODELS)
        raise InputError(
            f"instruments.{name}.model: unknown model {config.model!r}: {hint}; "
            "for any other radio, leave model out"
        )
    return model
