"""A SCPI generator as a `TriggeredTransmitter`. No real instrument has been tried."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from instruments.config import InstrumentConfig
from instruments.errors import (
    InstrumentError,
    MutedError,
    SettingRefusedError,
    StateLostError,
    TransientError,
    UnreachableError,
)
from instruments.protocols import Identity, Range, TxCapabilities, TxSettings
from instruments.scpi.dialect import Dialect, Start
from instruments.scpi.dialects import built_in_dialects
from instruments.scpi.models import Catalogue
from instruments.scpi.visa_connection import VisaConnection
from waveforms.arrays import ComplexArray
from waveforms.errors import InputError

# How long `mute` lets a call in progress finish before it cuts the connection.
_MUTE_GRACE_S = 0.25
# Whose limits apply, until it has answered, to a generator of no stated model.
_PRESUMED_MODEL = "N5182B"


class Generator:
    emulator: ClassVar[str | None] = "instruments.emulators.scpi.server:GeneratorEmulator"
    dialects: ClassVar[tuple[type[Dialect], ...]] = built_in_dialects()

    def __init__(self, name: str, config: InstrumentConfig) -> None:
        self.name, self._config = name, config
        self._source = f"instruments.{name}"
        if config.channels != 1:
            raise InputError(
                f"{self._source}.channels: a generator sends one signal, even if that takes two "
                f"outputs for I and Q (got {config.channels})"
            )
        self._catalogue = Catalogue(self.dialects)
        if config.compatible_with:
            self._catalogue.add_sibling(config.model, config.compatible_with, self._source)
        self._model = (
            self._catalogue.require(config.model, f"{self._source}.model") if config.model else None
        )
        if config.limits and not self._model:
            raise InputError(f"{self._source}.limits: also give the model that they apply to")
        known = self._catalogue.dialects
        presumed = self._model or (_PRESUMED_MODEL if _PRESUMED_MODEL in known else min(known))
        self._dialect_type = known[presumed]
        self._limits = self._dialect_type.models[self._catalogue.driven_as(presumed)].overridden(
            config.limits, f"{self._source}.limits"
        )
        self._lock = threading.Lock()  # held for a whole call
        self._link: VisaConnection | None = None
        self._dialect: Dialect | None = None  # None while closed
        self._settings: TxSettings | None = None  # as asked for
        self._lasting: set[str] = set()  # the headers that a change of waveform leaves alone
        self._mutes = 0
        self._mutes_when_armed: int | None = None  # set while it waits for `fire`

    @property
    def tx_capabilities(self) -> TxCapabilities:
        return TxCapabilities(
            channels=1,
            sample_rate_hz=self._limits.sample_rate_hz,
            carrier_hz=self._limits.carrier_hz,
            level_dbm=self._dialect_type.level_range_dbm(self._limits),
            level_step_db=0.01,
            min_samples=self._limits.min_samples,
            max_samples=self._limits.max_samples,
            granularity=self._limits.granularity,
            trigger=self._dialect_type.triggered,
        )

    def open(self) -> Identity:
        with self._lock:
            self._let_go()
            try:
                dialect, identity = self._greet()
                dialect.silence()
                overrides = dialect.fitted_limits() | self._config.limits
                dialect.limits = dialect.limits.overridden(overrides, f"{self._source}.limits")
            except BaseException:
                self._let_go()
                raise
            self._dialect, self._dialect_type, self._limits = dialect, type(dialect), dialect.limits
            return identity

    def close(self) -> None:
        if self._dialect:
            with contextlib.suppress(InstrumentError):
                self.mute()
        self._let_go()

    def mute(self) -> None:
        self._mutes += 1
        try:
            if not self._silence_over_own_link():
                self._silence_over_new_link()
        except TransientError:
            self._silence_over_new_link()

    def ping(self) -> None:
        with self._call() as dialect:
            dialect.panel.link.query("*IDN?")

    def check(self) -> None:
        with self._call() as dialect:
            dialect.panel.verify(dialect.switches)

    def check_control(self) -> None:
        if self._dialect:
            try:
                self.check()
            except UnreachableError:  # The next call makes a new connection.
                self.check()

    def halt(self) -> None:
        self.mute()
        self._silence_over_new_link(reset=True)

    def configure_tx(self, settings: TxSettings) -> TxSettings:
        capabilities = self.tx_capabilities
        self._require("sample_rate_hz", settings.sample_rate_hz, capabilities.sample_rate_hz)
        level_dbm = self._require_level(settings.level_dbm)
        if capabilities.carrier_hz:
            self._require("carrier_hz", settings.carrier_hz, capabilities.carrier_hz)
        with self._call() as dialect:
            self._settings = self._mutes_when_armed = None
            dialect.silence()
            # The only way to be rid of every sweep, modulation and offset that was left on.
            dialect.panel.held.clear()
            dialect.panel.may_have_restarted = False
            dialect.panel.send("*RST", slow=True)
            dialect.silence()
            dialect.prepare(self._config.reference == "external")
            carrier_hz = None
            if capabilities.carrier_hz and settings.carrier_hz:
                carrier_hz = dialect.set_carrier(settings.carrier_hz)
            self._lasting = set(dialect.panel.held)
            level_dbm = dialect.set_level(level_dbm)
            sample_rate_hz = dialect.set_rate(settings.sample_rate_hz)
            self._settings = settings
            return TxSettings(sample_rate_hz, carrier_hz, (level_dbm,), dict(dialect.panel.held))

    def set_carrier(self, carrier_hz: float) -> float:
        if self._limits.carrier_hz:
            self._require("carrier_hz", carrier_hz, self._limits.carrier_hz)
        with self._call() as dialect:
            return dialect.set_carrier(carrier_hz)

    def set_level(self, level_dbm: Sequence[float]) -> tuple[float, ...]:
        wanted_dbm = self._require_level(level_dbm)
        with self._call() as dialect:
            settings = self._configured()
            read_back_dbm = dialect.set_level(wanted_dbm)
            self._settings = replace(settings, level_dbm=(wanted_dbm,))
            return (read_back_dbm,)

    def play(self, samples: ComplexArray) -> None:
        self._start(samples, "now")

    def arm(self, samples: ComplexArray, *, leader: bool) -> None:
        if not self._dialect_type.triggered:
            raise SettingRefusedError(self.name, "it cannot wait for a trigger")
        self._start(samples, "leader" if leader else "follower")

    def fire(self) -> None:
        with self._call() as dialect:
            if self._mutes_when_armed is None:
                raise SettingRefusedError(self.name, "it is not armed as the leader")
            self._stop_if_muted(self._mutes_when_armed)
            self._mutes_when_armed = None
            dialect.fire()

    def _start(self, samples: ComplexArray, start: Start) -> None:
        mutes = self._mutes
        signal = self._require_samples(samples)
        with self._call() as dialect:
            settings, self._mutes_when_armed = self._configured(), None
            panel = dialect.panel
            panel.verify(dialect.switches)  # while someone else's mute still shows
            panel.held = {key: held for key, held in panel.held.items() if key in self._lasting}
            dialect.silence()
            dialect.load(signal, settings.sample_rate_hz)
            # Selecting a waveform can move the level and the rate.
            dialect.set_level(settings.level_dbm[0])
            dialect.set_start(start)
            dialect.set_rate(settings.sample_rate_hz)
            panel.verify(dialect.switches)
            self._stop_if_muted(mutes)
            try:
                dialect.switch_on(start)
                panel.verify(dialect.switches)  # a `halt` may have come just before the switch
            except (SettingRefusedError, StateLostError):
                dialect.silence()
                raise
            self._stop_if_muted(mutes)
            self._mutes_when_armed = mutes if start == "leader" else None

    @contextlib.contextmanager
    def _call(self) -> Iterator[Dialect]:
        """Have the instrument to oneself, over a new connection if the last one failed."""
        mutes = self._mutes
        with self._lock:
            dialect = self._dialect
            if dialect is None:
                raise UnreachableError(self.name, "it is not open")
            try:
                if dialect.panel.link.dropped:
                    self._reconnect(dialect)
                yield dialect
            except TransientError:
                self._stop_if_muted(mutes)
                raise

    def _greet(self, model: str | None = None, *, own: bool = True) -> tuple[Dialect, Identity]:
        link = VisaConnection(self.name, self._config.address, self._config.timeout_s)
        if own:
            self._link = link
        try:
            link.connect()
            identity = self._catalogue.identify(link, self._model or model)
        except BaseException:
            link.drop()
            raise
        driven_as = self._catalogue.driven_as(identity.model)
        return self._catalogue.dialects[driven_as](link, driven_as), identity

    def _reconnect(self, dialect: Dialect) -> None:
        dialect.panel.may_have_restarted = True
        dialect.panel.link = self._greet(dialect.model)[0].panel.link
        dialect.panel.errors()  # those of the exchange that failed

    def _silence_over_own_link(self) -> bool:
        if not self._lock.acquire(timeout=_MUTE_GRACE_S):
            if link := self._link:
                link.drop()
            return False
        try:
            dialect = self._dialect
            if dialect is None or dialect.panel.link.dropped:
                return False
            dialect.silence()
            return True
        finally:
            self._lock.release()

    def _silence_over_new_link(self, *, reset: bool = False) -> None:
        """Needs no lock, so it works whatever the other thread is stuck in."""
        opened = self._dialect
        if opened:
            for header in opened.switches:
                opened.panel.held.pop(header, None)
        dialect, _ = self._greet(opened.model if opened else None, own=False)
        try:
            if reset:
                dialect.panel.link.write("*RST")
                dialect.panel.wait()
            dialect.silence()
        finally:
            dialect.panel.link.drop()
        if opened:
            opened.panel.held = opened.panel.held | dialect.panel.held

    def _let_go(self) -> None:
        if self._link:
            self._link.drop()
        self._link = self._dialect = self._settings = self._mutes_when_armed = None

    def _stop_if_muted(self, mutes: int) -> None:
        if self._mutes != mutes:
            raise MutedError(self.name, "it was muted meanwhile")

    def _configured(self) -> TxSettings:
        if self._settings is None:
            raise SettingRefusedError(self.name, "it has no settings", "call configure_tx first")
        return self._settings

    def _require(self, key: str, value: float | None, allowed: Range) -> None:
        if value is None or not allowed[0] <= value <= allowed[1]:
            raise SettingRefusedError(
                self.name,
                f"{key} must be from {allowed[0]:.9g} to {allowed[1]:.9g} (got {value})",
                f"if this unit can do more, say so in [{self._source}.limits]",
            )

    def _require_level(self, level_dbm: Sequence[float]) -> float:
        if len(level_dbm) != 1:
            raise SettingRefusedError(self.name, f"give one level (got {len(level_dbm)})")
        self._require("level_dbm", level_dbm[0], self.tx_capabilities.level_dbm)
        return float(level_dbm[0])

    def _require_samples(self, samples: ComplexArray) -> ComplexArray:
        samples, limits = np.asarray(samples), self._limits
        if samples.ndim != 2 or len(samples) != 1:
            raise SettingRefusedError(self.name, f"samples must be (1, n) (got {samples.shape})")
        n_samples = samples.shape[1]
        self._require("the number of samples", n_samples, (limits.min_samples, limits.max_samples))
        if n_samples % limits.granularity:
            raise SettingRefusedError(
                self.name,
                f"the number of samples must be a multiple of {limits.granularity} "
                f"(got {n_samples})",
            )
        if not (peak := float(np.abs(samples).max())) <= 1 + 1e-6:
            raise SettingRefusedError(self.name, f"magnitudes must be at most 1 (got {peak:.4g})")
        return samples[0]
