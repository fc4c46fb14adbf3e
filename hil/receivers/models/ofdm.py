"""The model of the OFDM schemes.

Within the samples n of a symbol that hold no other symbol, antenna a receives

    y_a[n] = sum_i exp(j 2 pi f_i (n - middle)) IDFT_N{ g_aik c_ik }[n mod N] + noise.

Here c_ik is what transmitter i puts on subcarrier k, and g_aik is the channel's response there
times the link's phase in the middle of that symbol. This is Li's (11) and Sreedhar's (10). The
phasors are what spreads each subcarrier over the others.

Every way of demodulating is the same three steps: weigh a symbol's samples, fold them onto one
FFT length, and transform. Only the weights differ. They are made here and applied by `tile`.
"""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hil.receivers.estimation.estimate import Estimate
from hil.receivers.estimation.tracking import Track, TrackingError
from hil.receivers.models.band import Pattern, pattern_of
from hil.receivers.models.block_group import BlockGroup, Combiner, NormalEquations
from hil.receivers.models.code_map import CodeMap, as_rows, map_code
from hil.receivers.models.despreading import Despreader
from hil.receivers.models.ofdm_kernels import combine, measure, sum_products
from hil.receivers.models.prefix import symbol_timing
from hil.receivers.models.tile import Cells, Source, Strips
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.codes import SpaceTimeCode
from waveforms.lane_fft import places, plan_for
from waveforms.layout import Layout
from waveforms.phasors import phasor
from waveforms.spreading import spread

# Tracking learns little more from further symbols of one group.
_TRACKED_SYMBOLS = 4
_NONE = np.zeros((0, 0, 0), np.complex64)


class Demodulator(NamedTuple):
    """The last three arrays of a `Source`, and what it takes the links' overlap to be."""

    weights: ComplexArray
    through: ComplexArray
    shares: ComplexArray
    overlap: ComplexArray  # (n_frames, n_tx * n_tx), on one subcarrier


class OfdmModel:
    """All that stays the same through a batch of frames, (n_frames, n_rx, n_samples)."""

    def __init__(
        self, layout: Layout, samples: ComplexArray, origin: int, estimate: Estimate
    ) -> None:
        self.layout, self.samples, self.origin = layout, np.ascontiguousarray(samples), origin
        self.estimate = estimate = estimate.trimmed()
        self.timing = symbol_timing(estimate, layout)
        self.noise_power = estimate.mean_noise_power + self.timing.interference_power
        # Each link's phase is taken at the middle of the window, and its phasor turns about that.
        self.middle = self.timing.window.argmax(axis=1) + (layout.fft_size - 1) / 2
        self._time = np.arange(layout.symbol_samples) - self.middle[:, None]
        self.cfo_phasors = phasor(estimate.cfo_per_sample[..., None] * self._time[:, None])

        self.code_map, self.cells, values = _lay_out(layout)
        transform = phasor(-self.cells.bin_cycles[:, None] * estimate.lags[:, None])
        response = (as_rows(estimate.taps, 2).swapaxes(0, 1) @ transform).swapaxes(0, 1)
        # (n_frames, n_rx, n_tx, n_symbols): the data's, and then the pilots'
        self.response = np.ascontiguousarray(response).reshape(*estimate.taps.shape[:3], -1)
        self.response *= values

    def group(self, blocks: range, track: Track) -> "OfdmBlockGroup":
        return OfdmBlockGroup(self, blocks, track)

    def demodulator(self, weights: ComplexArray) -> Demodulator:
        """With one row of weights for all the transmitters, or one each: (n_frames, n_rows, n).

        Only part of a subcarrier that is offset stays in its own bin: that is its link's share.
        """
        n_fft, cp = self.layout.fft_size, self.layout.cp
        weights = weights * np.float32(n_fft**-0.5)
        products = weights[:, :, None] * (self.cfo_phasors * np.float32(n_fft**-0.5))[:, None]
        through = products[..., cp:].copy()
        for end in range(cp, 0, -n_fft):
            part = products[..., max(end - n_fft, 0) : end]
            through[..., n_fft - part.shape[-1] :] += part
        overlap = through.sum(axis=-1)
        shares = np.ones_like(overlap[:, 0])
        if weights.shape[1] == 1:
            shares = overlap[:, 0]
            overlap = shares.conj()[:, :, None] * shares[:, None]
        return Demodulator(weights, through, shares, overlap.reshape(len(overlap), -1))

    @cached_property
    def plain(self) -> Demodulator:
        """An ordinary receiver's, which removes the common offset."""
        common = phasor(-self.estimate.common_cfo_per_sample[:, None] * self._time)
        return self.demodulator((self.timing.window * common)[:, None])

    @cached_property
    def matched(self) -> Demodulator:
        """Undoes each transmitter's offset in the window."""
        return self._matched_in(self.timing.window)

    @cached_property
    def whole(self) -> Demodulator:
        """The same, in every sample that can be used."""
        return self._matched_in(self.timing.clean)

    def _matched_in(self, used: BoolArray) -> Demodulator:
        demodulator = self.demodulator(self.cfo_phasors.conj() * used[:, None])
        if self.layout.transmitters > 1:
            return demodulator
        # A single row's share would count the number of samples twice.
        shares = demodulator.shares
        return demodulator._replace(shares=np.ones_like(shares), overlap=shares)

    @cached_property
    def symbol_power(self) -> FloatArray:
        """What arrives of each data symbol, from all its cells: (n_frames, n_symbols)."""
        return np.sum(np.abs(self.response[..., : self.cells.n_data]) ** 2, axis=(1, 2))

    def disturbance(self, demodulator: Demodulator) -> FloatArray:
        """The mean power in a cell of noise, and of what other subcarriers leak: (n_frames,)."""
        weights, through, n_fft = demodulator.weights, demodulator.through, self.layout.fft_size
        leaked = n_fft * np.vecdot(through, through).real - np.abs(through.sum(axis=-1)) ** 2
        n_cells = self.cells.n_slots * len(self.layout.used_subcarriers)
        power = np.vecdot(self.response, self.response).real.mean(axis=1) / n_cells
        noise = self.noise_power * np.vecdot(weights, weights).real.mean(axis=1)
        return noise + np.vecdot(leaked.mean(axis=1).clip(0), power)

    def word_pattern(self, *, alone: bool) -> Pattern:
        """The overlaps within each code word, or only those of each symbol with itself."""
        centres = (0,) * self.layout.transmitters
        return pattern_of(self.code_map, self.layout.fft_size, centres, 0, alone=alone)

    @property
    def words_stay_orthogonal(self) -> bool:
        """Slots that follow in time turn by different phases, and streams share their cells."""
        return self.cells.n_slots == self.layout.n_streams == 1


def coupling_of(demodulator: Demodulator) -> ComplexArray:
    """How transmitter j's subcarrier shows in i's, d subcarriers below: (n_frames, i, j, d mod N).

    It is sum_n exp(j 2 pi (f_j - f_i + d / N) n) / N: in a plain window, Sreedhar's (12).
    """
    return np.fft.ifft(demodulator.through, norm="forward")


class OfdmBlockGroup(BlockGroup):
    def __init__(self, model: OfdmModel, blocks: range, track: Track) -> None:
        self.model, self.layout, self.noise_power = model, model.layout, model.noise_power
        layout, estimate = model.layout, model.estimate
        self.shape, self.n_rx = (len(estimate), len(blocks), model.cells.n_data), estimate.n_rx
        self.is_estimated = estimate.impairments is not None
        self._first = layout.training_samples + blocks.start * layout.block_samples
        n_samples = len(blocks) * layout.block_samples

        # The windows follow the clocks in whole samples, and the gains take up the rest.
        drifted = track.delay.at(self._first + n_samples / 2)
        slip = np.sum(drifted * estimate.power, axis=1) / (estimate.power.sum(axis=1) + 1e-300)
        lag = model.timing.lag + np.rint(slip).astype(int)
        last_start = model.samples.shape[-1] - n_samples
        self._starts = np.clip(model.origin + self._first + lag, 0, last_start)
        time = (self._starts - model.origin + model.middle)[:, None]
        delay = track.delay.at(time) - (self._starts - model.origin - self._first)[:, None]
        rates = (each.rate * layout.symbol_samples for each in (track.phase, track.delay))
        self._ramps = np.stack([track.phase.at(time), delay, *rates], axis=-1)

    def source(self, demodulator: Demodulator) -> Source:
        model = self.model
        return Source(model.samples, self._starts, model.response, self._ramps, *demodulator[:3])

    def strips(self, frames: IntArray | None = None) -> Strips:
        return Strips.covering(
            np.arange(self.shape[0]) if frames is None else frames, self.shape[1]
        )

    def combiner(self, *, matched: bool) -> Combiner:
        model = self.model
        pattern = model.word_pattern(alone=model.words_stay_orthogonal)
        return self.combiner_with(model.matched if matched else model.plain, pattern)

    def combiner_with(self, demodulator: Demodulator, pattern: Pattern) -> Combiner:
        words = WordCombiner(self, demodulator, pattern)
        if not self.layout.is_spread:
            return words
        return Despreader(words, self.layout.n_layers, self.model.disturbance(demodulator))

    def normal_equations(self, *, whole: bool) -> NormalEquations:
        model, (n_frames, n_blocks, n_data) = self.model, self.shape
        demodulator, n_fft = model.whole if whole else model.matched, self.layout.fft_size
        shape = (n_frames, n_blocks, *model.response.shape[1:3])
        matched = np.empty((*shape, model.cells.n_slots, n_fft), np.complex64)
        gains = np.empty((*shape, model.response.shape[-1]), np.complex64)
        flat = (each.reshape(n_frames, n_blocks, -1) for each in (matched, gains))
        measure(self.source(demodulator), model.cells, self.strips(), *flat)
        circular = coupling_of(demodulator)[:, None]
        return NormalEquations(
            model.code_map,
            matched.take(places(n_fft), axis=-1).reshape(*shape, -1),
            np.ascontiguousarray(gains[..., :n_data]),
            np.concatenate([circular[..., 1:], circular], axis=-1),
            self.noise_power,
        )

    def tracking_error(self, symbols: ComplexArray) -> TrackingError:
        layout, cells, (n_frames, n_blocks, _) = self.layout, self.model.cells, self.shape
        # The latest blocks say most about the next group.
        n_latest, n_tx = min(max(_TRACKED_SYMBOLS // cells.n_slots, 1), n_blocks), len(cells.cell)
        passed = (n_blocks - n_latest) * cells.n_slots
        source = self.source(self.model.matched)._replace(
            starts=self._starts + passed * layout.symbol_samples,
            ramps=self._ramps + passed * np.pad(self._ramps[..., 2:], [(0, 0), (0, 0), (0, 2)]),
        )
        decisions = layout.constellation.nearest(symbols[:, -n_latest:])
        decisions = spread(decisions, layout.n_layers) if layout.is_spread else decisions
        sums = np.empty((n_frames, n_latest, n_tx * (4 + n_tx) + 1), np.complex64)
        sum_products(source, cells, Strips.covering(np.arange(n_frames), n_latest), decisions, sums)
        total = sums.sum(axis=1, dtype=complex)
        by_link = total[:, :-1].reshape(n_frames, n_tx, -1)
        pull, weight, tilt, pilot_pull = np.moveaxis(by_link[..., :4], -1, 0)
        return TrackingError(
            self._first + (n_blocks - n_latest / 2) * layout.block_samples,
            total[:, -1].real / (n_latest * self.n_rx * self.model.code_map.n_cells),
            2 * np.pi * pull.imag,
            4 * np.pi**2 * weight.real,
            -2 * np.pi * tilt.imag,
            4 * np.pi**2 * weight.imag,
            *(self._pilot_sums(by_link[..., 4:], pilot_pull) if layout.has_pilots else ()),
        )

    def _pilot_sums(self, products: ComplexArray, pulls: ComplexArray) -> list[FloatArray]:
        """The pilots' pull and weight on each phase.

        Transmitters may send the same pilots, so one's error would be laid on another. A complex
        gain for every link is therefore fitted at once, by least squares.
        """
        gram = products * self.model.matched.overlap.reshape(products.shape)
        ridge = 1e-6 * gram.trace(axis1=1, axis2=2).real + 1e-30
        inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(gram.shape[1]))
        gains = np.einsum("fij,fj->fi", inverse, pulls)
        energy = 1 / inverse.diagonal(axis1=1, axis2=2).real
        return [2 * np.pi * energy * gains.imag, 4 * np.pi**2 * energy]


@dataclass(frozen=True, eq=False)
class WordCombiner:
    """Solves each word's own equations y = H s, as if no other word reached its cells:

        s = (sum_a H_a^H H_a)^-1 sum_a H_a^H y_a.

    For Alamouti's code and one antenna that is Nasir's (14). If the `pattern` holds only each
    symbol's overlap with itself, it is Alamouti's own combiner.
    """

    group: OfdmBlockGroup
    demodulator: Demodulator
    pattern: Pattern

    def combine(
        self, decisions: ComplexArray | None = None, frames: IntArray | None = None
    ) -> ComplexArray:
        return self._run(_NONE if decisions is None else decisions, frames, _NONE)

    def noise_gain(self) -> FloatArray:
        by_axis = np.empty(self.group.shape, np.complex64)
        self._run(_NONE, None, by_axis)
        return (by_axis.real.astype(float) + by_axis.imag) / 2

    def _run(
        self, decisions: ComplexArray, frames: IntArray | None, gain: ComplexArray
    ) -> ComplexArray:
        group, demodulator = self.group, self.demodulator
        out = np.empty(group.shape, np.complex64)
        tiles = group.source(demodulator), group.model.cells, group.strips(frames)
        combine(*tiles, self.pattern, demodulator.overlap, decisions, out, gain)
        return out if frames is None else out[frames]


@lru_cache(maxsize=64)
def _lay_out(layout: Layout) -> tuple[CodeMap, Cells, ComplexArray]:
    """The data's map, the cells of data and pilots, and what is sent in each for a symbol of 1."""
    n_fft, n_slots = layout.fft_size, layout.block_samples // layout.symbol_samples
    maps = [map_code(layout.block_code, tuple(layout.subcarriers), n_fft)]
    values = [maps[0].sign]
    if layout.has_pilots:
        subcarriers, pilots = layout.pilots
        code = _pilot_code(layout.transmitters, n_slots, len(subcarriers))
        maps.append(map_code(code, tuple(subcarriers), n_fft))
        values.append(np.tile(pilots, n_slots))
    slot, position, flip = (
        np.hstack([getattr(each, name) for each in maps]) for name in ("slot", "position", "flip")
    )
    cells = Cells(
        (slot * n_fft + places(n_fft)[position % n_fft]).astype(np.uint32),
        flip,
        slot.astype(np.float32),
        position / n_fft,
        layout.block_code.n_symbols,
        n_slots,
        plan_for(n_fft),
    )
    return maps[0], cells, (layout.symbol_gain * np.hstack(values)).astype(np.complex64)


@cache
def _pilot_code(n_tx: int, n_slots: int, n_pilots: int) -> SpaceTimeCode:
    """Pilots as a code, in which every transmitter fills every cell."""
    symbol = np.tile(np.arange(n_slots * n_pilots).reshape(n_slots, n_pilots), (n_tx, 1, 1))
    return SpaceTimeCode(symbol, np.ones_like(symbol), np.zeros(symbol.shape, bool))
