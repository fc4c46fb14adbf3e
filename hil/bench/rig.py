"""A bench's instruments as one unit: create, open, configure, mute and close them together."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any, Literal, cast

import numpy as np

from hil.bench.config import BenchConfig
from hil.bench.environment import Environment, HardwareEnvironment
from hil.bench.errors import give_up
from hil.bench.safety.at_once import at_once
from hil.bench.safety.mute import MuteState
from hil.bench.safety.power import level_ceilings_dbm
from hil.bench.simulation import SimulatedEnvironment
from instruments.antennas import capture_from, configure_receiver
from instruments.errors import AddressError, InstrumentError, OverriddenError
from instruments.protocols import (
    Identity,
    Instrument,
    ParkedInstrument,
    RawCapture,
    Receiver,
    RxSettings,
    SharedInstrument,
    Transmitter,
    TxSettings,
)
from instruments.registry import create_instrument
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.errors import InputError

# A mute "for a while" is one that the bench will undo, so it first looks for someone else's.
# A "halt" is meant to stop whoever else is using the instruments.
Muting = Literal["now", "for a while", "halt"]

_RESERVE_BYTES = 1 << 22


class Rig:
    """Creating one connects to nothing. Transmitters are numbered from 0, across instruments.

    With a `lender`, it gives that rig's instruments other roles, and the two are muted together.
    """

    def __init__(
        self, config: BenchConfig, mute_state: MuteState | None = None, lender: "Rig | None" = None
    ) -> None:
        self.config = config
        self.mute_state: MuteState = (
            lender.mute_state if lender else mute_state or MuteState(config)
        )
        self.environment: Environment = lender.environment if lender else _environment(config)
        self.instruments: dict[str, Instrument] = (
            lender.instruments
            if lender
            else {name: self._create(name) for name in config.instruments}
        )
        self.transmitters = {
            name: cast(Transmitter, self.instruments[name]) for name in config.transmitters
        }
        self.receiver = cast(Receiver, self.instruments[config.receiver])
        self.identities: dict[str, Identity] = {}
        self._requested: dict[tuple[str, str], Any] = {}
        self._read_back: dict[tuple[str, str], Any] = {}
        self._reserve = b""  # memory to mute with, when there is no other

    def _create(self, name: str) -> Instrument:
        config = self.config.instruments[name]
        driver = create_instrument(name, config)
        if name in self.config.transmitters and not hasattr(driver, "configure_tx"):
            why = getattr(driver, "cannot_transmit", "")
            raise InputError(f"transmitters: {name} ({config.driver}) cannot transmit", fix=why)
        if name == self.config.receiver and not hasattr(driver, "configure_rx"):
            raise InputError(f"receiver: {name} ({config.driver}) cannot receive")
        return self.environment.instrument(name, driver)

    def groups(self, n_tx: int) -> dict[str, list[int]]:
        """Which of the first `n_tx` transmitters each instrument carries."""
        groups: dict[str, list[int]] = {}
        for index, (name, _) in enumerate(self.config.outputs[:n_tx]):
            groups.setdefault(name, []).append(index)
        return groups

    def streams(self, n_tx: int) -> bool:
        """Whether the first `n_tx` transmitters are fed with streams. If not, they play loops."""
        groups = self.groups(n_tx)
        if len(groups) > 1:
            return self.config.sync in ("closed-loop", "timed")
        return not any(self.transmitters[name].tx_capabilities.loops for name in groups)

    def leaks_at_dc(self, name: str) -> bool:
        """Whether this transmitter's carrier stays on the receiver's, which removes it as DC."""
        ends = (self.config.instruments[each] for each in (name, self.config.receiver))
        one_clock = name == self.config.receiver or all(e.reference == "external" for e in ends)
        return self.hears_itself(name) or (one_clock and not self.retunes(name))

    def hears_itself(self, name: str) -> bool:
        """Whether this transmitter and the receiver are one radio, and so have no offset."""
        is_receiver = name == self.config.receiver
        return is_receiver and self.transmitters[name].tx_capabilities.tunes_with_receiver

    def retunes(self, name: str) -> bool:
        """Whether offsets go through this transmitter's carrier, or else into its samples."""
        can, wanted = self.transmitters[name].tx_capabilities, self.config.instruments[name].retune
        return can.carrier_hz is not None and (can.retunes if wanted is None else wanted)

    def level_limits_dbm(self, sample_rate_hz: float = 0.0) -> tuple[FloatArray, FloatArray]:
        """Each transmitter's lowest level, and the highest that is safe. Refuses unsafe benches."""
        limits = {name: each.tx_capabilities for name, each in self.transmitters.items()}
        ranges = [limits[name].levels_at(sample_rate_hz) for name, _ in self.config.outputs]
        lowest, highest = np.array(ranges).T
        max_input_dbm = self.receiver.rx_capabilities.max_input_dbm
        return lowest, np.minimum(highest, level_ceilings_dbm(self.config, limits, max_input_dbm))

    def open(self) -> None:
        """Connect, or reconnect. One failure does not keep the others from being muted."""
        self.check_control()
        self._read_back.clear()
        self._reserve = bytes(_RESERVE_BYTES)
        failures = []
        for name, instrument in self.instruments.items():
            try:
                self.identities[name] = instrument.open()
                self.mute_state.note_silent(name)
            except InstrumentError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    def close(self) -> None:
        self.mute_state.mute()
        for name in sorted(self.instruments, key=lambda name: name not in self.transmitters):
            self.instruments[name].close()

    @property
    def parked(self) -> str:
        """What to tell a user about the state that muting leaves, if it would surprise them."""
        states = {
            name: each.parked
            for name, each in self.instruments.items()
            if isinstance(each, ParkedInstrument)
        }
        if not states:
            return ""
        return (
            f"{', '.join(states)}: left with {' or '.join(dict.fromkeys(states.values()))}, "
            "so other software sends nothing until you run `hil release` on this bench"
        )

    def silence(self, how: Muting = "now", *, everything: bool = False) -> list[InstrumentError]:
        """Mute every transmitter at once, so that a dead one delays none. Returns the failures."""
        names = dict.fromkeys(self.instruments if everything else self.transmitters)
        names |= dict.fromkeys(self.mute_state.live)  # a relay's source among them
        failures: dict[str, InstrumentError | None] = dict.fromkeys(names)

        def mute(name: str) -> None:
            try:
                self._mute(name, how)
            except Exception as error:  # Whatever one driver does, the others must be muted.
                failures[name] = failure = _as_failure(name, error)
                # One without a usable address cannot be something that we have switched on.
                if name in self.mute_state.live or not isinstance(error, AddressError):
                    self.mute_state.note_failure(name, failure)
            else:
                self.mute_state.note_silent(name)

        at_once(mute, names, helpers=not self.environment.repeatable)
        return [error for error in failures.values() if error]

    def _mute(self, name: str, how: Muting) -> None:
        instrument = self.instruments[name]
        try:
            if how == "for a while":
                self._look_at(name)
            if how == "halt" and isinstance(instrument, SharedInstrument):
                instrument.halt()
            else:
                instrument.mute()
        except MemoryError:
            self._reserve = b""
            instrument.mute()

    def check_control(self, *names: str) -> None:
        """Raise if someone else has been at these instruments, or by default at any."""
        for name in names or self.instruments:
            self._look_at(name)
        if names or self.identities:  # The first opening mutes, so it is never refused.
            self.mute_state.refuse_if_halted()

    def _look_at(self, name: str) -> None:
        instrument = self.instruments[name]
        # Any other failure shows again at the next call, and must not keep a mute from going out.
        with suppress(Exception):
            try:
                if isinstance(instrument, SharedInstrument):
                    instrument.check_control()
            except OverriddenError as error:
                self.mute_state.note_override(error)

    def configure(
        self, sample_rate_hz: float, antennas: int = 1, receiver_offset_hz: float = 0.0
    ) -> None:
        """Tune everything, with the transmitters muted and at their lowest level."""
        config = self.config
        self.check_control()
        tuned_hz = config.carrier_hz + receiver_offset_hz
        wanted_rx = RxSettings(sample_rate_hz, tuned_hz, config.receiver_gain_db, antennas=antennas)
        self._requested[config.receiver, "rx"] = wanted_rx
        self._read_back[config.receiver, "rx"] = configure_receiver(self.receiver, wanted_rx)
        for name, transmitter in self.transmitters.items():
            limits = transmitter.tx_capabilities
            wanted = TxSettings(
                sample_rate_hz,
                config.carrier_hz if limits.carrier_hz else None,
                (limits.level_dbm[0],) * config.instruments[name].channels,
            )
            self._requested[name, "tx"] = wanted
            self._read_back[name, "tx"] = transmitter.configure_tx(wanted)

    def forget_settings(self) -> None:
        """Another rig has had the instruments, so they must be configured again."""
        self._read_back.clear()

    def is_configured(self, sample_rate_hz: float, antennas: int) -> bool:
        """Whether every instrument has been configured, and for these."""
        if len(self._read_back) <= len(self.transmitters):
            return False
        wanted = self._requested[self.config.receiver, "rx"]
        return (wanted.sample_rate_hz, wanted.antennas) == (sample_rate_hz, antennas)

    def carried_offset(self, name: str, cfo_hz: float) -> float:
        """The part of an offset that an instrument's carrier can take, even at a band's edge."""
        band_hz = self.transmitters[name].tx_capabilities.carrier_hz
        if band_hz is None or not self.retunes(name):
            return 0.0
        return float(np.clip(cfo_hz, *np.subtract(band_hz, self.config.carrier_hz)))

    def set_offset(self, name: str, cfo_hz: float) -> float:
        """Move an instrument's carrier, if it has one. Returns the offset that this provides."""
        if self._requested[name, "tx"].carrier_hz is None:
            return 0.0
        carrier_hz = round(self.config.carrier_hz + self.carried_offset(name, cfo_hz), 3)
        if carrier_hz != self._requested[name, "tx"].carrier_hz:
            actual = self.transmitters[name].set_carrier(carrier_hz)
            self._record(name, "carrier_hz", carrier_hz, actual)
        return float(self._read_back[name, "tx"].carrier_hz - self.config.carrier_hz)

    def set_levels(self, name: str, level_dbm: Sequence[float] | FloatArray) -> FloatArray:
        """Set an instrument's first channels, and the rest to their lowest. Returns those set."""
        step = self.transmitters[name].tx_capabilities.level_step_db
        mine = [index for index, output in enumerate(self.config.outputs) if output[0] == name]
        rate_hz = self._requested[name, "tx"].sample_rate_hz
        lowest, highest = (limit[mine] for limit in self.level_limits_dbm(rate_hz))
        levels = lowest.copy()
        levels[: len(level_dbm)] = np.round(np.divide(level_dbm, step)) * step
        # The one place where levels are set, and so the one that holds them to the ceiling.
        levels = np.maximum(lowest, np.minimum(levels, np.floor(highest / step + 1e-9) * step))
        wanted = tuple(np.maximum(lowest, levels.round(6)).tolist())
        if wanted != self._requested[name, "tx"].level_dbm:
            self._record(name, "level_dbm", wanted, self.transmitters[name].set_level(wanted))
        return np.array(self._read_back[name, "tx"].level_dbm[: len(level_dbm)])

    def padded(self, name: str, samples: ComplexArray) -> ComplexArray:
        """Add silent channels for those of an instrument that are not in use."""
        unused = self.config.instruments[name].channels - len(samples)
        return np.pad(samples, ((0, unused), (0, 0))) if unused else samples

    def capture(self, n_samples: int) -> RawCapture:
        self.mute_state.refuse_if_muted()
        antennas = self._requested[self.config.receiver, "rx"].antennas
        capture = capture_from(self.receiver, n_samples, antennas)
        self.mute_state.refuse_if_muted()
        return capture

    def unbroken_capture(self, n_samples: int) -> RawCapture:
        """For a measurement that has no retakes of its own."""
        for _ in range(takes := self.config.tolerance.retakes + 1):
            if not (capture := self.capture(n_samples)).overflow:
                return capture
        raise give_up(["overflow"], f"in {takes} takes")

    def check(self) -> None:
        for name in dict.fromkeys([*self.transmitters, self.config.receiver]):
            self.instruments[name].check()

    def settings(self) -> dict[str, dict[str, Any]]:
        """By instrument: "requested" and "read_back", each with a "tx" part, an "rx", or both."""
        settings: dict[str, dict[str, Any]] = {}
        for (name, side), actual in self._read_back.items():
            entry = settings.setdefault(name, {"requested": {}, "read_back": {}})
            entry["requested"][side] = asdict(self._requested[name, side])
            del entry["requested"][side]["details"]
            entry["read_back"][side] = asdict(actual)
        return settings

    def _record(self, name: str, key: str, wanted: Any, actual: Any) -> None:
        self._requested[name, "tx"] = replace(self._requested[name, "tx"], **{key: wanted})
        self._read_back[name, "tx"] = replace(self._read_back[name, "tx"], **{key: actual})


def _as_failure(name: str, error: Exception) -> InstrumentError:
    if isinstance(error, InstrumentError):
        return error
    return InstrumentError(name, f"muting it failed with {error!r}")


def _environment(config: BenchConfig) -> Environment:
    return SimulatedEnvironment(config) if config.origin == "simulated" else HardwareEnvironment()
