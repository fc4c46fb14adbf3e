"""Print results for people."""

from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.table import Table
from rich.text import Text

from hil.cli.console import print_json, stdout, warn
from waveforms.units import format_numbers

if TYPE_CHECKING:
    from hil.analysis.results import Results

Row = dict[str, Any]

_RATE_STYLES = {"good": "green", "poor": "yellow", "bad": "red", None: ""}


def new_table(*headings: str) -> Table:
    """A table whose first column is text and whose others are numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for number, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if number else "left", overflow="fold")
    return table


def check_csv(csv: Path | None, *sources: Path) -> None:
    """Call this before the work, so that a bad name does not waste it."""
    from hil.analysis.results import check_output

    if csv is not None:
        check_output(csv, ".csv", sources=sources)


def print_results(results: "Results", as_json: bool = False, csv: Path | None = None) -> None:
    from hil.analysis.results import describe_point, save_results

    if as_json:
        print_json(results.as_json())
    points = [
        (describe_point(point), bool(point), list(rows))
        for point, rows in groupby(results.rows, lambda row: row["point"])
    ]
    titles_of: dict[str, list[str]] = {}
    for title, _, rows in points:
        for note in dict.fromkeys(note for row in rows for note in row.get("notes", ())):
            titles_of.setdefault(note, []).append(title)
    for title, is_swept, rows in points:
        if not as_json:
            _print_point(title, rows)
        for note in (note for note, titles in titles_of.items() if titles == [title]):
            warn(f"{title}: {note}" if as_json and is_swept else note)
    for note, titles in titles_of.items():
        if len(titles) > 1:
            where = "every point" if len(titles) == len(points) else "; ".join(titles)
            warn(f"at {where}: {note}")
    for warning in results.warnings:
        warn(warning)
    if csv is not None:
        save_results(results, csv)


def rate_text(row: Row) -> Text:
    """The bit error rate, coloured by how usable it is. With no errors it is a bound."""
    from hil.analysis.results import describe_rate, grade_rate

    return Text(describe_rate(row), _RATE_STYLES[grade_rate(row)])


def _print_point(title: str, rows: list[Row]) -> None:
    from hil.analysis.baseline import is_baseline
    from hil.analysis.results import (
        carries_bits,
        describe_antennas,
        describe_channel,
        describe_point,
        is_coded,
    )

    first = rows[0]
    if title:
        stdout.print(Text(title, "bold"), soft_wrap=True)
    facts = Text(f"{first['frames']} frame{'s' * (first['frames'] != 1)}", "dim")
    if first.get("frames_missed"):
        facts.append(f" and {first['frames_missed']} missed", "not dim bold red")
    if is_coded(first) and "coding" not in first["point"]:
        facts.append(f"; {first['coding']}")
    if first.get("silent_relays"):
        facts.append(f"; {first['silent_relays']:,} not forwarded by a relay")
    if antennas := describe_antennas(rows):
        facts.append(f"; {antennas}")
    if channel := describe_channel(first):
        facts.append(f"; {channel}")
    if first.get("snr_db") is not None:
        facts.append(f"; SNR {first['snr_db']:.1f} dB")
    if not carries_bits(first) and first["evm_db"] is not None:
        facts.append(f"; residual EVM {first['evm_db']:.1f} dB", "not dim")
    elif first["frames"] and first.get("cfo_hz"):
        facts.append(f"; offsets {format_numbers(first['cfo_hz'], 'z.0f')} Hz")
        facts.append(f"; delays {format_numbers(first['delay_samples'], 'z.1f')} samples")
    for flag, count in first.get("flags", {}).items():
        facts.append(f"; {count} flagged {flag}", "not dim yellow")
    if "captures" in first and first.get("stopped_on"):
        style = "not dim yellow" if first["stopped_on"] == "max_captures" else None
        facts.append(f"; stopped on {first['stopped_on']}", style)
    if "captures" in first and len(rows) > 1 and is_baseline((alone := rows[-1])["receiver"]):
        facts.append(f"; non-cooperative at {format_numbers([alone['snr_db']], '.1f')} dB")
        if alone["frames_missed"]:
            facts.append(f" with {alone['frames_missed']} missed", "not dim bold red")
    if first.get("user"):
        facts.append(f"; {describe_point(first['user'])}")
    stdout.print(facts, soft_wrap=True)
    if first["frames"]:
        stdout.print(_rates_table(rows) if carries_bits(first) else _links_table(first), end="")
    stdout.print()


def _links_table(row: Row) -> Table:
    from hil.analysis.results import describe_links

    links = describe_links(row)
    table = new_table("transmitter", *links)
    for number, cells in enumerate(zip(*links.values(), strict=True), start=1):
        table.add_row(f"tx{number}", *cells)
    return table


def _rates_table(rows: list[Row]) -> Table:
    from hil.analysis.results import describe_interval, is_coded

    # There is room for one of the rates before the decoder.
    name, raw = ("raw BER", "raw_ber") if is_coded(rows[0]) else ("SER", "ser")
    table = new_table("receiver", "BER", "95 % interval", "errors", "bits", name, "FER", "EVM dB")
    for row in rows:
        table.add_row(
            Text(row["receiver"]),
            rate_text(row),
            describe_interval(row),
            f"{row['bit_errors']:,}",
            f"{row['bits']:,}",
            format_numbers([row[raw]], ".1e"),
            format_numbers([row.get("fer")], ".2g"),
            format_numbers([row["evm_db"]], ".1f"),
        )
    return table
