"""What a model of generator can do. A bench file's `limits` table overrides any of it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from instruments.protocols import Range
from waveforms.errors import InputError
from waveforms.settings import Settings
from waveforms.units import Count, DecibelMilliwatts, Hertz, Number

# A sine of 1 V peak to peak in 50 ohms, which is what an I/Q modulator without gain makes of it.
ONE_VOLT_DBM = 10 * math.log10(0.5**2 / 2 / 50 / 1e-3)


def _pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be a list of two: [lowest, highest]")
    return value


def _rising(pair: Range) -> Range:
    if pair[0] > pair[1]:
        raise ValueError("the lowest value comes first")
    return pair


_PAIR = (BeforeValidator(_pair), AfterValidator(_rising))
_Hertz = Annotated[Hertz, Field(gt=0)]
_Volts = Annotated[Number, Field(gt=0)]
HertzRange = Annotated[tuple[_Hertz, _Hertz], *_PAIR]
PowerRange = Annotated[tuple[DecibelMilliwatts, DecibelMilliwatts], *_PAIR]
VoltRange = Annotated[tuple[_Volts, _Volts], *_PAIR]


class Limits(Settings):
    sample_rate_hz: HertzRange
    min_samples: Count = Field(ge=1)
    max_samples: Count = Field(ge=1, le=240_000_000)  # a block's byte count has nine digits
    granularity: Count = Field(1, ge=1)
    # Generators with a carrier:
    carrier_hz: HertzRange | None = None
    power_dbm: PowerRange | None = None
    scaling_percent: Number | None = Field(None, ge=1, le=100)
    # Generators with two outputs for I and Q:
    amplitude_vpp: VoltRange | None = None

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if max(self.min_samples, self.granularity) > self.max_samples:
            raise ValueError("max_samples: must be at least min_samples and granularity")
        return self

    def overridden(self, overrides: Mapping[str, Any], source: str) -> Self:
        """A copy with some keys changed. A key that this model has no use for is refused."""
        values = self.model_dump()
        limits = self.parse(values | dict(overrides), source)
        for key in overrides:
            if values[key] is None or getattr(limits, key) is None:
                raise InputError(f"{source}: {key}: this model has no such limit")
        return limits


def volts_to_dbm(amplitude_vpp: float) -> float:
    return ONE_VOLT_DBM + 20 * math.log10(amplitude_vpp)


def dbm_to_volts(level_dbm: float) -> float:
    return 10 ** ((level_dbm - ONE_VOLT_DBM) / 20)
