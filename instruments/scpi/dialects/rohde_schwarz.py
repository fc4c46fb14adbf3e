"""Rohde & Schwarz SMBV100 and SMW200A vector signal generators. Only path A is used."""

from typing import ClassVar

from instruments.scpi.dialect import Start, VectorDialect
from instruments.scpi.limits import Limits
from waveforms.arrays import ComplexArray
from waveforms.wv import encode_wv, level_offsets_db, wv_counts

_PATH = "/var/user/hil_bench.wv"
_ARB = "SOUR1:BB:ARB"


def _limits(lowest_carrier_hz: float, top_rate_hz: float, max_samples: int) -> Limits:
    return Limits(
        sample_rate_hz=(400, top_rate_hz),
        min_samples=512,
        max_samples=max_samples,
        carrier_hz=(lowest_carrier_hz, 6e9),
        power_dbm=(-145, 18),
    )


class Smbv(VectorDialect):
    """The SMBV100A, whose marker and trigger have connectors of their own."""

    models: ClassVar = {"SMBV100A": _limits(9e3, 150e6, 32_000_000)}
    switches: ClassVar[tuple[str, ...]] = ("OUTP1:STAT", f"{_ARB}:STAT")
    rate_headers = (f"{_ARB}:CLOC",)
    carrier_header = "SOUR1:FREQ:CW"
    power_header = "SOUR1:POW"
    trigger_input: ClassVar[str] = "EXT"

    def prepare(self, external_reference: bool) -> None:
        if external_reference:
            self.panel.set("ROSC:EXT:FREQ", "10MHZ")
        self.panel.set("ROSC:SOUR", "EXT" if external_reference else "INT")
        # With these, the frequency and power that are set are not those at the connector.
        for header in ("SOUR1:FREQ:OFFS", "SOUR1:BB:FOFF", "SOUR1:POW:OFFS"):
            self.panel.set_number(header, 0)

    def load(self, samples: ComplexArray, sample_rate_hz: float) -> None:
        counts = wv_counts(samples)
        self.rms_db, _ = level_offsets_db(counts)
        self.panel.upload(f"MMEM:DATA '{_PATH}',", encode_wv(counts, sample_rate_hz))
        # Even if it is selected already: until then the old samples stay in the player.
        self.panel.send(f"{_ARB}:WAV:SEL '{_PATH}'", slow=True)
        self.panel.expect(f"{_ARB}:WAV:POIN", len(counts))

    def set_start(self, start: Start) -> None:
        self.panel.set(f"{_ARB}:TRIG:SEQ", "AUTO" if start == "now" else "AAUT")
        self.panel.set(f"{_ARB}:TRIG:SOUR", self.trigger_input if start == "follower" else "INT")
        if start == "follower":  # or it would skip the first samples
            self.panel.set(f"{_ARB}:TRIG:EXT:SYNC:OUTP", False)
        # The file has no markers, so "unchanged" keeps the trigger cable quiet.
        self.panel.set(f"{_ARB}:TRIG:OUTP1:MODE", "REST" if start == "leader" else "UNCH")

    def switch_on(self, start: Start) -> None:
        self.panel.send(f"{_ARB}:STAT ON", slow=True)
        self.panel.expect(f"{_ARB}:STAT", True)
        if start != "now" and self.panel.read(f"{_ARB}:TRIG:RMOD") != "STOP":
            raise self.refusal("it started before the trigger", "mute the leader before arming")
        self.panel.set("OUTP1:STAT", True)
        self.panel.wait()

    def fire(self) -> None:
        self.panel.send(f"{_ARB}:TRIG:EXEC")


class SmbvB(Smbv):
    """Later models route both through their USER connectors."""

    models: ClassVar = {"SMBV100B": _limits(8e3, 150e6, 64_000_000)}
    trigger_input = "EGT1"

    def set_start(self, start: Start) -> None:
        if start == "leader":
            self.panel.set("OUTP1:USER1:DIR", "OUTP")
            self.panel.set("OUTP1:USER1:SIGN", "MARKA1")
        if start == "follower":
            self.panel.set("SOUR:INP:USER3:DIR", "INP")
            self.panel.set("SOUR:INP:USER3:SIGN", "TRIG1")
        super().set_start(start)


class Smw(SmbvB):
    models: ClassVar = {"SMW200A": _limits(100e3, 150e6, 64_000_000)}

    def silence(self) -> None:
        self.panel.link.write("OUTP:ALL:STAT OFF")  # path B too, where there is one
        super().silence()
