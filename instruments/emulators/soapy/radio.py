"""An emulated radio's answers to SoapySDR's calls, whose names its methods keep.

Arguments come as text. As real modules do, it moves a value that is out of range to the nearest.
"""

import math
from typing import Any

import numpy as np

from instruments.config import InstrumentConfig
from instruments.emulators.soapy.habits import HABITS, Ranges
from instruments.emulators.soapy.streams import MOST_SAMPLES, Listener, Sender
from instruments.sim.air import Air
from instruments.sim.sources import Stream
from instruments.soapy import library as soapy
from instruments.soapy.library import RX, TX
from instruments.soapy.models import MODELS, Limits, model_name

_DEAF_DB = -200.0
_USUAL_OUTPUT_DBM = 10.0
# As on a Pluto, whose transceiver is of the same family.
_LEAKAGE_DB, _UNTRACKED_IMAGE_DB = -50.0, -40.0
_RETUNING_SAMPLES, _RESTART_S = 300, 0.001
_SOURCES = ("internal", "external", "gpsdo")


class Radio:
    def __init__(self, name: str, config: InstrumentConfig, air: Air) -> None:
        self.air, self.habits = air, HABITS[model_name(name, config)]
        self._model = MODELS[model_name(name, config)]
        limits = Limits.parse(config.limits, f"instruments.{name}.limits")
        self._output_dbm = _USUAL_OUTPUT_DBM if limits.output_dbm is None else limits.output_dbm
        self.tx = Sender(air, air.tx_port(name, max(1, self.habits.channels[TX])))
        self.rx = Listener(air, air.rx_port(name))
        self.rx.port.full_scale = 1 << (self.habits.converter_bits - 1)
        self.reference_cabled = self.pulse_cabled = True
        self.serial = air.fixed_rng(name, "factory").bytes(4).hex().upper()
        self.boot()

    def boot(self) -> None:
        """What opening it does. The gains are the worst that the last program could have left."""
        habits = self.habits
        self.cut()
        self.clock_source = self.time_source = "internal"
        self.antenna = [list(names[:1] * 2) for names in habits.antennas]
        self.gain_db = [
            [{stage: highest for stage, (_, highest, _) in stages.items()} for _ in range(2)]
            for stages in habits.stages
        ]
        self.is_automatic, self.is_tracking = [True, True], True
        self.bandwidth_hz = [56e6, 56e6]
        for port in (self.tx.port, self.rx.port):
            port.carrier_hz, port.sample_rate_hz = 100e6, 2.048e6
        self._epoch_s = self.air.now_s
        self._pulses_since_s = math.inf
        self.update_ports()

    def cut(self) -> None:
        """Its host has gone."""
        self.tx.cut()
        self.tx.channels = 0
        self.rx.close()

    def update_ports(self) -> None:
        tx, rx, habits = self.tx.port, self.rx.port, self.habits
        with self.air.changed:
            is_locked = self.clock_source != "internal" and self.reference_cabled
            tx.external_reference = rx.external_reference = is_locked
            highest_db = sum(highest for _, highest, _ in habits.stages[TX].values())
            floor_db = self._model.leakage_db or -math.inf
            for channel in range(habits.channels[TX]):
                gain_db = self._gain_db(TX, channel) - highest_db
                leaked = 10 ** (floor_db / 10) + 10 ** ((_LEAKAGE_DB + gain_db) / 10)
                tx.level_dbm[channel] = self._output_dbm + gain_db
                tx.leakage_dbm[channel] = self._output_dbm + 10 * math.log10(leaked)
            rx.gain_db = [
                (70.0 if self.is_automatic[channel] else self._gain_db(RX, channel))
                - self._model.full_scale_dbm
                for channel in range(habits.channels[RX])
            ]
            rx.image_db = -math.inf if self.is_tracking else _UNTRACKED_IMAGE_DB

    def getDriverKey(self) -> str:
        return self.habits.keys[0]

    def getHardwareKey(self) -> str:
        return self.habits.keys[1]

    def getHardwareInfo(self) -> str:
        return f"mboard_serial={self.serial}, fw_version=emulated"

    def getNumChannels(self, direction: str) -> int:
        return self.habits.channels[int(direction)]

    def getFullDuplex(self, *_: str) -> int:
        return int(self.habits.full_duplex)

    def getNativeStreamFormat(self, *_: str) -> tuple[str, int]:
        return self.habits.native

    def listAntennas(self, *place: str) -> tuple[str, ...]:
        return self.habits.antennas[self._place(*place)[0]]

    def setAntenna(self, direction: str, channel: str, name: str) -> None:
        if name in self.listAntennas(direction, channel):
            self.antenna[int(direction)][int(channel)] = name

    def getAntenna(self, *place: str) -> str:
        direction, channel = self._place(*place)
        return self.antenna[direction][channel]

    def setIQBalanceMode(self, direction: str, channel: str, on: str) -> None:
        if self.habits.master_clock_hz:  # as an E320 answers
            raise ValueError("NotImplementedError: this is not supported on this radio")
        self.is_tracking = bool(int(on)) or self.habits.clock != "timed"

    def hasGainMode(self, *place: str) -> int:
        return int(self._place(*place)[0] == RX)

    def setGainMode(self, direction: str, channel: str, on: str) -> None:
        self.is_automatic[self._place(direction, channel)[1]] = bool(int(on))

    def listGains(self, *place: str) -> tuple[str, ...]:
        return tuple(self.habits.stages[self._place(*place)[0]])

    def setGain(self, direction: str, channel: str, stage: str, value: str) -> None:
        lowest, highest, step = self.getGainRange(direction, channel, stage)
        gain_db = min(max(float(value), lowest), highest)
        self.gain_db[int(direction)][int(channel)][stage] = (
            step * (gain_db // step) if step else gain_db
        )

    def getGain(self, direction: str, channel: str, stage: str) -> float:
        return self.gain_db[int(direction)][self._place(direction, channel)[1]][stage]

    def getGainRange(self, direction: str, channel: str, stage: str = "") -> tuple[float, ...]:
        stages = self.habits.stages[self._place(direction, channel)[0]]
        if stage or len(stages) == 1:
            return stages[stage or next(iter(stages))]
        return 0, sum(highest for _, highest, _ in stages.values()), 0

    def setFrequency(self, direction: str, channel: str, value: str) -> None:
        """A transmitter's signal path stops meanwhile, and the stream comes out later."""
        port = self._port(direction, channel)
        carrier_hz = round(_nearest(float(value), self.habits.carrier_hz), 2)
        with self.air.changed:
            if int(direction) == TX and isinstance(stream := self.tx.port.source, Stream):
                stream.postpone(_RETUNING_SAMPLES * (carrier_hz != port.carrier_hz))
            port.carrier_hz = carrier_hz

    def getFrequency(self, *place: str) -> float:
        return self._port(*place).carrier_hz

    def getFrequencyRange(self, *_: str) -> tuple[float, ...]:
        return sum(self.habits.carrier_hz, ())

    def setSampleRate(self, direction: str, channel: str, value: str) -> None:
        habits, rate_hz = self.habits, float(value)
        if habits.clock == "timed":  # It picks a master clock to suit.
            rate_hz = _nearest(rate_hz, ((200e3, 61.44e6, 0),))
        elif master_hz := habits.master_clock_hz:
            rate_hz = master_hz / round(master_hz / _nearest(rate_hz, habits.sample_rate_hz))
        elif _nearest(rate_hz, habits.sample_rate_hz) != rate_hz:
            raise ValueError("this sample rate is not supported")
        self._port(direction, channel).sample_rate_hz = rate_hz

    def getSampleRate(self, *place: str) -> float:
        return self._port(*place).sample_rate_hz

    def getSampleRateRange(self, *_: str) -> tuple[float, ...]:
        return sum(self.habits.sample_rate_hz, ())

    def setBandwidth(self, direction: str, channel: str, value: str) -> None:
        self.bandwidth_hz[int(direction)] = _nearest(float(value), ((200e3, 56e6, 0),))

    def getBandwidth(self, *place: str) -> float:
        return self.bandwidth_hz[self._place(*place)[0]]

    def listClockSources(self) -> tuple[str, ...]:
        return _SOURCES * (self.habits.clock == "timed")

    listTimeSources = listClockSources

    def setClockSource(self, source: str) -> None:
        self.clock_source = source

    def getClockSource(self) -> str:
        return self.clock_source

    def setTimeSource(self, source: str) -> None:
        self.time_source, self._pulses_since_s = source, self.air.now_s

    def getTimeSource(self) -> str:
        return self.time_source

    def hasHardwareTime(self, what: str) -> int:
        return int(self.habits.clock == "timed" or (self.habits.clock == "counted" and not what))

    def getHardwareTime(self, what: str) -> int:
        """The shared pulse comes at each whole second of the air's time."""
        if not self.habits.clock:
            return 0
        if what != "PPS":
            return self.clock_ns(self.air.now_s)
        pulse_s = math.floor(self.air.now_s)
        return self.clock_ns(pulse_s) * (self.pulse_cabled and pulse_s > self._pulses_since_s)

    def listSensors(self) -> tuple[str, ...]:
        return ("ref_locked",) * (self.habits.clock == "timed")

    def readSensor(self, name: str) -> str:
        return str(self.tx.port.external_reference).lower()

    def setupStream(self, direction: str, kind: str, channels: str) -> int:
        stream = (self.tx, self.rx)[self._place(direction, str(int(channels) - 1))[0]]
        if kind != "CF32" or stream.channels:
            raise ValueError("the stream is in use, or its format is not emulated")
        if self.tx.channels + self.rx.channels + int(channels) == 3:
            raise ValueError("2 RX 1 TX and 1 RX 2 TX configurations not possible")
        stream.channels = int(channels)
        if self.habits.clock == "timed":  # The transceiver restarts, and the clock comes from it.
            self._epoch_s += self.air.rng.uniform(0, _RESTART_S)
            self._pulses_since_s = max(self._pulses_since_s, self.air.now_s)
        return MOST_SAMPLES

    def closeStream(self, direction: str) -> None:
        if int(direction) == RX:
            self.rx.close()
        else:
            self.tx.channels = 0

    def activateStream(self, direction: str, flags: str, time_ns: str, count: str) -> int:
        is_timed = self.habits.clock == "timed"
        if int(flags) and not is_timed:
            return soapy.NOT_SUPPORTED
        if int(direction) == RX:
            start_s = self.air_s(int(flags), int(time_ns))
            if start_s is None and self.rx.channels > 1:
                raise ValueError("stream now on multiple channels will fail to time align")
            self.rx.start(start_s, int(count) * is_timed)
        return 0

    def deactivateStream(self, direction: str) -> int:
        if int(direction) == RX:
            self.rx.stop()
        elif self.habits.clock != "timed":  # A USRP takes no notice.
            self.tx.cut()
        return 0

    def readStreamStatus(self, direction: str, timeout_us: str) -> tuple[int, int]:
        if int(direction) == RX or self.habits.clock != "timed":
            return soapy.NOT_SUPPORTED, 0
        return self.tx.status(int(timeout_us) / 1e6)

    def writeStream(self, data: bytes, flags: str, time_ns: str, timeout_us: str) -> int:
        if self.habits.clock != "timed" and self.tx.port.underflow:
            self.tx.port.underflow = False
            return soapy.UNDERFLOW
        block = np.frombuffer(data, np.complex64).reshape(self.tx.channels, -1)
        start_s = self.air_s(int(flags), int(time_ns))
        return self.tx.write(block, int(flags), start_s, int(timeout_us) / 1e6)

    def readStream(self, data: bytes, count: str, timeout_us: str) -> tuple[Any, ...]:
        code, time_s, samples = self.rx.read(int(count), int(timeout_us) / 1e6)
        flags = soapy.HAS_TIME * bool(self.habits.clock)
        return code, flags, self.clock_ns(time_s), samples.tobytes()

    def clock_ns(self, air_s: float) -> int:
        return round(1e9 * (air_s - self._epoch_s))

    def air_s(self, flags: int, time_ns: int) -> float | None:
        return self._epoch_s + time_ns / 1e9 if flags & soapy.HAS_TIME else None

    def _gain_db(self, direction: int, channel: int) -> float:
        is_cabled = self.antenna[direction][channel] == self.habits.antennas[direction][0]
        return sum(self.gain_db[direction][channel].values()) if is_cabled else _DEAF_DB

    def _place(self, direction: str, channel: str) -> tuple[int, int]:
        if not 0 <= int(channel) < self.getNumChannels(direction):
            raise IndexError(f"channel {channel} is out of range")
        return int(direction), int(channel)

    def _port(self, *place: str) -> Any:
        return (self.tx.port, self.rx.port)[self._place(*place)[0]]


def _nearest(value: float, ranges: Ranges) -> float:
    choices = (min(max(value, lowest), highest) for lowest, highest, _ in ranges)
    return min(choices, key=lambda choice: abs(choice - value))
