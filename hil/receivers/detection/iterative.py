"""`joint`'s solver for OFDM, whose time and memory grow about as the number of subcarriers does.

Most blocks of a strong signal are clear after a few steps that need no matrix at all. The others
get expectation propagation with a narrow band of the matrix, and those for which that band proves
too rough get a wider one. `iterative_kernels` has the equations.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from hil.receivers.detection.expectation_propagation import CLEAR_SPACINGS
from hil.receivers.detection.iterative_kernels import Answer, Task, solve_blocks
from hil.receivers.detection.soft import SoftSymbols
from hil.receivers.models.band import Pattern, distances, pattern_of
from hil.receivers.models.ofdm import OfdmBlockGroup, OfdmModel, coupling_of
from hil.receivers.models.tile import Source, Strips
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray

_PASSES = 8
_REACHES = (4, 12, 32)  # in subcarriers
# Where two transmitters' G has a diagonal below this, noise hides what a cheaper solution lacks.
_NOISY, _NOISY_REACH, _NOISY_PASSES = 25, 2, 5
_CLEARING_STEPS, _MOST_STEPS = 8, 60
# Single precision cannot resolve noise that lies further below a subcarrier.
_RESOLUTION = 1e-6
_FLAT_PRIOR = 1e-4
_START = 10  # in units of the symbols' size
_MOST_UNCLEAR = 2


def solve_iteratively(
    group: OfdmBlockGroup,
    with_variance: bool,
    distortion: FloatArray | None = None,
    *,
    zero_forcing: bool = False,
) -> SoftSymbols:
    """Of shape `group.shape`. `distortion` is that of `excess_variance`."""
    model, constellation = group.model, group.layout.constellation
    source, diagonal = in_noise_units(group)
    (n_frames, n_blocks, n_symbols), is_real = group.shape, constellation.n_axes == 1
    by_axis = np.zeros((n_frames, n_symbols), np.complex64)
    if distortion is not None:
        by_axis += np.tile(distortion, n_symbols // distortion.shape[1]) * (
            1 if is_real else 1 + 1j
        )
    task = Task(
        coupling=model.whole.overlap,
        blur=np.zeros(n_frames, np.float32),
        distortion=by_axis,
        levels=constellation.levels,
        is_real=is_real,
        precision=_FLAT_PRIOR if zero_forcing else float(constellation.n_axes),
        start=np.zeros(n_symbols, np.complex64),
        n_passes=0,
        max_steps=_CLEARING_STEPS,
        is_hasty=False,
    )
    answer = Answer(
        np.empty(group.shape, np.complex64),
        np.empty(group.shape if with_variance else (0, 0, 0), np.complex64),
        np.zeros((n_frames, n_blocks), bool),
    )
    hopeful = np.flatnonzero(may_be_clear(diagonal, constellation.spacing) & ~by_axis.any(axis=1))
    if not zero_forcing and len(hopeful):
        words = model.word_pattern(alone=model.words_stay_orthogonal)
        solve_blocks(source, model.cells, group.strips(hopeful), words, task, answer)
    task = task._replace(n_passes=1 if zero_forcing else _PASSES, max_steps=_MOST_STEPS)
    is_noisy = group.layout.transmitters <= 2 and diagonal.mean() < _NOISY
    if is_noisy and not (zero_forcing or answer.is_done.all()):
        brief = task._replace(n_passes=_NOISY_PASSES)
        _solve_with_bands(model, source, _NOISY_REACH, brief, answer)
    task = task._replace(start=_START * _far_start(n_symbols, is_real))
    for reach in _REACHES:
        if not answer.is_done.all():
            is_hasty = reach == _REACHES[0] and not zero_forcing
            _solve_with_bands(model, source, reach, task._replace(is_hasty=is_hasty), answer)
    if not with_variance:
        return SoftSymbols(answer.mean)
    real, imag = answer.variance.real, answer.variance.imag
    return SoftSymbols(answer.mean, real + (real if is_real else imag))


def in_noise_units(group: OfdmBlockGroup) -> tuple[Source, FloatArray]:
    """A source whose normal equations are in units of the noise, as a `Block`'s are, and roughly
    the diagonal of G, as (n_frames, n_symbols).
    """
    source, power = group.source(group.model.whole), group.model.symbol_power
    precision = 2 / np.maximum(group.noise_power, _RESOLUTION * power.max(axis=1) + 1e-30)
    scale = np.sqrt(precision, dtype=np.float32)[:, None, None]
    scaled = source._replace(
        response=source.response * scale[:, None], weights=source.weights * scale
    )
    return scaled, power * scale[:, 0] ** 2


def may_be_clear(diagonal: FloatArray, spacing: float) -> BoolArray:
    """By Chernoff's bound on how many axes the noise alone takes too far from their levels."""
    nats = np.minimum((CLEAR_SPACINGS * spacing) ** 2 / 2 * diagonal, 30)
    return np.exp(-nats).sum(axis=1) < _MOST_UNCLEAR


@cache
def _far_start(n_symbols: int, is_real: bool) -> ComplexArray:
    """The samples say next to nothing along G's weakest directions. A start that is wrong in every
    direction makes the conjugate gradients meet those too, and so find what the band has missed.
    """
    signs = np.random.default_rng(0).choice([-1, 1], (n_symbols, 2))
    return (signs @ [1, 0 if is_real else 1j]).astype(np.complex64)


def _solve_with_bands(
    model: OfdmModel, source: Source, reach: int, task: Task, out: Answer
) -> None:
    coupling, blur, centres = band_coupling(model, reach)
    task = task._replace(coupling=coupling, blur=blur)
    for pattern, strips in by_pattern(model, centres, reach, ~out.is_done):
        solve_blocks(source, model.cells, strips, pattern, task, out)


def band_coupling(model: OfdmModel, reach: int) -> tuple[ComplexArray, FloatArray, IntArray]:
    """What `_tapered` gives, and each link's offset from the first in whole subcarriers."""
    cfo_per_sample = model.estimate.cfo_per_sample
    offsets = model.layout.fft_size * (cfo_per_sample - cfo_per_sample[:, :1])
    centres = np.rint(offsets).astype(int)
    return *_tapered(coupling_of(model.whole), offsets - centres, centres, reach), centres


def by_pattern(
    model: OfdmModel, centres: IntArray, reach: int, wanted: BoolArray
) -> Iterator[tuple[Pattern, Strips]]:
    """The blocks `wanted`. Frames whose offsets have the same `centres` share a pattern."""
    n_fft, (frames, blocks) = model.layout.fft_size, np.nonzero(wanted)
    while len(frames):
        chosen = (centres[frames] == centres[frames[0]]).all(axis=1)
        pattern = pattern_of(model.code_map, n_fft, tuple(centres[frames[0]].tolist()), reach)
        yield pattern, Strips.single(frames[chosen], blocks[chosen])
        frames, blocks = frames[~chosen], blocks[~chosen]


def _tapered(
    coupling: ComplexArray, fractions: FloatArray, centres: IntArray, reach: int
) -> tuple[ComplexArray, FloatArray]:
    """The coupling within the band, and the largest share of its energy that is lost.

    It falls only as 1 / distance, and cutting it off could leave a matrix that is not positive. So
    it is tapered by Bohman's window, whose own transform is positive.
    """
    n_frames, n_tx, _, n_fft = coupling.shape
    near = distances((0,) * n_tx, reach, n_fft)
    apart = (centres[:, :, None] - centres[:, None])[..., None] + near
    kept = np.take_along_axis(coupling, apart % n_fft, axis=-1)
    window: FloatArray = np.ones(1, np.float32)
    if near.shape[-1] < n_fft:
        x = np.abs(near - (fractions[:, :, None] - fractions[:, None])[..., None]) / (reach + 0.5)
        x = np.minimum(x, 1, dtype=np.float32)
        window = (1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi
    whole = np.vecdot(coupling, coupling).real
    blur = 1 - np.vecdot(kept, kept * window).real / whole
    return (kept * window).reshape(n_frames, -1), blur.max(axis=(1, 2))
