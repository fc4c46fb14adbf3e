"""A whole Pluto: the transceiver and the converter cores, plugged into the air."""

import math
import threading

import numpy as np
from numpy.typing import NDArray

from instruments.config import InstrumentConfig
from instruments.emulators.iiod.chip import Chip
from instruments.emulators.iiod.cores import RxCore, TxCore
from instruments.pluto.models import Limits, chip_of
from instruments.sim.air import Air
from instruments.sim.sources import Stream

_RECALIBRATION_SPAN_HZ = 100e6
_RECALIBRATION_S = 0.1
_BURST_DBM, _BURST_S = 0.0, 50e-6
_DEAF_DB = -200.0
# Against the full output: the leakage that follows the gain, and that which does not. They give the
# data sheet's -50 dBc with no attenuation, and -32 dBc with 40 dB of it.
_LEAKAGE_DB, _LEAKAGE_FLOOR_DB = -50.0, -72.0
# These four are guesses.
_UNCALIBRATED_LEAKAGE_DB, _UNCALIBRATED_IMAGE_DB = -30.0, -30.0
_UNTRACKED_IMAGE_DB = -40.0
_PULLING_SPAN_HZ = 1e6
_POWER_SAVE_S = 1.0


class Radio:
    def __init__(self, name: str, config: InstrumentConfig, air: Air) -> None:
        self.name, self.air = name, air
        self.model, self.channels = chip_of(name, config), config.channels
        self.lock = threading.RLock()  # for attributes; samples flow without it
        self.tx = TxCore(air.tx_port(name, self.channels))
        self.rx = RxCore(air.rx_port(name), self.channels)
        self.cut_short = False  # once: the next READBUF ends half way
        self.board = "Analog Devices PlutoSDR Rev.C"
        self.has_started = True  # False: the transceiver's driver failed, as without its clock
        self.saves_power = False  # as some clones' firmware can
        self._busy_s = 0.0  # when a stream last ran, or the oscillator was last off
        self._output_dbm = Limits.parse(config.limits, f"instruments.{name}.limits").output_dbm
        rng = air.fixed_rng(name, "factory")
        self.serial = rng.bytes(17).hex()
        self._boot_xo_hz = 40_000_000 + int(rng.integers(-300, 300))
        for port in (self.tx.port, self.rx.port):
            port.external_reference = config.reference == "external"
        self.boot()
        air.on_step.append(self._save_power)

    def boot(self) -> None:
        with self.lock:
            self.chip = Chip(self.model, self.channels, self._boot_xo_hz)
            self.tx.reset()
            self.rx.reset()
            self.timeout_s = 1.0  # the daemon has one for all its clients
            self.rssi_db = [115.0] * self.channels
            self.update_ports()

    def update_ports(self) -> None:
        """Put the settings on the air."""
        chip, tx, rx = self.chip, self.tx.port, self.rx.port
        with self.air.changed:
            tx.carrier_hz, rx.carrier_hz = chip.tx_lo.true_hz, chip.rx_lo.true_hz
            tx.sample_rate_hz = chip.rate_hz / self.tx.divider
            rx.sample_rate_hz = chip.rate_hz / self.rx.divider
            tx.reference_scale = rx.reference_scale = chip.boot_xo_hz / chip.xo_hz
            full_scale_dbm = self._output_dbm + chip.fir_gain_db * chip.fir_on
            tx.level_dbm = [full_scale_dbm + gain_db for gain_db in chip.tx_gain_db]
            self._update_flaws()
            idle = chip.state != "fdd"
            deaf = idle or chip.rx_lo.powerdown or chip.loopback
            rx.gain_db = _DEAF_DB if deaf else list(chip.rx_gain_db)
            self.tx.route_tones()
            if tx.radiating == (idle or chip.tx_lo.powerdown):
                tx.set_output(not tx.radiating)

    def tune_tx(self, carrier_hz: int) -> None:
        """A long way from the last calibration there is a new one, and the write waits for it."""
        self.chip.tx_lo.tune(carrier_hz)
        if self.chip.calib_mode == "auto" and not self._is_calibrated:
            self.chip.calibrated_hz = carrier_hz
            self.air.advance(_RECALIBRATION_S)

    def power_down_tx(self, down: bool) -> None:
        """Starting up sends a burst, whatever the gain."""
        starting = self.chip.tx_lo.powerdown and not down
        self.chip.tx_lo.powerdown = down
        if starting and self.tx.owner is None and not self.air.simulation.ideal:
            self.update_ports()
            self.tx.port.level_dbm = [_BURST_DBM] * self.channels
            self.tx.port.tones = [[(0.0, 1.0)] for _ in range(self.channels)]
            self.air.advance(_BURST_S)

    def receive(self) -> bytes:
        """The oldest block, in order of scan index: I1 Q1 I2 Q2 with both channels on."""
        columns = []
        for channel, raw in zip(self.rx.enabled, self.rx.read(), strict=False):
            iq = raw if self.air.simulation.ideal else self._track(raw)
            power = max(float(np.square(iq[:1024], dtype=np.float32).mean()) * 2, 1.0)
            self.rssi_db[channel] = self.chip.rx_gain_db[channel] - 10 * math.log10(power / 2048**2)
            columns.append(iq)
        return np.hstack(columns).astype("<i2", copy=False).tobytes()

    @property
    def _is_calibrated(self) -> bool:
        return abs(self.chip.tx_lo.true_hz - self.chip.calibrated_hz) <= _RECALIBRATION_SPAN_HZ

    def _update_flaws(self) -> None:
        chip, tx, rx = self.chip, self.tx.port, self.rx.port
        leakage_db = _LEAKAGE_DB if self._is_calibrated else _UNCALIBRATED_LEAKAGE_DB
        floor = 10 ** (_LEAKAGE_FLOOR_DB / 10)
        tx.leakage_dbm = [
            self._output_dbm + 10 * math.log10(floor + 10 ** ((leakage_db + gain_db) / 10))
            for gain_db in chip.tx_gain_db
        ]
        tx.image_db = -math.inf if self._is_calibrated else _UNCALIBRATED_IMAGE_DB
        rx.image_db = -math.inf if chip.tracking["quadrature"] else _UNTRACKED_IMAGE_DB
        apart_hz = chip.tx_lo.true_hz - chip.rx_lo.true_hz
        is_pulled = abs(apart_hz) < _PULLING_SPAN_HZ and not chip.rx_lo.powerdown
        tx.pulled_hz = apart_hz * is_pulled

    def _save_power(self) -> None:
        """The oscillator goes off once no block has come for a while. A loop brings none."""
        port, oscillator = self.tx.port, self.chip.tx_lo
        if not self.saves_power or oscillator.powerdown or isinstance(port.source, Stream):
            self._busy_s = self.air.now_s
        elif self.air.now_s > self._busy_s + _POWER_SAVE_S:
            oscillator.powerdown = True
            port.set_output(False)

    def _track(self, iq: NDArray[np.int16]) -> NDArray[np.int16]:
        """Caricatures of the tracking loops, which cannot tell a flaw from a signal like it."""
        clipped = (iq == -2048) | (iq == 2047)
        samples = iq.astype(np.float32).view(np.complex64)[:, 0]
        if self.chip.tracking["bb_dc_offset"]:
            samples -= samples.mean()
        if self.chip.tracking["quadrature"] and (power := np.vdot(samples, samples).real):
            samples -= samples.dot(samples) / (2 * power) * samples.conj()
        counts = np.clip(np.rint(samples.view(np.float32)), -2048, 2047).reshape(-1, 2)
        return np.where(clipped, iq, counts.astype(np.int16))
