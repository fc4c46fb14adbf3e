"""Measure the noise floor, then each transmitter's oscillator and path, one at a time.

With everything muted, the noise floor N is the variance of a capture, and at least that of
rounding I and Q to whole counts, 1 / 6 of a count squared. Then each transmitter plays the probe
alone at a level L in dBm, with its carrier moved by m in Hz, and the meter reads an offset f and a
gain g in dB:

    own offset = f - m,   path gain = g - L                each (n_tx,)

L starts faint, and moves by the reference SNR less the measured one until they agree within 3 dB.
m steps outwards through all that a crystal's error allows until the probe is found, and then
cancels the offset, so that the last reading is made in the middle of the receiver's band.

A radio that hears itself has no offset, so its carrier stays where it is.

An instrument whose carrier is known to leak then plays zeros at its lowest level. Its carrier is
moved aside for that, because a receiver removes what lies at DC.

With several antennas, N and g are means over them, and L is set by the one that hears best. An
antenna that hears none of the transmitters is refused.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hil.bench.buffers import looped
from hil.bench.errors import NoSignalError, OverloadError
from hil.bench.measurement.leakage import tone_power
from hil.bench.measurement.meter import capture_length, measure, search_offset
from hil.bench.measurement.probe import probe_frame
from hil.bench.measurement.reference import Reference
from hil.bench.rig import Rig
from waveforms.arrays import BoolArray, FloatArray
from waveforms.units import format_hz

# The RMS level up to which a frame's peaks stay clear of the receiver's full scale.
MAX_RMS_DBFS = -11.0
MIN_SNR_DB = 10.0
# An antenna this far below the best one has no cable, and hears only the radio's own crosstalk.
_CROSSTALK_DB = 25.0
_NOISE_SAMPLES = 1 << 16
_FRAMES = 12
# The search for a level starts this faint at the receiver, so a wrong attenuation does no harm.
_FIRST_TRY_DBM = -90.0
_LEVEL_STEP_DB = 15.0
_MAX_TRIES = 16
_MAX_CRYSTAL_ERROR = 120e-6
_MAX_SEARCH = 0.25  # of the sample rate, in one capture
_MAX_CARRIER_STEPS = 12
_LEAKAGE_SAMPLES, _LEAKAGE_CYCLES = 1 << 13, 1 / 16


@dataclass(frozen=True, eq=False)
class Calibration:
    sample_rate_hz: float
    antenna_noise_power: FloatArray  # (antennas,), against full scale
    cfo_hz: FloatArray  # each transmitter's offset from the receiver when none is commanded
    path_gain_db: FloatArray  # dBFS at the receiver, less dBm at the transmitter
    antenna_shares: FloatArray  # (antennas, n_tx): each one's part of that gain, with mean 1
    # What each one's carrier leaks at its lowest level, against full scale. 0 if not measured.
    leakage_power: FloatArray
    is_receiver: BoolArray  # whether it is the receiving radio itself

    @property
    def antennas(self) -> int:
        return len(self.antenna_noise_power)

    @property
    def noise_dbfs(self) -> float:
        return float(to_db(self.antenna_noise_power.mean()))

    @property
    def leakage_to_noise(self) -> float:
        return float(self.leakage_power.sum() / self.antenna_noise_power.mean())


@dataclass(frozen=True)
class _Heard:
    clipped: bool
    snr_db: float = -math.inf  # at the antenna that hears best
    cfo_hz: float = 0.0
    gain_db: float = -math.inf
    antenna_shares: tuple[float, ...] = ()

    @property
    def found(self) -> bool:
        return self.snr_db > -math.inf


def to_db(power: Any) -> Any:
    return 10 * np.log10(np.maximum(power, 1e-30))


def calibrate(rig: Rig, sample_rate_hz: float, n_tx: int, antennas: int = 1) -> Calibration:
    """Calibrate the first `n_tx` transmitters of an open rig. Leaves it configured and muted."""
    rig.configure(sample_rate_hz, antennas)
    noise_power = _noise_power(rig)
    probe = Reference.of(probe_frame(rig.config, sample_rate_hz, 1))
    found = [_calibrate_one(rig, index, probe, noise_power) for index in range(n_tx)]
    cfo_hz, path_gain_db = np.array([(heard.cfo_hz, heard.gain_db) for heard in found]).T
    shares = np.array([heard.antenna_shares for heard in found]).T
    leakage_power, is_receiver = np.zeros(n_tx), np.zeros(n_tx, bool)
    for name, members in rig.groups(n_tx).items():
        cfo_hz[members], is_receiver[members] = cfo_hz[members].mean(), rig.hears_itself(name)
        leakage = _leakage_power(rig, name, sample_rate_hz, cfo_hz[members[0]])
        leakage_power[members] = leakage / len(members)
    rig.check()
    _check_antennas(rig, shares, np.array([heard.snr_db for heard in found]))
    return Calibration(
        sample_rate_hz, noise_power, cfo_hz, path_gain_db, shares, leakage_power, is_receiver
    )


def _check_antennas(rig: Rig, shares: FloatArray, best_snr_db: FloatArray) -> None:
    """Refuse an antenna that hears no transmitter. One that hears only some is a cabling choice."""
    below_db = to_db(shares.max(axis=0) / shares)
    hears = (below_db < _CROSSTALK_DB) & (best_snr_db - below_db >= MIN_SNR_DB)
    if deaf := np.flatnonzero(~hears.any(axis=1)).tolist():
        raise NoSignalError(
            f"antenna {deaf[0] + 1} of {rig.config.receiver} gets next to nothing from any "
            f"transmitter, at least {below_db[deaf[0]].min():.0f} dB less than the best antenna",
            fix="check its cable, or use fewer antennas",
        )


def _noise_power(rig: Rig) -> FloatArray:
    capture = rig.unbroken_capture(_NOISE_SAMPLES)
    variances = [float(np.var(row)) for row in np.atleast_2d(capture.samples)]
    power = np.maximum(variances, 1 / (6 * capture.full_scale**2))
    loudest_dbfs = to_db(power.max())
    excess_db = loudest_dbfs + rig.config.reference_snr_db - MAX_RMS_DBFS
    if capture.clipped or excess_db > 0:
        raise OverloadError(
            f"{rig.config.receiver}: with every transmitter muted it reads {loudest_dbfs:.0f} "
            f"dBFS, which leaves no room for a signal",
            fix=f"lower receiver_gain_db by {max(10, np.ceil(excess_db)):.0f} dB, "
            "or look for another transmitter on this carrier",
        )
    return power


def _leakage_power(rig: Rig, name: str, sample_rate_hz: float, own_cfo_hz: float) -> float:
    transmitter = rig.transmitters[name]
    if transmitter.tx_capabilities.leakage_dbm is None or rig.leaks_at_dc(name):
        return 0.0
    rig.set_levels(name, [])
    aside_hz = _LEAKAGE_CYCLES * sample_rate_hz
    choices_hz = (rig.carried_offset(name, hz - own_cfo_hz) for hz in (aside_hz, -aside_hz))
    moved_hz = rig.set_offset(name, max(choices_hz, key=lambda hz: abs(hz + own_cfo_hz)))
    zeros = rig.padded(name, np.zeros((1, 1), np.complex64))
    rig.mute_state.refuse_if_muted()
    transmitter.play(looped(zeros, transmitter.tx_capabilities))
    samples = rig.unbroken_capture(_LEAKAGE_SAMPLES).samples
    rig.check_control(name)
    transmitter.mute()
    return tone_power(samples - samples.mean(), (own_cfo_hz + moved_hz) / sample_rate_hz)


def _calibrate_one(rig: Rig, index: int, probe: Reference, noise_power: FloatArray) -> _Heard:
    """Play the probe alone, and walk its level to the reference SNR. The gain is the path's."""
    config, headroom_db = rig.config, probe.layout.headroom_db
    name, channel = config.outputs[index]
    label = config.label(index)
    lowest, highest = (limit[index] for limit in rig.level_limits_dbm(probe.layout.sample_rate_hz))

    def set_level(level_dbm: float) -> float:
        return float(rig.set_levels(name, [lowest] * channel + [level_dbm])[channel])

    level_dbm = set_level(_FIRST_TRY_DBM + headroom_db + config.losses_db[name][channel])
    alone = rig.padded(name, np.pad(probe.samples, ((channel, 0), (0, 0))))
    transmitter = rig.transmitters[name]
    rig.mute_state.refuse_if_muted()
    transmitter.play(looped(alone, transmitter.tx_capabilities))
    heard = _Heard(clipped=False)
    for _ in range(_MAX_TRIES):
        # The last measurement is made on the carrier that the one before found.
        centred, heard = heard.found, _search(rig, name, probe, noise_power, heard.cfo_hz)
        change_db = config.reference_snr_db - heard.snr_db if heard.found else _LEVEL_STEP_DB
        change_db = -_LEVEL_STEP_DB if heard.clipped else change_db
        stuck = level_dbm > highest - 1 if change_db > 0 else level_dbm < lowest + 1
        if not stuck and abs(change_db) > 3:
            level_dbm = set_level(level_dbm + change_db)
        elif centred or not heard.found:
            break
    # A transmitter that went quiet by rebooting is worth another try.
    rig.check()
    transmitter.mute()

    if heard.clipped:
        raise OverloadError(
            f"{config.receiver} clips with {label} at {level_dbm:.0f} dBm",
            fix="add attenuation, or lower receiver_gain_db",
        )
    if heard.snr_db < MIN_SNR_DB:
        what = f"only {heard.snr_db:.0f} dB of SNR" if heard.found else "nothing"
        raise NoSignalError(
            f"{config.receiver} gets {what} from {label} at {level_dbm:.0f} dBm and "
            f"{format_hz(config.carrier_hz)}",
            fix="check the cables and that the path has no more than "
            "attenuation_db, or raise receiver_gain_db",
        )
    return replace(heard, gain_db=heard.gain_db - level_dbm)


def _search(
    rig: Rig, name: str, probe: Reference, noise_power: FloatArray, guess_hz: float
) -> _Heard:
    """Listen with the carrier moved against each offset in turn, until the probe is found."""
    rate_hz, carrier_hz = probe.layout.sample_rate_hz, rig.config.carrier_hz
    reach_hz = min(_MAX_SEARCH * rate_hz, _MAX_CRYSTAL_ERROR * carrier_hz)
    # At a low rate, or a high carrier, the offset can put the signal outside the receiver's band.
    steps = math.ceil((_MAX_CRYSTAL_ERROR * carrier_hz / reach_hz - 1) / 2 - 1e-9)
    is_receiver = rig.hears_itself(name)
    if is_receiver or not rig.retunes(name):
        steps = 0
    steps = min(steps, _MAX_CARRIER_STEPS)
    for step in sorted(range(-steps, steps + 1), key=abs):
        moved_hz = 0.0 if is_receiver else rig.set_offset(name, 2 * step * reach_hz - guess_hz)
        capture = rig.unbroken_capture(capture_length(probe.layout, np.zeros(1), _FRAMES))
        if capture.clipped:
            return _Heard(clipped=True)
        cfo_hz = search_offset(capture.samples, probe, reach_hz)
        if cfo_hz is None:
            continue
        reading = measure(
            capture.samples,
            probe,
            frames=_FRAMES,
            cfo_hz=np.array([cfo_hz]),
            delay_samples=np.zeros(1),
            clock_error=(cfo_hz - moved_hz) / carrier_hz,
            noise_power=float(noise_power.mean()),
            carriers_hz=np.array([cfo_hz]),
        )
        if reading.in_place and reading.heard[0]:
            return _Heard(
                clipped=False,
                snr_db=to_db(np.max((reading.antenna_power - noise_power) / noise_power)),
                cfo_hz=0.0 if is_receiver else reading.cfo_hz[0] - moved_hz,
                gain_db=reading.gain_db[0],
                antenna_shares=tuple(reading.antenna_shares[:, 0]),
            )
    return _Heard(clipped=False)
