"""Each transmitter alone: its level, leakage and image against gain, its EVM, and its mute."""

import math
from dataclasses import dataclass

import numpy as np

from hil.bench.errors import NoSignalError, OverloadError
from hil.bench.measurement.calibration import MAX_RMS_DBFS, to_db
from hil.bench.measurement.leakage import missing_attenuation_db, tone_power
from hil.bench.qualification import signals
from hil.bench.qualification.check import Check, NotApplicableError
from hil.bench.qualification.stage import Stage
from waveforms.arrays import ComplexArray, FloatArray

_TONE_LOOP, _TONE_CYCLES, _TONE_AMPLITUDE = 64, 7 / 64, 0.5
_TONE = signals.tones(np.array([_TONE_CYCLES]), _TONE_LOOP, _TONE_AMPLITUDE)[0]
_SAMPLES = 1 << 15
_SEARCH_CYCLES, _LINE_CYCLES = 0.01, 2e-4
# A tone in so many samples shows down to about this far below the noise.
_FAINTEST_DB = -28.0
_LOWEST_SNR_DB, _STEP_DB = -3.0, 4.75  # not a whole number, so that fine attenuators move too
_MAX_LEAKAGE_DBC = _MAX_IMAGE_DBC = -35.0
_LEAKAGE_ALLOWANCE_DB = 6.0  # over the driver's own figure
_HARMLESS_DB = -10.0  # against the noise
_MAX_MUTED_DB = -25.0  # against the noise
_MAX_EVM_DB, _EVM_PERIODS = -30.0, 6
_EVM_HEADROOM_DB = 3.0
_NOISE_DOUBT = 0.1  # A floor below this part of the noise cannot be told from it.


@dataclass(frozen=True, eq=False)
class _Sweep:
    """Powers at the receiver in dB against its noise, one for each level, from the lowest."""

    level_dbm: FloatArray
    tone_db: FloatArray
    leakage_db: FloatArray  # NaN where the carrier falls on the receiver's DC
    image_db: FloatArray
    receiver_image_db: FloatArray


def linearity(stage: Stage) -> Check:
    if stage.config.path == "antennas":
        raise NotApplicableError("over antennas, the path moves by more than the level's error")
    most_db, values = stage.config.tolerance.level_db / 2, {}
    for label, sweep in _sweeps(stage).items():
        gain_db = sweep.tone_db - sweep.level_dbm
        reference = np.argmin(np.abs(sweep.tone_db - stage.config.reference_snr_db))
        values[label] = {"level_dbm": sweep.level_dbm, "error_db": gain_db - gain_db[reference]}
    label = max(values, key=lambda label: np.abs(values[label]["error_db"]).max())
    level_dbm, error_db = values[label]["level_dbm"], values[label]["error_db"]
    worst = np.abs(error_db).argmax()
    ok = abs(error_db[worst]) <= most_db
    return Check(
        f"the power follows the level within {most_db:g} dB",
        f"{error_db[worst]:+.2f} dB at worst, from {label} at {level_dbm[worst]:.1f} dBm, "
        f"between {level_dbm[0]:.0f} and {level_dbm[-1]:.0f} dBm",
        ok,
        "Low SNRs, which are set by level from the reference SNR, will be as asked."
        if ok
        else "SNRs near that level miss their targets by as much: go by the measured SNR. An error "
        "at the highest levels is compression, which less attenuation or max_level_dbm avoids.",
        values,
    )


def leakage(stage: Stage) -> Check:
    values, excess_db, floor, sweeps = {}, {}, 0.0, _sweeps(stage)
    for index, (label, sweep) in enumerate(sweeps.items()):
        if np.isnan(sweep.leakage_db).all():
            continue
        full_scale_db = sweep.tone_db - to_db(_TONE_AMPLITUDE**2)
        allowed_db = np.maximum(full_scale_db + _MAX_LEAKAGE_DBC, _HARMLESS_DB)
        can = stage.rig.transmitters[stage.config.outputs[index][0]].tx_capabilities
        if can.leakage_dbm is not None:
            stated_db = can.leakage_dbm + np.median(full_scale_db - sweep.level_dbm)
            allowed_db = np.maximum(allowed_db, stated_db + _LEAKAGE_ALLOWANCE_DB)
        excess_db[label] = float(np.max(sweep.leakage_db - allowed_db))
        floor += 10 ** (sweep.leakage_db[0] / 10)
        values[label] = {
            "level_dbm": sweep.level_dbm,
            "against_full_scale_db": sweep.leakage_db - full_scale_db,
            "against_noise_db": sweep.leakage_db,
        }
    if not values:
        raise NotApplicableError("a radio that hears itself leaks at DC, where it does no harm")
    label = max(excess_db, key=excess_db.__getitem__)
    level_dbm, dbc = values[label]["level_dbm"], values[label]["against_full_scale_db"]
    ok, more_db = excess_db[label] <= 0, missing_attenuation_db(floor, 0.0)
    meaning = f"For SNRs down to 0 dB, add {more_db} dB of attenuation." * bool(more_db)
    if not ok:
        meaning += " It is more than plans expect: restart the radio, so that it calibrates itself."
    return Check(
        f"{_MAX_LEAKAGE_DBC:g} dBc or less, or else within {_LEAKAGE_ALLOWANCE_DB:g} dB of the "
        "floor that the driver states, or far below the noise",
        f"at most {dbc[-1]:.0f} dBc at {level_dbm[-1]:.0f} dBm and {dbc[0]:.0f} dBc at "
        f"{level_dbm[0]:.0f} dBm, from {label}",
        ok,
        meaning.strip() or "With this attenuation it does not matter at any SNR above 0 dB.",
        values,
    )


def image(stage: Stage) -> Check:
    values, worst = {}, {}
    for label, sweep in _sweeps(stage).items():
        # A fainter tone's image is lost in the noise.
        clear = sweep.tone_db >= min(_FAINTEST_DB - _MAX_IMAGE_DBC + 10, sweep.tone_db[-1])
        sent, received = (
            (line_db - sweep.tone_db)[clear]
            for line_db in (sweep.image_db, sweep.receiver_image_db)
        )
        values[label] = {
            "level_dbm": sweep.level_dbm[clear],
            "image_dbc": sent,
            "receiver_image_dbc": received,
        }
        worst[label] = sent.max()
        worst[stage.config.receiver] = max(received.max(), worst.get(stage.config.receiver, -999))
    label = max(worst, key=worst.__getitem__)
    return Check(
        f"{_MAX_IMAGE_DBC:g} dBc or less, at every level",
        f"at most {worst[label]:.0f} dBc, from {label}",
        worst[label] <= _MAX_IMAGE_DBC,
        f"A receiver that does not remove the image gains little from SNRs above "
        f"{-worst[label]:.0f} dB.",
        values,
    )


def evm_floor(stage: Stage) -> Check:
    loop, values = signals.noise_loops(1, stage.period_samples)[0], {}
    for index in range(stage.n_tx):
        level_dbm = stage.level_for(index, MAX_RMS_DBFS - _EVM_HEADROOM_DB, signals.NOISE_RMS)
        with stage.solo(index, loop, level_dbm) as carrier:
            samples = _capture(stage, _EVM_PERIODS * len(loop))
        found = signals.arrivals(samples, loop, carrier)
        periods = signals.periods_of(samples, len(loop), found.cycles)
        left = np.mean(
            [
                signals.unexplained_power(period, loop, round(lag), -found.cycles)
                for period, lag in zip(periods, found.lag_samples, strict=True)
            ]
        )
        signal = np.var(samples) - stage.noise_power
        floor = max(left - stage.noise_power, _NOISE_DOUBT * stage.noise_power)
        values[stage.config.label(index)] = {
            "snr_db": to_db(signal / stage.noise_power),
            "evm_db": to_db(left / signal),
            "floor_db": to_db(floor / signal),
        }
    label = max(values, key=lambda label: values[label]["floor_db"])
    floor_db, snr_db = values[label]["floor_db"], values[label]["snr_db"]
    allowed_db = max(_MAX_EVM_DB, to_db(_NOISE_DOUBT) - snr_db + 0.01)
    return Check(
        f"{_MAX_EVM_DB:g} dB or less, noise apart, or else lost in the noise",
        f"at most {floor_db:.0f} dB, from {label} at an SNR of {snr_db:.0f} dB",
        floor_db <= allowed_db,
        f"Curves follow theory within half a dB up to an SNR of about {-floor_db - 9:.0f} dB, and "
        f"flatten towards {-floor_db:.0f} dB.",
        values,
    )


def mute(stage: Stage) -> Check:
    rig, values = stage.rig, {}
    for index in range(stage.n_tx):
        name = stage.config.outputs[index][0]
        level_dbm = stage.level_for(index, MAX_RMS_DBFS, _TONE_AMPLITUDE)
        with stage.solo(index, _TONE, level_dbm) as carrier:
            tone, playing_db = _find_tone(stage, index, _capture(stage, _SAMPLES), carrier)
            rig.check_control(name)
            rig.transmitters[name].mute()
            samples = _capture(stage, 4 * _SAMPLES)
        # The carrier of a baseband generator is its modulator's, which no command reaches.
        is_ours = carrier and rig.transmitters[name].tx_capabilities.carrier_hz
        lines = [tone, tone - _TONE_CYCLES] if is_ours else [tone]
        values[stage.config.label(index)] = {
            "playing_db": playing_db,
            "muted_db": max(_line_db(stage, samples, line) for line in lines),
        }
    label = max(values, key=lambda label: values[label]["muted_db"])
    playing_db, muted_db = values[label]["playing_db"], values[label]["muted_db"]
    ok = muted_db <= _MAX_MUTED_DB
    return Check(
        f"neither signal nor carrier is left within {-_MAX_MUTED_DB:g} dB of the noise",
        f"{label} falls by {'at least ' * int(ok)}{playing_db - muted_db:.0f} dB, to "
        f"{muted_db:+.0f} dB against the noise",
        ok,
        "The noise floor is measured in silence, and a muted bench is safe to leave."
        if ok
        else "A muted bench still transmits: switch it off when you leave it. What is left also "
        "counts as noise, so SNRs are higher than stated.",
        values,
    )


def _sweeps(stage: Stage) -> dict[str, _Sweep]:
    if "sweeps" not in stage.memo:
        stage.memo["sweeps"] = {stage.config.label(i): _sweep(stage, i) for i in range(stage.n_tx)}
    return stage.memo["sweeps"]


def _sweep(stage: Stage, index: int) -> _Sweep:
    """A tone at each level that campaigns can use, from the highest down, where it is found."""
    highest_dbm, lowest_dbm = (
        stage.level_for(index, dbfs, _TONE_AMPLITUDE)
        for dbfs in (MAX_RMS_DBFS, to_db(stage.noise_power) + _LOWEST_SNR_DB)
    )
    rows, tone = [], None
    with stage.solo(index, _TONE, highest_dbm) as carrier:
        for wanted_dbm in np.arange(highest_dbm, lowest_dbm - 0.01, -_STEP_DB):
            level_dbm = stage.set_level(index, wanted_dbm)
            samples = _capture(stage, _SAMPLES)
            if tone is None:
                tone, _ = _find_tone(stage, index, samples, carrier)
            tone = signals.peak_cycles(samples, tone, _SEARCH_CYCLES / 4)
            lines = (tone, tone - _TONE_CYCLES, tone - 2 * _TONE_CYCLES, -tone)
            rows.append([level_dbm, *(_line_db(stage, samples, line) for line in lines)])
    level_dbm, tone_db, leakage_db, image_db, mirrored_db = np.array(rows[::-1]).T
    return _Sweep(
        level_dbm, tone_db, leakage_db + (0 if carrier else math.nan), image_db, mirrored_db
    )


def _capture(stage: Stage, n_samples: int) -> ComplexArray:
    capture = stage.rig.capture(n_samples)
    if capture.clipped:
        raise OverloadError(f"{stage.config.receiver} clipped at a level that should leave room")
    return capture.samples - capture.samples.mean()


def _find_tone(
    stage: Stage, index: int, samples: ComplexArray, carrier: float
) -> tuple[float, float]:
    tone = signals.peak_cycles(samples, carrier + _TONE_CYCLES, _SEARCH_CYCLES)
    if (tone_db := _line_db(stage, samples, tone)) < 0:
        raise NoSignalError(f"{stage.config.label(index)} was not heard where it should be")
    return tone, tone_db


def _line_db(stage: Stage, samples: ComplexArray, cycles: float) -> float:
    """A tone's power against the noise, or the least that could have been seen."""
    faintest_db = _FAINTEST_DB - to_db(len(samples) / _SAMPLES) / 2
    return float(
        max(faintest_db, to_db(tone_power(samples, cycles, _LINE_CYCLES) / stage.noise_power))
    )
