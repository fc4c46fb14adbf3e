"""Simulate each measured point under the same conditions, with ideal radios."""

from collections.abc import Collection
from typing import Any

from captures.store.records import Capture
from hil.analysis.results import describe_point
from hil.campaign.config import RELAY_KEYS
from hil.report.request import spread
from hil.report.source import Row, Source
from hil.studies.simulate import simulate
from waveforms.errors import InputError

MAX_POINTS = 120
_MAX_BITS, _MAX_BITS_A_POINT, _MIN_ERRORS = 2e7, 5e5, 300


def add_simulation(source: Source, drawn: Collection[str]) -> None:
    """Fill in `simulated_rows` for the points that are `drawn`, and say how they were made."""
    wanted = [each for each in source.points() if describe_point(each[0].values) in drawn]
    points, causes = spread(wanted, MAX_POINTS), []
    max_bits = min(_MAX_BITS / max(len(points), 1), _MAX_BITS_A_POINT)
    for capture, rows in points:
        try:
            study = _study(source, capture, rows[0]) | {"max_bits": max_bits}
            results = simulate(study, receivers=source.receivers)
        except InputError as error:
            causes.append(str(error).removeprefix("study: "))
        else:
            source.simulated_rows += [row | {"point": capture.values} for row in results]
    channel = _channel(source)
    path = f"Rayleigh fading, {channel['taps']} taps" if "taps" in channel else "white noise only"
    source.simulation_note = (
        f"{path}; up to {max_bits:,.0f} bits a point; "
        f"{len(points) - len(causes)} of {len(wanted)} points"
        + (f" (left out: {causes[0]})" if causes else "")
    )


def _study(source: Source, capture: Capture, measured: Row) -> dict[str, Any]:
    """The bench's targets, and what the replay measured wherever there was no target."""
    target, sweep = capture.metadata.get("target", {}), {}
    for key in ("snr_db", "cfo_hz", "delay_samples", "gain_db"):
        value = measured.get(key, []) if target.get(key) is None else target[key]
        if value is None or (isinstance(value, list) and None in value):
            raise InputError(f"{key} has no target, and could not be measured")
        if value != []:
            sweep[key] = [value]
    study = {
        "waveform": source.frame_of(capture).waveform,
        "knowledge": "estimated",
        "min_errors": _MIN_ERRORS,
        "channel": _channel(source),
        "sweep": sweep,
    }
    if (relay := source.header.campaign.get("relay")) is not None:
        swept = {RELAY_KEYS[key]: v for key, v in capture.values.items() if key in RELAY_KEYS}
        study["relay"] = relay | swept
    return study


def _channel(source: Source) -> dict[str, Any]:
    """A bench is cabled, unless it is a simulated one that was told to fade."""
    model = source.header.bench.get("simulation", {})
    if source.origin in ("simulated", "emulated") and model.get("channel") == "rayleigh":
        return {"model": "rayleigh", "taps": model["taps"]}
    return {"model": "awgn"}
