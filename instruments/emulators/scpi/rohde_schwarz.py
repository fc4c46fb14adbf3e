"""A Rohde & Schwarz SMBV100 or a two-path SMW200A, of which path A is cabled."""

from typing import Any

import numpy as np

from instruments.emulators.scpi import syntax
from instruments.emulators.scpi.machine import Wait
from instruments.emulators.scpi.standard import (
    ILLEGAL_VALUE,
    NO_SUCH_FILE,
    OUT_OF_RANGE,
    Setting,
    StandardMachine,
    command,
    conflict,
)
from instruments.emulators.scpi.syntax import Parameter, ScpiError
from instruments.emulators.scpi.wvfile import WvFile, read_wv
from instruments.sim.air import Air
from waveforms.arrays import ComplexArray

_ARB = "[:SOURce#]:BB:ARBitrary"
_POWER = "[:SOURce#]:POWer[:LEVel][:IMMediate]"
_REFERENCE = "[:SOURce]:ROSCillator"
_FOLDER = "/var/user/"
_CLOCK_HZ = (400, 150e6)
_SKIPPED_SAMPLES = 24
# Lowest carrier, and samples of memory.
_UNITS = {"SMBV100A": (9e3, 32 << 20), "SMBV100B": (8e3, 64 << 20), "SMW200A": (100e3, 64 << 20)}


class RohdeSchwarz(StandardMachine):
    models = tuple(_UNITS)
    queue_depth = 20
    code_format = "d"
    number_format = ".15g"
    clamps = False
    marks_every_loop = True

    def __init__(self, name: str, model: str, air: Air) -> None:
        self.channels = 2 if model == "SMW200A" else 1
        self.has_user_connectors = model != "SMBV100A"
        self.disk: dict[str, bytes] = {}
        super().__init__(name, model, air)

    def describe(self) -> dict[str, Setting]:
        hertz: dict[str, Any] = {"unit": "HZ", "decimals": 3}
        restart: dict[str, Any] = {"effect": "restart"}
        kept: dict[str, Any] = {"outlives_reset": True}
        sources = "INTernal EXTernal" + (" EGT1 BBSY" if self.has_user_connectors else "")
        settings = {
            "output": Setting(":OUTPut#[:STATe]", False, settles=True),
            "carrier": Setting(
                "[:SOURce#]:FREQuency[:CW]", 1e9, span=(_UNITS[self.model][0], 6e9), **hertz
            ),
            "mixer": Setting("[:SOURce#]:FREQuency:OFFSet", 0, span=(-67e9, 67e9), **hertz),
            "offset": Setting("[:SOURce#]:BB:FOFFset", 0, span=(-60e6, 60e6), **hertz),
            "phase": Setting("[:SOURce#]:BB:POFFset", 0, span=(0, 359.9), decimals=2),
            "power": Setting(f"{_POWER}[:AMPLitude]", -30, span=(-145, 18), decimals=2, unit="DBM"),
            "amplifier": Setting(f"{_POWER}:OFFSet", 0, span=(-100, 100), decimals=2, unit="DB"),
            "arb": Setting(f"{_ARB}:STATe", False, **restart),
            "clock": Setting(f"{_ARB}:CLOCk", 1e6, span=_CLOCK_HZ, **hertz),
            "sequence": Setting(
                f"{_ARB}[:TRIGger]:SEQuence",
                "AUTO",
                "AUTO RETRigger AAUTo ARETrigger SINGle",
                **restart,
            ),
            "source": Setting(f"{_ARB}:TRIGger:SOURce", "INT", sources, **restart),
            "skip": Setting(f"{_ARB}:TRIGger:EXTernal:SYNChronize:OUTPut", True, **restart),
            "marker": Setting(f"{_ARB}:TRIGger:OUTPut~:MODE", "UNCH", "UNCHanged RESTart"),
            "reference": Setting(f"{_REFERENCE}:SOURce", "INT", "INTernal EXTernal", **kept),
            "reference_hz": Setting(
                f"{_REFERENCE}:EXTernal:FREQuency", "10MHZ", "5MHZ 10MHZ 13MHZ", **kept
            ),
        }
        if not self.has_user_connectors:
            return settings
        ways = "INPut OUTPut UNUSed"
        return settings | {
            "user1_way": Setting(":OUTPut~:USER~:DIRection", "UNUS", ways),
            "user1": Setting(":OUTPut~:USER~:SIGNal", "NONE", "MARKA1 MARKA2 MARKA3 NONE"),
            "user3_way": Setting("[:SOURce]:INPut:USER3:DIRection", "UNUS", ways, **restart),
            "user3": Setting("[:SOURce]:INPut:USER3:SIGNal", "NONE", "TRIG1 NONE", **restart),
        }

    def identity(self) -> str:
        return f"Rohde&Schwarz,{self.badge},1412.0000K02/{self.serial},5.00.044"

    def reset(self, _: int) -> None:
        self.loaded: dict[int, tuple[str, WvFile]] = {}  # by path, as it was when selected
        super().reset(1)

    def admit(self, name: str, channel: int, value: Any) -> Any:
        if name == "arb" and value and channel not in self.loaded:
            raise conflict("no waveform is selected")
        if name == "reference" and value == "EXT" and not self._reference_present():
            self.report(50, "External reference out of range or disconnected")
        return (
            "EGT1" if (name, value, self.has_user_connectors) == ("source", "EXT", True) else value
        )

    @command("*OPT?")
    def options(self, _: int) -> str:
        return "B103,B106"

    @command(":SYSTem:ERRor:ALL?")
    def all_errors(self, _: int) -> str:
        return ",".join(self.next_error(1) for _ in range(max(1, len(self.errors))))

    @command(":OUTPut:ALL[:STATe]")
    def switch_all(self, _: int, state: Parameter) -> None:
        for path in range(1, self.channels + 1):
            self._set("output", path, state)

    @command(":MMEMory:DATA", f"{_ARB}:WAVeform:DATA")
    def store(self, _: int, path: Parameter, data: Parameter) -> None:
        if not syntax.quoted(path).startswith(_FOLDER):
            raise ScpiError(-257, "File name error")
        self.disk[syntax.quoted(path)] = syntax.block(data)

    @command(":MMEMory:DELete", f"{_ARB}:WAVeform:DELete")
    def delete(self, _: int, path: Parameter) -> None:
        del self.disk[self._find(path)]

    @command(f"{_ARB}:WAVeform:CATalog?")
    def catalogue(self, _: int) -> str:
        names = (path.removeprefix(_FOLDER).removesuffix(".wv") for path in self.disk)
        return f'"{",".join(names)}"'

    @command(f"{_ARB}:WAVeform:SELect")
    def select(self, channel: int, path: Parameter) -> None:
        waveform = read_wv(self.disk[self._find(path)])
        if len(waveform.samples) > _UNITS[self.model][1]:
            raise ScpiError(-225, "Out of memory")
        if not _CLOCK_HZ[0] <= waveform.clock_hz <= _CLOCK_HZ[1]:
            raise ScpiError(*OUT_OF_RANGE)
        self.loaded[channel] = (self._find(path), waveform)
        self.values["clock", channel] = round(waveform.clock_hz, 3)
        self.restart_due |= channel == 1

    @command(f"{_ARB}:WAVeform:SELect?")
    def selection(self, channel: int) -> str:
        return f'"{self.loaded[channel][0]}"' if channel in self.loaded else '""'

    @command(f"{_ARB}:WAVeform:POINts?")
    def points(self, channel: int) -> str:
        return str(len(self.loaded[channel][1].samples) if channel in self.loaded else 0)

    @command(f"{_ARB}:TRIGger:EXECute")
    def execute_trigger(self, channel: int) -> None:
        if self["source", channel] != "INT":
            raise ScpiError(*ILLEGAL_VALUE)
        if channel == 1:
            self.bus_trigger()

    @command(f"{_ARB}:TRIGger:ARM:EXECute")
    def rearm(self, channel: int) -> None:
        self.restart_due |= channel == 1

    @command(f"{_ARB}:TRIGger:RMODe?")
    def run_mode(self, channel: int) -> str:
        self.refresh()
        return "RUN" if channel == 1 and self.port.running else "STOP"

    def tune(self) -> None:
        playing = self._playing()
        level_dbm = self["power"] - self["amplifier"]
        self.port.level_dbm[0] = level_dbm + (playing.rms_offset_db if playing else 0)
        self.port.tones[0] = [] if playing else [(0.0, 1.0)]
        # FREQ:OFFS describes a mixer downstream, and moves nothing here.
        self.port.carrier_hz = self["carrier"] + (self["offset"] if playing else 0)
        self.port.sample_rate_hz = self["clock"]
        self.port.external_reference = self["reference"] == "EXT" and self._reference_present()
        self.port.set_output(self["output"])

    def signal(self) -> ComplexArray | None:
        if (playing := self._playing()) is None:
            return None
        skips = self["skip"] and self.waits_for() == "cable"
        return np.roll(playing.samples, -_SKIPPED_SAMPLES if skips else 0)

    def waits_for(self) -> Wait:
        if self["sequence"] in ("AUTO", "RETR"):
            return "nothing"
        if self["source"] == "INT":
            return "bus"
        routed = not self.has_user_connectors or (
            (self["source"], self["user3_way"], self["user3"]) == ("EGT1", "INP", "TRIG1")
        )
        return "cable" if routed else "never"

    def loops(self) -> bool:
        return self["sequence"] != "SING"

    def drives_cable(self) -> bool:
        return self["marker"] == "REST" and (
            not self.has_user_connectors or (self["user1_way"], self["user1"]) == ("OUTP", "MARKA1")
        )

    def _reference_present(self) -> bool:
        return self.reference_cabled and self["reference_hz"] == "10MHZ"

    def _playing(self) -> WvFile | None:
        return self.loaded[1][1] if self["arb"] else None

    def _find(self, path: Parameter) -> str:
        for name in (syntax.quoted(path), f"{syntax.quoted(path)}.wv"):
            if name in self.disk:
                return name
        raise ScpiError(*NO_SUCH_FILE)
