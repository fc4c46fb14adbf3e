"""What a user can add to a file that does not say enough about itself."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Annotated, Any, Final, Literal

from pydantic import Field, TypeAdapter, field_validator

from captures.recording import MAX_ANTENNAS, Recording
from captures.store.records import Capture
from waveforms.errors import InputError, error_context
from waveforms.settings import Settings
from waveforms.units import Count, Hertz, format_count

REAL, INTERLEAVED = "real", "interleaved"
ALL: Final = "all"

_CHANNEL: TypeAdapter[int] = TypeAdapter(Annotated[Count, Field(ge=0)])


class ReadOptions(Settings):
    """`channel` is one channel, or those that are the antennas: a list of them, or `"all"`.

    `iq` is for files of real numbers: `"0,1"` pairs two columns, `"0,1,2,3"` makes an antenna of
    each pair, `"interleaved"` takes I and Q in turn from one column, and `"real"` takes Q as zero.

    `num_channels` and `skip_bytes` are for raw files: how many channels take turns sample by
    sample, and the length of a header.
    """

    sample_rate_hz: Annotated[Hertz, Field(gt=0)] | None = None
    format: str | None = None
    variable: str | None = None
    channel: int | tuple[int, ...] | Literal["all"] | None = None
    iq: str | None = None
    num_channels: Annotated[Count, Field(ge=1, le=4096)] | None = None
    skip_bytes: Annotated[Count, Field(ge=0)] | None = None

    @field_validator("channel", mode="before")
    @classmethod
    def _check_channel(cls, value: Any) -> Any:
        if value is None or (isinstance(value, str) and value.strip().lower() == ALL):
            return value and ALL
        if isinstance(value, str) and "," in value:
            value = value.split(",")
        is_list = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        try:
            if not is_list:
                return _CHANNEL.validate_python(value)
            chosen = tuple(map(_CHANNEL.validate_python, islice(value, MAX_ANTENNAS + 1)))
        except ValueError:
            raise ValueError(
                "must be a channel counted from 0, several such as 0,1, or the word all"
            ) from None
        if not 1 <= len(chosen) <= MAX_ANTENNAS:
            raise ValueError(f"must list 1 to {MAX_ANTENNAS} channels")
        if repeated := [channel for channel in chosen if chosen.count(channel) > 1]:
            raise ValueError(f"lists channel {repeated[0]} more than once")
        return chosen

    @field_validator("iq")
    @classmethod
    def _check_iq(cls, value: str | None) -> str | None:
        if value is None or value.lower() in (REAL, INTERLEAVED):
            return value and value.lower()
        is_list = re.fullmatch(r"[0-9]{1,6}(\s*,\s*[0-9]{1,6})+", value)
        columns = [int(column) for column in value.split(",")] if is_list else []
        if not columns or len(columns) % 2 or len(set(columns)) < len(columns):
            raise ValueError(
                "must be two different columns, such as 0,1, two more for each further antenna, "
                "or the word real or interleaved"
            )
        if len(columns) > 2 * MAX_ANTENNAS:
            raise ValueError(f"must list the columns of {MAX_ANTENNAS} antennas at most")
        return value

    @property
    def iq_columns(self) -> list[tuple[int, int]]:
        """The I and Q columns of each antenna, if `iq` names them."""
        if self.iq is None or self.iq in (REAL, INTERLEAVED):
            return []
        columns = [int(column) for column in self.iq.split(",")]
        return list(zip(columns[::2], columns[1::2], strict=True))

    def for_antennas(self) -> "ReadOptions":
        """For a source whose channels are known to be antennas: by default all are read."""
        return self.replace(channel=ALL) if self.channel is None else self

    def pick_channels(self, count: int, kind: str = "channel") -> tuple[int, ...]:
        """The chosen ones among `count` channels."""
        if self.channel is None and count > 1:
            raise InputError(
                f"holds {count} channels: choose with --channel 0 to {count - 1}, "
                "or take several as antennas with --channel all or --channel 0,1"
            )
        if self.channel is None or self.channel == ALL:
            if count > MAX_ANTENNAS:
                raise InputError(
                    f"holds {count} channels, and at most {MAX_ANTENNAS} can be antennas: "
                    "list some, as in --channel 0,1"
                )
            return tuple(range(count))
        chosen = (self.channel,) if isinstance(self.channel, int) else self.channel
        if max(chosen) >= count:
            raise InputError(
                f"holds {format_count(count, kind)}, counted from 0 "
                f"(got --channel {','.join(map(str, chosen))})"
            )
        return chosen

    def pick_antennas(self, recording: Recording) -> Recording:
        """The chosen antennas of samples that are stored or in memory: by default all of them."""
        if self.channel is None:
            return recording
        with error_context(source=recording.name):
            return recording.of_antennas(self.pick_channels(recording.antennas, "antenna"))

    def pick_variable(self, names: Collection[str], kind: str = "variable", fix: str = "") -> str:
        if not names:
            raise InputError(f"holds no {kind} with samples")
        listed = ", ".join(repr(name) for name in list(names)[:12]) + ", ..." * (len(names) > 12)
        if self.variable is None:
            if len(names) > 1:
                fix = fix or "choose with --variable"
                raise InputError(f"holds several {kind}s ({listed})", fix=fix)
            return next(iter(names))
        for name in (self.variable, self.variable.removeprefix("/")):
            if name in names:
                return name
        raise InputError(f"has no {kind} {self.variable!r} with samples: --variable takes {listed}")


def with_chosen_antennas(
    captures: Iterable[Capture], options: ReadOptions | None, cautions: list[str]
) -> Iterator[Capture]:
    """A run's captures with the antennas that `--channel` picks. Adds to `cautions` on the way.

    One command may read runs beside recordings, so `--channel K` lets one antenna pass.
    """
    for capture in captures:
        if options is None or options.channel is None:
            yield capture
        elif capture.samples.antennas == 1 and isinstance(options.channel, int):
            caution = f"--channel {options.channel} is ignored for captures of one antenna"
            if options.channel and caution not in cautions:
                cautions.append(caution)
            yield capture
        else:
            yield replace(capture, samples=options.pick_antennas(capture.samples))
