"""Samples in a text table: one to a row, as I and Q columns or as complex numbers."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.formats.channels import Channels, choose_channels, interleaved
from captures.formats.csv_layout import Table, filled_width, is_complex, is_real, open_table
from captures.formats.csv_scan import NOT_ANTENNAS, Scan, label_columns
from captures.formats.csv_settings import numbers_among, read_settings
from captures.formats.csv_time import TimeColumn, ramp_columns
from captures.formats.naming import named_pairs, stated_carrier, stated_interval_rate, stated_rate
from captures.formats.options import ALL, INTERLEAVED, ReadOptions
from captures.formats.real_columns import advise, doubt_choice, note_left_out
from captures.formats.region import Region
from captures.recording import Recording
from waveforms.errors import InputError
from waveforms.units import format_hz

_POLAR = re.compile(r"(?i)(?<!in.)(?<![a-z])(phase|angle|arg|deg|rad)(?![a-z])")


def read_csv(path: Path, options: ReadOptions) -> Recording:
    table = open_table(path)
    settings, ramps = read_settings(table), ramp_columns(table)
    if label_columns(table) and options.iq is None:
        options = options.for_antennas()
    antennas = _choose_columns(table, settings, ramps, options)
    times = None if options.iq == INTERLEAVED else TimeColumn.find(table, ramps)
    scan = Scan(table, antennas, times)
    channels = interleaved(Region.spooled(scan.blocks()), np.dtype(float), len(antennas), True)
    channels = channels.doubted(*scan.doubts)
    if options.iq is not None and table.width > 1:
        channels = channels.doubted(*doubt_choice(antennas, ramps))
        channels = channels.cautioned(*note_left_out(antennas, ramps, options))
    if options.iq == INTERLEAVED:
        channels = channels.converted(lambda numbers: numbers[:, :1]).in_pairs()
    if scan.captures:
        rates = {capture["sample_rate_hz"] for capture in scan.captures}
        rate_hz = rates.pop() if len(rates) == 1 else None
        details = {"manifest": {"captures": scan.captures}}
        channels = replace(channels, sample_rate_hz=rate_hz, details=details)
    else:
        channels = _as_stated(channels, antennas, settings, table.separator)
        channels = _as_timed(channels, times, options) if times else channels
    if scan.fits_single:
        channels = channels.converted(lambda numbers: numbers.astype(np.float32))
    return channels.pick(ReadOptions(channel=ALL))


def _as_stated(
    channels: Channels, antennas: list[tuple[int, ...]], settings: dict[str, str], separator: str
) -> Channels:
    """With the rate and the centre frequency that the settings give."""
    numbers = numbers_among(settings, separator)
    is_in_time = settings.get("XUnit", "s").lower() in ("s", "sec", "second", "seconds")
    overall_hz = stated_rate(numbers) or (stated_interval_rate(numbers) if is_in_time else None)
    rates, details = set(), stated_carrier(numbers)
    for columns in antennas:
        # Rohde & Schwarz describe each pair of columns as a channel.
        channel = f"Ch{columns[0] // 2 + 1}_"
        if numbers.get(f"{channel}Samples", channels.length) != channels.length:
            raise InputError(
                f"truncated or damaged: it claims {settings[f'{channel}Samples']} samples "
                f"but holds {channels.length}"
            )
        rates.add(numbers.get(f"{channel}Clock[Hz]") or overall_hz)
        details |= stated_carrier({"fc": numbers.get(f"{channel}CenterFrequency[Hz]", 0)})
    if len(rates) > 1:
        raise InputError(f"its channels differ in sample rate, {NOT_ANTENNAS}")
    if not is_in_time:
        channels = channels.doubted(f"its rows step in {settings['XUnit']!r}, not in time")
    return replace(channels, sample_rate_hz=rates.pop(), details=details)


def _as_timed(channels: Channels, times: TimeColumn, options: ReadOptions) -> Channels:
    """With the rate of the column of times, unless one is stated."""
    stated_hz, rate_hz = channels.sample_rate_hz, times.rate_hz
    if line := times.break_line:
        return channels.cautioned(f"its times step unevenly at line {line}: rows may be missing")
    is_known = stated_hz or options.sample_rate_hz
    if rate_hz is None and times.unit_s and not is_known:
        return channels.cautioned("its times are too coarse to give a rate, or not plain numbers")
    if rate_hz is None or (times.unit_s is None and is_known):
        return channels
    found = format_hz(rate_hz, "S/s")
    if stated_hz:
        caution = f"it is read at the rate that it states, though its times give {found}"
        agree = math.isclose(stated_hz, rate_hz, rel_tol=0.01)
        return channels if agree or options.sample_rate_hz else channels.cautioned(caution)
    if times.unit_s is None:
        channels = channels.cautioned(f"its times have no unit: as seconds, they give {found}")
    return replace(channels, sample_rate_hz=rate_hz)


def _choose_columns(
    table: Table, settings: dict[str, str], ramps: list[int], options: ReadOptions
) -> list[tuple[int, ...]]:
    """For each antenna, two columns that are I and Q, or one that is complex or real."""
    rows = [cells for _, cells in table.sample]
    if len(rows) == 1 and table.width > 4 and not label_columns(table):
        raise InputError(f"is one row of {table.width} numbers: save one sample to a row")
    complex_columns = sorted({n for row in rows for n, cell in enumerate(row) if is_complex(cell)})
    if complex_columns:
        chosen = choose_channels(len(complex_columns), True, options)
        return [(complex_columns[channel],) for (channel,) in chosen]
    not_samples = {*ramps, *table.text_columns}
    if options.iq is not None or table.width == 1:
        return choose_channels(table.width, False, options, not_samples)
    if (kind := settings.get("Format", "").lower()) in ("polar", "real"):
        raise InputError(
            f"its header says that the format is {kind}, not I/Q",
            fix="save it as complex, or if that header is wrong name I and Q with --iq",
        )
    for names in reversed(table.titles):
        if pairs := named_pairs(names):
            if filled_width(names) == table.width:
                return [pairs[channel] for channel in options.pick_channels(len(pairs))]
            if names in table.headings or names is table.titles[-1]:
                raise _misnamed(table, names, pairs[0], ramps)
    if any(_POLAR.search(name) for names in table.headings for name in names):
        raise InputError(
            "its columns are named as magnitude and phase, not I/Q",
            fix="convert them, or if those names are wrong name I and Q with --iq",
        )
    is_named = any(filled_width(names) == 2 and not is_real(names[1]) for names in table.titles)
    is_vsa = table.titles[-1:] == [["Y"]] or "XDelta" in settings  # Its two columns are I and Q.
    if table.width == 2 and (is_vsa or not is_named) and 0 not in ramps:
        options.pick_channels(1)
        return [(0, 1)]
    raise InputError(
        f"has {table.width} columns, and which are I and Q is unclear",
        fix=advise(table.width, options, not_samples),
    )


def _misnamed(
    table: Table, names: list[str], pair: tuple[int, int], ramps: list[int]
) -> InputError:
    n_names, (line, cells) = filled_width(names), table.sample[0]
    fix = "count the columns from 0, and name I and Q with --iq"
    if table.width == n_names + 1 and 0 in (*ramps, *table.text_columns):  # The rows' own names.
        fix = f"if the first only numbers the rows, pass --iq {pair[0] + 1},{pair[1] + 1}"
    elif table.width > n_names and table.separator == "," and "." not in "".join(cells):
        fix = "if its numbers have decimal commas, save it with decimal points or semicolons"
    cause = f"its header names {n_names} columns but line {line} has {table.width}"
    return InputError(cause, fix=fix)
