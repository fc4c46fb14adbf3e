"""A run in words and tables: where it came from, what was wrong with it, and its numbers."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hil.analysis.results import describe_point, describe_value
from hil.bench.shot import FLAGS
from hil.report.request import spread
from hil.report.source import Row, Source
from waveforms.units import format_hz

MAX_POINTS, _MAX_NOTES, _MAX_SETTINGS_LETTERS = 150, 12, 20_000
_ORIGINS = {
    "simulated": ("Simulated bench", "No radio was used: the samples come from a model."),
    "emulated": ("Emulated bench", "No radio was used: real drivers talked to a model."),
    "instruments": ("Real instruments", "The bench file named instruments, not a model of them."),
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
        firsts = [rows[0] for _, rows in self.source.points()]
        return (
            f"{_count(len(firsts), 'point')}, {_count(self.source.census.captures, 'capture')}, "
            f"{_count(sum(row['frames'] for row in firsts), 'frame')} decoded"
        )

    @property
    def cautions(self) -> list[str]:
        """What a reader must know before trusting the curves."""
        source = self.source
        cautions = _shortened(source.warnings)
        if missed := sum(rows[0]["frames_missed"] for _, rows in source.points()):
            cautions.append(f"{_count(missed, 'frame')} missed")
        if source.census.n_flagged:
            cautions.append(f"{_count(source.census.n_flagged, 'capture')} flagged")
        return cautions

    @property
    def flags(self) -> list[tuple[str, int, str]]:
        counts = self.source.census.flags
        return [(flag, count, FLAGS.get(flag, "")) for flag, count in counts.most_common()]

    @property
    def notes(self) -> list[str]:
        """The receivers' remarks, each with where it was made."""
        counts: Counter[str] = Counter()
        first: dict[str, str] = {}
        for capture, rows in self.source.points():
            for note in dict.fromkeys(note for row in rows for note in row["notes"]):
                counts[note] += 1
                first.setdefault(note, describe_point(capture.values))
        lines = []
        for note, count in counts.most_common():
            more = f" and {_count(count - 1, 'other point')}" if count > 1 else ""
            lines.append(f"At {first[note]}{more}: {note}" if first[note] else note)
        return _shortened(lines)

    @property
    def points(self) -> list[dict[str, Any]]:
        simulated = {
            (describe_point(row["point"]), row["receiver"]): row
            for row in self.source.simulated_rows
        }
        shown = []
        for capture, rows in spread(self.source.points(), MAX_POINTS):
            title = describe_point(capture.values)
            twins = [simulated.get((title, row["receiver"])) for row in rows]
            shown.append(
                {
                    "title": title,
                    "measured": _measured(rows[0]),
                    "rows": list(zip(rows, twins, strict=True)),
                }
            )
        return shown

    @property
    def provenance(self) -> dict[str, str]:
        header, census = self.source.header, self.source.census
        waveform = self.source.frame_of(next(iter(census.first_of_point.values()))).waveform
        shape = (
            f"{waveform.active_subcarriers} of {waveform.fft_size} subcarriers, cp {waveform.cp}"
            if waveform.is_ofdm
            else f"{waveform.samples_per_symbol} samples a symbol"
        )
        waveforms = {self.source.frame_of(each).waveform for each in census.first_of_point.values()}
        bench, carrier_hz = header.bench, header.bench.get("carrier_hz")
        lines = {
            "Origin": ". ".join(self.origin),
            "File": describe_point(header.campaign.get("imported", {}))[:500],
            "Bench": bench.get("description", ""),
            "Carrier": format_hz(carrier_hz) if carrier_hz else "",
            "Timing": bench.get("sync", ""),
            "Attenuation": f"{describe_value(bench['attenuation_db'])} dB" if bench else "",
            "Waveform" if len(waveforms) == 1 else f"First of {len(waveforms)} waveforms": (
                f"{waveform.scheme}, {_count(waveform.transmitters, 'transmitter')}, "
                f"{waveform.modulation}, {format_hz(waveform.sample_rate_hz, 'S/s')}, {shape}"
                + (" (as given to this report)" if self.source.sent else "")
            ),
            "Recorded": f"{clock(header.started_utc)} to {clock(census.last_utc)} UTC"
            * bool(bench),
            "Software": ", ".join(f"{name} {each}" for name, each in header.software.items()),
        }
        return {name: text for name, text in lines.items() if text}

    @property
    def settings(self) -> dict[str, str]:
        header = self.source.header
        tables = {"Campaign": header.campaign, "Bench": header.bench} if header.bench else {}
        return {name: _as_text(table) for name, table in tables.items() if table}


def clock(utc: str) -> str:
    return utc[:19].replace("T", " ")


def _measured(row: Row) -> str:
    def listed(values: list[float | None], form: str) -> str:
        return ", ".join("-" if value is None else format(value, form) for value in values)

    parts = [] if row["snr_db"] is None else [f"SNR {row['snr_db']:z.1f} dB"]
    if row["frames"]:
        parts.append(f"offsets {listed(row['cfo_hz'], 'z.0f')} Hz")
        parts.append(f"delays {listed(row['delay_samples'], 'z.1f')} samples")
    if row.get("user"):
        parts.append(describe_point(row["user"])[:200])
    return "; ".join([_count(row["frames"], "frame"), *parts])


def _as_text(table: dict[str, Any]) -> str:
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in _dotted(table)]
    text = "\n".join(lines)
    return text[:_MAX_SETTINGS_LETTERS] + " ..." * (len(text) > _MAX_SETTINGS_LETTERS)


def _dotted(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _shortened(lines: list[str]) -> list[str]:
    more = len(lines) - _MAX_NOTES
    return [*lines[:_MAX_NOTES], f"and {more} more"] if more > 0 else list(lines)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
