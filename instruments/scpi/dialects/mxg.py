"""Keysight MXG, EXG and ESG vector signal generators."""

from typing import Any, ClassVar

import numpy as np

from instruments.scpi.dialect import NO_REFERENCE, Start, VectorDialect, dac_counts
from instruments.scpi.limits import Limits
from waveforms.arrays import ComplexArray
from waveforms.wv import level_offsets_db

_WAVEFORM = "WFM1:HIL_BENCH"
_MARKER_SAMPLES = 16
_TOP_CARRIER_HZ = {"501": 1e9, "502": 2e9, "503": 3e9, "504": 4e9, "506": 6e9}
_TOP_RATE_HZ = {"653": 75e6, "655": 150e6, "656": 100e6, "657": 200e6}


def _limits(lowest_carrier_hz: float, top_rate_hz: float, max_samples: int) -> Limits:
    return Limits(
        sample_rate_hz=(100, top_rate_hz),
        min_samples=60,
        max_samples=max_samples,
        granularity=4,
        carrier_hz=(lowest_carrier_hz, 6e9),
        power_dbm=(-144, 19),
        scaling_percent=70,  # room for the peaks that interpolation finds between samples
    )


class Mxg(VectorDialect):
    models: ClassVar = {
        "N5182B": _limits(9e3, 200e6, 32_000_000),
        "N5172B": _limits(9e3, 150e6, 32_000_000),
        "N5182A": _limits(100e3, 125e6, 8_000_000).replace(power_dbm=(-110, 13)),
        "E4438C": _limits(250e3, 100e6, 8_000_000).replace(power_dbm=(-136, 10)),
    }
    switches = ("OUTP", "RAD:ARB:STAT")
    rate_headers = ("RAD:ARB:SCL:RATE",)

    def fitted_limits(self) -> dict[str, Any]:
        listed = self.panel.read("DIAG:INFO:OPT" if self.model == "E4438C" else "*OPT")
        options = {option.strip() for option in listed.split(",")}
        fitted = {}
        for key, tops in (("carrier_hz", _TOP_CARRIER_HZ), ("sample_rate_hz", _TOP_RATE_HZ)):
            if found := [top for option, top in tops.items() if option in options]:
                fitted[key] = (getattr(self.limits, key)[0], max(found))
        return fitted

    def prepare(self, external_reference: bool) -> None:
        # Left to choose, it takes the external reference only if there is one, and says so.
        self.panel.set("ROSC:SOUR:AUTO", external_reference)
        self.panel.wait()
        if external_reference:
            self.panel.expect("ROSC:SOUR", "EXT", fix=NO_REFERENCE)
        elif self.panel.read("ROSC:SOUR") != "INT":
            self.panel.set("ROSC:SOUR", "INT")
        # Levelling hunts in a frame's silence. Without it, power follows the RMS in the header.
        self.panel.set("POW:ALC", False)
        self.panel.set("POW:ALC:SEAR:REF", "RMS")
        self.panel.send("POW:ALC:SEAR ON")  # find the power anew after each change
        self.panel.set_number("FREQ:OFFS", 0)

    def load(self, samples: ComplexArray, sample_rate_hz: float) -> None:
        counts = dac_counts(np.column_stack([samples.real, samples.imag]))
        self.rms_db, _ = level_offsets_db(counts)
        self.panel.upload(f'MMEM:DATA "{_WAVEFORM}",', counts.astype(">i2").tobytes())
        self.panel.send(f'RAD:ARB:HEAD:RMS "{_WAVEFORM}",{10 ** (-self.rms_db / 20):.8f}')
        self.panel.send(f'RAD:ARB:WAV "{_WAVEFORM}"', slow=True)
        self.panel.expect("RAD:ARB:WAV", _WAVEFORM)
        # A new waveform inherits these from the last one.
        self.panel.set("RAD:ARB:MDES:PULS", "NONE")
        assert self.limits.scaling_percent
        self.panel.set_number("RAD:ARB:RSC", self.limits.scaling_percent, tolerance=0.5)

    def set_start(self, start: Start) -> None:
        self.panel.set("RAD:ARB:TRIG:TYPE", "CONT")
        self.panel.set("RAD:ARB:TRIG:TYPE:CONT", "FREE" if start == "now" else "TRIG")
        self.panel.set("RAD:ARB:TRIG:SOUR", "EXT" if start == "follower" else "BUS")
        if start == "leader":  # marker 1 comes out of EVENT 1
            self.panel.send(f'RAD:ARB:MARK:SET "{_WAVEFORM}",1,1,{_MARKER_SAMPLES},0', slow=True)
            self.panel.set("RAD:ARB:MPOL:MARK1", "POS")
        if start == "follower":
            self.panel.set("RAD:ARB:TRIG:SOUR:EXT:SOUR", "EPT1")
            self.panel.set("RAD:ARB:TRIG:SOUR:EXT:SLOP", "POS")
            self.panel.set("RAD:ARB:TRIG:SOUR:EXT:DEL:STAT", False)

    def switch_on(self, start: Start) -> None:
        # The output comes last: without modulation it would be a bare carrier.
        self.panel.send("RAD:ARB:STAT ON", slow=True)
        self.panel.expect("RAD:ARB:STAT", True)
        self.panel.set("OUTP:MOD", True)
        self.panel.set("OUTP", True)
        self.panel.wait()  # for the power search, during which there is no modulation
