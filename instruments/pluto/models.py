"""What a Pluto can do, as far as is known before it has been asked."""

import re
from dataclasses import dataclass

from pydantic import Field

from instruments.config import InstrumentConfig
from instruments.protocols import Range, RxCapabilities, TxCapabilities
from waveforms.errors import InputError
from waveforms.settings import Settings, suggest
from waveforms.units import Count, DecibelMilliwatts, Hertz

MIN_TX_GAIN_DB = -89.75
TX_GAIN_STEP_DB = 0.25
MIN_SAMPLE_RATE_HZ = 521e3  # with the decimating filter that pyadi-iio loads
MIN_BUFFER_SAMPLES = 16
# The kernel silently rounds a buffer down to a multiple of 8 bytes.
BUFFER_GRANULARITY = 2
KERNEL_BLOCKS = 4  # as after power-on
# The daemon keeps one block for the next write, so a stream needs one more than it has queued.
STREAM_BLOCKS = 4
# Up to this rate, pyadi-iio's filter interpolates by 4 with taps that add up to 2.
_HALVED_UP_TO_HZ, _HALVED_DB = 20e6, 6.0
_LEAKAGE_FLOOR_DB = -72.0  # against the full output: the data sheet's -32 dBc at a gain of -40 dB
_USB_RATE_HZ = 4e6

_CHIPS = {
    "pluto": None,
    "adalmpluto": None,
    "plutosdr": None,
    "ad9363": "ad9363a",
    "ad9363a": "ad9363a",
    "ad9364": "ad9364",
    "ad9361": "ad9361",
}


class Limits(Settings):
    """Figures that a radio cannot report: `[instruments.NAME.limits]` in a bench file."""

    output_dbm: DecibelMilliwatts = Field(7.0, ge=-30, le=50)  # the most, at a gain of 0 dB
    max_input_dbm: DecibelMilliwatts = Field(2.5, ge=-50, le=50)
    max_samples: Count = Field(1 << 24, ge=1024, le=1 << 28)  # in one buffer, over all channels
    stream_rate_hz: Hertz | None = Field(None, gt=0)  # over all channels; None: that of USB 2.0


@dataclass(frozen=True)
class Ranges:
    sample_rate_hz: Range
    tx_carrier_hz: Range
    rx_carrier_hz: Range
    antennas: int
    rx_gain_db: Range = (-1.0, 71.0)  # holds up to 4 GHz; the radio gives each band's own


def chip_of(name: str, config: InstrumentConfig) -> str:
    """The transceiver that the firmware is set up for, as the radio spells it."""
    if config.channels > 2:
        raise InputError(f"instruments.{name}.channels: a Pluto has 1 or 2 (got {config.channels})")
    model = re.sub(r"[\W_]", "", (config.model or "pluto").lower())
    if model not in _CHIPS:
        hint = suggest(model, ("pluto", "ad9363", "ad9364", "ad9361"))
        raise InputError(f"instruments.{name}.model: unknown model {config.model!r}: {hint}")
    return _CHIPS[model] or "ad9363a"


def table_ranges(chip: str, channels: int) -> Ranges:
    rates = (MIN_SAMPLE_RATE_HZ, 61.44e6 / channels)
    if chip == "ad9363a":
        return Ranges(rates, (325e6, 3.8e9), (325e6, 3.8e9), channels)
    return Ranges(rates, (46_875_001.0, 6e9), (70e6, 6e9), channels)


def describe_tx(ranges: Ranges, limits: Limits, channels: int) -> TxCapabilities:
    return TxCapabilities(
        channels=channels,
        sample_rate_hz=ranges.sample_rate_hz,
        carrier_hz=ranges.tx_carrier_hz,
        level_dbm=(limits.output_dbm + MIN_TX_GAIN_DB, limits.output_dbm),
        level_step_db=TX_GAIN_STEP_DB,
        min_samples=MIN_BUFFER_SAMPLES,
        max_samples=limits.max_samples // channels,
        granularity=BUFFER_GRANULARITY,
        surge_dbm=limits.output_dbm,
        stream_blocks=STREAM_BLOCKS,
        stream_limit=(
            (limits.stream_rate_hz or _USB_RATE_HZ) / channels,
            "its link" if limits.stream_rate_hz else "USB 2.0",
        ),
        leakage_dbm=limits.output_dbm + _LEAKAGE_FLOOR_DB,
        derating=(_HALVED_UP_TO_HZ, _HALVED_DB),
        tunes_with_receiver=True,
    )


def describe_rx(ranges: Ranges, limits: Limits) -> RxCapabilities:
    return RxCapabilities(
        sample_rate_hz=ranges.sample_rate_hz,
        carrier_hz=ranges.rx_carrier_hz,
        gain_db=ranges.rx_gain_db,
        max_samples=limits.max_samples,
        max_input_dbm=limits.max_input_dbm,
        antennas=ranges.antennas,
        more_antennas="a Pluto has two in 2r2t mode, with channels = 2" * (ranges.antennas == 1),
    )
