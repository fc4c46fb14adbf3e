"""The options of every command that reads a recording."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from captures.formats.options import ReadOptions


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading a recording")


SampleRate = Annotated[
    str | None, _option("--sample-rate", "HZ", "The recording's rate, such as 20e6 or '20 MS/s'.")
]
Format = Annotated[
    str | None, _option("--format", "NAME", "For raw I/Q: ci8, cu8, ci16, ci32, cf32 or cf64.")
]
Variable = Annotated[
    str | None,
    _option("--variable", "NAME", "The variable or dataset; I,Q or rx1,rx2 joins several."),
]
Channel = Annotated[
    str | None,
    _option("--channel", "K", "The channel to read, from 0; or those that are antennas: all, 0,1."),
]
Iq = Annotated[
    str | None,
    _option("--iq", "I,Q", "For real numbers: the I and Q columns (0,1), interleaved or real."),
]
NumChannels = Annotated[
    int | None, _option("--num-channels", "N", "For raw I/Q: how many channels are interleaved.")
]
SkipBytes = Annotated[
    int | None, _option("--skip-bytes", "N", "For raw I/Q: the length of a header to leave out.")
]


def read_options(
    sample_rate: str | float | None = None,
    format: str | None = None,
    variable: str | None = None,
    channel: str | int | None = None,
    iq: str | None = None,
    num_channels: int | None = None,
    skip_bytes: int | None = None,
) -> "ReadOptions":
    from captures.formats.options import ReadOptions

    flags = {
        "--sample-rate": ("sample_rate_hz", sample_rate),
        "--format": ("format", format),
        "--variable": ("variable", variable),
        "--channel": ("channel", channel),
        "--iq": ("iq", iq),
        "--num-channels": ("num_channels", num_channels),
        "--skip-bytes": ("skip_bytes", skip_bytes),
    }
    for flag, (key, value) in flags.items():
        ReadOptions.parse({key: value}, flag)  # One at a time, so that an error names its flag.
    return ReadOptions.parse(dict(flags.values()), "options")
