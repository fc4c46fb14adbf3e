"""The settings of one direction: each is written, read back, and kept so that a change is noticed.

Modules move a value that is out of range to the nearest that they have, and say so only in a log.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from instruments.errors import SettingRefusedError, StateLostError
from instruments.protocols import Details, Range
from instruments.soapy.device import Device
from instruments.soapy.library import RX, TX
from instruments.soapy.models import Options, Side

# What the closed loop can learn of a sample rate, and what calibration finds of a carrier.
_RATE_TOLERANCE, _CARRIER_TOLERANCE = 2e-6, 2e-6
_USUAL_GAIN_STEP_DB = 1.0


class FrontEnd:
    def __init__(self, device: Device, direction: int, options: Options) -> None:
        self._device, self._direction = device, direction
        self._key = "tx" if direction == TX else "rx"
        self._antenna: str | None = getattr(options, f"{self._key}_antenna")
        self._fixed_db: dict[str, float] = getattr(options, f"{self._key}_gains_db")
        self._bandwidth_hz = options.bandwidth_hz
        self._held: dict[tuple[Any, ...], Any] = {}  # by the call that reads it
        self._stage: tuple[str, ...] = ()  # the one that is moved. None: the module shares it out.
        self.channels: int = device.call("getNumChannels", direction)
        self.in_use = 0
        self.rate_hz = 0.0

    def ranges(self, table: Side) -> Side:
        """The radio's own word counts, except for rates that the table knows to be unreliable."""
        self._check_names()
        gain = self._ask("getGainElementRange" if self._stage else "getGainRange", 0, *self._stage)
        rates_hz = _span(self._ask("getSampleRateRange", 0), table.sample_rate_hz)
        # A USRP states the rates of its present master clock, which it changes to suit a request.
        return Side(
            self.channels,
            table.sample_rate_hz if table.sample_rate_hz[0] > 1 else rates_hz,
            _span(self._ask("getFrequencyRange", 0), table.carrier_hz),
            (gain.minimum, gain.maximum),
            gain.step or _USUAL_GAIN_STEP_DB,
        )

    def tune(self, channels: int, rate_hz: float, carrier_hz: float) -> tuple[float, Details]:
        """Returns the carrier as read back, and other facts for the record."""
        self._held.clear()
        self.in_use, details = 0, {}
        for channel in range(channels):
            self.rate_hz = self._apply("SampleRate", channel, rate_hz, _RATE_TOLERANCE * rate_hz)
            if self._antenna:
                self._apply("Antenna", channel, self._antenna)
            if self._bandwidth_hz:
                self._apply("Bandwidth", channel, self._bandwidth_hz, math.inf)
            if self._direction == RX:
                if self._ask("hasGainMode", channel):
                    self._ask("setGainMode", channel, False)
                # An I/Q loop takes a real-valued signal, such as BPSK, for an imbalance. Some
                # USRPs have none that can be stopped, and no call says which.
                with suppress(SettingRefusedError):
                    self._ask("setIQBalanceMode", channel, False)
        self.in_use = channels
        details["antenna"] = self._held["getAntenna", 0] = self._ask("getAntenna", 0)
        details["bandwidth_hz"] = self._ask("getBandwidth", 0)
        return self.retune(carrier_hz), details

    def retune(self, carrier_hz: float) -> float:
        tolerance_hz = _CARRIER_TOLERANCE * carrier_hz
        for channel in range(self.in_use):
            self._apply("Frequency", channel, carrier_hz, tolerance_hz)
        # Channels may share an oscillator, so that tuning one moves the others a little.
        for channel in range(self.in_use):
            self._held["getFrequency", channel] = self._ask("getFrequency", channel)
        return float(self._held["getFrequency", 0])

    def set_gains(self, gains_db: Sequence[float], step_db: float) -> list[float]:
        """Of the first channels. Returns them as read back."""
        setting = "GainElement" if self._stage else "Gain"
        for channel in range(len(gains_db)):
            for stage, gain_db in self._fixed_db.items():
                self._apply("GainElement", channel, gain_db, _USUAL_GAIN_STEP_DB / 2, (stage,))
        return [
            self._apply(setting, channel, gain_db, step_db, self._stage)
            for channel, gain_db in enumerate(gains_db)
        ]

    def turn_down(self) -> None:
        """Every stage of every channel, in use or not."""
        self._held = {call: held for call, held in self._held.items() if "Gain" not in call[0]}
        for channel in range(self.channels):
            self._ask("setGain", channel, self._ask("getGainRange", channel).minimum)

    def check(self) -> None:
        for (function, *arguments), held in list(self._held.items()):
            actual = self._ask(function, *arguments)
            # A B210 changes its master clock for a stream of two, and rounds the rate anew.
            most = _RATE_TOLERANCE if function == "getSampleRate" else 1e-9
            is_close = not isinstance(held, str) and math.isclose(actual, held, rel_tol=most)
            if actual != held and not is_close:
                cause = f"its {self._key} {function[3:]} has changed from {held} to {actual}"
                raise StateLostError(self._device.name, cause)

    def _ask(self, function: str, *arguments: Any) -> Any:
        return self._device.call(function, self._direction, *arguments)

    def _apply(
        self, setting: str, channel: int, value: Any, tolerance: float = 0, of: tuple[str, ...] = ()
    ) -> Any:
        reading: tuple[Any, ...] = (f"get{setting}", channel, *of)
        self._held.pop(reading, None)
        self._ask(f"set{setting}", channel, *of, value, *[None] * (setting == "Frequency"))
        actual = self._ask(*reading)
        if actual != value and (isinstance(value, str) or not abs(actual - value) <= tolerance):
            what = " ".join((self._key, setting, *of))
            fix = "choose a rate that divides its master clock" * (setting == "SampleRate")
            cause = f"its {what} was set to {value} but reads back as {actual}"
            raise SettingRefusedError(self._device.name, cause, fix)
        self._held[reading] = actual
        return actual

    def _check_names(self) -> None:
        """A module may ignore a name that it does not know."""
        name, key = self._device.name, f"options.{self._key}"
        if self._antenna and self._antenna not in (known := self._ask("listAntennas", 0)):
            cause = f"{key}_antenna: it has no port {self._antenna!r}"
            raise SettingRefusedError(name, cause, f"choose from {', '.join(known)}")
        if self._fixed_db:
            stages = self._ask("listGains", 0)
            self._stage = tuple(stage for stage in stages if stage not in self._fixed_db)
            if len(self._stage) != 1 or self._fixed_db.keys() - set(stages):
                cause = f"{key}_gains_db must name all of its stages but one"
                raise SettingRefusedError(name, cause, f"they are {', '.join(stages)}")


def _span(ranges: list[Range], otherwise: Range) -> Range:
    return (min(ranges)[0], max(high for _, high in ranges)) if ranges else otherwise
