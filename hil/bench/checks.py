"""Everything that can be refused before an instrument is contacted."""

import math
from collections.abc import Iterator

import numpy as np

from hil.bench.config import BenchConfig
from hil.bench.control.sequencer import check_room, faded_periods
from hil.bench.measurement.fit import REACH
from hil.bench.measurement.leakage import leakage_caution
from hil.bench.measurement.marker import MIN_SNR_DB
from hil.bench.measurement.meter import capture_length
from hil.bench.measurement.reference import STAND_IN_BAND, Reference, is_users, known_samples
from hil.bench.rig import Rig
from hil.bench.targets import Targets
from hil.bench.variation.fading import check_channel, headroom_db
from instruments.protocols import Range
from waveforms.errors import InputError
from waveforms.fading.model import ChannelModel
from waveforms.frames import Frame
from waveforms.keys import ALIGNING_SAMPLES
from waveforms.layout import Layout, Waveform
from waveforms.units import format_hz

# What a receiver of so many bits can show, with room for a frame's peaks. No radio is much cleaner.
SNR_RANGE_DB, _MOST_BITS, _DB_PER_BIT = (-30.0, 55.0), 12, 6.0
GAIN_RANGE_DB = (-100.0, 30.0)
# The silence absorbs the difference between two sample clocks, up to this much.
_MAX_STRETCH = 100e-6
_MIN_STREAM_SILENCE_SAMPLES = 16
_ALIKE = _MOSTLY = 0.5
_NOISE_DBM_PER_HZ = -174.0 + 7.0  # thermal noise, and a usual noise figure


def capture_samples(frame: Frame, frames: int) -> int:
    """About how many samples a stored capture of `frames` frames holds for each antenna."""
    return frames * frame.waveform.period_samples


def check_setup(
    config: BenchConfig,
    frame: Frame,
    targets: Targets,
    frames: int = 10,
    antennas: int = 1,
    channel: ChannelModel | None = None,
) -> None:
    """Raise `InputError` unless this bench can play `frame` at `targets`, and safely."""
    check_rig(Rig(config), frame, targets, frames, antennas, channel)


def check_rig(
    rig: Rig,
    frame: Frame,
    targets: Targets,
    frames: int = 1,
    antennas: int = 1,
    channel: ChannelModel | None = None,
) -> None:
    layout, available = frame.waveform, len(rig.config.outputs)
    if layout.transmitters > available:
        raise InputError(
            f"the waveform has {layout.transmitters}, and the bench only {available}",
            key="transmitters",
        )
    lowest_dbm, highest_dbm = rig.level_limits_dbm(layout.sample_rate_hz)
    targets = targets.filled(layout.transmitters)
    _check_targets(rig, layout, targets)
    if targets.level_dbm is not None:
        for index, gain_db in enumerate(targets.gain_db):
            limits, owner = (lowest_dbm[index], highest_dbm[index]), rig.config.label(index)
            _within(
                "level_dbm", targets.level_dbm + gain_db, limits, f"on this bench {owner}", "dBm"
            )
    check_antennas(rig, antennas)
    _check_receiver(rig, layout, targets, frames, antennas)
    for name in rig.transmitters:
        _check_transmitter(rig, name, layout)
    if len(rig.groups(layout.transmitters)) > 1:
        _check_alignment(rig, layout)
    if channel:
        _check_fading(rig, layout, targets, frames, antennas, channel)


def cautions(frame: Frame) -> Iterator[str]:
    """What a user's frame does that makes its SNR mean less than it seems to."""
    reference, n_tx = Reference.of(frame), frame.waveform.transmitters
    if reference.band is None:
        return
    alike = np.argwhere(reference.likeness(np.zeros(n_tx), np.zeros(n_tx, int)) > _ALIKE) + 1
    if len(alike):
        yield (
            f"transmitters {alike[0, 0]} and {alike[0, 1]} send much the same data: snr_db sets "
            "the sum of their powers, but at equal offsets they add or cancel as their phases fall"
        )
    outside = np.abs(np.fft.fftfreq(reference.band.shape[1])) > STAND_IN_BAND / 2
    if reference.band[:, outside].sum(axis=1).max() > _MOSTLY:
        edge = format_hz(STAND_IN_BAND / 2 * frame.waveform.sample_rate_hz)
        yield (
            f"the signal lies mostly more than {edge} from the carrier, where the bench does not "
            "measure its paths: the SNR may miss its target by a few dB, so go by the measured one"
        )


def rig_cautions(rig: Rig, layout: Layout, lowest_snr_db: float) -> Iterator[str]:
    """What the instruments' nominal figures say against a plan that they do not forbid."""
    config, rate_hz, leakage_mw = rig.config, layout.sample_rate_hz, 0.0
    slow: dict[tuple[float, str], list[str]] = {}
    for name in rig.groups(layout.transmitters):
        can = rig.transmitters[name].tx_capabilities
        if rig.streams(layout.transmitters) and can.stream_limit and rate_hz > can.stream_limit[0]:
            slow.setdefault(can.stream_limit, []).append(name)
        if can.leakage_dbm is not None and not rig.leaks_at_dc(name):
            leakage_mw += sum(10 ** ((can.leakage_dbm - db) / 10) for db in config.losses_db[name])
    for (most_hz, link), names in slow.items():
        yield (
            f"this plan streams {format_hz(rate_hz, 'S/s')} to {', '.join(names)}, but {link} "
            f"carries about {format_hz(most_hz, 'S/s')}, so the streams will run dry: lower "
            "sample_rate_hz, or for a faster link such as Ethernet state limits.stream_rate_hz"
        )
    if not rig.environment.ideal:
        can_hear = rig.receiver.rx_capabilities
        count_dbm = can_hear.full_scale_dbm - config.receiver_gain_db
        count_dbm -= _DB_PER_BIT * (can_hear.converter_bits - 1)
        noise_mw = 10 ** (_NOISE_DBM_PER_HZ / 10) * rate_hz + 10 ** (count_dbm / 10) / 6
        if caution := leakage_caution(leakage_mw / noise_mw, lowest_snr_db, "may reach"):
            yield caution


def check_antennas(rig: Rig, antennas: int) -> None:
    """Refuse more antennas than the receiver has, or than the bench file says are cabled."""
    config, most = rig.config, rig.receiver.rx_capabilities.antennas
    name, cabled = config.receiver, config.antennas
    if (wanted := max(antennas, cabled or 1)) > most:
        how = rig.receiver.rx_capabilities.more_antennas
        raise InputError(
            f"{name} has only {most} (got {wanted})",
            key="antennas",
            fix=how and f"{how} under [instruments.{name}]",
        )
    if cabled and antennas > cabled:
        raise InputError(
            f"the bench file has only {cabled} cabled (got {antennas})", key="antennas"
        )


def _check_fading(
    rig: Rig, layout: Layout, targets: Targets, frames: int, antennas: int, channel: ChannelModel
) -> None:
    if rig.environment.fades:
        raise InputError(
            "the simulated bench fades too, so every frame would fade twice",
            key="channel",
            fix="take channel out of the bench's [simulation] table",
        )
    check_channel(channel, layout)
    snr_db = rig.config.reference_snr_db if targets.snr_db is None else targets.snr_db
    if targets.snr_db is not None:
        limits_db = MIN_SNR_DB, _most_snr_db(rig) - headroom_db(channel)
        _within("snr_db", snr_db, limits_db, "fading on a bench", "dB")
    periods, captured = faded_periods(rig, layout, frames, snr_db)
    n_samples = capture_length(layout, targets.relative_delays, captured)
    check_room(rig, layout, periods, n_samples, antennas)


def _check_alignment(rig: Rig, layout: Waveform) -> None:
    needed = ALIGNING_SAMPLES * layout.transmitters
    if is_users(layout) and layout.frame_samples < needed:
        raise InputError(
            f"aligning {layout.transmitters} separate transmitters takes a frame of "
            f"{needed} samples (got {layout.frame_samples})",
            key=_length_key(layout),
        )
    if known_samples(layout) < needed:
        raise InputError(
            f"aligning {layout.transmitters} separate transmitters takes "
            f"{needed} samples of training (got {layout.training_samples})",
            key="training_symbols",
        )
    if rig.streams(layout.transmitters):
        needed = _MIN_STREAM_SILENCE_SAMPLES + 2 * math.ceil(_MAX_STRETCH * layout.period_samples)
        if layout.training_start < needed:
            raise InputError(
                f"the closed loop moves frames by changing the silence, and "
                f"needs at least {needed} samples of it (got {layout.silence_samples})",
                key="silence_samples",
            )


def _check_targets(rig: Rig, layout: Waveform, targets: Targets) -> None:
    most_hz = layout.sample_rate_hz / 4
    for cfo_hz in targets.cfo_hz:
        _within("cfo_hz", cfo_hz, (-most_hz, most_hz), "a quarter of the sample rate", "Hz")
    for gain_db in targets.gain_db:
        _within("gain_db", gain_db, GAIN_RANGE_DB, "a bench", "dB")
    if targets.snr_db is not None and targets.level_dbm is not None:
        raise InputError("snr_db and level_dbm are alternatives", fix="keep one")
    if targets.snr_db is not None:
        bits = min(rig.receiver.rx_capabilities.converter_bits, _MOST_BITS)
        receiver = f"{'an' if bits in (8, 11) else 'a'} {bits}-bit receiver"
        _within("snr_db", targets.snr_db, (SNR_RANGE_DB[0], _most_snr_db(rig)), receiver, "dB")
    spread, most = float(np.ptp(targets.delay_samples)), known_samples(layout) // 2
    # The end of a late transmitter's frame may reach only a little into the next one's start.
    apart = layout.training_start + REACH
    if is_users(layout) and apart < spread <= most:
        raise InputError(
            f"delays can be verified up to {apart} samples apart (got {spread:g})",
            key="delay_samples",
            fix="raise silence_samples",
        )
    if not spread <= most:
        raise InputError(
            f"delays can be verified up to {most} samples apart, half of the "
            f"training (got {spread:g})",
            key="delay_samples",
        )


def _check_receiver(rig: Rig, layout: Layout, targets: Targets, frames: int, antennas: int) -> None:
    config, limits = rig.config, rig.receiver.rx_capabilities
    _within("sample_rate_hz", layout.sample_rate_hz, limits.sample_rate_hz, config.receiver, "S/s")
    _within("carrier_hz", config.carrier_hz, limits.carrier_hz, config.receiver, "Hz")
    _within("receiver_gain_db", config.receiver_gain_db, limits.gain_db, config.receiver, "dB")
    if frames < 1:
        raise InputError(f"must be at least 1 (got {frames})", key="frames")
    needed = capture_length(layout, targets.relative_delays, frames)
    if needed > (most := limits.max_samples // antennas):
        raise InputError(
            f"{frames} frames need a capture of {needed} samples, and {config.receiver} "
            f"holds {most}" + f" for each of {antennas} antennas" * (antennas > 1),
            key="frames",
            fix="take more captures of fewer frames",
        )


def _check_transmitter(rig: Rig, name: str, layout: Layout) -> None:
    config, limits = rig.config, rig.transmitters[name].tx_capabilities
    if config.instruments[name].channels > limits.channels:
        raise InputError(f"it has only {limits.channels}", key=f"instruments.{name}.channels")
    _within("sample_rate_hz", layout.sample_rate_hz, limits.sample_rate_hz, name, "S/s")
    if limits.carrier_hz:
        _within("carrier_hz", config.carrier_hz, limits.carrier_hz, name, "Hz")
    if config.sync == "trigger" and not limits.trigger:
        raise InputError(
            f"{name} has no trigger", key="sync", fix='separate radios need "closed-loop"'
        )
    is_streamed = config.sync in ("closed-loop", "timed")
    if is_streamed and not limits.stream_blocks:
        raise InputError(
            f"{name} cannot stream", key="sync", fix='separate generators need "trigger"'
        )
    if config.sync == "timed" and not limits.timed:
        raise InputError(
            f"{name} has no clock to start by", key="sync", fix='such radios need "closed-loop"'
        )
    if config.sync == "timed" and config.instruments[name].reference != "external":
        raise InputError(
            '"timed" needs radios that share 10 MHz and PPS',
            key=f"instruments.{name}.reference",
            fix='cable both and write "external", or use sync = "closed-loop"',
        )
    length = math.lcm(layout.period_samples, limits.granularity)
    if not is_streamed and length > limits.max_samples:
        raise InputError(
            f"the frame needs a buffer of {length} samples, and {name} holds {limits.max_samples}",
            key=_length_key(layout),
        )


def _most_snr_db(rig: Rig) -> float:
    missing_bits = max(0, _MOST_BITS - rig.receiver.rx_capabilities.converter_bits)
    return SNR_RANGE_DB[1] - _DB_PER_BIT * missing_bits


def _length_key(layout: Layout) -> str:
    return "samples_file" if layout.scheme == "samples" else "data_symbols"


def _within(key: str, value: float, limits: Range, owner: str, unit: str) -> None:
    def show(number: float) -> str:
        return f"{number:.4g} {unit}" if unit.startswith("dB") else format_hz(number, unit)

    if not limits[0] <= value <= limits[1]:
        raise InputError(
            f"{owner} allows {show(limits[0])} to {show(limits[1])} (got {show(value)})", key=key
        )
