"""A Keysight MXG, EXG or ESG."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from instruments.emulators.scpi import syntax
from instruments.emulators.scpi.machine import PULSE_SAMPLES, Wait
from instruments.emulators.scpi.standard import (
    NO_SUCH_FILE,
    OUT_OF_RANGE,
    Setting,
    StandardMachine,
    command,
    conflict,
)
from instruments.emulators.scpi.syntax import Parameter, ScpiError
from waveforms.arrays import BoolArray, ComplexArray

_ARB = "[:SOURce]:RADio:ARB"
_EXT = f"{_ARB}:TRIGger[:SOURce]:EXTernal"
_REFERENCE = "[:SOURce]:ROSCillator"
_LEVELLING_ERROR_DB = 6.0


@dataclass(frozen=True)
class Unit:
    options: str
    carrier_hz: tuple[float, float]
    carrier_decimals: int
    power_dbm: tuple[float, float]
    top_rate_hz: float
    memory_samples: int


_UNITS = {
    "N5182B": Unit("506,656", (9e3, 6e9), 3, (-144, 19), 100e6, 32 << 20),
    "N5172B": Unit("503,653", (9e3, 3e9), 3, (-144, 19), 75e6, 32 << 20),
    "N5182A": Unit("506,654", (100e3, 6e9), 2, (-110, 13), 125e6, 8 << 20),
    "E4438C": Unit("504,601", (250e3, 4e9), 2, (-136, 10), 100e6, 8 << 20),
}


@dataclass
class Waveform:
    samples: ComplexArray
    markers: BoolArray  # (4, n)
    rms: float  # worked out without the silence, unless the header is given one

    @property
    def size(self) -> int:
        return math.ceil(5 * len(self.samples) / 1024) * 1024


class Mxg(StandardMachine):
    models = tuple(_UNITS)
    queue_depth = 30
    number_format = "+.13E"
    clamps = True
    marks_every_loop = True

    def describe(self) -> dict[str, Setting]:
        unit = _UNITS[self.model]
        hertz: dict[str, Any] = {"unit": "HZ", "decimals": unit.carrier_decimals}
        slow: dict[str, Any] = {"settles": True}
        restart: dict[str, Any] = {"effect": "restart"}
        # These belong to the last waveform, and the next one inherits them.
        stale: dict[str, Any] = {"effect": "reshape", "outlives_reset": True}
        return {
            "output": Setting(":OUTPut[:STATe]", False, **slow),
            "modulation": Setting(":OUTPut:MODulation[:STATe]", True, **restart),
            "carrier": Setting(
                "[:SOURce]:FREQuency[:CW]", 1e9, span=unit.carrier_hz, **hertz, **slow
            ),
            "label_offset": Setting("[:SOURce]:FREQuency:OFFSet", 0, span=(-2e11, 2e11), **hertz),
            "offset": Setting(f"{_ARB}:BASeband:FREQuency:OFFSet", 0, span=(-5e7, 5e7), **hertz),
            "power": Setting(
                "[:SOURce]:POWer[:LEVel][:IMMediate][:AMPLitude]",
                unit.power_dbm[0],
                span=unit.power_dbm,
                decimals=2,
                unit="DBM",
                **slow,
            ),
            "levelling": Setting("[:SOURce]:POWer:ALC[:STATe]", True),
            "search": Setting("[:SOURce]:POWer:ALC:SEARch:REFerence", "MOD", "RMS FIXed MODulated"),
            "searches": Setting("[:SOURce]:POWer:ALC:SEARch", self.model != "E4438C"),
            "arb": Setting(f"{_ARB}[:STATe]", False, **restart),
            "rate": Setting(f"{_ARB}:SCLock:RATE", 75e6, span=(100, unit.top_rate_hz), **hertz),
            "scaling": Setting(f"{_ARB}:RSCaling", 70, span=(1, 100), decimals=2, **stale),
            "blanking": Setting(f"{_ARB}:MDEStination:PULSe", "NONE", "NONE M1 M2 M3 M4", **stale),
            "polarity": Setting(f"{_ARB}:MPOLarity:MARKer~", "POS", "POSitive NEGative", **stale),
            "type": Setting(
                f"{_ARB}:TRIGger:TYPE", "CONT", "CONTinuous SINGle GATE SADVance", **restart
            ),
            "mode": Setting(
                f"{_ARB}:TRIGger:TYPE:CONTinuous[:TYPE]", "FREE", "FREE TRIGger RESet", **restart
            ),
            "source": Setting(f"{_ARB}:TRIGger[:SOURce]", "KEY", "KEY BUS EXT", **restart),
            "input": Setting(f"{_EXT}[:SOURce]", "EPT1", "EPT1 EPT2", **restart),
            "slope": Setting(f"{_EXT}:SLOPe", "NEG", "POSitive NEGative"),
            "delay": Setting(f"{_EXT}:DELay", 1e-3, span=(1e-8, 40), decimals=8, unit="S"),
            "delayed": Setting(f"{_EXT}:DELay:STATe", False, **restart),
            "retrigger": Setting(f"{_ARB}:RETRigger", "ON", "ON OFF IMMediate"),
            "reference": Setting(f"{_REFERENCE}:SOURce", "INT", "INT EXT BBG", outlives_reset=True),
            "auto_reference": Setting(f"{_REFERENCE}:SOURce:AUTO", True, outlives_reset=True),
        }

    def identity(self) -> str:
        return f"Agilent Technologies, {self.badge}, {self.serial}, B.01.86"

    def boot(self) -> None:
        self.memory: dict[str, Waveform] = {}
        self.memory_bytes = 5 * _UNITS[self.model].memory_samples
        self.selected = ""
        super().boot()

    def admit(self, name: str, channel: int, value: Any) -> Any:
        if name == "arb" and value and self.selected not in self.memory:
            raise conflict("no waveform is selected")
        return value

    @command(":DIAGnostic[:CPU]:INFOrmation:OPTions?")
    def options(self, _: int) -> str:
        return f'"{_UNITS[self.model].options}"'

    @command("*OPT?")
    def common_options(self, _: int) -> str:
        if self.model == "E4438C":
            raise ScpiError(-113, "Undefined header")
        return _UNITS[self.model].options

    @command(f"{_REFERENCE}:SOURce?")
    def reference_in_use(self, _: int) -> str:
        if self["auto_reference"]:
            return "EXT" if self.reference_cabled else "INT"
        return self["reference"]

    @command(":MMEMory:DATA", ":MEMory:DATA")
    def store(self, _: int, path: Parameter, data: Parameter) -> None:
        name, counts = self._name(path), np.frombuffer(syntax.block(data, 4), ">i2") / 32767
        samples = counts[0::2] + 1j * counts[1::2]
        if len(samples) < 60 or len(samples) % 2:
            raise ScpiError(-222, "Data out of range; an even number of samples, 60 or more")
        if self["arb"] and name == self.selected:
            raise conflict("the waveform is playing")
        loud = np.abs(samples[samples != 0])
        rms = math.sqrt(np.mean(loud**2)) if len(loud) else 1.0
        waveform = Waveform(samples, np.zeros((4, len(samples)), dtype=bool), rms)
        others = sum(other.size for key, other in self.memory.items() if key != name)
        if others + waveform.size > self.memory_bytes:
            raise ScpiError(-254, "Media full")
        self.memory[name] = waveform

    @command(":MEMory:DELete[:NAME]", ":MMEMory:DELete[:NAME]")
    def delete(self, _: int, path: Parameter) -> None:
        self._find(path)
        del self.memory[self._name(path)]
        self.restart_due |= self._name(path) == self.selected

    @command(":MMEMory:DELete:WFM")
    def delete_all(self, _: int) -> None:
        self.memory.clear()
        self.restart_due = True

    @command(":MMEMory:CATalog?")
    def catalogue(self, _: int, folder: Parameter) -> str:
        if syntax.quoted(folder).upper() != "WFM1:":
            raise ScpiError(*NO_SUCH_FILE)
        used = sum(waveform.size for waveform in self.memory.values())
        items = [f'"{name},WFM1,{4 * len(item.samples)}"' for name, item in self.memory.items()]
        return ",".join([str(used), str(self.memory_bytes - used), *items])

    @command(f"{_ARB}:WAVeform")
    def select(self, _: int, path: Parameter) -> None:
        self._find(path)
        self.selected, self.restart_due = self._name(path), True

    @command(f"{_ARB}:WAVeform?")
    def selection(self, _: int) -> str:
        return f'"WFM1:{self.selected}"' if self.selected else '""'

    @command(f"{_ARB}:HEADer:RMS")
    def set_rms(self, _: int, path: Parameter, rms: Parameter) -> None:
        if not 0 < syntax.number(rms) <= math.sqrt(2):
            raise ScpiError(*OUT_OF_RANGE)
        self._find(path).rms = syntax.number(rms)

    @command(f"{_ARB}:MARKer[:SET]")
    def set_marker(
        self,
        _: int,
        path: Parameter,
        marker: Parameter,
        first: Parameter,
        last: Parameter,
        skip: Parameter,
    ) -> None:
        markers = self._find(path).markers
        row, start, stop, gap = (int(syntax.number(item)) for item in (marker, first, last, skip))
        if not (1 <= row <= 4 and 1 <= start <= stop <= markers.shape[1] and gap >= 0):
            raise ScpiError(*OUT_OF_RANGE)
        markers[row - 1, start - 1 : stop : gap + 1] = True
        self.reshape_due = True

    def tune(self) -> None:
        playing = self._playing()
        level_dbm = self["power"]
        if playing:
            level_dbm -= 20 * math.log10(playing.rms)
            measures_power = self["levelling"] or self["search"] != "RMS"
            adrift = not (self["levelling"] or self["searches"])
            if adrift or (measures_power and np.mean(playing.samples == 0) > 0.05):
                level_dbm += _LEVELLING_ERROR_DB
        self.port.level_dbm[0] = level_dbm
        self.port.tones[0] = [] if playing else [(0.0, 1.0)]
        self.port.carrier_hz = self["carrier"] + (self["offset"] if playing else 0)
        self.port.sample_rate_hz = self["rate"]
        self.port.external_reference = self.reference_cabled and self.reference_in_use(1) == "EXT"
        self.port.set_output(self["output"])

    def signal(self) -> ComplexArray | None:
        if (playing := self._playing()) is None:
            return None
        samples, ceiling = playing.samples, 100 / self["scaling"]
        if _peak_between_samples(samples) > ceiling:
            self.report(628, "Baseband Generator DAC over range")
            samples = np.clip(samples.view(np.float64), -0.7, 0.7).view(np.complex128)
        if self["blanking"] != "NONE":  # the output is on only where the marker is
            samples = samples * playing.markers[int(self["blanking"][1]) - 1]
        if self.waits_for() == "cable":
            delay_samples = round(self["delay"] * self["rate"]) if self["delayed"] else 0
            samples = np.roll(samples, delay_samples + PULSE_SAMPLES * (self["slope"] == "NEG"))
        return samples

    def waits_for(self) -> Wait:
        if self["type"] == "CONT" and self["mode"] == "FREE":
            return "nothing"
        if self["source"] == "EXT" and self["input"] == "EPT1":
            return "cable"
        return "bus" if self["source"] == "BUS" else "never"

    def loops(self) -> bool:
        return self["type"] == "CONT"

    def drives_cable(self) -> bool:
        playing = self._playing()
        return bool(playing and playing.markers[0, 0] and self["polarity"] == "POS")

    def _playing(self) -> Waveform | None:
        return self.memory.get(self.selected) if self["arb"] and self["modulation"] else None

    def _name(self, path: Parameter) -> str:
        match = re.fullmatch(r"(?:WFM1:)?([A-Z0-9_]{1,23})", syntax.quoted(path).upper())
        if match is None:
            raise ScpiError(-257, "File name error")
        return match[1]

    def _find(self, path: Parameter) -> Waveform:
        if self._name(path) not in self.memory:
            raise ScpiError(*NO_SUCH_FILE)
        return self.memory[self._name(path)]


def _peak_between_samples(samples: ComplexArray) -> float:
    """The largest I or Q that a short interpolator finds half-way from one sample to the next."""
    inner = samples + np.roll(samples, -1)
    outer = np.roll(samples, 1) + np.roll(samples, -2)
    return float(np.abs(((9 * inner - outer) / 16).view(np.float64)).max())
