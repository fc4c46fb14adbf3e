"""Make I/Q of real columns or channels, and advise a user who has not said how."""

from collections.abc import Collection, Sequence

from captures.formats.options import ALL, INTERLEAVED, REAL, ReadOptions
from waveforms.errors import InputError


def choose_real(
    count: int, options: ReadOptions, not_samples: Collection[int] = ()
) -> list[tuple[int, ...]]:
    """For each antenna its one channel, or the two that are its I and Q.

    `not_samples` are the channels that hold time, an index or text. No advice names those.
    """
    if options.iq in (REAL, INTERLEAVED):
        signals = [channel for channel in range(count) if channel not in not_samples]
        if signals and len(signals) < count and options.channel in (None, ALL):
            if options.channel is None:
                listed = " or ".join(map(str, signals[:8]))
                raise InputError(f"holds {count} channels: choose with --channel {listed}")
            return [(channel,) for channel in options.replace(channel=signals).pick_channels(count)]
        return [(channel,) for channel in options.pick_channels(count)]
    if not options.iq_columns:
        held = "real samples" if count == 1 else f"{count} real channels"
        raise InputError(f"holds {held}, not I/Q", fix=advise(count, options, not_samples))
    if max(map(max, options.iq_columns)) >= count:
        raise InputError(f"holds {count} real channels, counted from 0 (got --iq {options.iq})")
    # With one pair named, "all" would hide that the file's other channels are left out.
    takes_all = options.channel == ALL and 2 * len(options.iq_columns) >= count - 1
    takes_first = options.channel == 0 and len(options.iq_columns) == 1
    if not (options.channel is None or takes_all or takes_first):
        raise InputError(f"--iq {options.iq} already picks the channels: leave out --channel")
    return list(options.iq_columns)


def advise(count: int, options: ReadOptions, not_samples: Collection[int] = ()) -> str:
    """The flags that would read these channels, the likeliest first."""
    if count == 1:
        return "if I and Q alternate pass --iq interleaved, or to take Q as zero --iq real"
    signals = [channel for channel in range(count) if channel not in not_samples]
    signals = signals or list(range(count))
    one = options.channel if options.channel in signals else signals[0]
    alone = f"take one as it is with --iq real --channel {one}"
    if len(signals) == 1:
        return f"only one of them is a signal: {alone}"
    several = f"; for two antennas, --iq {_listed(signals[:4])}" * (len(signals) >= 4)
    pair = f"--iq {_listed(signals[:2])} (counted from 0{several})"
    return f"say which are I and Q, as in {pair}, or {alone}"


def doubt_choice(antennas: Sequence[tuple[int, ...]], ramps: Collection[int]) -> list[str]:
    chosen = {channel for antenna in antennas for channel in antenna}
    return [
        f"column {channel} only rises, as time does, yet it is read as samples"
        for channel in sorted(chosen.intersection(ramps))
    ]


def note_left_out(
    antennas: Sequence[tuple[int, ...]], ramps: Collection[int], options: ReadOptions
) -> list[str]:
    """For a user who asked for all the channels."""
    if options.channel != ALL or options.iq not in (REAL, INTERLEAVED):
        return []
    left_out = (channel for channel in ramps if (channel,) not in antennas)
    return [f"column {channel} only rises, as time does, and is left out" for channel in left_out]


def _listed(channels: Sequence[int]) -> str:
    return ",".join(map(str, channels))
