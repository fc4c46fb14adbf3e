"""Siglent SDG2000X and SDG6000X in TrueArb mode, with channel 1 as I and channel 2 as Q.

Experimental. These report no errors, so everything is read back, the samples included.
"""

import re
from typing import ClassVar

from instruments.protocols import Range
from instruments.scpi.dialect import NO_REFERENCE, Dialect, Start, dac_counts
from instruments.scpi.limits import Limits, dbm_to_volts, volts_to_dbm
from instruments.scpi.panel import Panel, Value
from waveforms.arrays import ComplexArray

# Fixed names, since files cannot be deleted. One store serves both channels.
_NAMES = {"C1": "hil_i", "C2": "hil_q"}
_LONGEST_HEADER = 200
_USE_VXI11 = 'use an address like "TCPIP::HOST::INSTR"'


def _limits(top_rate_hz: float, max_samples: int) -> Limits:
    return Limits(
        sample_rate_hz=(1e-6, top_rate_hz),
        min_samples=2,
        max_samples=max_samples,
        amplitude_vpp=(0.002, 10),
    )


class KeywordPanel(Panel):
    """A header is a command and one of its keywords: `C1:BSWV AMP` is set by `C1:BSWV AMP,2`."""

    def command(self, header: str, value: Value) -> str:
        stem, _, text = super().command(header, value).rpartition(" ")
        return f"{stem},{text}" if " " in header else f"{stem} {text}"

    def read(self, header: str) -> str:
        command, _, keyword = header.partition(" ")
        words = re.split(r"[ ,]+", self.link.query(f"{command}?"))
        key = keyword or words[0]
        return words[words.index(key) + 1] if key in words[:-1] else "nothing"

    def errors(self) -> list[str]:
        return []


class Siglent(Dialect):
    models: ClassVar = {
        **dict.fromkeys(("SDG2042X", "SDG2082X", "SDG2122X"), _limits(75e6, 8_000_000)),
        **dict.fromkeys(("SDG6022X", "SDG6032X", "SDG6052X"), _limits(300e6, 20_000_000)),
    }
    switches = ("C1:OUTP", "C2:OUTP", "C1:BTWV STATE", "C2:BTWV STATE")
    rate_headers = ("C1:SRATE VALUE", "C2:SRATE VALUE")
    panel_type = KeywordPanel
    experimental = True

    @classmethod
    def level_range_dbm(cls, limits: Limits) -> Range:
        assert limits.amplitude_vpp
        return volts_to_dbm(limits.amplitude_vpp[0]), volts_to_dbm(limits.amplitude_vpp[1])

    def prepare(self, external_reference: bool) -> None:
        self.panel.set("ROSC", "EXT" if external_reference else "INT", fix=NO_REFERENCE)
        self.panel.send("MODE PHASELOCKED")
        for channel in _NAMES:
            self.panel.set(f"{channel}:OUTP LOAD", "50")  # first, as it rescales the amplitude
            self.panel.set_number(f"{channel}:BSWV OFST", 0)

    def set_rate(self, sample_rate_hz: float) -> float:
        for channel in _NAMES:
            self.panel.set(f"{channel}:SRATE MODE", "TARB")
        return super().set_rate(sample_rate_hz)

    def set_level(self, level_dbm: float) -> float:
        wanted_vpp = dbm_to_volts(level_dbm)
        amplitudes_vpp = [
            self.panel.set_number(f"{channel}:BSWV AMP", wanted_vpp, max(1e-3 * wanted_vpp, 1e-4))
            for channel in _NAMES
        ]
        return volts_to_dbm(max(amplitudes_vpp))

    def load(self, samples: ComplexArray, sample_rate_hz: float) -> None:
        for (channel, name), part in zip(_NAMES.items(), (samples.real, samples.imag), strict=True):
            data = dac_counts(part).astype("<i2").tobytes()
            # There is no block header: LENGTH is all that tells a line feed from a sample.
            self.panel.link.write(f"{channel}:WVDT WVNM,{name},LENGTH,{len(data)}B,WAVEDATA,", data)
            self.panel.wait(len(data))
            if self._stored(name) != data:
                raise self.refusal("the samples it stored are not those sent", _USE_VXI11)
            self.panel.send(f"{channel}:ARWV NAME,{name}", slow=True)
            self.panel.expect(f"{channel}:ARWV NAME", f"{name}.bin")

    def set_start(self, start: Start) -> None:
        if start == "leader" and self.model.startswith("SDG6"):
            raise self.refusal(
                "it cannot fire both of its channels at once", "list another transmitter first"
            )
        if start == "now":
            return
        for channel in _NAMES:
            self.panel.set(f"{channel}:BTWV STATE", True, fix="it has no bursts in TrueArb mode")
            for keyword, value in (
                ("TRSR", "MAN" if start == "leader" else "EXT"),
                ("TIME", "INF"),
            ):
                self.panel.set(f"{channel}:BTWV {keyword}", value)
                del self.panel.held[f"{channel}:BTWV {keyword}"]  # not reported once muted
        if start == "leader":
            self.panel.send("COUP TRDUCH,ON")
            self.panel.send("C1:BTWV TRMD,RISE")

    def switch_on(self, start: Start) -> None:
        for channel in _NAMES:
            self.panel.set(f"{channel}:OUTP", True)
        if start == "now":
            self.panel.send("EQPHASE", slow=True)

    def fire(self) -> None:
        self.panel.send("C1:BTWV MTRIG", slow=True)

    def _stored(self, name: str) -> bytes:
        link = self.panel.link
        link.write(f"WVDT? USER,{name}")
        header = b""
        while not header.endswith(b"WAVEDATA,") and len(header) < _LONGEST_HEADER:
            header += link.read(1)
        length = re.search(rb"LENGTH, ?(\d{1,9})B", header)
        if length is None:
            link.drop()  # the rest of this reply would answer the next query
            return b""
        return link.read(int(length[1]) + 1)[:-1]
