"""A SoapySDR radio that only receives. Any transmitter that it has is kept turned down."""

import atexit
import re
import threading
import time
from contextlib import closing, suppress

from instruments.antennas import check_antennas
from instruments.config import InstrumentConfig
from instruments.errors import (
    BusyError,
    InstrumentError,
    OverriddenError,
    SettingRefusedError,
    TransientError,
    UnreachableError,
    WrongModelError,
)
from instruments.protocols import Identity, Range, RawCapture, RxCapabilities, RxSettings
from instruments.soapy import clocks
from instruments.soapy.address import device_arguments
from instruments.soapy.device import Device
from instruments.soapy.front_end import FrontEnd
from instruments.soapy.library import RX, TX, soapy_version
from instruments.soapy.models import MODELS, Limits, Options, model_name
from instruments.soapy.receiving import Capturer

# A radio that answers from the host's memory would let a caller who waits on it spin.
_PING_PAUSE_S = 1e-4
# Within one process SoapySDR hands out the same device again, but not its streams. So whoever has
# a radio open is found here, by its arguments, and mutes it on behalf of any other.
_owners: dict[frozenset[tuple[str, str]], "SoapyReceiver"] = {}


class SoapyReceiver:
    emulator = "instruments.emulators.soapy.server:SoapyEmulator"

    def __init__(self, name: str, config: InstrumentConfig) -> None:
        self.name, self._config = name, config
        self._model = MODELS[model_name(name, config)]
        self._limits = Limits.parse(config.limits, f"instruments.{name}.limits")
        self._options = Options.parse(config.options, f"instruments.{name}.options")
        self._rx_ranges = self._model.rx
        self._lock = threading.RLock()  # held while settings change; never by `write`
        self._device: Device | None = None
        self._ends: dict[int, FrontEnd] = {}
        self._capturer: Capturer | None = None
        self._senses_lock = self._is_halted = self._was_muted_by_other = False
        self.cannot_transmit = (
            f"state its highest output as output_dbm under [instruments.{name}.limits]"
            if self._model.tx
            else "it only receives"
        )

    @property
    def rx_capabilities(self) -> RxCapabilities:
        ranges, model, stated_dbm = self._rx_ranges, self._model, self._limits.max_input_dbm
        return RxCapabilities(
            sample_rate_hz=ranges.sample_rate_hz,
            carrier_hz=ranges.carrier_hz,
            gain_db=ranges.gain_db,
            max_samples=self._limits.max_samples,
            max_input_dbm=model.max_input_dbm if stated_dbm is None else stated_dbm,
            antennas=ranges.channels,
            full_scale_dbm=model.full_scale_dbm,
            converter_bits=model.converter_bits,
        )

    def open(self) -> Identity:
        arguments = device_arguments(self.name, self._config.address)
        with self._lock:
            if _owners.get(self._key, self) is not self:
                raise BusyError(self.name, "this program already has the radio open")
            if self._device:
                with suppress(InstrumentError):
                    self._silence()
                self._device.close()
            device = Device(self.name, arguments)
            try:
                self._ends = {side: FrontEnd(device, side, self._options) for side in (TX, RX)}
                self._ends[TX].turn_down()  # first of all, even if the radio is the wrong one
                identity = self._identify(device, arguments)
                self._prepare(device)
            except BaseException:
                device.close()
                raise
            self._device, self._capturer, _owners[self._key] = device, None, self
            atexit.unregister(self.close)
            atexit.register(self.close)
            return identity

    def close(self) -> None:
        if self._device:
            with suppress(InstrumentError):
                self.mute()
            with self._lock:
                self._device.close()
                self._device = self._capturer = None
                self._is_halted = False
                _owners.pop(self._key, None)
        atexit.unregister(self.close)

    def mute(self) -> None:
        if (owner := _owners.get(self._key, self)) is not self:
            was_sending = owner._is_sending
            owner.mute()
            owner._was_muted_by_other = was_sending
            return
        self._was_muted_by_other = False
        if self._model.tx is None:
            return
        try:
            self._silence()
        except TransientError:
            with self._lock:
                if self._device:
                    self._device.close()
                arguments = device_arguments(self.name, self._config.address)
                with closing(Device(self.name, arguments)) as device:
                    FrontEnd(device, TX, self._options).turn_down()

    def halt(self) -> None:
        """A radio takes one program at a time, so only a user in this one is there to be told."""
        if owner := _owners.get(self._key):
            owner._is_halted = True
        self.mute()

    def check_control(self) -> None:
        if self._is_halted or self._was_muted_by_other:
            raise OverriddenError(self.name, "it has been muted from elsewhere")

    def ping(self) -> None:
        self._connected.ping()
        time.sleep(_PING_PAUSE_S)

    def check(self) -> None:
        with self._lock:
            self.check_control()
            self._connected.ping()
            for end in self._ends.values():
                end.check()
            if self._senses_lock:
                clocks.check_lock(self._connected)

    def configure_rx(self, settings: RxSettings) -> RxSettings:
        with self._lock:
            device, end, ranges = self._connected, self._ends[RX], self._rx_ranges
            check_antennas(self, settings.antennas)
            self._within("sample_rate_hz", settings.sample_rate_hz, ranges.sample_rate_hz)
            self._within("carrier_hz", settings.carrier_hz, ranges.carrier_hz)
            self._within("gain_db", settings.gain_db, ranges.gain_db)
            if self._capturer:
                self._capturer.close()
            self._capturer, antennas = None, settings.antennas
            channels = max(antennas, self._paired_channels)
            carrier_hz, details = end.tune(channels, settings.sample_rate_hz, settings.carrier_hz)
            gain_db = end.set_gains([settings.gain_db] * antennas, ranges.gain_step_db)[0]
            self._capturer = Capturer(
                device, channels, antennas, end.rate_hz, self._config.timeout_s
            )
            return RxSettings(end.rate_hz, carrier_hz, gain_db, details, antennas)

    def capture(self, n_samples: int) -> RawCapture:
        capturer = self._ready_to_receive()
        self._within("n_samples", n_samples, (1, self._limits.max_samples // capturer.antennas))
        return capturer.capture(int(n_samples))

    def provoke_overflow(self) -> bool:
        return self._ready_to_receive().provoke_overflow()

    @property
    def _key(self) -> frozenset[tuple[str, str]]:
        return frozenset(device_arguments(self.name, self._config.address).items())

    @property
    def _connected(self) -> Device:
        if self._device is None:
            raise UnreachableError(self.name, "it is not open")
        return self._device

    @property
    def _is_sending(self) -> bool:
        return False

    @property
    def _paired_channels(self) -> int:
        """How many channels it must receive on, for the sake of those that it sends on."""
        return 0

    def _silence(self) -> None:
        self._connected.ping()
        self._ends[TX].turn_down()

    def _ready_to_receive(self) -> Capturer:
        device = self._connected
        if self._capturer is None:
            raise SettingRefusedError(self.name, "the receiver has not been configured")
        if self._is_sending and not device.call("getFullDuplex", RX, 0):
            cause = "it cannot receive while it transmits"
            raise SettingRefusedError(self.name, cause, "receive with another radio")
        return self._capturer

    def _identify(self, device: Device, arguments: dict[str, str]) -> Identity:
        maker, model = device.call("getDriverKey"), device.call("getHardwareKey")
        facts = device.call("getHardwareInfo")
        if not re.match(self._model.keys, f"{maker}/{model}", re.IGNORECASE):
            cause = f"the radio is a {model} ({maker}), not a {self._config.model}"
            raise WrongModelError(self.name, cause, "correct `model` or the address")
        wanted = arguments.get("serial", "")
        serial = facts.get("mboard_serial") or facts.get("serial") or wanted
        if wanted.lower().lstrip("0x") not in serial.lower():
            cause = f"the radio that answered has the serial number {serial}"
            raise WrongModelError(self.name, cause, "correct the address")
        firmware = " ".join(filter(None, map(facts.get, ("fw_version", "fpga_version", "version"))))
        details = {"module": arguments["driver"], "soapysdr": soapy_version(self.name)}
        return Identity(maker, model, serial, firmware, self._config.address or "", details)

    def _prepare(self, device: Device) -> None:
        if self._ends[RX].channels:
            self._rx_ranges = self._ends[RX].ranges(self._model.rx)
        if self._config.reference == "external":
            self._senses_lock = clocks.lock_to(device, self._options.clock_source)

    def _within(self, key: str, value: float, allowed: Range) -> None:
        if not allowed[0] <= value <= allowed[1]:
            cause = f"{key} must be from {allowed[0]:.10g} to {allowed[1]:.10g} (got {value:.10g})"
            raise SettingRefusedError(self.name, cause)
