"""Find steady tones beneath the frames, and take them out.

A tone is measured where the signal is known: in the silence, and in the training once its fit has
been subtracted. The data counts too, as the strong noise that it is for this purpose. So the fit is
weighted least squares, with each part of a frame weighted by the inverse of its own power.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from hil.receivers.sync.scan import cut
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.phasors import phasor

MAX_TONES = 8
_PADDING, _NEIGHBOUR_CELLS = 8, 24
# Against the median of the spectrum around it. Noise gets this far once in 10^9 cells.
_LEAST_PEAK = 30
_STRONG_SHARE, _STRONG_PEAK = 0.1, 10
_SEGMENT_SAMPLES, _SURVEYED_SAMPLES = 1024, 1 << 14
_LEAKAGE_CELLS, _LEAKAGE_SHARE = 1.5, 0.9


@dataclass(frozen=True)
class Tones:
    """In cycles a sample."""

    foreign: tuple[float, ...] = ()
    leaked: tuple[float, ...] = ()  # every transmitter's offset, if any carrier leaks

    def __bool__(self) -> bool:
        return bool(self.foreign or self.leaked)


@dataclass(frozen=True, eq=False)
class ToneFit:
    """Of samples (n_frames, n_rx, n). Each tone is (a + b t) exp(j 2 pi f t), beside DC."""

    model: ComplexArray
    foreign_power: FloatArray  # (n_foreign,)
    leaked_power: float
    frequency_error: FloatArray  # (n_foreign,) Im(b / a) / 2 pi


def fit_tones(samples: ComplexArray, weights: FloatArray, tones: Tones) -> ToneFit:
    """`weights` is (n_frames, n). Every frame and antenna gets its own a and b."""
    n_samples, n_foreign = samples.shape[-1], len(tones.foreign)
    time = np.arange(n_samples) - np.average(np.arange(n_samples), weights=weights.sum(axis=0))
    carriers = np.exp(2j * np.pi * np.outer(time, tones.foreign + tones.leaked))
    columns = np.hstack([carriers, carriers * time[:, None] / n_samples, np.ones((n_samples, 1))])
    adjoint = columns.conj().T * (weights / weights.sum(axis=1, keepdims=True))[:, None]
    # Tones too close to tell apart share their amplitude.
    gram = adjoint @ columns + 1e-7 * np.eye(columns.shape[1])
    solved = np.linalg.solve(gram, adjoint @ samples.mT).mT
    a, b = solved[..., :n_foreign], solved[..., carriers.shape[1] :][..., :n_foreign]
    power = np.mean(np.abs(a) ** 2, axis=(0, 1)) + 1e-300
    model = solved @ columns.T
    is_foreign = np.append(np.tile(np.arange(carriers.shape[1]) < n_foreign, 2), False)
    leaked = model - solved[..., is_foreign] @ columns[:, is_foreign].T
    turning = np.mean((a.conj() * b).imag, axis=(0, 1)) / (2 * np.pi * n_samples * power)
    return ToneFit(model, power, float(leaked.var(axis=-1).mean()), turning)


def tuned(samples: ComplexArray, weights: FloatArray, tones: Tones) -> Tones:
    """With the foreign tones' frequencies after two steps of Gauss-Newton."""
    for _ in range(2 if tones.foreign else 0):
        most = 0.3 / samples.shape[-1]
        step = np.clip(fit_tones(samples, weights, tones).frequency_error, -most, most)
        tones = replace(tones, foreign=tuple((tones.foreign + step).tolist()))
    return tones


def find_tones(
    samples: ComplexArray, known: BoolArray, cfo_per_sample: FloatArray, least_share: float
) -> Tones:
    """In (n_frames, n_rx, n) that hold only noise and tones wherever they are `known`.

    The periodogram's peak is the likeliest tone (Rife and Boorstyn, IEEE Trans. Information Theory
    20(5), 1974). It is taken out, and the next is looked for in what is left. A peak that tones at
    the transmitters' own offsets explain as well is their carriers' leakage.
    """
    weights, n_samples, tones = known.astype(float), samples.shape[-1], Tones()

    def left(tones: Tones) -> ComplexArray:
        return (samples - fit_tones(samples, weights, tones).model) * known[:, None]

    for _ in range(MAX_TONES):
        residual = left(tones)
        energy = np.vecdot(residual, residual).real + 1e-300
        spectra = np.abs(scipy.fft.fft(residual, _PADDING * n_samples)) ** 2
        shares = np.mean(spectra / (energy * known.sum(axis=1)[:, None])[..., None], axis=(0, 1))
        peak, reach = int(shares.argmax()), _PADDING * _NEIGHBOUR_CELLS
        around = np.median(shares.take(range(peak - reach, peak + reach), mode="wrap"))
        if shares[peak] < max(least_share, _LEAST_PEAK * around):
            break
        cycles = float(scipy.fft.fftfreq(len(shares))[peak])
        foreign = tuned(samples, weights, replace(tones, foreign=(*tones.foreign, cycles)))
        is_near = np.abs(cfo_per_sample - cycles).min() < _LEAKAGE_CELLS / n_samples
        if is_near and not tones.leaked:
            leaking = replace(tones, leaked=tuple(cfo_per_sample.tolist()))
            own, other = (energy.sum() - np.sum(np.abs(left(x)) ** 2) for x in (leaking, foreign))
            tones = leaking if own > _LEAKAGE_SHARE * other else foreign
        else:
            tones = foreign
    return tones


def without_strong_tones(samples: ComplexArray) -> ComplexArray | None:
    """Roughly, so that frames can be found in (n_rx, n). None if no tone could hide them.

    Each is turned to DC, where a running mean measures it.
    """
    cleaned, n_samples = None, min(_SEGMENT_SAMPLES, samples.shape[1])
    for _ in range(MAX_TONES if n_samples > 4 * _NEIGHBOUR_CELLS else 0):
        spectrum = _welch(samples[:, :_SURVEYED_SAMPLES], n_samples)
        peak = int(spectrum.argmax())
        near = spectrum.take(
            range(peak - _NEIGHBOUR_CELLS, peak + _NEIGHBOUR_CELLS + 1), mode="wrap"
        )
        before, at, after = near[_NEIGHBOUR_CELLS - 1 : _NEIGHBOUR_CELLS + 2] + 1e-30
        if before + at + after <= _STRONG_SHARE * spectrum.sum() or at < _STRONG_PEAK * np.median(
            near
        ):
            break
        # Under Hann's window, the neighbours' amplitudes give the tone's place between the cells.
        low, middle, high = np.sqrt([before, at, after])
        cycles = scipy.fft.fftfreq(n_samples)
        frequency = cycles[peak] + 2 * (high - low) / (low + 2 * middle + high) / n_samples
        carrier = phasor(frequency * np.arange(samples.shape[1]))
        cleaned = samples = samples - _running_mean(samples * carrier.conj(), n_samples) * carrier
    return cleaned


def _welch(samples: ComplexArray, n_samples: int) -> FloatArray:
    """Power without DC, summed over the antennas. SciPy's takes most of a second to import."""
    windows = np.lib.stride_tricks.sliding_window_view(samples, n_samples, axis=-1)
    segments = windows[:, :: n_samples - n_samples // 2]
    tapered = (segments - segments.mean(axis=-1, keepdims=True)) * np.hanning(n_samples + 1)[:-1]
    return np.sum(np.abs(scipy.fft.fft(tapered)) ** 2, axis=(0, 1))


def _running_mean(samples: ComplexArray, n_samples: int) -> ComplexArray:
    total = np.pad(np.cumsum(samples, axis=1, dtype=complex), [(0, 0), (1, 0)])
    means = (total[:, n_samples:] - total[:, :-n_samples]) / n_samples
    widths = [(0, 0), (n_samples // 2, (n_samples - 1) // 2)]
    return np.pad(means, widths, mode="edge").astype(np.complex64)


def subtracted(samples: ComplexArray, starts: IntArray, model: ComplexArray) -> ComplexArray:
    """`samples` less each frame's `model`. Where two overlap, the later one counts."""
    cleaned, windows = samples.copy(), cut(samples, starts, model.shape[-1]) - model
    for start, window in zip(starts.tolist(), windows, strict=True):
        target = cleaned[:, max(start, 0) : start + window.shape[1]]
        target[:] = window[:, max(-start, 0) :][:, : target.shape[1]]
    return cleaned
