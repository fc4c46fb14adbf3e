"""A SoapySDR radio as a streaming transmitter and a receiver.

No radio knows its power in dBm. A level is the bench file's `output_dbm`, less the gain given up:

    level = output_dbm - (highest gain - gain)
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from instruments.config import InstrumentConfig
from instruments.errors import (
    InstrumentError,
    InstrumentTimeoutError,
    MutedError,
    SettingRefusedError,
    WrongModelError,
)
from instruments.protocols import TxCapabilities, TxSettings
from instruments.soapy import clocks
from instruments.soapy.device import Device
from instruments.soapy.library import TX
from instruments.soapy.models import MODELS, Limits, model_name
from instruments.soapy.receiver import SoapyReceiver
from instruments.soapy.sending import QUEUE_BLOCKS, Transmission, sendable
from waveforms.arrays import ComplexArray
from waveforms.errors import InputError

# A burst may wait this long for its start, with the radio's queue full behind it.
_MAX_WAITING_S = 1.0
# For so long after a start, no rounding of the rate can pass for samples in the queue.
_QUEUE_WATCHED_S = 60.0


def create(name: str, config: InstrumentConfig) -> SoapyReceiver:
    """A radio may transmit only if the bench file says how loud it can be."""
    if Limits.parse(config.limits, f"instruments.{name}.limits").output_dbm is None:
        return SoapyReceiver(name, config)
    if MODELS[model_name(name, config)].tx is None:
        raise InputError(f"instruments.{name}.limits.output_dbm: this model only receives")
    return SoapyRadio(name, config)


class SoapyRadio(SoapyReceiver):
    def __init__(self, name: str, config: InstrumentConfig) -> None:
        super().__init__(name, config)
        assert self._model.tx and self._limits.output_dbm is not None
        self._tx_ranges, self._output_dbm = self._model.tx, self._limits.output_dbm
        stated = self._limits.queue_samples
        self._queue_samples = self._model.queue_samples if stated is None else stated
        self._gains_db: list[float] = []  # for when the output is on; empty until configured
        self._sending: Transmission | None = None
        self._block_shape: tuple[int, int] | None = None  # of the stream, if it is one
        self._has_clock = False
        self._started_ns = self._mutes = 0

    @property
    def tx_capabilities(self) -> TxCapabilities:
        ranges, limits, output_dbm = self._tx_ranges, self._limits, self._output_dbm
        channels, leakage_db = self._config.channels, self._model.leakage_db
        return TxCapabilities(
            channels=min(channels, ranges.channels),
            sample_rate_hz=ranges.sample_rate_hz,
            carrier_hz=ranges.carrier_hz,
            level_dbm=(output_dbm + ranges.gain_db[0] - ranges.gain_db[1], output_dbm),
            level_step_db=ranges.gain_step_db,
            min_samples=1,
            max_samples=limits.max_samples // channels,
            surge_dbm=output_dbm,  # Radios calibrate themselves as they tune.
            stream_blocks=QUEUE_BLOCKS,
            stream_limit=(limits.stream_rate_hz / channels, "its link, fed from Python,"),
            leakage_dbm=None if leakage_db is None else output_dbm + leakage_db,
            retunes=False,  # A B2xx stops both signal paths for it.
            loops=False,
            timed=self._model.timed,
            held_samples=self._queue_samples,
        )

    def check(self) -> None:
        super().check()
        if sending := self._sending:
            sending.raise_failure()

    def configure_tx(self, settings: TxSettings) -> TxSettings:
        with self._lock:
            self._silence()
            end, ranges = self._ends[TX], self._tx_ranges
            self._within("sample_rate_hz", settings.sample_rate_hz, ranges.sample_rate_hz)
            carrier_hz, gains_db = (
                self._carrier(settings.carrier_hz),
                self._gains(settings.level_dbm),
            )
            self._gains_db = []
            channels = end.channels if self._model.pairs_channels else len(gains_db)
            carrier_hz, details = end.tune(channels, settings.sample_rate_hz, carrier_hz)
            return TxSettings(end.rate_hz, carrier_hz, self._set_gains(gains_db), details)

    def set_carrier(self, carrier_hz: float) -> float:
        with self._lock:
            self._channels_in_use()
            return self._ends[TX].retune(self._carrier(carrier_hz))

    def set_level(self, level_dbm: Sequence[float]) -> tuple[float, ...]:
        with self._lock:
            if len(level_dbm) != self._channels_in_use():
                cause = f"{len(level_dbm)} levels were given for {len(self._gains_db)} channels"
                raise SettingRefusedError(self.name, cause)
            self.check_control()
            return self._set_gains(self._gains(level_dbm))

    def play(self, samples: ComplexArray) -> None:
        looped = np.asarray(samples)
        if looped.ndim != 2 or len(looped) != self._channels_in_use():
            cause = f"samples must be shaped ({self._channels_in_use()}, n) (got {looped.shape})"
            raise SettingRefusedError(self.name, cause)
        self._within(
            "the number of samples", looped.shape[1], (1, self.tx_capabilities.max_samples)
        )
        looped = sendable(self.name, looped)
        with self._switching_on() as sending:
            sending.loop(looped)

    def start_stream(self, block_samples: int) -> None:
        self._start_stream(block_samples, None)

    def start_stream_at(self, block_samples: int, time_ns: int) -> None:
        self._start_stream(block_samples, time_ns)

    def prepare_start(self) -> None:
        """Making a stream restarts a B2xx's transceiver, from which its clock is derived."""
        with self._lock:
            self._channels_in_use()
            clocks.select(self._connected, "Time", self._options.time_source)
            self._new_transmission()

    def clock_ns(self) -> tuple[int, int]:
        device = self._connected
        pulse_ns = device.call("getHardwareTime", "PPS")
        return device.call("getHardwareTime", ""), pulse_ns

    def write(self, block: ComplexArray) -> None:
        sending, shape = self._sending, self._block_shape
        if sending is None or shape is None:
            raise MutedError(self.name, "no stream is running")
        if block.shape != shape:
            cause = f"a block must be shaped {shape} (got {block.shape})"
            raise SettingRefusedError(self.name, cause)
        sending.put(sendable(self.name, block))

    def underflowed(self) -> bool:
        with self._lock:
            if (sending := self._sending) is None:
                return False
            self._check_queue(sending.written)
            return sending.lost_timing()

    @property
    def _is_sending(self) -> bool:
        return self._sending is not None

    @property
    def _paired_channels(self) -> int:
        return self._config.channels * self._model.pairs_channels

    def _prepare(self, device: Device) -> None:
        end, self._gains_db = self._ends[TX], []
        if end.channels < self._config.channels:
            cause = f"it has {end.channels} transmit channels, not {self._config.channels}"
            raise WrongModelError(self.name, cause, "correct `channels` or the address")
        super()._prepare(device)
        self._tx_ranges = end.ranges(self._model.tx or self._tx_ranges)
        self._has_clock = device.call("hasHardwareTime", "")

    def _silence(self) -> None:
        """The stream is stopped before any lock is taken, as another call may be stuck."""
        self._mutes += 1
        if sending := self._sending:
            sending.stop()
        with self._lock:
            sending, self._sending, self._block_shape = self._sending, None, None
            try:
                if sending:
                    sending.stop()
                super()._silence()  # What the radio has queued goes out at the lowest gain.
            finally:
                is_stuck = sending and not sending.finish(is_acknowledged=self._has_clock)
            if is_stuck:
                raise InstrumentTimeoutError(self.name, "its stream would not end")

    def _start_stream(self, block_samples: int, start_ns: int | None) -> None:
        shape = (self._channels_in_use(), int(block_samples))
        self._within("a block's length", shape[1], (1, self.tx_capabilities.max_samples))
        with self._switching_on(start_ns):
            self._block_shape = shape

    @contextmanager
    def _switching_on(self, start_ns: int | None = None) -> Iterator[Transmission]:
        """Start a transmission at the lowest gain and then turn it up, or else leave it muted."""
        with self._lock:
            self.check_control()
            try:
                self.check()
                sending, end = self._new_transmission(), self._ends[TX]
                mutes = self._mutes
                self._started_ns = start_ns or self._connected.call("getHardwareTime", "")
                sending.start(start_ns)
                yield sending
                end.set_gains(self._gains_db, self._tx_ranges.gain_step_db)
                if self._mutes != mutes:
                    raise MutedError(self.name, "it was muted while starting")
            except BaseException:
                with suppress(InstrumentError):
                    self.mute()
                raise

    def _new_transmission(self) -> Transmission:
        """Or the one that `prepare_start` has made."""
        if self._sending and self._sending.is_started:
            self._silence()
        if self._sending is None:
            channels = self._channels_in_use()
            if self._capturer and self._model.pairs_channels:
                channels = max(channels, self._capturer.channels)
            drain_s = self._queue_samples / self._ends[TX].rate_hz + _MAX_WAITING_S
            self._sending = Transmission(self._connected, channels, drain_s)
        return self._sending

    def _check_queue(self, written: int) -> None:
        """A bench counts on `held_samples` to know when a change has left the radio."""
        elapsed_s = (self._connected.call("getHardwareTime", "") - self._started_ns) / 1e9
        held = written - max(0.0, elapsed_s) * self._ends[TX].rate_hz
        if self._has_clock and elapsed_s < _QUEUE_WATCHED_S and held > self._queue_samples:
            cause = f"it queues {held:.0f} samples, and was taken to queue {self._queue_samples}"
            fix = f"state twice that as queue_samples under [instruments.{self.name}.limits]"
            raise SettingRefusedError(self.name, cause, fix)

    def _gains(self, level_dbm: Sequence[float]) -> list[float]:
        """The nearest gains that the radio has, never louder."""
        can, (lowest_db, highest_db) = self.tx_capabilities, self._tx_ranges.gain_db
        self._within("the number of levels", len(level_dbm), (1, can.channels))
        for level in level_dbm:
            self._within("level_dbm", level, can.level_dbm)
        steps = [
            math.ceil((self._output_dbm - each) / can.level_step_db - 1e-6) for each in level_dbm
        ]
        return [max(lowest_db, highest_db - step * can.level_step_db) for step in steps]

    def _set_gains(self, gains_db: list[float]) -> tuple[float, ...]:
        """While it is muted, they wait for the next start."""
        if self._sending and self._sending.is_started:
            gains_db = self._ends[TX].set_gains(gains_db, self._tx_ranges.gain_step_db)
        self._gains_db = gains_db
        return tuple(self._output_dbm + each - self._tx_ranges.gain_db[1] for each in gains_db)

    def _carrier(self, carrier_hz: float | None) -> float:
        if carrier_hz is None:
            raise SettingRefusedError(self.name, "a radio needs a carrier")
        self._within("carrier_hz", carrier_hz, self._tx_ranges.carrier_hz)
        return float(carrier_hz)

    def _channels_in_use(self) -> int:
        if not self._gains_db:
            raise SettingRefusedError(self.name, "the transmitter has not been configured")
        return len(self._gains_db)
