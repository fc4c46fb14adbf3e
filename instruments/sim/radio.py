"""An in-process instrument on the simulated air. It needs no library and no address."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from instruments.antennas import check_antennas
from instruments.config import InstrumentConfig
from instruments.errors import (
    InstrumentTimeoutError,
    MutedError,
    SettingRefusedError,
    UnreachableError,
)
from instruments.protocols import (
    Identity,
    Instrument,
    Range,
    RawCapture,
    RxCapabilities,
    RxSettings,
    TxCapabilities,
    TxSettings,
)
from instruments.sim.air import Air
from instruments.sim.config import MAX_ANTENNAS
from waveforms.arrays import ComplexArray
from waveforms.errors import InputError

_TX = TxCapabilities(
    channels=8,
    sample_rate_hz=(1.0, 1e9),
    carrier_hz=(1e6, 1e11),
    level_dbm=(-150.0, 10.0),
    level_step_db=0.01,
    min_samples=1,
    max_samples=1 << 24,
    trigger=True,
    stream_blocks=4,
    timed=True,
)
_RX = RxCapabilities(
    sample_rate_hz=_TX.sample_rate_hz,
    carrier_hz=(1e6, 1e11),
    gain_db=(-3.0, 73.0),
    max_samples=1 << 24,
    max_input_dbm=2.5,
    antennas=MAX_ANTENNAS,
)
# Carriers are rounded to a synthesiser's step: a Pluto's at 915 MHz.
_CARRIER_STEP_HZ = 1.2
_DAC_FULL_SCALE = 2048
_BOOT_RATE_HZ = 30.72e6


class SimRadio:
    """Transmits in every way and receives, within its own limits or those of `like`."""

    def __init__(
        self,
        name: str,
        config: InstrumentConfig,
        air: Air | None = None,
        like: Instrument | None = None,
    ) -> None:
        if config.limits and like is None:
            raise InputError(f"instruments.{name}.limits: the sim driver has none to override")
        self.name = name
        self.tx_capabilities: TxCapabilities = getattr(like, "tx_capabilities", _TX)
        self.rx_capabilities: RxCapabilities = getattr(like, "rx_capabilities", _RX)
        self._config, self._air = config, air or Air()
        self._tx, self._rx = self._air.tx_port(name, config.channels), self._air.rx_port(name)
        self._tx.external_reference = self._rx.external_reference = config.reference == "external"
        if (leakage_dbm := self.tx_capabilities.leakage_dbm) is not None:
            self._tx.leakage_dbm = [leakage_dbm] * config.channels
        self._rx.full_scale = 1 << (self.rx_capabilities.converter_bits - 1)
        self._connected = self._vanished = False
        self._block_samples = 0
        self._antennas = 1

    def open(self) -> Identity:
        self.mute()
        self._connected = True
        model = self._config.model or self._config.driver
        return Identity("hil-bench", f"simulated {model}", self.name, "none", "in-process")

    def close(self) -> None:
        self._silence()
        self._connected = False

    def mute(self) -> None:
        if self._vanished:
            raise UnreachableError(self.name, "the simulated instrument has vanished")
        self._silence()

    def ping(self) -> None:
        if not self._connected:
            raise UnreachableError(self.name, "not connected")
        fault = self._air.operation(self.name)
        if fault is None:
            return
        self._connected = False
        self._vanished = fault == "vanish"
        if fault == "reboot":
            self._tx.sample_rate_hz = self._rx.sample_rate_hz = _BOOT_RATE_HZ
        if fault == "stall":
            raise InstrumentTimeoutError(self.name, "no reply (simulated)")
        raise UnreachableError(self.name, f"the connection was lost (simulated {fault})")

    def check(self) -> None:
        self.ping()

    def configure_tx(self, settings: TxSettings) -> TxSettings:
        self._silence()
        self._within("sample rate", settings.sample_rate_hz, self.tx_capabilities.sample_rate_hz)
        self._tx.sample_rate_hz = settings.sample_rate_hz
        carrier_hz = None if settings.carrier_hz is None else self.set_carrier(settings.carrier_hz)
        levels = self.set_level(settings.level_dbm)
        return replace(settings, carrier_hz=carrier_hz, level_dbm=levels)

    def set_carrier(self, carrier_hz: float) -> float:
        if self.tx_capabilities.carrier_hz is None:
            raise SettingRefusedError(self.name, "a baseband generator has no carrier")
        self._within("carrier", carrier_hz, self.tx_capabilities.carrier_hz)
        self.ping()
        self._tx.carrier_hz = self._synthesise(carrier_hz)
        return self._tx.carrier_hz

    def set_level(self, level_dbm: Sequence[float]) -> tuple[float, ...]:
        for level in level_dbm:
            self._within("level", level, self.tx_capabilities.levels_at(self._tx.sample_rate_hz))
        self.ping()
        step = self.tx_capabilities.level_step_db
        levels = [round(level / step) * step for level in level_dbm]
        self._tx.level_dbm = levels + [-math.inf] * (self._config.channels - len(levels))
        return tuple(levels)

    def play(self, samples: ComplexArray) -> None:
        self._load(samples, armed=False)

    def arm(self, samples: ComplexArray, *, leader: bool) -> None:
        self._load(samples, armed=True)

    def fire(self) -> None:
        self.ping()
        self._air.pulse_trigger()

    def start_stream(self, block_samples: int) -> None:
        self._start_stream(block_samples, None)

    def start_stream_at(self, block_samples: int, time_ns: int) -> None:
        self._start_stream(block_samples, time_ns / 1e9)

    def prepare_start(self) -> None:
        self.ping()

    def clock_ns(self) -> tuple[int, int]:
        self.ping()
        return round(1e9 * self._air.now_s), round(1e9 * math.floor(self._air.now_s))

    def write(self, block: ComplexArray) -> None:
        if block.shape[1] != self._block_samples:
            raise SettingRefusedError(self.name, f"blocks must hold {self._block_samples} samples")
        if not self._tx.push(self._convert(block)):
            raise MutedError(self.name, "the stream has ended")

    def underflowed(self) -> bool:
        self.ping()
        underflow, self._tx.underflow = self._tx.underflow, False
        return underflow

    def configure_rx(self, settings: RxSettings) -> RxSettings:
        limits = self.rx_capabilities
        self._within("sample rate", settings.sample_rate_hz, limits.sample_rate_hz)
        self._within("carrier", settings.carrier_hz, limits.carrier_hz)
        self._within("gain", settings.gain_db, limits.gain_db)
        check_antennas(self, settings.antennas)
        self.ping()
        self._antennas = settings.antennas
        self._rx.sample_rate_hz = settings.sample_rate_hz
        self._rx.carrier_hz = self._synthesise(settings.carrier_hz)
        gain_db = round(settings.gain_db)
        self._rx.gain_db = gain_db - limits.full_scale_dbm
        return replace(settings, carrier_hz=self._rx.carrier_hz, gain_db=gain_db)

    def capture(self, n_samples: int) -> RawCapture:
        longest = self.rx_capabilities.max_samples // self._antennas
        self._within("capture length", n_samples, (1, longest))
        self.ping()
        self._rx.open(n_samples, queue_blocks=1, antennas=range(self._antennas))
        try:
            return RawCapture(self._rx.read(), self._rx.full_scale)
        finally:
            self._rx.close()

    def _start_stream(self, block_samples: int, start_s: float | None) -> None:
        self.ping()
        self._block_samples = block_samples
        self._tx.open_stream(self.tx_capabilities.stream_blocks, start_s)
        self._tx.underflow = False
        self._tx.set_output(True)

    def _load(self, samples: ComplexArray, *, armed: bool) -> None:
        limits, length = self.tx_capabilities, samples.shape[1]
        self._within("buffer length", length, (limits.min_samples, limits.max_samples))
        if length % limits.granularity:
            raise SettingRefusedError(
                self.name, f"a buffer's length must be a multiple of {limits.granularity}"
            )
        converted = self._convert(samples)
        self.ping()
        self._tx.play(converted, armed=armed)
        self._tx.set_output(True)

    def _convert(self, samples: ComplexArray) -> ComplexArray:
        """What a 12-bit converter makes of the samples."""
        if not np.abs(samples).max() <= 1 + 1e-6:
            raise SettingRefusedError(self.name, "samples must be finite and within full scale")
        converted = np.array(samples, dtype=np.complex64, order="C")
        if not self._air.simulation.ideal:
            parts = converted.view(np.float32)
            parts[:] = np.rint(parts * _DAC_FULL_SCALE) / _DAC_FULL_SCALE
        return converted

    def _synthesise(self, carrier_hz: float) -> float:
        if self._air.simulation.ideal:
            return carrier_hz
        return round(carrier_hz / _CARRIER_STEP_HZ) * _CARRIER_STEP_HZ

    def _within(self, what: str, value: float, limits: Range) -> None:
        if not limits[0] <= value <= limits[1]:
            raise SettingRefusedError(
                self.name, f"{what} must be {limits[0]:g} to {limits[1]:g} (got {value:g})"
            )

    def _silence(self) -> None:
        self._tx.set_output(False)
        self._tx.stop()
