"""Relaying on a bench: each relay's radio hears the source, and the host works out what it sends.

One frame is heard and forwarded for each capture, so that every frame has relay noise of its own.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from captures.recording import Recording
from captures.store.records import BASELINE_PHASE, Capture
from hil.analysis.baseline import lone_waveform, saved_energy_db
from hil.analysis.decoder import Decoder
from hil.analysis.schedule import Schedule
from hil.bench.buffers import within_full_scale
from hil.bench.checks import check_setup
from hil.bench.session import Bench
from hil.bench.targets import Targets
from hil.bench.variation.cycle import Draw
from hil.bench.variation.payloads import draw_payloads, has_drawn_payload, spawn_seed
from hil.campaign.config import RELAY_KEYS, Campaign
from hil.campaign.strategies import as_capture, targets_of
from hil.campaign.variation import capture_seed, variation_at
from hil.inputs.sweep import Point
from waveforms import relay
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.errors import InputError, error_context
from waveforms.frames import Frame, build_frame
from waveforms.layout import Waveform
from waveforms.wv import wv_counts

_RECEIVER = "conventional"  # All that a lone transmitter needs.


def check_relaying(campaign: Campaign, points: list[Point]) -> None:
    """Refuse what the first phase cannot do at points of one waveform, touching no instrument."""
    assert campaign.relay is not None
    waveform = points[0].waveform
    settings = {_settings_at(point, campaign.relay) for point in points}
    for each in settings:
        relay.check_protocol(waveform, each)
    snrs_db = {each.snr_db for each in settings}
    channels = {variation_at(campaign, point).channel for point in points}
    source = build_frame(relay.source_waveform(waveform))
    if campaign.frames != 1:
        raise InputError(
            f"relays forward one frame in each capture (got {campaign.frames}): "
            "leave this key out, and raise captures",
            key="frames",
        )
    if campaign.records_baseline:
        _check_baseline(campaign, points)
    with error_context("relay", "from the source to the relays"):
        for index in range(min(waveform.transmitters, len(campaign.bench.outputs))):
            hop = campaign.bench.hop_to(index)
            for snr_db in (min(snrs_db), max(snrs_db)):
                for channel in channels:
                    check_setup(hop, source, Targets(snr_db=snr_db), frames=1, channel=channel)


def _check_baseline(campaign: Campaign, points: list[Point]) -> None:
    if points[0].snr_db is None:
        raise InputError(
            "non-cooperative is sent at an SNR that follows from the relays'",
            key="receivers",
            fix="give snr_db in the sweep",
        )
    frame = build_frame(lone_waveform(points[0].waveform))
    with error_context("receivers", "non-cooperative, which has the source's energy too"):
        links = {(_baseline_targets(p), variation_at(campaign, p).channel): None for p in points}
        for targets, channel in links:
            check_setup(campaign.bench, frame, targets, 1, campaign.antennas, channel)


def _baseline_targets(point: Point) -> Targets:
    assert point.snr_db is not None
    return Targets(snr_db=point.snr_db + saved_energy_db(point.waveform, relayed=True))


class RelayStrategy:
    """`set_up` runs the first phase for all the captures to come, and `take` the second for one."""

    def __init__(self, bench: Bench, campaign: Campaign) -> None:
        self._bench, self._campaign = bench, campaign
        self._heard: deque[tuple[Capture, ...]] = deque()

    def set_up(self, point: Point, seed: int, indices: Sequence[int]) -> None:
        campaign = self._campaign
        assert campaign.relay is not None
        self._frame = build_frame(point.waveform)
        self._settings = _settings_at(point, campaign.relay)
        source = build_frame(relay.source_waveform(point.waveform))
        variation = variation_at(campaign, point)
        seeds = [capture_seed(campaign, point, index) for index in indices]
        self._draws = deque(Draw(each, self._payload(source, each)) for each in seeds)
        self._mean_gains: list[float] = []
        by_relay = []
        for number in range(1, point.waveform.transmitters + 1):
            with self._bench.hop_to(number - 1) as hop:
                hop.reseed(point.seed(seed, number - 1))
                hop.set_up(source, Targets(snr_db=self._settings.snr_db), variation=variation)
                verified = [
                    hop.capture(
                        1, draw=Draw(capture_seed(campaign, point, index, number), draw.bits)
                    )
                    for index, draw in zip(indices, self._draws, strict=True)
                ]
                assert hop.calibration is not None
                arriving_dbfs = hop.calibration.noise_dbfs + self._settings.snr_db
            self._mean_gains.append(10 ** (arriving_dbfs / 20) / source.waveform.rms)
            by_relay.append([as_capture(s, frame=source, phase=f"relay{number}") for s in verified])
        self._heard = deque(zip(*by_relay, strict=True))
        if campaign.records_baseline:
            self._direct = deque(self._take_baseline(point, seed, indices))
        self._bench.reseed(seed)
        # The antennas are the destination's: a relay has one.
        self._bench.set_up(self._frame, targets_of(point), campaign.antennas, variation)
        self._decoders = [Decoder(source, [_RECEIVER]) for _ in by_relay]

    def take(self) -> list[Capture]:
        heard, layout = self._heard.popleft(), self._frame.waveform
        receptions = [
            _receive(decoder, capture, layout, self._settings.protocol)
            for decoder, capture in zip(self._decoders, heard, strict=True)
        ]
        symbols, gains = map(np.array, zip(*receptions, strict=True))
        if self._campaign.fades:
            gains = gains / np.array(self._mean_gains)[:, None]
            heard_power = 1 + _noise_on_subcarrier(layout, self._settings.snr_db)
            samples = relay_periods(
                self._frame, self._settings.protocol, symbols, gains, heard_power
            )
        else:
            samples = relay_periods(self._frame, self._settings.protocol, symbols, gains)
        draw = replace(self._draws.popleft(), samples=samples)
        final = as_capture(self._bench.capture(frames=1, draw=draw), frame=self._frame)
        final.metadata["relays_heard"] = gains.any(axis=1).tolist()
        sent = [
            Capture(_as_counts(period, layout.sample_rate_hz), phase=f"sent{number}")
            for number, period in enumerate(samples, 1)
        ]
        direct = [self._direct.popleft()] if self._campaign.records_baseline else []
        return [*heard, *sent, *direct, final]

    def _take_baseline(self, point: Point, seed: int, indices: Sequence[int]) -> list[Capture]:
        """The first transmitter sends frames by itself, through fades of their own."""
        campaign, frame = self._campaign, build_frame(lone_waveform(point.waveform))
        hop = point.waveform.transmitters + 1
        draws = (Draw(capture_seed(campaign, point, index, hop)) for index in indices)
        with self._bench.alone() as bench:
            bench.reseed(point.seed(seed, hop))
            variation = variation_at(campaign, point)
            bench.set_up(frame, _baseline_targets(point), campaign.antennas, variation)
            verified = [bench.capture(1, draw=draw) for draw in draws]
        return [as_capture(each, frame=frame, phase=BASELINE_PHASE) for each in verified]

    def _payload(self, source: Frame, seed: int) -> IntArray | None:
        """Bits that neither the source nor the relays would clip with. None for the frame's own."""
        waveform = self._frame.waveform
        if not (self._campaign.fresh_payloads and has_drawn_payload(waveform)):
            return None
        bits, _ = draw_payloads([source, self._frame], spawn_seed(seed, waveform.payload_seed), 1)
        return bits[0]


def relay_periods(
    frame: Frame,
    protocol: relay.RelayProtocol,
    symbols: ComplexArray,
    gains: FloatArray,
    heard_power: float | None = None,
) -> ComplexArray:
    """The period that each relay sends, from what it received. Of `frame` it uses the format only.

    `symbols` are equalised, (n_relays, n_symbols). `gains` are the magnitudes of the channels from
    the source, (n_relays, source subcarriers): all zero for a relay that found no frame or whose
    CRC failed, and which therefore stays silent.

    With `heard_power`, amplifying relays have a fixed gain, as in
    `relay.forward`, and so may pass full scale: the bench keeps headroom for that when it fades.
    """
    layout, training = frame.format.layout, frame.format.training
    sent = relay.forward(layout, protocol, symbols, gains, heard_power)
    silence = np.zeros((layout.transmitters, layout.training_start), np.complex128)
    samples = np.concatenate([silence, sent.training(training), sent.data], axis=1)
    # Amplified noise may peak past full scale, where a real relay clips too.
    return within_full_scale(samples) if heard_power is None else samples.astype(np.complex64)


def _noise_on_subcarrier(waveform: Waveform, snr_db: float) -> float:
    """At a relay, against the mean power of the source's symbols."""
    source = relay.source_waveform(waveform)
    return float((source.rms / source.symbol_gain) ** 2 / 10 ** (snr_db / 10))


def _settings_at(point: Point, defaults: relay.Relay) -> relay.Relay:
    swept = {RELAY_KEYS[key]: value for key, value in point.values.items() if key in RELAY_KEYS}
    return defaults.replace(**swept)


def _as_counts(samples: ComplexArray, sample_rate_hz: float) -> Recording:
    """Sixteen bits, as no converter has more, and one float capture would widen its whole part."""
    peak = max(1.0, float(np.abs(samples).max()))
    scale = peak / np.iinfo(np.int16).max
    return Recording.of(wv_counts(samples / peak), sample_rate_hz, scale=scale)


def _receive(
    decoder: Decoder, capture: Capture, waveform: Waveform, protocol: relay.RelayProtocol
) -> tuple[ComplexArray, FloatArray]:
    """One relay's symbols and gains, estimated blind."""
    source = relay.source_waveform(waveform)
    seen = decoder.inspect(capture.samples.read(), schedule=Schedule.of(capture))
    if not len(seen.found):
        return np.zeros(source.n_symbols, np.complex64), np.zeros(len(source.subcarriers))
    estimate = seen.found.estimate
    symbols = seen.symbols[_RECEIVER]
    gains = relay.source_gains(source, estimate.taps[:, 0, 0], estimate.lags)
    if protocol == "df" and source.is_coded:
        symbols, gains = relay.checked(source, seen.packets[_RECEIVER], gains)
    return symbols[0], gains[0]
