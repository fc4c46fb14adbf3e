"""Keysight Trueform 33500B and 33600A, with channel 1 as I and channel 2 as Q.

`VOLT` may describe the span of the data rather than of the converter, which would give I and Q
unequal gain. So each is stretched to fill the converter, where the two readings agree, and its
own amplitude and offset put it back as it was.
"""

from typing import ClassVar

import numpy as np

from instruments.protocols import Range
from instruments.scpi.dialect import NO_REFERENCE, Dialect, Start, dac_counts
from instruments.scpi.limits import Limits, dbm_to_volts, volts_to_dbm
from waveforms.arrays import ComplexArray

_NAMES = {1: "HIL_I", 2: "HIL_Q"}
# A channel that swings this far, out of 1.0, can be played at the lowest level.
_SMALLEST_SWING = 0.1
_FLAT_SWING = 1e-5


def _limits(top_rate_hz: float, min_samples: int, max_samples: int) -> Limits:
    return Limits(
        sample_rate_hz=(1e-6, top_rate_hz),
        min_samples=min_samples,
        max_samples=max_samples,
        amplitude_vpp=(0.001, 10),
    )


class Trueform(Dialect):
    models: ClassVar = {
        "33512B": _limits(160e6, 8, 1_000_000),
        "33522B": _limits(250e6, 8, 1_000_000),
        "33612A": _limits(660e6, 32, 4_000_000),
        "33622A": _limits(1e9, 32, 4_000_000),
    }
    # Bursts end too, as *OPC? may never answer while one is armed or running.
    switches = ("OUTP1", "OUTP2", "SOUR1:BURS:STAT", "SOUR2:BURS:STAT")
    rate_headers = ("SOUR1:FUNC:ARB:SRAT", "SOUR2:FUNC:ARB:SRAT")
    # The middle of each channel's samples, and how far they swing either side of it.
    _shapes: tuple[tuple[float, float], ...] = ((0.0, 1.0), (0.0, 1.0))

    @classmethod
    def level_range_dbm(cls, limits: Limits) -> Range:
        assert limits.amplitude_vpp
        lowest, highest = limits.amplitude_vpp
        return volts_to_dbm(min(lowest / _SMALLEST_SWING, highest)), volts_to_dbm(highest)

    def prepare(self, external_reference: bool) -> None:
        source = "EXT" if external_reference else "INT"
        self.panel.set("ROSC:SOUR:AUTO", False)
        self.panel.send(f"ROSC:SOUR {source}", slow=True)
        self.panel.expect("ROSC:SOUR:CURR", source, fix=NO_REFERENCE)
        self.panel.set("FORM:BORD", "SWAP")
        for channel in _NAMES:
            self.panel.set_number(f"OUTP{channel}:LOAD", 50)
            self.panel.set(f"SOUR{channel}:VOLT:UNIT", "VPP")

    def set_level(self, level_dbm: float) -> float:
        assert self.limits.amplitude_vpp
        full_vpp, lowest_vpp = dbm_to_volts(level_dbm), self.limits.amplitude_vpp[0]
        if any(0 < swing * full_vpp < 0.999 * lowest_vpp for _, swing in self._shapes):
            raise self.refusal(
                f"I or Q would swing less than its lowest amplitude of {lowest_vpp:g} Vpp",
                "add attenuation, so that the level can be higher",
            )
        levels_dbm = []
        for channel, (middle, swing) in zip(_NAMES, self._shapes, strict=True):
            wanted_vpp = max(swing * full_vpp, lowest_vpp)
            # Amplitude and offset have four digits, and may not add up to more than the rail.
            self.panel.send(f"SOUR{channel}:VOLT:OFFS 0")
            vpp = self.panel.set_number(f"SOUR{channel}:VOLT", wanted_vpp, 1e-3 * wanted_vpp)
            offset_v = middle * full_vpp / 2
            self.panel.set_number(f"SOUR{channel}:VOLT:OFFS", offset_v, 1e-3 * full_vpp)
            levels_dbm.append(volts_to_dbm(full_vpp * vpp / wanted_vpp))
        return max(levels_dbm)

    def load(self, samples: ComplexArray, sample_rate_hz: float) -> None:
        shapes = []
        for (channel, name), part in zip(_NAMES.items(), (samples.real, samples.imag), strict=True):
            low, high = float(part.min()), float(part.max())
            middle, swing = (high + low) / 2, (high - low) / 2
            swing = swing if swing > _FLAT_SWING else 0.0
            counts = dac_counts((part - middle) / swing if swing else np.zeros(len(part)))
            shapes.append((middle, swing))
            source = f"SOUR{channel}"
            self.panel.send(f"{source}:DATA:VOL:CLE", slow=True)  # a name cannot be used twice
            self.panel.upload(f"{source}:DATA:ARB:DAC {name},", counts.astype("<i2").tobytes())
            self.panel.set(f"{source}:FUNC:ARB", name)
            self.panel.set(f"{source}:FUNC", "ARB")
            self.panel.set(f"{source}:FUNC:ARB:FILT", "NORM")
        self._shapes = tuple(shapes)

    def set_start(self, start: Start) -> None:
        # The rear connector is either the trigger input or the trigger output.
        self.panel.set("OUTP:TRIG", False)
        if start == "now":  # no burst, so no trigger: IMM could clash with an endless count
            return
        for channel in _NAMES:
            self.panel.set(f"TRIG{channel}:SOUR", "BUS" if start == "leader" else "EXT")
            self.panel.set(f"TRIG{channel}:SLOP", "POS")
            self.panel.set(f"SOUR{channel}:BURS:MODE", "TRIG")
            self.panel.send(f"SOUR{channel}:BURS:NCYC INF")
        if start == "leader":
            self.panel.set("OUTP:TRIG:SOUR", "CH1")
            self.panel.set("OUTP:TRIG", True)

    def switch_on(self, start: Start) -> None:
        for channel in _NAMES:
            self.panel.set(f"SOUR{channel}:BURS:STAT", start != "now")
        for channel in _NAMES:
            self.panel.set(f"OUTP{channel}", True)
        if start == "now":  # otherwise the trigger starts both channels together
            self.panel.send("FUNC:ARB:SYNC")
