"""The model of the single-carrier scheme.

With c_im the symbol that transmitter i sends at time m, and T samples a symbol, antenna a receives

    y_a[n] = sum_i sum_m g_aim c_im q_ai[n - m T] + noise.

Here q_ai is the pulse through that link's channel, delay and offset, of unit energy, and g_aim is
the link's amplitude and its phase at that symbol. With one sample a symbol and one tap, this is
Nasir's (10) and (11).

Echoes and unequal delays make each symbol overlap its neighbours, so there are no separate blocks.
A group borrows a margin of symbols on either side, solves for them too, and drops them.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hil.receivers.estimation.estimate import Estimate
from hil.receivers.estimation.tracking import Track, TrackingError
from hil.receivers.models.block_group import BlockGroup, NormalEquations
from hil.receivers.models.code_map import CodeMap, as_rows, map_code
from hil.receivers.models.combining import MaximalRatio
from hil.receivers.vectors import add_scaled, inner
from waveforms.arrays import ComplexArray
from waveforms.codes import tiled_code
from waveforms.jit import kernel
from waveforms.layout import Layout
from waveforms.phasors import phasor

# Beyond the delay spread; an equaliser's reach has died away by then.
_MARGIN_SYMBOLS = 10
_SEGMENT_SYMBOLS = 32
_DRIFT_ROOM_SAMPLES = 4


class SingleCarrierModel:
    """All that stays the same through a batch of frames, (n_frames, n_rx, n_samples)."""

    def __init__(
        self, layout: Layout, samples: ComplexArray, origin: int, estimate: Estimate
    ) -> None:
        self.layout, self.samples, self.origin = layout, samples, origin
        self.estimate = estimate = estimate.trimmed()
        word, spread = layout.code.n_cells, estimate.taps.shape[-1] - 1
        self.is_flat = layout.samples_per_symbol == 1 and spread == 0
        margin = _MARGIN_SYMBOLS + spread // layout.samples_per_symbol
        self.margin_words = 0 if self.is_flat else -(-margin // word)
        self.segment_words = 1 if self.is_flat else max(_SEGMENT_SYMBOLS // word, self.margin_words)
        self.room = 0 if self.is_flat else _DRIFT_ROOM_SAMPLES
        n_taps = spread + len(layout.pulse) + 2 * self.room
        self.bin_cycles = scipy.fft.fftfreq(n_taps)
        pulse = scipy.fft.fft(np.pad(layout.pulse, (self.room, 0)), n_taps)
        self.spectrum = (
            scipy.fft.fft(estimate.taps, n_taps) * pulse * np.float32(layout.symbol_gain)
        )

    def group(self, blocks: range, track: Track) -> "SingleCarrierBlockGroup":
        return SingleCarrierBlockGroup(self, blocks, track)


class SingleCarrierBlockGroup(BlockGroup):
    """One long block, whose cells are the symbol times."""

    def __init__(self, model: SingleCarrierModel, blocks: range, track: Track) -> None:
        self.model, self.layout, self._blocks = model, model.layout, blocks
        layout, estimate, step = model.layout, model.estimate, model.layout.samples_per_symbol
        self.noise_power = estimate.mean_noise_power
        self.is_estimated = estimate.impairments is not None
        n_segments = -(-len(blocks) // model.segment_words)
        self.code_map = _map_words(
            layout, n_segments * model.segment_words + 2 * model.margin_words
        )
        first_time = (blocks.start - model.margin_words) * layout.code.n_cells
        times = first_time + self.code_map.position

        # Each link's response to one symbol: pulse, channel, drifted delay and offset.
        self._middle = (
            layout.training_samples + (blocks.start + blocks.stop) / 2 * layout.block_samples
        )
        drifted = track.delay.at(self._middle)
        slip = np.rint(np.sum(drifted * estimate.power, axis=1) / (estimate.power.sum(1) + 1e-300))
        slip = slip.astype(int)
        shifts = phasor((slip[:, None] - drifted)[..., None] * model.bin_cycles)
        self._spectrum = model.spectrum * shifts[:, None]
        length = np.linalg.norm(self._spectrum, axis=-1, keepdims=True) / np.sqrt(
            len(model.bin_cycles)
        )
        self._spectrum /= length.astype(np.float32) + np.float32(1e-30)
        lags = np.arange(len(model.bin_cycles))
        self._cfo_phasors = phasor(track.phase.rate[:, None, :, None] * lags)
        self._responses = scipy.fft.ifft(self._spectrum) * self._cfo_phasors

        self._start = (
            layout.training_samples + first_time * step + estimate.first_lag - model.room + slip
        )
        cycles = track.phase.at(self._start[:, None])[..., None]
        cycles = cycles + track.phase.rate[..., None] * (self.code_map.position * step)
        sent = self.code_map.sign * ((times >= 0) & (times < layout.data_symbols))
        self.gains = (phasor(cycles)[:, None] * (length * sent).astype(np.float32))[:, None]
        self.shape, self.n_rx = (len(estimate), 1, self.gains.shape[-1]), estimate.n_rx

    @cached_property
    def observed(self) -> ComplexArray:
        n_samples = (self.code_map.n_cells - 1) * self.layout.samples_per_symbol
        index = (self.model.origin + self._start)[:, None] + np.arange(
            n_samples + self._cfo_phasors.shape[-1]
        )
        # Samples beyond the ends meet only symbols that were never sent, whose gains are zero.
        index = np.clip(index, 0, self.model.samples.shape[-1] - 1)
        return np.take_along_axis(self.model.samples, index[:, None], axis=-1)

    def residual(self, symbols: ComplexArray | None) -> ComplexArray:
        if symbols is None:
            return self.observed
        samples = self.observed.copy()
        cells, step = self.code_map.spread(-symbols, self.gains), self.layout.samples_per_symbol
        _shape(as_rows(cells, 2), as_rows(self._responses, 2), step, as_rows(samples, 1))
        return samples

    def match(self, samples: ComplexArray) -> ComplexArray:
        return self._filter(samples, self._responses)

    def combiner(self, *, matched: bool) -> MaximalRatio:
        return MaximalRatio(self.code_map, self.gains, lambda s: self.match(self.residual(s)))

    def normal_equations(self, *, whole: bool) -> NormalEquations:
        """Overlapping segments, each with margins of its own."""
        core_words, margin_words = self.model.segment_words, self.model.margin_words
        code, step = self.layout.code, self.layout.samples_per_symbol
        n_words = core_words + 2 * margin_words

        def segments(values: ComplexArray, per_word: int) -> ComplexArray:
            windows = sliding_window_view(values[:, 0], n_words * per_word, axis=-1)
            return np.ascontiguousarray(
                np.moveaxis(windows[..., :: core_words * per_word, :], 3, 1)
            )

        reach = (self._responses.shape[-1] - 1) // step
        padded = np.pad(self._responses, [(0, 0), (0, 0), (0, 0), (reach * step, reach * step)])
        shifted = sliding_window_view(padded, self._responses.shape[-1], axis=-1)[..., ::-step, :]
        return NormalEquations(
            _map_words(self.layout, n_words),
            segments(self.match(self.observed), code.n_cells),
            segments(self.gains, code.n_symbols),
            np.ascontiguousarray(np.einsum("faik,fajdk->faijd", self._responses.conj(), shifted)),
            self.noise_power,
        )

    def from_equations(self, values: NDArray[Any]) -> NDArray[Any]:
        margin, end = self.model.margin_words * self.layout.code.n_symbols, values.shape[-1]
        cores = values[..., margin : end - margin].reshape(len(values), -1)
        parts = values[:, 0, :margin], cores, values[:, -1, end - margin :]
        return np.concatenate(parts, axis=1)[:, None]

    def own(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[:, 0, self._own(self.layout.code.n_symbols)]

    def tracking_error(self, symbols: ComplexArray) -> TrackingError:
        own, step = self._own(self.layout.code.n_cells), self.layout.samples_per_symbol
        decisions = self.layout.constellation.nearest(symbols)
        residual = self.residual(decisions)
        cells = self.code_map.spread(decisions, self.gains)[:, 0, ..., own]
        energy = np.vecdot(cells, cells).real
        tilt = (-2j * np.pi * self.model.bin_cycles).astype(np.complex64)
        slopes = scipy.fft.ifft(self._spectrum * tilt) * self._cfo_phasors
        peak = self._cfo_phasors.shape[-1] // 2
        left = residual[..., own.start * step + peak : own.stop * step + peak]
        by_antenna = (
            2 * np.pi * np.vecdot(cells, self.match(residual)[:, 0, ..., own]).imag,
            4 * np.pi**2 * energy,
            np.vecdot(cells, self._filter(residual, slopes)[:, 0, ..., own]).real,
            energy * np.vecdot(slopes, slopes).real,
        )
        noise_power = np.vecdot(left, left).real.mean(axis=1) / left.shape[-1]
        return TrackingError(self._middle, noise_power, *(each.sum(axis=1) for each in by_antenna))

    def _own(self, per_word: int) -> slice:
        margin = self.model.margin_words
        return slice(margin * per_word, (margin + len(self._blocks)) * per_word)

    def _filter(self, samples: ComplexArray, responses: ComplexArray) -> ComplexArray:
        cells = np.empty((*responses.shape[:3], self.code_map.n_cells), np.complex64)
        step = self.layout.samples_per_symbol
        _correlate(as_rows(samples, 1), as_rows(responses, 2), step, as_rows(cells, 2))
        return cells[:, None]


def _map_words(layout: Layout, n_words: int) -> CodeMap:
    n_times = n_words * layout.code.n_cells
    return map_code(tiled_code(layout.code, n_words, 1), tuple(range(n_times)), n_times)


@kernel
def _shape(cells: ComplexArray, responses: ComplexArray, step: int, out: ComplexArray) -> None:
    n_rows, n_tx, n_taps = responses.shape
    for f in range(n_rows):
        for tx in range(n_tx):
            for m in range(cells.shape[2]):
                add_scaled(out[f, m * step : m * step + n_taps], cells[f, tx, m], responses[f, tx])


@kernel
def _correlate(
    samples: ComplexArray, responses: ComplexArray, step: int, out: ComplexArray
) -> None:
    n_rows, n_tx, n_taps = responses.shape
    for f in range(n_rows):
        for tx in range(n_tx):
            for m in range(out.shape[2]):
                out[f, tx, m] = inner(responses[f, tx], samples[f, m * step : m * step + n_taps])
