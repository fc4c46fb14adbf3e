"""A run in words and tables: where it came from, what was wrong with it, and its numbers."""

import json
from collections import Counter
from dataclasses import dataclass
from typing import Any

from hil.analysis.results import carries_bits, describe_antennas, describe_channel, describe_point
from hil.bench.errors import FLAGS
from hil.report.request import spread
from hil.report.source import Point, Row, Source
from waveforms.description import describe_waveform
from waveforms.given import detach_arrays
from waveforms.json_values import by_dotted_key
from waveforms.units import format_count, format_hz, format_numbers

MAX_POINTS, _MAX_NOTES, _MAX_SETTINGS_LETTERS = 150, 12, 20_000
_ORIGINS = {
    "simulated": ("Simulated bench", "No radio was used: the samples come from a model."),
    "emulated": ("Emulated bench", "No radio was used: real drivers talked to a model."),
    "hardware": ("Hardware bench", "The bench file named instruments, not a model of them."),
    "unknown": ("Imported recording", "It does not say what bench it came from."),
}


@dataclass(frozen=True)
class Facts:
    """Plain text throughout: the page escapes it."""

    source: Source

    @property
    def origin(self) -> tuple[str, str]:
        return _ORIGINS[self.source.origin]

    @property
    def summary(self) -> str:
        firsts = [point.measured for point in self.source.points.values()]
        antennas = describe_antennas(self.source.rows)
        return (
            f"{format_count(len(firsts), 'point')}, "
            f"{format_count(self.source.capture_stats.captures, 'capture')}, "
            f"{format_count(sum(row['frames'] for row in firsts), 'frame')} "
            + ("decoded" if self.source.carries_bits else "measured")
            + f" on {antennas}" * bool(antennas)
        )

    @property
    def cautions(self) -> list[str]:
        """What a reader must know before trusting the curves."""
        source = self.source
        cautions = _shortened(source.warnings)
        if missed := sum(point.measured["frames_missed"] for point in source.points.values()):
            cautions.append(f"{format_count(missed, 'frame')} missed")
        if not any(point.measured["frames"] for point in source.points.values()):
            cautions.append("No frame was found: see the notes from the replay")
        if source.capture_stats.n_flagged:
            cautions.append(f"{format_count(source.capture_stats.n_flagged, 'capture')} flagged")
        return cautions

    @property
    def flags(self) -> list[tuple[str, int, str]]:
        counts = self.source.capture_stats.flags
        return [(flag, count, FLAGS.get(flag, "")) for flag, count in counts.most_common()]

    @property
    def notes(self) -> list[str]:
        """The receivers' remarks, each with where it was made."""
        counts: Counter[str] = Counter()
        first: dict[str, str] = {}
        for title, point in self.source.points.items():
            for note in dict.fromkeys(note for row in point.rows.values() for note in row["notes"]):
                counts[note] += 1
                first.setdefault(note, title)
        lines = []
        for note, count in counts.most_common():
            more = f" and {format_count(count - 1, 'other point')}" if count > 1 else ""
            lines.append(f"At {first[note]}{more}: {note}" if first[note] else note)
        return _shortened(lines)

    @property
    def points(self) -> list[tuple[str, str, Point]]:
        """Those of the table: each one's title, and what was measured there in words."""
        shown = spread(list(self.source.points.items()), MAX_POINTS)
        return [(title, _measured(point.measured), point) for title, point in shown]

    @property
    def waveform(self) -> str:
        source = self.source
        sent = (source.frame_of(point.capture).waveform for point in source.points.values())
        first, *others = dict.fromkeys(sent)
        return (
            describe_waveform(first)
            + f" (the first of {len(others) + 1} waveforms)" * bool(others)
            + " (as given to this report)" * bool(source.sent)
        )

    @property
    def provenance(self) -> dict[str, str]:
        header, capture_stats = self.source.header, self.source.capture_stats
        bench, carrier_hz = header.bench, header.bench.get("carrier_hz")
        lines = {
            "Origin": ". ".join(self.origin),
            "File": describe_point(header.campaign.get("imported", {}))[:500],
            "Bench": bench.get("description", ""),
            "Carrier": format_hz(carrier_hz) if carrier_hz else "",
            "Timing": bench.get("sync", ""),
            "Attenuation": ", ".join(f"{db:g} dB" for db in bench.get("attenuation_db", ())),
            "Waveform": self.waveform,
            "Recorded": f"{clock(header.started_utc)} to {clock(capture_stats.last_utc)} UTC"
            * bool(bench),
            "Software": ", ".join(f"{name} {each}" for name, each in header.software.items()),
        }
        return {name: text for name, text in lines.items() if text}

    @property
    def settings(self) -> dict[str, str]:
        header = self.source.header
        campaign = detach_arrays(header.campaign)
        tables = {"Campaign": campaign, "Bench": header.bench} if header.bench else {}
        return {name: _as_text(table) for name, table in tables.items() if table}


def clock(utc: str) -> str:
    return utc[:19].replace("T", " ")


def _measured(row: Row) -> str:
    parts = [] if row["snr_db"] is None else [f"SNR {row['snr_db']:z.1f} dB"]
    if row["frames"] and carries_bits(row):
        parts.append(f"offsets {format_numbers(row['cfo_hz'], 'z.0f')} Hz")
        parts.append(f"delays {format_numbers(row['delay_samples'], 'z.1f')} samples")
    if channel := describe_channel(row):
        parts.append(channel[:200])
    if row.get("user"):
        parts.append(describe_point(row["user"])[:200])
    return "; ".join([format_count(row["frames"], "frame"), *parts])


def _as_text(table: dict[str, Any]) -> str:
    pairs = by_dotted_key(table).items()
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in pairs]
    text = "\n".join(lines)
    return text[:_MAX_SETTINGS_LETTERS] + " ..." * (len(text) > _MAX_SETTINGS_LETTERS)


def _shortened(lines: list[str]) -> list[str]:
    more = len(lines) - _MAX_NOTES
    return [*lines[:_MAX_NOTES], f"and {more} more"] if more > 0 else list(lines)
