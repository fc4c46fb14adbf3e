"""The AD936x transceiver's settings: what it refuses, what it rounds and what it clamps.

These rules are written apart from the driver's tables, so that they can prove those wrong.
"""

import errno
import math
import os
import re

_PLL_STEP_HZ = 80e6 / 8_388_593
_MIN_VCO_HZ = 6_000_000_000
_MIN_RATE_HZ, _MIN_FILTERED_RATE_HZ = 2_083_333, 520_833
_BASEBAND_MODULUS = 2_088_960
_MIN_BASEBAND_PLL_HZ = 715_000_000
_XO_REACH_HZ = 8000
_BOOT_TX_GAIN_DB = -10.0
_FIR_HEADER = re.compile(r"RX 3 GAIN -?\d+ DEC ([124])\nTX 3 GAIN (-?\d+) INT \1\n")

# The radio runs Linux. The other error numbers that it gives are the same on every system.
EOPNOTSUPP, ETIMEDOUT = 95, 110
GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
_STATES = ("sleep", "wait", "alert", "fdd")


def refusal(code: int = errno.EINVAL) -> OSError:
    return OSError(code, os.strerror(code))


def within(value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise refusal()


class Synthesiser:
    def __init__(self, range_hz: tuple[int, int], boot_hz: int) -> None:
        self.range_hz = range_hz
        self.true_hz = float(boot_hz)
        self.reported_hz = boot_hz
        self.powerdown = False

    def tune(self, wanted_hz: int) -> None:
        within(wanted_hz, *self.range_hz)
        even_hz = wanted_hz & ~1
        divider = 2
        while even_hz * divider <= _MIN_VCO_HZ:
            divider *= 2
        self.true_hz = round(even_hz * divider / _PLL_STEP_HZ) * _PLL_STEP_HZ / divider
        self.reported_hz = math.floor(self.true_hz + 1e-3) & ~1


class Chip:
    def __init__(self, model: str, channels: int, boot_xo_hz: int) -> None:
        """The state after power-on, with the transmitter's oscillator running."""
        narrow = model == "ad9363a"
        self.channels = channels
        self.rx_lo = Synthesiser(
            (325_000_000, 3_800_000_000) if narrow else (70_000_000, 6_000_000_000), 2_400_000_000
        )
        self.tx_lo = Synthesiser(
            (325_000_000, 3_800_000_000) if narrow else (46_875_001, 6_000_000_000), 2_450_000_000
        )
        self.rate_hz = self.reported_rate_hz = 30_720_000
        self.fir_factor = self.fir_taps = 0
        self.fir_on = False
        self.fir_gain_db = 0.0  # on the way out
        self.calib_mode = "auto"
        self.calibrated_hz = self.tx_lo.true_hz  # where leakage and image are nulled
        self.bandwidth_hz = {"rx": 18_000_000, "tx": 18_000_000}
        self.tx_gain_db = [_BOOT_TX_GAIN_DB] * channels
        self.rx_gain_db = [71] * channels
        self.gain_mode = ["slow_attack"] * channels
        self.tracking = {"quadrature": True, "rf_dc_offset": True, "bb_dc_offset": True}
        self.loopback = 0
        self.state = "fdd"  # the only one in which the signal paths are on
        self.boot_xo_hz = self.xo_hz = boot_xo_hz
        self._max_bandwidth_hz = 20_000_000 if narrow else 56_000_000

    @property
    def rate_range_hz(self) -> tuple[int, int]:
        lowest_hz = _MIN_RATE_HZ // self.fir_factor if self.fir_on else _MIN_RATE_HZ
        return max(lowest_hz, _MIN_FILTERED_RATE_HZ), 61_440_000 // self.channels

    @property
    def rx_gain_range_db(self) -> tuple[int, int]:
        if self.rx_lo.true_hz <= 1.3e9:
            return -1, 73
        return (-3, 71) if self.rx_lo.true_hz <= 4e9 else (-10, 62)

    @property
    def xo_range_hz(self) -> tuple[int, int]:
        return self.boot_xo_hz - _XO_REACH_HZ, self.boot_xo_hz + _XO_REACH_HZ

    @property
    def tx_path_rates(self) -> str:
        rate = self.reported_rate_hz
        filtered = rate * (self.fir_factor if self.fir_on else 1)
        dac = filtered * (4 if filtered <= 40_000_000 else 2)
        return f"BBPLL:{dac * 8} DAC:{dac} T2:{dac} T1:{filtered * 2} TF:{filtered} TXSAMP:{rate}"

    def set_rate(self, rate_hz: int) -> None:
        """The report is cut to whole hertz after a fractional divider, so it may be 1 Hz low."""
        within(rate_hz, *self.rate_range_hz)
        divider = 2 ** math.ceil(math.log2(_MIN_BASEBAND_PLL_HZ / rate_hz))
        step_hz = self.xo_hz / _BASEBAND_MODULUS
        self.rate_hz = rate_hz
        self.tx_gain_db = [_BOOT_TX_GAIN_DB] * self.channels  # as some users have seen
        self.reported_rate_hz = math.floor(round(rate_hz * divider / step_hz) * step_hz / divider)

    def load_fir(self, table: str) -> None:
        header = _FIR_HEADER.match(table)
        taps = [int(tap) for tap in re.findall(r"^(-?\d+),-?\d+$", table, re.MULTILINE)]
        if not header or len(taps) % 16 or not 16 <= len(taps) <= 128:
            raise refusal()
        self.fir_factor, self.fir_taps = int(header[1]), len(taps)
        # Interpolating puts zeros between the samples, which the taps must make up for.
        gain = max(abs(sum(taps)), 1) / 32768 / self.fir_factor
        self.fir_gain_db = int(header[2]) + 20 * math.log10(gain)

    def enable_fir(self, on: bool) -> None:
        if (on and not self.fir_taps) or (not on and self.rate_hz < _MIN_RATE_HZ):
            raise refusal()
        self.fir_on = on

    def set_bandwidth(self, direction: str, bandwidth_hz: int) -> None:
        self.bandwidth_hz[direction] = min(max(bandwidth_hz, 200_000), self._max_bandwidth_hz)

    def set_tx_gain(self, channel: int, gain_db: float) -> None:
        if not -90 < gain_db <= 0:
            raise refusal()
        self.tx_gain_db[channel] = math.trunc(4 * gain_db) / 4

    def set_rx_gain(self, channel: int, gain_db: float) -> None:
        low, high = self.rx_gain_range_db
        if self.gain_mode[channel] != "manual":
            raise refusal(EOPNOTSUPP)
        within(math.trunc(gain_db), -math.inf, high)
        self.rx_gain_db[channel] = max(low, math.trunc(gain_db))

    def set_gain_mode(self, channel: int, mode: str) -> None:
        if mode not in GAIN_MODES:
            raise refusal()
        self.gain_mode[channel] = mode
        if mode != "manual":  # as if it heard nothing
            self.rx_gain_db[channel] = self.rx_gain_range_db[1]

    def tune_rx(self, carrier_hz: int) -> None:
        self.rx_lo.tune(carrier_hz)
        low, high = self.rx_gain_range_db
        self.rx_gain_db = [min(max(gain_db, low), high) for gain_db in self.rx_gain_db]

    def set_xo(self, xo_hz: int) -> None:
        within(xo_hz, *self.xo_range_hz)
        self.xo_hz = xo_hz

    def set_state(self, state: str) -> None:
        if state not in _STATES:
            raise refusal()
        self.state = state

    def set_calib_mode(self, mode: str) -> None:
        """A word that it does not know is ignored."""
        if mode == "tx_quad":
            self.calibrated_hz = self.tx_lo.true_hz
        elif mode in ("auto", "manual", "manual_tx_quad"):
            self.calib_mode = mode

    def set_loopback(self, mode: int) -> None:
        within(mode, 0, 2)
        self.loopback = mode
