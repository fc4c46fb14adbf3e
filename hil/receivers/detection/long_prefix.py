"""Li's receiver, which cancels the offsets with the repeats in a long cyclic prefix."""

from weakref import WeakKeyDictionary

import numpy as np

from hil.receivers.detection.soft import SoftSymbols, interference_power
from hil.receivers.models.block_group import BlockGroup
from hil.receivers.models.ofdm import Demodulator, OfdmBlockGroup, OfdmModel
from hil.receivers.vectors import invert_in_place
from waveforms.arrays import BoolArray, ComplexArray, FloatArray
from waveforms.jit import kernel
from waveforms.layout import Layout
from waveforms.phasors import phasor

# Caps the noise gain near 250 where two offsets are almost a whole subcarrier apart.
_RIDGE = 1e-3

# The weights hold for a whole frame, so its groups share them.
_demodulators: WeakKeyDictionary[OfdmModel, Demodulator] = WeakKeyDictionary()


def long_cp(group: BlockGroup, with_variance: bool) -> SoftSymbols:
    """Weigh and add the samples that lie one FFT length apart, which is Li's (16).

    What is left is an ordinary OFDM symbol without offsets. Each link's phase still moves from slot
    to slot, so the code is no longer orthogonal, and each word is solved by least squares.
    """
    assert isinstance(group, OfdmBlockGroup)
    model = group.model
    if model not in _demodulators:
        _demodulators[model] = model.demodulator(_weights_for(model)[:, None])
    demodulator = _demodulators[model]
    combiner = group.combiner_with(demodulator, model.word_pattern(alone=False))
    if not with_variance:
        return SoftSymbols(combiner.combine())
    noise_power = group.noise_power * np.sum(np.abs(demodulator.weights) ** 2, axis=(1, 2))
    noise = noise_power[:, None, None] * combiner.noise_gain()
    return SoftSymbols(combiner.combine(), noise + interference_power(group, combiner, 1.0))


def cancelling_weights(
    cfo_phasors: ComplexArray, clean: BoolArray, importance: FloatArray, fft_size: int
) -> ComplexArray:
    """Li's (35), as (n_frames, symbol_samples).

    The clean samples n_q that are `fft_size` apart differ only by each transmitter's phasor e_i,
    (n_frames, n_tx, symbol_samples). Their weights are those of least norm that solve Li's (31),

        sum_q w_q e_i[n_q] = 1   for every transmitter i.

    That is exact with a sample for each transmitter, unless two offsets differ by a whole number of
    subcarriers. Unlike the paper, the system is regularised, and more so for a link of less
    `importance`, (n_frames, n_tx).
    """
    weights = np.zeros(clean.shape, np.complex64)
    _fill_weights(np.ascontiguousarray(cfo_phasors), clean, importance, fft_size, weights)
    return weights


def noise_gain(layout: Layout, cfo_per_sample: FloatArray) -> float:
    """What the weights multiply the noise power by, on a channel without delay spread.

    >>> layout = Layout(scheme="stbc-ofdm", fft_size=32, cp=32)
    >>> round(noise_gain(layout, np.array([0.1, 0.1]) / 32), 2)  # two equal copies are averaged
    0.5
    """
    time = np.arange(layout.symbol_samples) - (layout.symbol_samples - 1) / 2
    cfo_phasors = np.exp(2j * np.pi * np.outer(cfo_per_sample, time)).astype(np.complex64)[None]
    spare = layout.long_cp_delay_spread_samples or 0
    clean = np.abs(time)[None] < (layout.symbol_samples - spare + 0.5) / 2
    weights = cancelling_weights(
        cfo_phasors, clean, np.ones(cfo_phasors.shape[:2]), layout.fft_size
    )
    return float(np.sum(np.abs(weights) ** 2) / layout.fft_size)


def _weights_for(model: OfdmModel) -> ComplexArray:
    clean, estimate, fft_size = model.timing.clean, model.estimate, model.layout.fft_size
    # Aiming at the phases in the middle of the clean samples costs the least noise.
    middle = np.sum(clean * np.arange(clean.shape[1]), axis=1) / clean.sum(axis=1)
    recentre = phasor(estimate.cfo_per_sample * (model.middle - middle)[:, None])
    importance = estimate.power / (estimate.power + model.noise_power[:, None])
    aimed = model.cfo_phasors * recentre[..., None]
    return cancelling_weights(aimed, clean, importance, fft_size)


@kernel
def _fill_weights(
    cfo_phasors: ComplexArray,
    clean: BoolArray,
    importance: FloatArray,
    fft_size: int,
    out: ComplexArray,
) -> None:
    n_frames, n_tx, span = cfo_phasors.shape
    gram = np.empty((n_tx, n_tx), np.complex128)
    for f in range(n_frames):
        for first in range(fft_size):
            for i in range(n_tx):
                for j in range(n_tx):
                    gram[i, j] = _RIDGE / (importance[f, i] + 1e-12) if i == j else 0
                    for n in range(first, span, fft_size):
                        if clean[f, n]:
                            gram[i, j] += np.complex128(cfo_phasors[f, i, n]) * np.conj(
                                cfo_phasors[f, j, n]
                            )
            invert_in_place(gram)
            for n in range(first, span, fft_size):
                weight = 0j
                if clean[f, n]:
                    for i in range(n_tx):
                        for j in range(n_tx):
                            weight += np.conj(cfo_phasors[f, i, n]) * gram[i, j]
                out[f, n] = weight
