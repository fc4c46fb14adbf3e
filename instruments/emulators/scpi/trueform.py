"""A two-channel Keysight Trueform, cabled to an I/Q modulator."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from instruments.emulators.scpi import syntax
from instruments.emulators.scpi.machine import PULSE_SAMPLES, Output, Wait, modulate
from instruments.emulators.scpi.standard import (
    ILLEGAL_VALUE,
    OUT_OF_RANGE,
    Setting,
    StandardMachine,
    command,
    conflict,
)
from instruments.emulators.scpi.syntax import Parameter, ScpiError
from waveforms.arrays import ComplexArray, FloatArray

_SOURCE = "[:SOURce#]"
_ARB = f"{_SOURCE}:FUNCtion:ARBitrary"
_INFINITY = 9.9e37
_RAIL_V = 5.0
_BUILT_IN = "EXP_RISE"
_CHANNELS = (1, 2)


@dataclass(frozen=True)
class Unit:
    top_rate_hz: float
    top_unfiltered_rate_hz: float
    fewest_samples: int
    memory_samples: int


_UNITS = {
    "33512B": Unit(160e6, 62.5e6, 8, 1 << 20),
    "33522B": Unit(250e6, 62.5e6, 8, 1 << 20),
    "33612A": Unit(660e6, 250e6, 32, 4 << 20),
    "33622A": Unit(1e9, 250e6, 32, 4 << 20),
}


class Trueform(StandardMachine):
    models = tuple(_UNITS)
    queue_depth = 20
    number_format = "+.15E"
    clamps = True
    channels = 2
    # Whether VOLT is the span of the data, or of the converter. The manual leaves it open.
    volts_span_the_data = True

    def describe(self) -> dict[str, Setting]:
        restart: dict[str, Any] = {"effect": "restart"}
        volts: dict[str, Any] = {"effect": "reshape", "unit": "V", "decimals": 9}
        rates_hz = (1e-6, _UNITS[self.model].top_rate_hz)
        return {
            "output": Setting(":OUTPut#", False, **restart),
            "load": Setting(":OUTPut#:LOAD", 50, "INFinity", (1, 1e4), outlives_reset=True),
            "function": Setting(
                f"{_SOURCE}:FUNCtion", "SIN", "SINusoid SQUare RAMP NOISe DC ARBitrary", **restart
            ),
            "rate": Setting(f"{_ARB}:SRATe", 40e3, span=rates_hz, unit="HZ", **restart),
            "coupled": Setting(f"{_SOURCE}:RATE:COUPle[:STATe]", False),
            "filter": Setting(f"{_ARB}:FILTer", "STEP", "NORMal STEP OFF"),
            "amplitude": Setting(f"{_SOURCE}:VOLTage", 0.1, span=(0.001, 20), **volts),
            "offset": Setting(f"{_SOURCE}:VOLTage:OFFSet", 0, span=(-10, 10), **volts),
            "unit": Setting(f"{_SOURCE}:VOLTage:UNIT", "VPP", "VPP VRMS"),
            "order": Setting(":FORMat:BORDer", "NORM", "NORMal SWAPped"),
            "burst": Setting(f"{_SOURCE}:BURSt:STATe", False, **restart),
            "burst_mode": Setting(f"{_SOURCE}:BURSt:MODE", "TRIG", "TRIGgered GATed", **restart),
            "cycles": Setting(f"{_SOURCE}:BURSt:NCYCles", 1, "INFinity", (1, 1e8), 0, **restart),
            "source": Setting(":TRIGger#:SOURce", "IMM", "IMMediate EXTernal TIMer BUS", **restart),
            "slope": Setting(":TRIGger#:SLOPe", "POS", "POSitive NEGative"),
            "trigger_out": Setting(":OUTPut:TRIGger", False),
            "trigger_out_source": Setting(":OUTPut:TRIGger:SOURce", "CH1", "CH1 CH2"),
            "reference": Setting(":ROSCillator:SOURce", "INT", "INTernal EXTernal"),
            "auto_reference": Setting(":ROSCillator:SOURce:AUTO", True),
        }

    def identity(self) -> str:
        return f"Agilent Technologies,{self.badge},{self.serial},5.00-1.19-2.00-58-00"

    def boot(self) -> None:
        self.memory: dict[int, dict[str, FloatArray]] = {}
        self.selected: dict[int, str] = {}
        self.synchronised = False
        self._level_dbm = -math.inf
        for channel in _CHANNELS:
            self.clear_memory(channel)
        super().boot()

    def admit(self, name: str, channel: int, value: Any) -> Any:
        self.synchronised &= name not in ("function", "rate", "burst")
        if name in ("amplitude", "offset"):
            return self._admit_volts(name, channel, float(f"{value:.4g}"))
        if name == "load":  # the same volts come out, under another label
            for key in ("amplitude", "offset"):
                self.values[key, channel] *= _divider(value) / _divider(self["load", channel])
        if name == "rate":
            top_hz = _UNITS[self.model].top_unfiltered_rate_hz
            if self["filter", channel] == "OFF" and value > top_hz:
                self.report(*conflict("the rate is limited while the filter is off").args)
                value = top_hz
            if self["coupled", 1] or self["coupled", 2]:
                self.values["rate", 3 - channel] = value
        if (name, value, self["cycles", channel]) == ("source", "IMM", _INFINITY) or (
            (name, value, self["source", channel]) == ("cycles", _INFINITY, "IMM")
        ):
            self.report(*conflict("an infinite burst changed the trigger source to BUS").args)
            self.values["source", channel] = "BUS"
            return "BUS" if name == "source" else value
        listening = any(self["source", other] == "EXT" for other in _CHANNELS)
        if (name == "trigger_out" and value and listening) or (
            (name, value) == ("source", "EXT") and self["trigger_out"]
        ):
            raise conflict("the trigger connector cannot be both input and output")
        return value

    def busy(self) -> bool:
        return any(self["burst", channel] for channel in _CHANNELS)

    @command(":ROSCillator:SOURce:CURRent?")
    def reference_in_use(self, _: int) -> str:
        wanted = self["auto_reference"] or self["reference"] == "EXT"
        return "EXT" if wanted and self.reference_cabled else "INT"

    @command(f"{_SOURCE}:DATA:ARBitrary:DAC")
    def store_codes(self, channel: int, name: Parameter, *data: Parameter) -> None:
        self._store(channel, name, self._numbers(data, "i2") / 32767)

    @command(f"{_SOURCE}:DATA:ARBitrary")
    def store_floats(self, channel: int, name: Parameter, *data: Parameter) -> None:
        self._store(channel, name, self._numbers(data, "f4"))

    @command(f"{_SOURCE}:DATA:ARBitrary2:DAC", f"{_SOURCE}:DATA:ARBitrary2:FORMat")
    def store_pairs(self, _: int, *parameters: Parameter) -> None:
        raise ScpiError(-241, "Hardware missing; the IQ option is not installed")

    @command(f"{_SOURCE}:DATA:VOLatile:CLEar")
    def clear_memory(self, channel: int) -> None:
        self.memory[channel] = {_BUILT_IN: np.geomspace(0.01, 2, 250) - 1}
        self.selected[channel], self.restart_due = _BUILT_IN, True

    @command(f"{_SOURCE}:DATA:VOLatile:CATalog?")
    def catalogue(self, channel: int) -> str:
        return ",".join(f'"{name}"' for name in self.memory[channel])

    @command(f"{_SOURCE}:DATA:VOLatile:FREE?")
    def free(self, channel: int) -> str:
        used = sum(128 * math.ceil(len(data) / 128) for data in self.memory[channel].values())
        return f"{_UNITS[self.model].memory_samples - used:+d}"

    @command(f"{_SOURCE}:DATA:ATTRibute:PTPeak?")
    def data_span(self, channel: int) -> str:
        return format(self._span(channel), self.number_format)

    @command(_ARB)
    def select(self, channel: int, name: Parameter) -> None:
        text = name.upper() if isinstance(name, str) else ""
        if text not in self.memory[channel]:
            raise ScpiError(785, "Specified arb waveform does not exist")
        self.selected[channel], self.synchronised, self.restart_due = text, False, True

    @command(f"{_ARB}?")
    def selection(self, channel: int) -> str:
        return f'"{self.selected[channel]}"'

    @command(f"{_ARB}:SYNChronize")
    def synchronise(self, _: int) -> None:
        self.synchronised = self.restart_due = True

    def tune(self) -> None:
        self.port.level_dbm[0] = self._level_dbm
        self.port.sample_rate_hz = self["rate"]
        self.port.external_reference = self.reference_in_use(1) == "EXT"
        self.port.set_output(self["output", 1] or self["output", 2])

    def signal(self) -> ComplexArray | None:
        i, q = (self._output(channel) for channel in _CHANNELS)
        if not (i or q):
            return None
        same_trigger = self._wait(1) == self._wait(2) != "nothing"
        signal, self._level_dbm = modulate(i, q, self.synchronised or same_trigger)
        return signal

    def waits_for(self) -> Wait:
        return self._wait(1)

    def loops(self) -> bool:
        return not self["burst"] or self["source"] == "IMM" or self["cycles"] == _INFINITY

    def drives_cable(self) -> bool:
        channel = int(self["trigger_out_source"][-1])
        return self["trigger_out"] and self._wait(channel) == "bus"

    def _wait(self, channel: int) -> Wait:
        if not self["burst", channel]:
            return "nothing"
        waits: dict[str, Wait] = {"IMM": "nothing", "BUS": "bus", "EXT": "cable", "TIM": "never"}
        return waits[self["source", channel]] if self["burst_mode", channel] == "TRIG" else "never"

    def _output(self, channel: int) -> Output | None:
        if not self["output", channel]:
            return None
        data = self.memory[channel][self.selected[channel]]
        if self["function", channel] != "ARB":  # any standard shape is as wrong as a sine
            data = np.sin(2 * np.pi * np.arange(40) / 40)
        elif self.volts_span_the_data and self._span(channel):
            data = data / self._span(channel)
        if self["unit", channel] == "VRMS":
            data = 2 * data / (np.std(data) or 1)
        if self._wait(channel) == "cable" and self["slope", channel] == "NEG":
            data = np.roll(data, PULSE_SAMPLES)
        volts = data * self["amplitude", channel] / 2 + self["offset", channel]
        return Output(volts * 0.5 / _divider(self["load", channel]), self["rate", channel])

    def _span(self, channel: int) -> float:
        return float(np.ptp(self.memory[channel][self.selected[channel]])) / 2

    def _admit_volts(self, name: str, channel: int, value: float) -> float:
        rail_v = _RAIL_V * 2 * _divider(self["load", channel])
        if name == "offset":
            most = rail_v - self["amplitude", channel] / 2
        else:
            most = 2 * (rail_v - abs(self["offset", channel]))
            if self["function", channel] == "ARB" and self._span(channel):
                most = min(most, 2 * rail_v * self._span(channel))
        if abs(value) > most + 1e-3 * rail_v:  # give or take the last of four digits
            self.report(*OUT_OF_RANGE)
            return math.copysign(most, value)
        return value

    def _numbers(self, data: tuple[Parameter, ...], kind: str) -> FloatArray:
        if len(data) == 1:
            dtype = np.dtype((">" if self["order"] == "NORM" else "<") + kind)
            with np.errstate(invalid="ignore"):
                return np.frombuffer(syntax.block(data[0], dtype.itemsize), dtype).astype(float)
        if len(data) > 65536:
            raise ScpiError(-223, "Too much data")
        return np.array([syntax.number(item) for item in data])

    def _store(self, channel: int, name: Parameter, data: FloatArray) -> None:
        text = syntax.word(name)
        if not re.fullmatch(r"[A-Z][A-Z0-9_]{0,11}", text):
            raise ScpiError(*ILLEGAL_VALUE)
        if text in self.memory[channel]:
            raise ScpiError(786, "Specified arb waveform already exists")
        if len(data) < _UNITS[self.model].fewest_samples or not np.all(np.abs(data) <= 1):
            raise ScpiError(*OUT_OF_RANGE)
        if len(data) > int(self.free(channel)):
            raise ScpiError(781, "Not enough memory to store new arb waveform")
        self.memory[channel][text] = data


def _divider(load_ohms: float) -> float:
    """How much of the open-circuit voltage a load would see."""
    return load_ohms / (load_ohms + 50)
