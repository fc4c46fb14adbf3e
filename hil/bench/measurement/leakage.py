"""Carrier leakage: a tone at each transmitter's carrier, which does not fall with its level.

At a low level it can be as strong as the signal, and would be counted as part of it. It shows by
itself in the silence between frames. To take it out of the frames, the receivers' fit of tones is
used, piece by piece, with each part of a frame weighted by the inverse of its power.
"""

import math

import numpy as np
import scipy.fft

from hil.bench.measurement.fit import REACH
from hil.receivers.sync.scan import cut
from hil.receivers.sync.tones import Tones, fit_tones, subtracted
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.layout import Layout

# Leakage is left alone below this share of the signal's power.
NEGLIGIBLE_SHARE = 0.01
# It is worth more attenuation above these shares of both the noise and the signal.
_NOISE_SHARE, _SIGNAL_SHARE = 0.1, 0.03
_PAD_STEP_DB = 5
# Over so many samples, a carrier that is within its tolerance hardly turns.
_PIECE_SAMPLES, _PIECES_AT_ONCE = 2048, 64
_MIN_SILENCE_SAMPLES = 8
_TONE_CELLS = 4  # to either side of a tone: the main lobe of Blackman's window, and one more


def tone_power(samples: ComplexArray, cycles: float, reach_cycles: float = 0.0) -> float:
    """The power of a tone near so many cycles a sample, less the noise around it.

    samples: (n,) or (antennas, n), over which it is the mean.

    >>> round(tone_power(0.1 * np.exp(2j * np.pi * 0.1234 * np.arange(4096)), 0.1234), 5)
    0.01
    """
    rows = np.atleast_2d(samples)
    n_samples, window = rows.shape[1], np.blackman(rows.shape[1])
    spectrum = np.abs(scipy.fft.fft(rows * window)) ** 2 / (n_samples * window @ window)
    spectrum, reach = spectrum.mean(axis=0), _TONE_CELLS + math.ceil(reach_cycles * n_samples)
    cells = round(cycles * n_samples) + np.arange(-reach, reach + 1)
    around = spectrum.take([cells - len(cells), cells + len(cells)], mode="wrap")
    return max(0.0, float(spectrum.take(cells, mode="wrap").sum() - len(cells) * around.mean()))


def silence_of(layout: Layout, lead: int, spread: int) -> range:
    """The samples before a frame that no transmitter or echo reaches. Empty if they are few."""
    quiet = range(max(-lead, spread + REACH - layout.training_start), -REACH)
    return quiet if len(quiet) >= _MIN_SILENCE_SAMPLES else range(0)


def without_leakage(
    samples: ComplexArray,
    starts: IntArray,
    silence: range,
    stop: int,
    carriers_per_sample: FloatArray,
    power_ratio: float,
) -> tuple[ComplexArray, float]:
    """(antennas, n) less those carriers, from each frame's `silence` to `stop` after its start.

    `power_ratio` is that of the frames to the noise. Also returns the share of all else that is
    left, since a fit of k numbers to n samples takes k / n of it away.
    """
    span = stop - silence.start
    length = span // math.ceil(span / _PIECE_SAMPLES)
    places = np.arange(silence.start, stop - length + 1, length)
    is_silent = places[:, None] + np.arange(length) < silence.stop
    weights = np.tile(np.where(is_silent, max(1.0, power_ratio), 1.0), (len(starts), 1))
    firsts, tones = (starts[:, None] + places).ravel(), Tones((), tuple(set(carriers_per_sample)))
    for first in range(0, len(firsts), _PIECES_AT_ONCE):
        some = slice(first, first + _PIECES_AT_ONCE)
        model = fit_tones(cut(samples, firsts[some], length), weights[some], tones).model
        samples = subtracted(samples, firsts[some], model)
    fitted = 2 * len(np.unique(np.round(carriers_per_sample * length))) + 1
    return samples, max(0.5, 1 - fitted / length)


def missing_attenuation_db(leakage_to_noise: float, snr_db: float) -> int:
    """How much more loss the path needs for leakage not to matter at this SNR, or 0.

    More loss takes a higher level for the same SNR, and so leaves the leakage further below.

    >>> missing_attenuation_db(2.0, snr_db=5), missing_attenuation_db(2.0, snr_db=30)
    (15, 0)
    """
    excess = leakage_to_noise / max(_NOISE_SHARE, _SIGNAL_SHARE * 10 ** (snr_db / 10))
    return _PAD_STEP_DB * math.ceil(10 * math.log10(max(excess, 1)) / _PAD_STEP_DB)


def leakage_caution(leakage_to_noise: float, snr_db: float, verb: str) -> str | None:
    """`verb` says how that is known, such as "measures"."""
    if not (more_db := missing_attenuation_db(leakage_to_noise, snr_db)):
        return None
    against_db = 10 * math.log10(leakage_to_noise) - snr_db
    return (
        f"an SNR of {snr_db:.3g} dB takes so little gain that the transmitters' carrier leakage "
        f"{verb} {against_db:+.0f} dB against the signal: add {more_db} dB of attenuation, and "
        "state it in attenuation_db"
    )
