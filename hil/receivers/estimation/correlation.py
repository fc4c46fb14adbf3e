"""How alike the noise is at the antennas."""

import numpy as np

from waveforms.arrays import ComplexArray, IntArray


def correlation_between_antennas(residual: ComplexArray, n_samples: IntArray) -> ComplexArray:
    """The correlation matrix of (n_frames, n_rx, n), in which each frame has `n_samples`.

    A transmitter's own distortion, or an interferer, reaches every antenna through one channel.
    Detectors that took it for independent noise would do worse than plain zero forcing.

    By chance alone, each of the n_rx (n_rx - 1) coefficients has a mean square of 1 / n_samples. So
    they are all shrunk by the share of their energy that chance explains (Ledoit and Wolf, 2004),
    and independent noise costs next to nothing.

    >>> twins = np.tile(np.random.default_rng(1).normal(size=1000), (1, 2, 1)) + 0j
    >>> correlation_between_antennas(twins, np.array([1000])).real.round(2)
    array([[[1., 1.],
            [1., 1.]]], dtype=float32)
    """
    n_frames, n_rx, _ = residual.shape
    if n_rx == 1:
        return np.ones((n_frames, 1, 1), np.complex64)
    identity = np.eye(n_rx, dtype=np.complex64)
    covariance = (residual @ residual.conj().mT).astype(complex)
    spread = np.sqrt(covariance.diagonal(axis1=1, axis2=2).real) + 1e-100
    between = covariance / (spread[:, :, None] * spread[:, None]) * (1 - identity)
    energy = np.sum(np.abs(between) ** 2, axis=(1, 2)) + 1e-300
    kept = np.maximum(1 - n_rx * (n_rx - 1) / (n_samples * energy), 0)
    return (identity + kept[:, None, None] * between).astype(np.complex64)
