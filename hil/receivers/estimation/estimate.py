"""What a detector is told about the links, whether measured or, in a study, known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray

# No antenna is trusted as if its noise were further below the noisiest one's. A dead one has none.
QUIETEST_ANTENNA = 1e-4


@dataclass(frozen=True)
class Impairments:
    """What the radios may add to the model. The defaults are two ordinary crystals and a mixer."""

    dc: bool = True
    clock_error_ppm: float = 50.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The model of a batch of frames. With x the samples sent and l = first_lag + k:

        r_a[n] = dc_a + sum_i exp(j 2 pi cfo_i n) sum_k taps_aik x_i[n - l - drift_i (n - centre)]

    Arrays are (n_frames, n_tx) unless they say otherwise.
    """

    taps: ComplexArray  # (n_frames, n_rx, n_tx, n_lags)
    first_lag: int
    cfo_per_sample: FloatArray
    drift: FloatArray  # samples of delay gained per sample: the sample-clock error
    centre: FloatArray  # (n_frames,) the middle of the samples that were fitted
    dc: ComplexArray  # (n_frames, n_rx)
    noise_power: FloatArray  # (n_frames, n_rx) all that the model leaves unexplained
    noise_correlation: ComplexArray  # (n_frames, n_rx, n_rx) of that, between the antennas
    common_cfo_per_sample: FloatArray  # (n_frames,) what an ordinary receiver would remove
    power: FloatArray  # received from each transmitter: the mean over the antennas
    link_snr: FloatArray  # energy over noise power, summed over the fitted samples and the antennas
    cfo_variance: FloatArray  # the Cramer-Rao bound, at the estimate
    drift_variance: FloatArray
    impairments: Impairments | None  # allowed for in the fit; None if the model is simply known

    @classmethod
    def known(
        cls,
        taps: ComplexArray,
        cfo_per_sample: FloatArray,
        noise_power: FloatArray | float,
        rms: float,
    ) -> Self:
        """The true channel, with its first tap at lag 0, for signals sent at level `rms`.

        No front end has run, so no common offset is removed.
        """
        n_frames, n_rx, n_tx, _ = taps.shape
        per_frame, per_link = np.zeros(n_frames), np.zeros((n_frames, n_tx))
        return cls(
            taps=taps.astype(np.complex64, copy=False),
            first_lag=0,
            cfo_per_sample=per_link + cfo_per_sample,
            drift=per_link,
            centre=per_frame,
            dc=np.zeros((n_frames, n_rx), np.complex64),
            noise_power=np.zeros((n_frames, n_rx)) + noise_power,
            noise_correlation=np.tile(np.eye(n_rx, dtype=np.complex64), (n_frames, 1, 1)),
            common_cfo_per_sample=per_frame,
            power=rms**2 * np.sum(np.abs(taps) ** 2, axis=(1, 3)) / n_rx,
            link_snr=per_link + np.inf,
            cfo_variance=per_link,
            drift_variance=per_link,
            impairments=None,
        )

    def __len__(self) -> int:
        return len(self.taps)

    def __getitem__(self, frames: slice | IntArray | BoolArray) -> Self:
        chosen = {name: array[frames] for name, array in self._arrays().items()}
        return type(self)(**vars(self) | chosen)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join batches that share their lags."""
        if len(parts) == 1:
            return parts[0]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0]._arrays()
        }
        return replace(parts[0], **joined)

    @property
    def n_rx(self) -> int:
        return self.taps.shape[1]

    @property
    def lags(self) -> IntArray:
        return self.first_lag + np.arange(self.taps.shape[-1])

    @property
    def mean_noise_power(self) -> FloatArray:
        """Over the antennas, as (n_frames,)."""
        return self.noise_power.sum(axis=1) / self.n_rx

    @property
    def tap_power(self) -> FloatArray:
        """Each link's power delay profile, over the antennas: (n_frames, n_tx, n_lags)."""
        return np.sum(np.abs(self.taps) ** 2, axis=1) / self.n_rx

    @property
    def used_taps(self) -> BoolArray:
        """(n_frames, n_tx, n_lags). The antennas share the lags at which a link has paths."""
        is_used = self.taps.astype(bool)
        return is_used[:, 0] if self.n_rx == 1 else np.logical_or.reduce(is_used, axis=1)

    def frequency_response(self, cycles_per_sample: FloatArray) -> ComplexArray:
        """sum_k taps_k exp(-j 2 pi f l) at each frequency f: (n_frames, n_rx, n_tx, n_f)."""
        return self.taps @ np.exp(-2j * np.pi * np.outer(self.lags, cycles_per_sample))

    def whitening(self) -> ComplexArray:
        """W = sqrt(mean noise) C^(-1/2) diag(noise)^(-1/2), as (n_frames, n_rx, n_rx).

        With C the correlation, W r has independent noise of that mean power at every antenna.
        """
        floor = QUIETEST_ANTENNA * self.noise_power.max(axis=1, keepdims=True) + 1e-300
        gains = np.sqrt(self.mean_noise_power[:, None] / np.maximum(self.noise_power, floor))
        values, vectors = np.linalg.eigh(self.noise_correlation)
        inverse_root = vectors / np.sqrt(np.maximum(values, QUIETEST_ANTENNA))[:, None]
        return (inverse_root @ vectors.conj().mT * gains[:, None]).astype(np.complex64)

    def retuned(self, cfo_per_sample: FloatArray) -> Self:
        """With other offsets, (n_tx,), and the same phases in the middle of the fitted samples."""
        turn = np.exp(2j * np.pi * (self.cfo_per_sample - cfo_per_sample) * self.centre[:, None])
        taps = self.taps * turn[:, None, :, None].astype(np.complex64)
        return replace(self, taps=taps, cfo_per_sample=np.tile(cfo_per_sample, (len(self), 1)))

    def trimmed(self) -> Self:
        """The same model without the lags at either end that no frame uses."""
        used = np.flatnonzero(self.taps.reshape(-1, self.taps.shape[-1]).any(axis=0))
        first, last = (used[0], used[-1]) if len(used) else (0, 0)
        taps = self.taps[..., first : last + 1]
        return replace(self, taps=taps, first_lag=self.first_lag + int(first))

    def extent(self) -> tuple[IntArray, IntArray]:
        """The earliest and latest lag in use in each frame."""
        used = np.logical_or.reduce(self.used_taps, axis=1)
        last_lag = self.first_lag + self.taps.shape[-1] - 1
        return self.first_lag + used.argmax(axis=1), last_lag - used[:, ::-1].argmax(axis=1)

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
