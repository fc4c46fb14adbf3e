"""Emulated generators on one air, with drivers and plain PyVISA sessions to reach them."""

import contextlib

import numpy as np
import pyvisa

from instruments.config import InstrumentConfig
from instruments.emulators.scpi.server import GeneratorEmulator
from instruments.protocols import TxSettings
from instruments.scpi.driver import Generator
from instruments.sim.air import Air
from instruments.sim.config import Simulation

FAMILIES = ["N5182B", "SMBV100B", "33522B", "SDG2042X"]
SETTINGS = TxSettings(sample_rate_hz=2e6, carrier_hz=915e6, level_dbm=(-10.0,))


def burst(n_samples=1024, seed=0):
    """Silence, then noise with unequal, lopsided I and Q. Shaped (1, n)."""
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=n_samples) + 0.6j * rng.normal(size=n_samples)
    samples[: n_samples // 4] = 0
    return (0.9 * samples / np.abs(samples).max())[np.newaxis]


class Station:
    def __init__(self, rig, model, name, keys):
        self._rig, self.name = rig, name
        config = InstrumentConfig(driver="scpi", model=model)
        self.emulator = GeneratorEmulator(name, config, rig.air)
        self.address = self.emulator.start()
        rig.exits.callback(self.emulator.stop)
        self.machine, self.port = self.emulator.machine, self.emulator.machine.port
        self.config = config.replace(address=self.address, **keys)
        self.driver = self.new_driver()
        self._session = None

    def new_driver(self, **keys):
        driver = Generator(self.name, self.config.replace(**keys))
        self._rig.exits.callback(driver.close)
        return driver

    def ready(self, settings=SETTINGS):
        self.driver.open()
        self.driver.configure_tx(settings)
        return self

    def playing(self):
        self.ready().driver.play(burst())
        return self

    @property
    def visa(self):
        if self._session is None:
            self._session = pyvisa.ResourceManager("@py").open_resource(
                self.address, read_termination="\n", write_termination="\n"
            )
            self._rig.exits.callback(self._session.close)
        return self._session

    def tell(self, *messages):
        """Send text or bytes as another program would. Returns the error codes that they gave."""
        lines = [line if isinstance(line, bytes) else line.encode() for line in messages]
        self.visa.write_raw(b"\n".join([*lines, b"SYST:ERR?\n"]))
        codes = []
        while code := int(self.visa.read().split(",")[0]):
            codes.append(code)
            self.visa.write("SYST:ERR?")
        return codes

    @property
    def field(self):
        """What comes out, in square roots of a milliwatt."""
        assert self.port.radiating
        return self.port.source.samples[0] * 10 ** (self.port.level_dbm[0] / 20)

    def error(self, samples, level_dbm=-10.0):
        """The worst difference from `samples` at that level, where full scale is 1."""
        return np.abs(self.field / 10 ** (level_dbm / 20) - np.ravel(samples)).max()


class Rig:
    def __init__(self, exits: contextlib.ExitStack):
        self.exits = exits
        self.air = Air(Simulation(channel="awgn"))

    def add(self, model, name="gen", **keys):
        return Station(self, model, name, keys)


def block(text, data):
    count = str(len(data))
    return f"{text}#{len(count)}{count}".encode() + data


def pairs(samples, dtype):
    samples = np.ravel(samples)
    return np.rint(32767 * np.column_stack([samples.real, samples.imag])).astype(dtype).tobytes()
