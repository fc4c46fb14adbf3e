"""A slow twin of the models: one frame as a dense real matrix from symbols to samples."""

import numpy as np

from hil.receivers.batch import Frames
from hil.receivers.estimation.estimate import Estimate
from hil.receivers.registry import look_up
from tests.hil.radio import noise
from waveforms.frames import build_frame, modulate
from waveforms.layout import Waveform


class Link:
    """One frame through known taps and offsets."""

    def __init__(self, cfo_spacings, snr_db, n_taps=3, seed=1, n_rx=1, **keys):
        self.rng = rng = np.random.default_rng(seed)
        self.layout = layout = Waveform(transmitters=len(cfo_spacings), **keys)
        self.taps = noise(rng, (n_rx, layout.transmitters, n_taps), 1 / n_taps / len(cfo_spacings))
        self.cfo = np.array(cfo_spacings) * layout.spacing_hz / layout.sample_rate_hz
        self.noise_power = layout.rms**2 / 10 ** (snr_db / 10)
        self.sent = rng.choice(layout.constellation.points, layout.n_symbols)
        self.samples = self.receive(self.sent)

    def send(self, symbols):
        """(n_rx, n) without noise."""
        data = modulate(self.layout, symbols.astype(np.complex64))
        paths = np.array([list(map(np.convolve, data, taps)) for taps in self.taps])
        time = self.layout.training_samples + np.arange(paths.shape[-1])
        return np.sum(paths * np.exp(2j * np.pi * self.cfo[:, None] * time), axis=1)

    def receive(self, symbols):
        clean = self.send(symbols)
        return clean + noise(self.rng, clean.shape, self.noise_power)

    def frames(self, samples=None):
        """`samples` may hold many frames through the same links."""
        samples = self.samples[None] if samples is None else samples
        rows = np.pad(samples, [(0, 0), (0, 0), (self.layout.training_samples, 8)])
        taps = np.repeat(self.taps[None], len(rows), axis=0)
        estimate = Estimate.known(taps, self.cfo, self.noise_power, self.layout.rms)
        return Frames(build_frame(self.layout).format, rows.astype(np.complex64), 0, estimate)

    def detect(self, name, samples=None, with_variance=True):
        return look_up(name).detect(self.frames(samples), with_variance)

    def decode(self, name):
        return self.detect(name, with_variance=False).mean[0]

    def model(self):
        """The matrix, and the samples less any pilots.

        With a prefix as long as the channel, the usable samples are the symbols' bodies.
        """
        layout, n = self.layout, np.arange(self.samples.shape[1])
        used = n % layout.symbol_samples >= layout.cp if layout.is_ofdm else n >= 0
        pilots = self.send(np.zeros(layout.n_symbols))

        def real(samples):
            samples = (samples - pilots)[:, used].ravel()
            return np.concatenate([samples.real, samples.imag])

        units = np.kron(np.eye(layout.n_symbols), [[1], [1j]])
        return np.array([real(self.send(unit)) for unit in units]).T, real(self.samples)
