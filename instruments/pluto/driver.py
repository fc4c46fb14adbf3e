"""An ADALM-Pluto as a streaming transmitter and a receiver."""

import atexit
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace

import numpy as np

from instruments.config import InstrumentConfig
from instruments.errors import (
    InstrumentError,
    InstrumentTimeoutError,
    MutedError,
    SettingRefusedError,
    TransientError,
    UnreachableError,
)
from instruments.pluto import converters, models
from instruments.pluto.address import radio_uri
from instruments.pluto.checks import (
    check_antennas,
    check_buffer,
    check_range,
    identify,
    read_ranges,
    tx_gains_db,
)
from instruments.pluto.iio_connection import ADC, DAC, Buffer, IioConnection
from instruments.pluto.state import State
from instruments.protocols import (
    Identity,
    RawCapture,
    RxCapabilities,
    RxSettings,
    TxCapabilities,
    TxSettings,
)
from waveforms.arrays import ComplexArray

_UNDERFLOW = 1
# How long `mute` waits for a call in another thread before it makes its own connection.
_MUTE_WAIT_S = 0.3
# A write waits for room in the queue, and `mute` can end it, so it needs no short timeout.
_MIN_WRITE_TIMEOUT_S = 10.0


class Pluto:
    emulator = "instruments.emulators.iiod.server:PlutoEmulator"
    parked = "the transmit oscillator off"

    def __init__(self, name: str, config: InstrumentConfig) -> None:
        self.name, self._config = name, config
        self._limits = models.Limits.parse(config.limits, f"instruments.{name}.limits")
        self._ranges = models.table_ranges(models.chip_of(name, config), config.channels)
        self._state = State(name)
        self._lock = threading.RLock()  # held while settings change; never by `write`
        self._connection: IioConnection | None = None
        self._buffer: Buffer | None = None  # what is being sent
        self._block_shape: tuple[int, int] | None = None  # of the stream, if it is one
        self._gains_db: list[float] = []  # for when the output is on; empty until configured
        self._antennas = 0  # being received on; 0 until configured
        self._verified = False  # whether the settings were checked since the radio was opened
        self._mutes = 0

    @property
    def tx_capabilities(self) -> TxCapabilities:
        return models.describe_tx(self._ranges, self._limits, self._config.channels)

    @property
    def rx_capabilities(self) -> RxCapabilities:
        return models.describe_rx(self._ranges, self._limits)

    def open(self) -> Identity:
        with self._lock:
            self._disconnect()
            connection = self._connect()
            try:
                self._state.silence(connection)  # first of all, even if the radio is the wrong one
                self._ranges = read_ranges(connection)
                identity = identify(connection, self._config, self._ranges)
                for device in (DAC, ADC):
                    connection.claim(device, models.KERNEL_BLOCKS)
                self._state.wake(connection)
                if self._connection is None:  # a reconnection must not wipe the mark
                    self._state.mark_halted(connection, False)
            except BaseException:
                connection.close()
                raise
            self._connection, self._verified = connection, False
            atexit.unregister(self.close)
            atexit.register(self.close)
            return identity

    def close(self) -> None:
        if self._connection:
            with suppress(InstrumentError):
                self.mute()
                self._restore()
        with self._lock:
            self._disconnect()
            self._connection = None
        atexit.unregister(self.close)

    def mute(self) -> None:
        self._mutes += 1
        if not self._lock.acquire(timeout=_MUTE_WAIT_S):
            with suppress(InstrumentError):  # over USB there is no second connection: wait
                self._silence_afresh()
                self._end_buffer(orderly=False)
                return
            self._lock.acquire()
        try:
            try:
                self._silence()
            except TransientError:
                self._disconnect()
                self._silence_afresh()
        finally:
            self._end_buffer(orderly=False)
            self._lock.release()

    def hand_back(self) -> None:
        with closing(self._connect()) as connection:
            connection.claim(DAC, models.KERNEL_BLOCKS)  # which refuses a radio that is in use
            self._state.hand_back(connection)

    def ping(self) -> None:
        self._connected.get("xo_correction")

    def check(self) -> None:
        with self._lock:
            self._state.check(self._connected)
            self._verified = True

    def check_control(self) -> None:
        with self._lock:
            if self._connection is None:
                return
            try:
                self.check()
            except (UnreachableError, InstrumentTimeoutError):
                self._state.may_have_restarted = True
                with closing(self._connect()) as connection:
                    self._state.check(connection)

    def halt(self) -> None:
        with closing(self._connect()) as connection:
            self._state.silence(connection)
            self._state.mark_halted(connection, True)

    def configure_tx(self, settings: TxSettings) -> TxSettings:
        with self._lock:
            connection = self._connected
            self._state.silence(connection)
            self._end_buffer()
            carrier_hz = self._tx_carrier_hz(settings.carrier_hz)
            tx_gains_db(
                self.name, settings.level_dbm, self.tx_capabilities, settings.sample_rate_hz
            )
            self._set_rate(settings.sample_rate_hz)
            self._gains_db = []
            details = self._state.tune_tx(connection, carrier_hz)
            levels_dbm = self._set_levels(settings.level_dbm)
            rate_hz, carrier_hz = self._state["sample_rate"], self._state["tx_lo"]
            return TxSettings(float(rate_hz), float(carrier_hz), levels_dbm, details)

    def set_carrier(self, carrier_hz: float) -> float:
        with self._lock:
            return float(self._state.retune_tx(self._connected, self._tx_carrier_hz(carrier_hz)))

    def set_level(self, level_dbm: Sequence[float]) -> tuple[float, ...]:
        with self._lock:
            if len(level_dbm) != self._channels_in_use():
                cause = f"{len(level_dbm)} levels were given for {len(self._gains_db)} channels"
                raise SettingRefusedError(self.name, cause)
            self._state.check(self._connected, switches_only=True)  # or a level would undo a mute
            return self._set_levels(level_dbm)

    def play(self, samples: ComplexArray) -> None:
        looped = np.asarray(samples)
        check_buffer(self.name, looped.shape, self._channels_in_use(), self.tx_capabilities)
        data = converters.dac_bytes(self.name, looped)
        with self._switching_on() as connection:
            self._buffer = buffer = connection.open_buffer(DAC, *looped.shape, cyclic=True)
            buffer.push(data)

    def start_stream(self, block_samples: int) -> None:
        shape = (self._channels_in_use(), int(block_samples))
        check_buffer(self.name, shape, shape[0], self.tx_capabilities)
        with self._switching_on() as connection:
            self._allow_for(block_samples)
            usual_s = connection.timeout_s
            connection.set_timeout(max(usual_s, _MIN_WRITE_TIMEOUT_S))
            try:
                self._buffer, self._block_shape = connection.open_buffer(DAC, *shape), shape
            finally:
                if connection.usable:
                    connection.set_timeout(usual_s)
            connection.clear_flag(DAC, _UNDERFLOW)

    def write(self, block: ComplexArray) -> None:
        buffer, shape = self._buffer, self._block_shape
        if buffer is None or shape is None:
            raise MutedError(self.name, "no stream is running")
        if block.shape != shape:
            cause = f"a block must be shaped {shape} (got {block.shape})"
            raise SettingRefusedError(self.name, cause)
        buffer.push(converters.dac_bytes(self.name, block))

    def underflowed(self) -> bool:
        return self._connected.take_flag(DAC, _UNDERFLOW)

    def configure_rx(self, settings: RxSettings) -> RxSettings:
        with self._lock:
            connection = self._connected
            check_range(self.name, "carrier_hz", settings.carrier_hz, self._ranges.rx_carrier_hz)
            check_antennas(connection, antennas := settings.antennas)
            self._set_rate(settings.sample_rate_hz)
            self._antennas = 0
            details = self._state.tune_rx(connection, round(float(settings.carrier_hz)), antennas)
            # The range of gains depends on the band, so it is known only now.
            self._ranges = replace(self._ranges, rx_gain_db=connection.get("rx_gain_range"))
            check_range(self.name, "gain_db", settings.gain_db, self._ranges.rx_gain_db)
            gain_db = self._state.set_rx_gain(connection, round(float(settings.gain_db)), antennas)
            self._antennas = antennas
            rate_hz, carrier_hz = self._state["sample_rate"], self._state["rx_lo"]
            return RxSettings(float(rate_hz), float(carrier_hz), gain_db, details, antennas)

    def capture(self, n_samples: int) -> RawCapture:
        connection = self._connected
        if not self._antennas:
            raise SettingRefusedError(self.name, "the receiver has not been configured")
        check_range(
            self.name, "n_samples", n_samples, (1, self._limits.max_samples // self._antennas)
        )
        if not self._verified:
            self.check()
        self._state.start_receiver(connection)
        self._allow_for(n_samples)
        return converters.capture(
            connection, int(n_samples), self._antennas, self._state["sample_rate"]
        )

    def provoke_overflow(self) -> bool:
        return converters.provoke_overflow(self._connected)

    @property
    def _connected(self) -> IioConnection:
        if self._connection is None:
            raise UnreachableError(self.name, "it is not open")
        return self._connection

    def _connect(self) -> IioConnection:
        return IioConnection(
            self.name, radio_uri(self.name, self._config.address), self._config.timeout_s
        )

    def _disconnect(self) -> None:
        """Hang up. The dead connection stays, so that `close` knows there is a radio to mute."""
        self._end_buffer(orderly=False)
        if self._connection:
            self._state.may_have_restarted = True
            self._connection.close()

    def _silence(self) -> None:
        if self._connection and self._connection.usable:
            self._state.silence(self._connection)
            self._end_buffer()
            self.ping()  # libiio hides a failure to close, and a radio that rebooted is not muted
        else:
            self._disconnect()
            self._silence_afresh()

    def _silence_afresh(self) -> None:
        with closing(self._connect()) as connection:
            self._state.silence(connection)

    def _restore(self) -> None:
        with self._lock, ExitStack() as stack:
            self._antennas, connection = 0, self._connected
            if not connection.usable:
                connection = stack.enter_context(closing(self._connect()))
            self._state.restore(connection)
            for device in (DAC, ADC):
                connection.claim(device, models.KERNEL_BLOCKS)

    def _end_buffer(self, *, orderly: bool = True) -> None:
        buffer, self._buffer, self._block_shape = self._buffer, None, None
        if buffer:
            buffer.close(orderly=orderly)

    @contextmanager
    def _switching_on(self) -> Iterator[IioConnection]:
        """Bring the output up around the opening of a buffer, or else leave it muted."""
        mutes = self._mutes
        with self._lock:
            connection = self._connected
            try:
                self._end_buffer()
                self.check()  # after a reboot this would go out at 2.45 GHz
                connection.claim(DAC, models.STREAM_BLOCKS + 1)
                connection.set("dds_enabled", [0] * 4 * connection.channels)
                self._state.apply(connection, "tx_lo_powerdown", 0)
                yield connection
                self._state.set_gains(connection, self._gains_db)
                if self._mutes != mutes:
                    raise MutedError(self.name, "it was muted while starting")
                self._state.check(connection, switches_only=True)  # for a `halt` meanwhile
            except BaseException:
                with suppress(InstrumentError):
                    self.mute()
                raise

    def _set_rate(self, rate_hz: float) -> None:
        check_range(self.name, "sample_rate_hz", rate_hz, self._ranges.sample_rate_hz)
        if not self._state.has_rate(self._connected, round(float(rate_hz))):
            self._gains_db, self._antennas = [], 0
            try:
                self._state.set_rate(self._connected, round(float(rate_hz)))
            finally:
                self._end_buffer(orderly=self._connected.usable)

    def _set_levels(self, level_dbm: Sequence[float]) -> tuple[float, ...]:
        can, rate_hz = self.tx_capabilities, self._state.requested_rate_hz
        wanted_db = tx_gains_db(self.name, level_dbm, can, rate_hz)
        self._gains_db = self._state.set_gains(self._connected, wanted_db)
        if self._buffer is None:  # muted: the oscillator was off while they were read back
            self._state.set_gains(self._connected, ())
        return tuple(can.levels_at(rate_hz)[1] + gain_db for gain_db in self._gains_db)

    def _tx_carrier_hz(self, carrier_hz: float | None) -> int:
        if carrier_hz is None:
            raise SettingRefusedError(self.name, "a Pluto needs a carrier")
        check_range(self.name, "carrier_hz", carrier_hz, self._ranges.tx_carrier_hz)
        return round(float(carrier_hz))

    def _channels_in_use(self) -> int:
        if not self._gains_db:
            raise SettingRefusedError(self.name, "the transmitter has not been configured")
        return len(self._gains_db)

    def _allow_for(self, block_samples: int) -> None:
        block_s = block_samples / self._state["sample_rate"]
        converters.allow_for_block(self._connected, self._config.timeout_s, block_s)
