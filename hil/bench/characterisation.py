"""Calibrate and align a bench once, and report what was found."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hil.bench.checks import check_setup
from hil.bench.config import BenchConfig
from hil.bench.measurement.calibration import to_db
from hil.bench.session import Bench, open_bench
from hil.bench.targets import Targets
from waveforms.frames import Frame
from waveforms.json_values import to_json_values

# The loss comes from nominal levels and gains, which are good to several dB.
_SUSPICIOUS_DB = 15.0
_WEAK_ANTENNA_DB = 10.0


def characterise(
    config: BenchConfig, frame: Frame, on_note: Callable[[str], None] | None = None
) -> dict[str, Any]:
    """What `hil calibrate` shows, as JSON values, for the antennas that the bench file states."""
    check_setup(config, frame, Targets(), antennas=config.antennas or 1)
    with open_bench(config, on_note) as bench:
        return characterise_open(bench, frame)


def characterise_open(bench: Bench, frame: Frame) -> dict[str, Any]:
    """The same, afresh, on a bench that is already open. It is left transmitting."""
    bench.forget_calibration()
    bench.set_up(frame, Targets(), bench.config.antennas or 1)
    capture = bench.capture()
    assert bench.loop is not None
    config, steering = bench.config, bench.loop.steering
    calibration = bench.loop.calibration
    layout, half_period = frame.waveform, frame.waveform.period_samples / 2
    full_scale_dbm = bench.receiver.rx_capabilities.full_scale_dbm - config.receiver_gain_db
    loss_db = -full_scale_dbm - steering.path_gain_db
    antenna_loss_db = loss_db - to_db(calibration.antenna_shares)
    stated_db = np.concatenate(list(config.losses_db.values()))
    skew = (steering.skew_samples + half_period) % layout.period_samples - half_period
    leaked = calibration.leakage_power
    leakage_db = np.where(leaked > 0, to_db(leaked) - calibration.noise_dbfs, np.nan)
    rows = [
        {
            "name": config.label(index),
            "own_cfo_hz": steering.own_cfo_hz[index],
            "own_cfo_ppm": steering.clock_error[index] * 1e6,
            "loss_db": loss_db[index],
            "antenna_loss_db": antenna_loss_db[:, index],
            "leakage_db": leakage_db[index],
            "skew_samples": skew[index],
            "cfo_hz": capture.measured.cfo_hz[index],
            "delay_samples": capture.measured.delay_samples[index],
        }
        for index in range(layout.transmitters)
    ]
    warnings = [
        f"{config.label(index)}: the path seems to lose {loss:.0f} dB, but attenuation_db says "
        f"{stated_db[index]:g}: the power check relies on that figure"
        for index, loss in enumerate(antenna_loss_db.min(axis=0))
        if abs(loss - stated_db[index]) > _SUSPICIOUS_DB
    ]
    weaker_db = to_db(calibration.antenna_shares.sum(axis=1))
    warnings += [
        f"antenna {index + 1} gets {gap_db:.0f} dB less than the best one, so it adds little"
        for index, gap_db in enumerate(weaker_db.max() - weaker_db)
        if gap_db > _WEAK_ANTENNA_DB
    ]
    return to_json_values(
        {
            "simulated": config.origin != "hardware",
            "origin": config.origin,
            "sync": config.sync,
            "carrier_hz": config.carrier_hz,
            "sample_rate_hz": layout.sample_rate_hz,
            "noise_dbfs": calibration.noise_dbfs,
            "antennas": calibration.antennas,
            "max_snr_db": bench.loop.levels.max_snr_db,
            "transmitters": rows,
            "warnings": warnings,
        }
    )
