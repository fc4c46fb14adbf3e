"""What every emulated generator does with its port on the air, whatever language it speaks."""

import math
import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, BinaryIO, ClassVar, Literal

import numpy as np

from instruments.sim.air import Air
from instruments.sim.sources import Loop
from waveforms.arrays import ComplexArray, FloatArray

# What playback waits for. "never": a key, a timer or an input that is not cabled.
Wait = Literal["nothing", "bus", "cable", "never"]

# How late a falling edge comes after the rising one.
PULSE_SAMPLES = 16
_UNSYNCHRONISED_SAMPLES = 7
_machines: "weakref.WeakSet[Machine]" = weakref.WeakSet()


class Machine(ABC):
    models: ClassVar[tuple[str, ...]]
    marks_every_loop: ClassVar[bool] = False  # its trigger output is a marker in the waveform

    def __init__(self, name: str, model: str, air: Air) -> None:
        self.model, self.air = model, air
        self.badge = model  # the model that it says it is
        self.serial = f"EMU{air.fixed_rng(name, 'serial').integers(10**7):07d}"
        self.port = air.tx_port(name)
        self.reference_cabled = True
        self.restart_due = self.reshape_due = False
        self._waiting_for_bus: ComplexArray | None = None
        self.boot()
        self.refresh()
        with air.changed:
            _machines.add(self)

    @abstractmethod
    def boot(self) -> None:
        """Take the state that it has after being switched on."""

    @abstractmethod
    def read(self, stream: BinaryIO) -> Any:
        """Take one message off the wire. Raises `EOFError` if none will come."""

    @abstractmethod
    def execute(self, message: Any) -> bytes | None:
        """Act on a message, and return the reply, if any."""

    @abstractmethod
    def tune(self) -> None:
        """Bring the port's carrier, rate, level, reference and switch up to date."""

    @abstractmethod
    def signal(self) -> ComplexArray | None:
        """The (n,) samples that it plays, or would once triggered."""

    def waits_for(self) -> Wait:
        return "nothing"

    def loops(self) -> bool:
        """False for a single shot, which is over before anyone can capture it."""
        return True

    def drives_cable(self) -> bool:
        """Whether a pulse leaves the trigger output when playback starts."""
        return False

    def refresh(self) -> None:
        """Make the air agree with the settings."""
        with self.air.changed:
            if self.restart_due:
                self._restart()
            elif self.reshape_due and (signal := self.signal()) is not None:
                if isinstance(self.port.source, Loop):
                    self.port.source = Loop(signal[np.newaxis])
                elif self._waiting_for_bus is not None:
                    self._waiting_for_bus = signal
            self.restart_due = self.reshape_due = False
            self.tune()

    def bus_trigger(self) -> bool:
        """Start, if that is what it was waiting for."""
        with self.air.changed:
            self.refresh()
            signal, self._waiting_for_bus = self._waiting_for_bus, None
            if signal is None:
                return False
            if self.loops():
                self.port.play(signal[np.newaxis], armed=True)
                self.port.trigger()
            if self.drives_cable():
                self.air.pulse_trigger()
            return True

    def _restart(self) -> None:
        signal, wait = self.signal(), self.waits_for()
        self._waiting_for_bus = signal if wait == "bus" else None
        if signal is None or wait in ("bus", "never") or not self.loops():
            self.port.stop()
            return
        self.port.play(signal[np.newaxis], armed=wait == "cable")
        if self._marking():
            self.air.pulse_trigger()
        elif any(other._marking() for other in list(_machines) if other.air is self.air):
            self.port.trigger()

    def _marking(self) -> bool:
        return self.marks_every_loop and self.port.running and self.drives_cable()


@dataclass(frozen=True)
class Output:
    """One channel of a baseband generator."""

    volts: FloatArray  # into 50 ohms
    sample_rate_hz: float


def modulate(i: Output | None, q: Output | None, together: bool) -> tuple[ComplexArray, float]:
    """What an I/Q modulator without gain makes of two outputs: samples that peak at 1, and dBm."""
    first = i or q
    assert first
    steps = np.arange(len(first.volts))
    signal = np.zeros(len(steps), dtype=np.complex128)
    for output, turn, lag in ((i, 1, 0), (q, 1j, 0 if together else _UNSYNCHRONISED_SAMPLES)):
        if output:
            index = (steps * (output.sample_rate_hz / first.sample_rate_hz)).astype(np.int64) - lag
            signal += turn * output.volts[index % len(output.volts)]
    peak_v = float(np.abs(signal).max())
    if peak_v == 0:
        return signal, -math.inf
    return signal / peak_v, 10 * math.log10(peak_v**2 / 100 * 1000)
