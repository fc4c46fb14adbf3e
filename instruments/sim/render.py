"""What the receiver hears: every transmitter through its path, then the receiver's own flaws.

    y_a[n] = chain_a( sum_i exp(j phi_i[n]) (h_ai * x_i)(t_i[n]) ) + w_a[n]

for antenna a and transmit channel i. The phase phi_i (carrier offset and phase noise) and the
instants t_i (delay and clock error) are the same at every antenna. The taps h_ai, the receive
chain and the noise w_a are each antenna's own.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from instruments.sim.hardware import Path, amplitude, draw_path, draw_receive_chain, motion
from instruments.sim.interpolate import INTERPOLATOR_REACH, resample
from instruments.sim.medium import Medium
from instruments.sim.ports import RxPort, TxPort
from waveforms.arrays import ComplexArray
from waveforms.fading.taps import draw_taps, numpy_normal
from waveforms.phasors import phasor

NOISE_DENSITY_DBM_PER_HZ = -174.0 + 6.0  # thermal noise and the noise figure
CONVERTER_NOISE_COUNTS = 1.0  # RMS
_INAUDIBLE_DBM = -180.0
_PULLING_RAD = 0.2


def true_cfo_hz(port: TxPort, receiver: RxPort, start_s: float, stop_s: float) -> float:
    """A transmitter's carrier less the receiver's, as measured by the receiver's clock."""
    ratio = port.speed(start_s, stop_s) / receiver.speed(start_s, stop_s)
    return port.carrier_hz * ratio - receiver.carrier_hz


class Renderer:
    def __init__(self, air: Medium, transmitters: Mapping[str, TxPort]) -> None:
        self._air, self._transmitters, self._rng = air, transmitters, air.rng
        self._fading_seed = int(self._rng.integers(1 << 62))
        self._paths: dict[tuple[str, int, int], Path] = {}
        self._noise_rngs = {0: self._rng}
        self._phase_cycles: dict[str, float] = {}

    def render(self, receiver: RxPort, n_samples: int, seconds: float) -> NDArray[np.int16]:
        """The next `n_samples`, which take `seconds` of true time, in counts: (n, 2) for one
        antenna, and (antennas, n, 2) for several.
        """
        antennas = receiver.antennas
        # In square roots of a milliwatt.
        field = np.zeros((len(antennas), n_samples), dtype=np.complex64)
        for port in self._transmitters.values():
            cfo_hz = true_cfo_hz(port, receiver, self._air.now_s, self._air.now_s + seconds)
            if port.radiating and abs(cfo_hz) < receiver.sample_rate_hz / 2:
                baseband = sum(
                    self._arriving(port, channel, antennas, n_samples, seconds)
                    for channel, level_dbm in enumerate(port.level_dbm)
                    if level_dbm - self._air.attenuation_db(port.name, channel) > _INAUDIBLE_DBM
                )
                if self._air.truth:
                    self._air.truth[-1].cfo_hz[port.name].append(cfo_hz)
                field += baseband * self._carrier(port, cfo_hz, receiver.sample_rate_hz, n_samples)
        counts = [self._digitise(field[row], receiver, each) for row, each in enumerate(antennas)]
        iq = counts[0] if len(counts) == 1 else np.stack(counts)
        if self._air.truth:
            self._air.truth[-1].iq.append(iq)
        return iq

    def _arriving(
        self, port: TxPort, channel: int, antennas: Sequence[int], n_samples: int, seconds: float
    ) -> ComplexArray:
        """One channel at the receiver's inputs and instants, before its carrier: (antennas, n)."""
        paths = [self._path(port.name, channel, antenna) for antenna in antennas]
        shared, now_s = paths[0], self._air.now_s
        level = amplitude(port.level_dbm[channel])
        own = amplitude(port.leakage_dbm[channel]) / level
        leakage = _resized(shared.leakage, math.hypot(abs(shared.leakage), own))
        image = _resized(shared.image, max(abs(shared.image), amplitude(port.image_db)))
        if port.source is None or not port.running or channel >= port.source.channels:
            times_s = now_s + np.arange(n_samples) * seconds / n_samples
            tones = port.tones[channel] if port.source is None else []
            idle = sum(size * np.exp(2j * np.pi * hz * times_s) for hz, size in tones)
            gains = np.array([[level * path.taps[0]] for path in paths], np.complex64)
            return gains.repeat(n_samples, axis=1) * (idle + leakage)

        step = seconds * port.sample_rate_hz * port.speed(now_s, now_s + seconds) / n_samples
        first = port.position - shared.delay_s * port.sample_rate_hz
        start = math.floor(first) - INTERPOLATOR_REACH - max(len(shared.taps), self._fading_taps)
        stop = math.ceil(first + step * n_samples) + INTERPOLATOR_REACH + 1
        sent = port.source.span(channel, start, stop)
        if self._air.truth:
            direct = resample(sent, first - start, step, n_samples)
            self._air.truth[-1].direct[port.name, channel].append(direct)
        if image or leakage:
            sent += np.complex64(image) * sent.conj() + np.complex64(leakage)
        arriving = np.empty((len(antennas), n_samples), np.complex64)
        for row, (antenna, path) in enumerate(zip(antennas, paths, strict=True)):
            faded = self._fade(sent, port, channel, antenna, start) if self._fading_taps else sent
            if self._air.simulation.channel == "moving":
                times_s = now_s + np.arange(len(sent)) / port.sample_rate_hz
                gains = motion(self._air, port.name, channel, antenna, times_s)
                direct = sent * np.complex64(level * path.taps[0])
                echoed = gains[0] * direct + gains[1] * (_echo(sent, level * path.taps) - direct)
            else:
                echoed = _echo(faded, level * path.taps)
            arriving[row] = resample(echoed, first - start, step, n_samples)
        return arriving

    def _path(self, name: str, channel: int, antenna: int) -> Path:
        if (name, channel, antenna) not in self._paths:
            ports = self._transmitters
            names = [each for each in dict.fromkeys([*self._air.cabled, *ports]) if each in ports]
            output = channel + sum(len(ports[n].level_dbm) for n in names[: names.index(name)])
            path = draw_path(self._air, name, channel, output, antenna)
            self._paths[name, channel, antenna] = path
        return self._paths[name, channel, antenna]

    @property
    def _fading_taps(self) -> int:
        simulation = self._air.simulation
        return simulation.taps if simulation.channel == "rayleigh" and self._air.fading else 0

    def _fade(
        self, sent: ComplexArray, port: TxPort, channel: int, antenna: int, start: int
    ) -> ComplexArray:
        """Rayleigh taps of unit mean power, drawn anew for each frame."""
        assert port.source is not None
        index, low = list(self._transmitters).index(port.name), 0
        faded = np.zeros(len(sent) + self._fading_taps, dtype=np.complex64)
        for number, end in port.source.fades(start, start + len(sent)):
            rng = _antenna_rng([self._fading_seed, index, channel, port.loads, number], antenna)
            taps = draw_taps(self._air.simulation.channel_model, (), rng, numpy_normal)
            piece = np.convolve(sent[low : end - start], taps)
            faded[low : low + len(piece)] += piece
            low = end - start
        return faded[: len(sent)]

    def _carrier(self, port: TxPort, cfo_hz: float, rate_hz: float, n_samples: int) -> ComplexArray:
        """The offset between two oscillators, with their phase noise as a random walk: (1, n)."""
        simulation = self._air.simulation
        steps = np.full(n_samples, cfo_hz / rate_hz)
        if simulation.linewidth_hz and not simulation.ideal:
            spread = math.sqrt(simulation.linewidth_hz / (2 * np.pi * rate_hz))
            steps += spread * self._rng.standard_normal(n_samples, dtype=np.float32)
        cycles = self._phase_cycles.get(port.name, 0.0) + np.cumsum(steps)
        self._phase_cycles[port.name] = cycles[-1] % 1
        if port.pulled_hz and not simulation.ideal:
            beats = port.pulled_hz * (self._air.now_s + np.arange(n_samples) / rate_hz)
            cycles += _PULLING_RAD / (2 * np.pi) * np.sin(2 * np.pi * beats)
        return phasor(cycles[np.newaxis])

    def _digitise(self, field: ComplexArray, receiver: RxPort, antenna: int) -> NDArray[np.int16]:
        """One antenna's (n,) field through its receive chain and converter, as (n, 2) counts."""
        chain, full_scale = (
            draw_receive_chain(self._air, receiver.name, antenna),
            receiver.full_scale,
        )
        gain = full_scale * amplitude(receiver.antenna_gain_db(antenna)) * chain.gain_error
        thermal = (
            abs(gain) * amplitude(NOISE_DENSITY_DBM_PER_HZ) * math.sqrt(receiver.sample_rate_hz)
        )
        is_dead = (receiver.name, antenna) in self._air.dead_antennas
        counts = field * np.complex64(0 if is_dead else gain)
        if chain.image or chain.dc:
            image = _resized(chain.image, max(abs(chain.image), amplitude(receiver.image_db)))
            counts += np.complex64(image) * counts.conj()
            counts += np.complex64(chain.dc * full_scale)
        if antenna not in self._noise_rngs:
            self._noise_rngs[antenna] = _antenna_rng([self._fading_seed], antenna)
        iq = counts.view(np.float32).reshape(-1, 2)
        noise = math.hypot(thermal, CONVERTER_NOISE_COUNTS) / math.sqrt(2)
        iq += np.float32(noise) * self._noise_rngs[antenna].standard_normal(iq.shape, np.float32)
        return np.clip(np.rint(iq), -full_scale, full_scale - 1).astype(np.int16)


def _resized(flaw: complex, size: float) -> complex:
    """A flaw with its own phase and this size. An ideal radio's stays zero."""
    return flaw and flaw * (size / abs(flaw))


def _echo(samples: ComplexArray, taps: ComplexArray) -> ComplexArray:
    echoed = samples * np.complex64(taps[0])
    for lag in np.flatnonzero(taps[1:]) + 1:
        echoed[lag:] += samples[:-lag] * np.complex64(taps[lag])
    return echoed


def _antenna_rng(entropy: list[int], antenna: int) -> np.random.Generator:
    """Independent draws for each antenna. The first takes the seed itself, and the rest spawn."""
    spawn_key = (antenna,) if antenna else ()
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=spawn_key))
