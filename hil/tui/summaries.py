"""What the screens say of a plan, a run, a point and a capture."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from textual.content import Content

from captures.store.records import FINAL, Capture
from hil.analysis.results import Results, describe_point
from hil.panel.browse import RunIndex
from hil.tui.text import GOOD, MUTED, WARN, facts, lines, plain, scores, table
from waveforms.units import format_count, format_numbers

if TYPE_CHECKING:
    from hil.campaign.plan import Plan
    from hil.panel.picture import Picture

_MEASURES = {"cfo_hz": "z.0f", "gain_db": "z.1f", "delay_samples": "z.2f", "snr_db": "z.1f"}


def of_plan(plan: "Plan") -> Content:
    words, campaign = plan.in_words(), plan.campaign
    counts = [f"{words['frames']} frames", f"{words['bits']} bits" * (words["bits"] != "0")]
    counts.append(f"{campaign.antennas} antennas" * (campaign.antennas > 1))
    counts.append(f"until {campaign.min_errors:,} errors a point" if campaign.min_errors else "")
    return lines(
        [
            plain(f"{len(plan.points):,} points, {words['captures']} captures", GOOD),
            plain(", ".join(filter(None, counts))),
            plain(f"about {words['seconds']}, {words['disk_bytes']}"),
            *(plain(warning, WARN) for warning in plan.warnings),
        ]
    )


def of_run(index: RunIndex, warnings: list[str]) -> Content:
    header, bench = index.header, index.header.bench
    count = f"{index.captures:,} in {format_count(len(index.points), 'point')}"
    if index.unfinished:
        count += f", of {planned:,} planned" if (planned := header.planned_captures) else " so far"
    if index.assumed:
        warnings = ["It does not say what was sent: the Waveform screen's is assumed.", *warnings]
    kinds = {
        f"{w.scheme}{f', {w.signalling}' * bool(w.n_bits)}, {w.transmitters} tx"
        for w in index.waveforms
    }
    summary = {
        "captures": count,
        "phase": f"{index.phase} (p shows the next)" if index.phases - {FINAL} else None,
        "bench": f"{header.origin}, {bench.get('sync')} sync" if bench else None,
        "waveform": "; ".join(sorted(kinds)),
        "antennas": ", ".join(map(str, sorted(index.antennas))) * (index.antennas != {1}),
        "started": _time(header.started_utc),
    }
    shorter = (warning.replace(f"{index.path}{os.sep}", "") for warning in warnings)
    return lines([*(plain(warning, WARN) for warning in shorter), facts(summary)])


def of_point(values: dict[str, Any], results: Results | None, width: int) -> Content:
    parts = [plain(describe_point(values), "bold")] if values else []
    if results is None:
        return lines([*parts, plain("Not replayed yet.", MUTED)])
    parts += (plain(warning, WARN) for warning in results.warnings)
    if results.rows:
        parts += [scores(results.rows, width), *_remarks(results.rows)]
        parts.append(_measured(results.rows[0]))
        if stopped_on := results.rows[0].get("stopped_on"):
            parts.append(facts({"stopped on": stopped_on}))
    return lines(parts)


def of_capture(capture: Capture, picture: "Picture", width: int) -> Content:
    rows = picture.tally.rows({})
    parts = [plain(f"flagged {', '.join(capture.flags)}", WARN)] if capture.flags else []
    parts += [scores(rows, width), *_remarks(rows)]
    sides = {side: capture.metadata.get(side) for side in ("target", "measured")}
    if all(isinstance(values, dict) for values in sides.values()):
        cells = ([k, *(_measure(values, k) or "-" for values in sides.values())] for k in _MEASURES)
        parts.append(table(["", *sides], cells))
    else:
        parts.append(_measured(rows[0]))
    if picture.antennas > 1:
        snr_db = format_numbers(picture.signal_db - picture.noise_db, "z.1f")
        parts.append(facts({"snr_db by antenna": snr_db}, width))
    parts.append(plain(f"{len(capture.samples):,} samples, {_time(capture.utc)}", MUTED))
    return lines(parts)


def _remarks(rows: list[dict[str, Any]]) -> Iterator[Content]:
    flagged = [f"{count} flagged {flag}" for flag, count in rows[0]["flags"].items()]
    for note in dict.fromkeys([*flagged, *(note for row in rows for note in row["notes"])]):
        yield plain(note, WARN)


def _measured(row: dict[str, Any]) -> Content:
    return facts({f"measured {key}": _measure(row, key) for key in _MEASURES})


def _measure(values: Any, key: str) -> str | None:
    if (value := values.get(key)) is None:
        return None
    return format_numbers(value if type(value) is list else [value], _MEASURES[key])


def _time(utc: str) -> str:
    return f"{utc[:19].replace('T', ' ')} UTC" if utc else ""
