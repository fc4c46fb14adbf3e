"""One model of the air, on a virtual clock, shared by every simulated or emulated instrument.

Time passes only when the receiver is read, when an instrument handles a command (`operation`) or
on `advance`. It waits for streaming writers, so nothing depends on the speed of the machine.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from instruments.sim.config import FaultKind, Simulation
from instruments.sim.interpolate import INTERPOLATOR_REACH
from instruments.sim.medium import Medium
from instruments.sim.ports import RxPort, TxPort
from instruments.sim.render import Renderer
from instruments.sim.sources import Stream
from instruments.sim.truth import Truth

OPERATION_S = 0.002
_MAX_STEP_SAMPLES = 1 << 16


class Air(Medium):
    def __init__(
        self,
        simulation: Simulation | None = None,
        *,
        carrier_hz: float = 915e6,
        attenuation_db: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        """`attenuation_db` is the loss to the receiver from each channel of each instrument."""
        super().__init__(simulation or Simulation(), carrier_hz, attenuation_db or {})
        self.transmitters: dict[str, TxPort] = {}
        self.receiver: RxPort | None = None
        self.captures = 0
        self.on_step: list[Callable[[], None]] = []  # for what an instrument does by itself
        self._faults: defaultdict[str, deque[FaultKind]] = defaultdict(deque)
        self.restart(None)

    def tx_port(self, name: str, channels: int = 1) -> TxPort:
        with self.changed:
            self.transmitters[name] = TxPort(self, name, channels)
            return self.transmitters[name]

    def rx_port(self, name: str) -> RxPort:
        """A receiving port. Every radio may have one; the last one opened is heard."""
        return RxPort(self, name, on_open=lambda port: self.listen(port))

    def operation(self, name: str) -> FaultKind | None:
        """Charge the time of one command, and return a fault that the instrument must act out.

        "drop": close every connection. "stall": withhold this reply until the client gives up.
        "reboot": close every connection and take the boot settings. "vanish": close them for good.
        Call it for every command but streamed writes, holding no lock that those need.
        """
        self.advance(OPERATION_S)
        with self.changed:
            return self._faults[name].popleft() if self._faults[name] else None

    def inject(self, kind: FaultKind, name: str, antenna: int = 0) -> None:
        """Make an instrument fail. The air changes at once, the instrument at its next command.

        A "dead-antenna" is a cable that has come off for good, which no instrument notices.
        """
        with self.changed:
            port = self.transmitters.get(name)
            if kind == "dead-antenna":
                self.dead_antennas.add((name, antenna))
            elif kind != "underflow":
                self._faults[name].append(kind)
            elif port and isinstance(port.source, Stream):
                port.source.postpone(int(self.rng.integers(100, 5000)))
                port.underflow = True
            if port and kind in ("reboot", "vanish"):
                port.stop()
                port.set_output(False)

    def pulse_trigger(self) -> None:
        """A pulse on the trigger cable starts every armed port."""
        with self.changed:
            for port in self.transmitters.values():
                port.trigger()

    def advance(self, seconds: float) -> None:
        with self.clock_lock, self.changed:
            while seconds > 1e-12:
                seconds -= self._step(self._wait_for_streams(seconds))
            self._wait_for_writers()

    def idle(self, seconds: float) -> None:
        if self.clock_lock.acquire(blocking=False):
            try:
                self._step(min([seconds, *map(self._supply_s, self._live_streams())]))
            finally:
                self.clock_lock.release()

    def restart(self, seed: int | None) -> None:
        """Go back to time zero, with new noise, fading and start times but the same hardware."""
        with self.clock_lock, self.changed:
            self.now_s = 0.0
            for port in self.transmitters.values():
                port.loads = 0
            self.rng = np.random.default_rng(
                [self.simulation.seed, 0 if seed is None else seed + 1]
            )
            self._renderer = Renderer(self, self.transmitters)

    def listen(self, port: RxPort) -> None:
        """Note that a capture starts, which is when the faults of the bench file fall due."""
        self.receiver = port
        self.captures += 1
        if self.truth is not None:
            self.truth.append(Truth())
        for fault in self.simulation.faults:
            if fault.at_capture == self.captures:
                self.inject(fault.kind, fault.instrument, fault.antenna or 0)

    def _live_streams(self) -> dict[TxPort, Stream]:
        return {
            port: port.source
            for port in self.transmitters.values()
            if isinstance(port.source, Stream)
            and port.running
            and port.radiating
            and not port.source.starved
        }

    def _supply_s(self, port: TxPort) -> float:
        """How long the queued samples last."""
        assert isinstance(port.source, Stream)
        spare = port.source.end - port.position - 2 * INTERPOLATOR_REACH
        return max(0.0, spare / port.sample_rate_hz / 1.001)

    def _wait_for_streams(self, seconds: float) -> float:
        """Wait until every stream has samples. Returns how much of `seconds` they cover."""

        def dry() -> list[Stream]:
            live = self._live_streams().items()
            return [
                stream for port, stream in live if self._supply_s(port) * port.sample_rate_hz < 1
            ]

        self._wait_for_writers()
        if not self.changed.wait_for(lambda: not dry(), self.patience_s):
            for stream in dry():
                stream.starved = True
        return min([seconds, *map(self._supply_s, self._live_streams())])

    def _wait_for_writers(self) -> None:
        """Let writers fill their queues, so that the host always finds them equally far ahead."""

        def busy() -> list[Stream]:
            return [
                stream
                for port, stream in self._live_streams().items()
                if stream.grace_s and not (stream.writer_waiting and stream.is_full(port.position))
            ]

        grace_s = max([0.0, *(stream.grace_s for stream in busy())])
        if not self.changed.wait_for(lambda: not busy(), grace_s):
            for stream in busy():
                stream.grace_s = 0.0

    def _step(self, seconds: float) -> float:
        """Move the clock by at most `seconds`. Returns how far it moved."""
        receiver = self.receiver
        if receiver and receiver.room > 0:
            most = min(receiver.room, _MAX_STEP_SAMPLES)
            # Whole samples only, so that the receiver's clock runs on from step to step.
            wanted = seconds * receiver.sample_rate_hz
            n_samples = min(most, max(1, math.floor(wanted + 1e-6)))
            nominal_s = n_samples / receiver.sample_rate_hz
            elapsed_s = nominal_s / receiver.speed(self.now_s, self.now_s + nominal_s)
            receiver.store(self._renderer.render(receiver, n_samples, elapsed_s))
            self._pass(elapsed_s)
            return nominal_s
        if receiver and receiver.block_samples:
            receiver.overflow = True
        self._pass(seconds)
        return seconds

    def _pass(self, seconds: float) -> None:
        stop_s = self.now_s + seconds
        for port in self.transmitters.values():
            if port.running:
                port.position += seconds * port.sample_rate_hz * port.speed(self.now_s, stop_s)
            if port.running and isinstance(port.source, Stream):
                port.underflow |= port.position > port.source.end
                port.source.forget_before(port.position)
        self.now_s = stop_s
        for action in self.on_step:
            action()
        if any(
            stream.writer_waiting and not stream.is_full(port.position)
            for port, stream in self._live_streams().items()
        ):
            self.changed.notify_all()
