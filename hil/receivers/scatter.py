"""Variances for a receiver that gives only symbols, so that a channel code can be decoded."""

import numpy as np
from scipy import special

from hil.receivers.batch import Frames
from hil.receivers.decode import decode
from hil.receivers.detection.cancellation import conventional
from hil.receivers.detection.soft import calibrated
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.constellations import Constellation

# Symbols nearer than this to their points, in level spacings, are decisions.
_DECIDED_SPACINGS = 1e-5
# Decisions show no scatter. Each is given the odds of a bit that is wrong 2 % of the time.
_DECIDED_NATS = 4


def variance_of(symbols: ComplexArray, frames: Frames) -> FloatArray:
    """From the scatter of (n_frames, n_symbols) about the constellation.

    A receiver that divides by the channel leaves most noise where it fades, and a decoder gains
    several dB from knowing where. Others leave the same noise on all symbols. Both patterns are
    scaled to the scatter, and each frame takes the one under which its symbols are likelier.
    """
    constellation = frames.layout.constellation
    scatter = np.mean(np.abs(symbols - constellation.nearest(symbols)) ** 2, axis=1, keepdims=True)
    even = calibrated(symbols, np.broadcast_to(scatter, symbols.shape), constellation)
    ordinary = decode(frames, True, detector=conventional).variance
    assert ordinary is not None
    faded = calibrated(symbols, ordinary, constellation)
    lead = _log_likelihood(symbols, faded, constellation)
    lead -= _log_likelihood(symbols, even, constellation)
    variance = np.where(lead[:, None] > 0, faded, even)
    are_decided = scatter < (_DECIDED_SPACINGS * constellation.spacing) ** 2
    return np.where(are_decided, constellation.spacing**2 / _DECIDED_NATS, variance)


def _log_likelihood(
    symbols: ComplexArray, variance: FloatArray, constellation: Constellation
) -> FloatArray:
    """Of each frame, but for a constant."""
    axes = np.array([symbols.real, symbols.imag][: constellation.n_axes], float)
    exponents = -((axes - constellation.levels[:, None, None, None]) ** 2) / variance
    return np.sum(special.logsumexp(exponents, axis=0) - np.log(variance) / 2, axis=(0, 2))
