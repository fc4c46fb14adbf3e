"""A Siglent SDG2000X or SDG6000X, cabled to an I/Q modulator. It never reports an error."""

import contextlib
import math
import re
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from instruments.emulators.scpi.machine import Machine, Output, Wait, modulate
from instruments.emulators.scpi.syntax import read_counted, read_line
from instruments.sim.air import Air
from waveforms.arrays import ComplexArray, FloatArray

_COMMAND = re.compile(r"(?:C([12]):)?([*A-Z_:]+)(\??) *(.*)", re.IGNORECASE)
_LONG_FORMS = {
    "OUTPUT": "OUTP",
    "BASIC_WAVE": "BSWV",
    "ARBWAVE": "ARWV",
    "SAMPLERATE": "SRATE",
    "BURSTWAVE": "BTWV",
    "COUPLING": "COUP",
    "ROSCILLATOR": "ROSC",
}
_DATA_FOLLOWS = b"WAVEDATA,"


@dataclass
class Channel:
    on: bool = False
    load: str = "HZ"
    amplitude_vpp: float = 4.0  # as labelled, for that load
    offset_v: float = 0.0
    name: str = "StairUp"
    data: FloatArray = field(default_factory=lambda: np.linspace(-1, 1, 16384))
    true_arb: bool = False
    frequency_hz: float = 1e3  # of the whole waveform: the rate follows its length
    burst: dict[str, str] = field(default_factory=dict)  # empty while bursts are off

    @property
    def sample_rate_hz(self) -> float:
        return round(self.frequency_hz * len(self.data), 6)

    @property
    def label_scale(self) -> int:
        return 2 if self.load == "HZ" else 1


class Siglent(Machine):
    models = ("SDG2042X", "SDG2082X", "SDG2122X", "SDG6022X", "SDG6032X", "SDG6052X")
    # Two things that a real one may do otherwise.
    counts_wave_data = True
    bursts_in_true_arb = True

    def __init__(self, name: str, model: str, air: Air) -> None:
        self.small = model.startswith("SDG2")
        self.files: dict[str, bytes] = {}
        super().__init__(name, model, air)

    def boot(self) -> None:
        self.channels = (Channel(), Channel())
        self.reference = "INT"
        self.phase_locked = self.synchronised = self.fires_both = False
        self.restart_due = True
        self._level_dbm = -math.inf

    def read(self, stream: BinaryIO) -> tuple[str, bytes]:
        text, marker, data = read_line(stream).partition(_DATA_FOLLOWS)
        length = re.search(rb"LENGTH,(\d{1,9})B?,", text)
        if marker and length and self.counts_wave_data:
            data, _ = read_counted(stream, data, int(length[1]))
        else:
            data = data.removesuffix(b"\n")
        return text.decode("latin-1").strip(), data

    def execute(self, message: tuple[str, bytes]) -> bytes | None:
        text, data = message
        if not (match := _COMMAND.fullmatch(text)):
            return None
        number, header = int(match[1] or 1), _LONG_FORMS.get(match[2].upper(), match[2].upper())
        words = [word.strip() for word in match[4].split(",")]
        if header == "WVDT" and match[3]:
            return self._recall(words[-1])
        if header == "WVDT":
            self._store(words, data)
            return None
        if match[3]:
            reply = self._answer(number, header)
            return f"{reply}\n".encode("latin-1") if reply else None
        with contextlib.suppress(ValueError):  # a bad value is dropped without a word
            self._obey(self.channels[number - 1], header, words)
        return None

    def tune(self) -> None:
        self.port.level_dbm[0] = self._level_dbm
        self.port.sample_rate_hz = self.channels[0].sample_rate_hz
        self.port.external_reference = self.reference == "EXT"
        self.port.set_output(any(channel.on for channel in self.channels))

    def signal(self) -> ComplexArray | None:
        i, q = (
            Output(
                (channel.data * channel.amplitude_vpp / 2 + channel.offset_v) / channel.label_scale,
                channel.sample_rate_hz,
            )
            if channel.on
            else None
            for channel in self.channels
        )
        if not (i or q):
            return None
        sources = {channel.burst.get("TRSR") for channel in self.channels}
        same_trigger = sources == {"EXT"} or (sources == {"MAN"} and self.fires_both)
        signal, self._level_dbm = modulate(i, q, self.synchronised or same_trigger)
        return signal

    def waits_for(self) -> Wait:
        waits: dict[str, Wait] = {"MAN": "bus", "EXT": "cable"}
        return waits.get(self.channels[0].burst.get("TRSR", ""), "nothing")

    def loops(self) -> bool:
        return self.channels[0].burst.get("TIME", "INF") == "INF"

    def drives_cable(self) -> bool:
        return self.channels[0].burst.get("TRMD") == "RISE"

    def _store(self, words: list[str], data: bytes) -> None:
        name = dict(zip(words[::2], words[1::2], strict=False)).get("WVNM")
        if name and 4 <= len(data) <= 2 * (8 << 20 if self.small else 20_000_000):
            self.files[name] = data[: len(data) // 2 * 2]

    def _recall(self, name: str) -> bytes | None:
        if (data := self.files.get(name)) is None:
            return None
        header = f"WVDT POS, /Local, WVNM, {name}, LENGTH, {len(data)}B, TYPE, 6, "
        return header.encode("latin-1") + _DATA_FOLLOWS + data + b"\n"

    def _answer(self, number: int, header: str) -> str | None:
        channel = self.channels[number - 1]
        rate = f"TARB,VALUE,{channel.sample_rate_hz:.12g}Sa/s" if channel.true_arb else "DDS"
        burst = "".join(f",{key},{value}" for key, value in channel.burst.items())
        of_channel = {
            "OUTP": f"{'ON' if channel.on else 'OFF'},LOAD,{channel.load},PLRT,NOR",
            "BSWV": f"WVTP,ARB,FRQ,{channel.frequency_hz:.10g}HZ,"
            f"AMP,{channel.amplitude_vpp:g}V,OFST,{channel.offset_v:g}V",
            "ARWV": f"NAME,{channel.name}.bin",
            "SRATE": f"MODE,{rate}",
            "BTWV": f"STATE,{'ON' if burst else 'OFF'}{burst}",
        }
        if header in of_channel:
            return f"C{number}:{header} {of_channel[header]}"
        return {
            "*IDN": f"Siglent Technologies,{self.badge},{self.serial},2.01.01.23R7",
            "*OPC": "1",
            "SYST:ERR": "+0, No error",
            "ROSC": f"ROSC {self.reference},10MOUT,OFF",
        }.get(header)

    def _obey(self, channel: Channel, header: str, words: list[str]) -> None:
        if header == "ARWV" and words[0].upper() == "NAME" and words[-1] in self.files:
            channel.name = words[-1]
            channel.data = np.frombuffer(self.files[channel.name], "<i2") / 32767
            self.synchronised, self.restart_due = False, True
        words = [word.upper() for word in words]
        if header == "*RST":
            self.boot()
        elif header == "ROSC" and words[0] in ("INT", "EXT"):
            self.reference = words[0] if self.reference_cabled else "INT"
        elif header == "MODE":
            self.phase_locked = words == ["PHASELOCKED"]
        elif header == "EQPHASE":
            self.synchronised, self.restart_due = self.phase_locked, True
        elif header == "BTWV" and words == ["MTRIG"]:
            self.bus_trigger()
        elif header == "OUTP" and words[0] in ("ON", "OFF"):
            channel.on, self.restart_due = words.pop(0) == "ON", True
        for keyword, value in zip(words[::2], words[1::2], strict=False):
            self._set(channel, f"{header} {keyword}", value)

    def _set(self, channel: Channel, key: str, value: str) -> None:
        scale = channel.label_scale
        if key == "OUTP LOAD" and value in ("50", "HZ"):
            channel.load = value
            channel.amplitude_vpp *= channel.label_scale / scale
            channel.offset_v *= channel.label_scale / scale
        elif key == "BSWV AMP":
            channel.amplitude_vpp = float(f"{_clamp(value, 0.002 * scale, 10 * scale):.4g}")
            self.reshape_due = True
        elif key == "BSWV OFST":
            channel.offset_v, self.reshape_due = _clamp(value, -5 * scale, 5 * scale), True
        elif key == "BSWV FRQ":
            channel.frequency_hz, self.restart_due = _clamp(value, 1e-6, 20e6), True
        elif key == "SRATE MODE":
            channel.true_arb = value == "TARB"
        elif key == "SRATE VALUE" and channel.true_arb:
            rate_hz = _clamp(value, 1e-6, 75e6 if self.small else 300e6)
            channel.frequency_hz = rate_hz / len(channel.data)
            self.synchronised, self.restart_due = False, True
        elif key == "COUP TRDUCH":
            self.fires_both = self.small and value == "ON"
        elif key == "BTWV STATE":
            on = value == "ON" and (self.bursts_in_true_arb or not channel.true_arb)
            channel.burst = {"TRSR": "INT", "TRMD": "OFF", "TIME": "1"} if on else {}
            self.restart_due = True
        elif key.removeprefix("BTWV ") in channel.burst:
            channel.burst[key.removeprefix("BTWV ")], self.restart_due = value, True


def _clamp(text: str, lowest: float, highest: float) -> float:
    if math.isnan(value := float(text)):
        raise ValueError(text)
    return min(max(value, lowest), highest)
