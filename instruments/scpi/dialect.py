"""The commands of one family of generators. `Generator` decides when each step happens."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from instruments.errors import SettingRefusedError
from instruments.protocols import Range
from instruments.scpi.limits import Limits
from instruments.scpi.panel import Panel
from instruments.scpi.visa_connection import VisaConnection
from waveforms.arrays import ComplexArray, FloatArray

Start = Literal["now", "leader", "follower"]

FULL_SCALE = 32767
NO_REFERENCE = 'connect 10 MHz to its reference input, or set reference = "internal"'
# A waveform's RMS may lie this far below full scale and still be played at the lowest level.
_DEEPEST_RMS_DB = 40.0


class Dialect(ABC):
    """To configure: `prepare`, `set_carrier`, `set_level`, `set_rate`.

    To play: `silence`, `load`, `set_level`, `set_start`, `set_rate`, `switch_on`.
    """

    models: ClassVar[Mapping[str, Limits]]  # by the second field of *IDN?
    switches: ClassVar[tuple[str, ...]]  # headers that are OFF when muted, the outputs first
    rate_headers: ClassVar[tuple[str, ...]]
    panel_type: ClassVar[type[Panel]] = Panel
    triggered: ClassVar[bool] = True  # whether `set_start` takes more than "now"
    experimental: ClassVar[bool] = False

    def __init__(self, link: VisaConnection, model: str) -> None:
        self.panel = self.panel_type(link)
        self.model = model
        self.limits = self.models[model]

    @classmethod
    @abstractmethod
    def level_range_dbm(cls, limits: Limits) -> Range:
        """The levels at which any reasonable waveform can be played."""

    def fitted_limits(self) -> dict[str, Any]:
        """Limits that this unit's options change."""
        return {}

    def silence(self) -> None:
        # All go out before any is checked, so that one refusal cannot leave another output on.
        for header in self.switches:
            self.panel.held.pop(header, None)
            self.panel.link.write(self.panel.command(header, False))
        self.panel.errors()
        for header in self.switches:
            self.panel.expect(header, False, fix="switch it off by hand")

    @abstractmethod
    def prepare(self, external_reference: bool) -> None:
        """Choose the reference and whatever else never changes. The instrument was just reset."""

    def set_carrier(self, carrier_hz: float) -> float:
        raise self.refusal("it has no carrier: put the offset in the samples")

    def set_rate(self, sample_rate_hz: float) -> float:
        rates_hz = [
            self.panel.set_number(header, sample_rate_hz, tolerance=1e-7 * sample_rate_hz)
            for header in self.rate_headers
        ]
        return rates_hz[0]

    @abstractmethod
    def set_level(self, level_dbm: float) -> float:
        """Give a sample of magnitude 1.0 this power. Returns it as read back."""

    @abstractmethod
    def load(self, samples: ComplexArray, sample_rate_hz: float) -> None:
        """Upload and select (n,) samples, which are within the limits."""

    def set_start(self, start: Start) -> None:
        """Choose what starts playback: switching on, `fire`, or the trigger input."""
        return

    @abstractmethod
    def switch_on(self, start: Start) -> None: ...

    def fire(self) -> None:
        self.panel.send("*TRG")

    def refusal(self, cause: str, fix: str = "") -> SettingRefusedError:
        return SettingRefusedError(self.panel.link.name, cause, fix)


class VectorDialect(Dialect):
    """A generator with a carrier, whose power setting is the RMS of the waveform."""

    carrier_header: ClassVar[str] = "FREQ"
    power_header: ClassVar[str] = "POW"
    rms_db = 0.0  # of the loaded waveform, below full scale: `load` sets it

    @classmethod
    def level_range_dbm(cls, limits: Limits) -> Range:
        assert limits.power_dbm
        lowest, highest = limits.power_dbm
        return min(lowest + _DEEPEST_RMS_DB, highest), highest

    def set_carrier(self, carrier_hz: float) -> float:
        carrier_hz = self.panel.set_number(self.carrier_header, round(carrier_hz, 3), 0.01)
        self.panel.wait()
        return carrier_hz

    def set_level(self, level_dbm: float) -> float:
        power_dbm = round(level_dbm - self.rms_db, 2)
        power_dbm = self.panel.set_number(self.power_header, power_dbm, 0.02)
        self.panel.wait()
        return power_dbm + self.rms_db


def dac_counts(values: FloatArray) -> NDArray[np.int16]:
    """Values from -1 to 1 as converter codes. The caller chooses the byte order."""
    return np.rint(np.clip(values, -1, 1) * FULL_SCALE).astype(np.int16)
