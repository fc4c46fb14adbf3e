"""Simulate each measured point under the same conditions, with ideal radios."""

import json
from collections.abc import Collection
from typing import Any

from captures.store.records import Capture
from hil.campaign.config import CHANNEL_KEYS, RELAY_KEYS
from hil.report.request import spread
from hil.report.source import Point, Row, Source
from hil.studies.simulate import simulate
from waveforms.errors import InputError, message_inside
from waveforms.fading.model import ChannelModel

MAX_POINTS = 120
_MAX_SAMPLES, _MIN_ERRORS = 1e7, 200
# The simulation may reach further down than the measurement, but need not reach much further.
_FRAMES_PER_FRAME_MEASURED = 4


def add_simulated_reference(source: Source, drawn: Collection[str]) -> None:
    """Simulate the points that are `drawn`, and note how."""
    wanted = [point for title, point in source.points.items() if title in drawn]
    points, causes = spread(wanted, MAX_POINTS), []
    for point in points:
        try:
            results = _simulated(source, point, _MAX_SAMPLES / len(points))
        except InputError as error:
            causes.append(message_inside("study", error))
        else:
            point.simulated = {row["receiver"]: row for row in results}
    if causes and len(causes) == len(points):
        source.simulation_note = f"None: {causes[0]}"
        return
    channels = (row["channel"] for point in points for row in point.simulated.values())
    parts = [
        "; ".join(dict.fromkeys(channels)),
        "at the targets" if source.header.bench else "at the measured values",
        f"for {len(points) - len(causes)} of {len(source.points)} points",
    ]
    source.simulation_note = ", ".join(parts) + (f" (left out: {causes[0]})" if causes else "")


def _simulated(source: Source, point: Point, max_samples: float) -> list[Row]:
    study = _study(source, point, max_samples)
    content = source.kept.of_receivers(source.receivers).recall(
        f"simulated-{point.capture.point}",
        study | {"waveform": study["waveform"].model_dump_json()},
        lambda: json.dumps(simulate(study, receivers=source.receivers).rows).encode(),
    )
    return list(json.loads(content))


def _study(source: Source, point: Point, max_samples: float) -> dict[str, Any]:
    """The bench's targets, and what the replay measured wherever there was no target."""
    capture, measured = point.capture, point.measured
    waveform = source.frame_of(capture).waveform
    channel = _channel(source, capture)
    if waveform.n_streams > 1 and channel.get("model") == "awgn":
        raise InputError("the rate of several streams depends on the path's own phases")
    frames = _FRAMES_PER_FRAME_MEASURED * (measured["frames"] + measured["frames_missed"])
    frames = max(min(frames, max_samples // waveform.period_samples), 1)
    target, sweep = capture.metadata.get("target", {}), {}
    for key in ("snr_db", "cfo_hz", "delay_samples", "gain_db"):
        value = measured.get(key, []) if target.get(key) is None else target[key]
        if value is None or (isinstance(value, list) and None in value):
            raise InputError(f"{key} has no target, and could not be measured")
        if value != []:
            sweep[key] = [value]
    study = {
        "waveform": waveform,
        "max_bits": max(frames * waveform.n_bits, 1),
        "knowledge": "estimated",
        "antennas": max(row["antennas"] for row in point.rows.values()),
        "min_errors": _MIN_ERRORS,
        "channel": channel,
        "sweep": sweep,
    }
    if (relay := source.header.campaign.get("relay")) is not None:
        swept = {RELAY_KEYS[key]: v for key, v in capture.values.items() if key in RELAY_KEYS}
        study["relay"] = relay | swept
    return study


def _channel(source: Source, capture: Capture) -> dict[str, Any]:
    """The host's fading, or else a simulated bench's own. Without either, a bench is cabled."""
    campaign, air = source.header.campaign, source.header.bench.get("simulation", {})
    own = campaign.get("user_keys", ())
    swept = {k: v for k, v in capture.values.items() if k in CHANNEL_KEYS and k not in own}
    channel: dict[str, Any] = {"model": "awgn"}
    if source.origin in ("simulated", "emulated") and air.get("channel") == "rayleigh":
        channel = {"model": "rayleigh", "taps": air["taps"]}
    if campaign.get("channel") is not None or swept:
        channel = (campaign.get("channel") or {}) | swept
    recorded = capture.metadata.get("channel")
    if recorded not in (None, str(ChannelModel.parse(channel, "channel"))):
        raise InputError(f"the run has no [channel] table for its {recorded}")
    return channel
