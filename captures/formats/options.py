"""What a user can add to a file that does not say enough about itself."""

import re
from collections.abc import Collection
from typing import Annotated

from pydantic import Field, field_validator

from waveforms.errors import InputError
from waveforms.settings import Settings
from waveforms.units import Count, Hertz

REAL = "real"


class ReadOptions(Settings):
    """`iq` is for files of real numbers: `"0,1"` pairs two columns, `"real"` takes Q as zero."""

    sample_rate_hz: Annotated[Hertz, Field(gt=0)] | None = None
    format: str | None = None
    variable: str | None = None
    channel: Annotated[Count, Field(ge=0)] | None = None
    iq: str | None = None

    @field_validator("iq")
    @classmethod
    def _check_iq(cls, value: str | None) -> str | None:
        if value is None or value.lower() == REAL:
            return value and REAL
        match = re.fullmatch(r"([0-9]{1,6})\s*,\s*([0-9]{1,6})", value)
        if match is None or int(match[1]) == int(match[2]):
            raise ValueError("must be two different columns, such as 0,1, or the word real")
        return value

    @property
    def iq_columns(self) -> tuple[int, int] | None:
        if self.iq is None or self.iq == REAL:
            return None
        i, q = self.iq.split(",")
        return int(i), int(q)

    def pick_channel(self, count: int) -> int:
        if self.channel is None and count > 1:
            raise InputError(f"holds {count} channels: choose with --channel 0 to {count - 1}")
        if self.channel is not None and self.channel >= count:
            raise InputError(
                f"holds {count} channel{'s' * (count != 1)}, counted from 0 "
                f"(got --channel {self.channel})"
            )
        return self.channel or 0

    def pick_variable(self, names: Collection[str], kind: str = "variable") -> str:
        if not names:
            raise InputError(f"holds no {kind} with samples")
        listed = ", ".join(repr(name) for name in list(names)[:12]) + ", ..." * (len(names) > 12)
        if self.variable is None:
            if len(names) > 1:
                raise InputError(f"holds several {kind}s ({listed}): choose with --variable")
            return next(iter(names))
        for name in (self.variable, self.variable.removeprefix("/")):
            if name in names:
                return name
        raise InputError(f"has no {kind} {self.variable!r} with samples: --variable takes {listed}")
