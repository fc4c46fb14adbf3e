"""Lock on to a train of frames: search once, then follow it from period to period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hil.receivers.estimate import Estimate
from hil.receivers.projection import FOLLOW_REACH, Search, estimate_links, follow_links
from hil.receivers.scan import MAX_CFO_CYCLES, Scanner, cut
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.frames import FrameFormat

# 50 ppm moves the last of these frames by two samples, which following still reaches.
_FOLLOW_SAMPLES = 40_000
_PROPOSALS_PER_PERIOD = 2
_RINGING_SAMPLES = 8
_LEAST_SILENCE_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The whole frames in some samples. Arrays are (n_frames, n_tx) unless they say otherwise."""

    starts: IntArray  # (n_frames,) where each frame's window, and the estimate's time, begin
    estimate: Estimate
    arrival_samples: FloatArray  # of each training's first sample, on its strongest path
    cfo_hz: FloatArray
    gain_db: FloatArray
    present: BoolArray
    signal_power: FloatArray  # (n_frames,) while data is sent
    noise_power: FloatArray  # (n_frames,) in the silence, if there is enough of it

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, frames: slice | IntArray | BoolArray) -> "Acquisition":
        return Acquisition(**{name: value[frames] for name, value in vars(self).items()})

    @classmethod
    def concatenate(cls, parts: Sequence["Acquisition"]) -> "Acquisition":
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in vars(parts[0])
            if name != "estimate"
        }
        return cls(estimate=Estimate.concatenate([part.estimate for part in parts]), **arrays)

    @property
    def strongest_arrival_samples(self) -> FloatArray:
        return self.arrival_samples[np.arange(len(self)), self.gain_db.argmax(axis=1)]

    @property
    def snr_db(self) -> FloatArray:
        """(n_frames,). To average it, take the means of the two powers first."""
        return 10 * np.log10(self.signal_power / self.noise_power)


def acquire(
    samples: ComplexArray, frame_format: FrameFormat, *, max_cfo_hz: float | None = None
) -> Acquisition:
    return Acquirer(frame_format, max_cfo_hz).acquire(samples)


class Acquirer:
    """Keeps its lock between calls, so that later captures of the same set-up need no search."""

    def __init__(self, frame_format: FrameFormat, max_cfo_hz: float | None = None) -> None:
        self.layout = layout = frame_format.layout
        echo_spread = layout.long_cp_delay_spread_samples or layout.delay_spread_samples
        self._search = Search.around(
            frame_format.training,
            MAX_CFO_CYCLES if max_cfo_hz is None else min(max_cfo_hz / layout.sample_rate_hz, 0.5),
            # Past the prefix too, so that a transmitter which is too late can be named as such.
            max_delay=min(layout.delay_spread_samples + 64, max(2 * echo_spread, 144)),
            echo_reach=max(echo_spread + 8, 40),
        )
        self._scanner = Scanner(self._search)
        self._lock: Estimate | None = None

    def acquire(self, samples: ComplexArray) -> Acquisition:
        samples = np.asarray(samples, np.complex64)
        layout = self.layout
        starts: list[IntArray] = []
        estimates: list[Estimate] = []
        last_start = len(samples) - layout.frame_samples + FOLLOW_REACH
        position, expected = -FOLLOW_REACH, None
        while position <= last_start:
            found = None
            if expected is not None:
                due = np.arange(expected, last_start + 1, layout.period_samples)
                if not len(due):
                    break
                found = self._follow(samples, due[: _FOLLOW_SAMPLES // layout.period_samples or 1])
                found = found or self._lock_on(samples, due[:1])
            found = found or self._scan(samples, position, last_start)
            if found is None:
                position, expected = position + layout.period_samples, None
                continue
            starts.append(found[0])
            estimates.append(found[1])
            start = int(found[0][-1]) + self._remember(found[1][-1:])
            position = start + layout.frame_samples - self._search.delays.stop
            expected = start + layout.period_samples
        if not starts:
            return self._measure(samples, np.zeros(0, int), self._no_frames())
        return self._measure(samples, np.concatenate(starts), Estimate.concatenate(estimates))

    def _scan(
        self, samples: ComplexArray, position: int, last_start: int
    ) -> tuple[IntArray, Estimate] | None:
        """Look for a frame that starts within a period of `position`."""
        layout = self.layout
        # The margins keep a frame at either edge from being met at one of its side lobes.
        margin = self._search.delays.stop
        n_starts = min(layout.period_samples, last_start + 1 - position)
        n_samples = n_starts + layout.training_samples + 2 * margin
        stretch = cut(samples, np.array([position - margin]), n_samples)[0]
        hints: list[tuple[int, float] | None] = [None]
        if self._lock is not None:
            strongest = int(self._lock.power.argmax())
            hints.insert(0, (strongest, float(self._lock.cfo_cycles[0, strongest])))
        for hint in hints:
            proposals = self._scanner.propose(stretch, hint) - margin
            in_range = (proposals >= 0) & (proposals < n_starts + margin)
            proposals = position + proposals[in_range & (position + proposals <= last_start)]
            for start in np.sort(proposals[:_PROPOSALS_PER_PERIOD])[:, None]:
                if found := self._follow(samples, start) or self._lock_on(samples, start):
                    return found
        return None

    def _lock_on(self, samples: ComplexArray, start: IntArray) -> tuple[IntArray, Estimate] | None:
        result = estimate_links(cut(samples, start, self.layout.training_samples), self._search)
        if not self._scanner.confirm(result)[0]:
            return None
        self._lock = result.estimate
        return start, result.estimate

    def _follow(self, samples: ComplexArray, due: IntArray) -> tuple[IntArray, Estimate] | None:
        """The leading frames among those `due` that the lock still explains as well as it did."""
        if self._lock is None or not self._search.present(self._lock).all():
            return None
        n_samples = self.layout.training_samples
        result = follow_links(cut(samples, due, n_samples), self._lock, self._search)
        estimate = result.estimate
        tolerance = 1.1 + 5 / np.sqrt(n_samples)
        held = estimate.noise_power < tolerance * self._lock.noise_power
        held &= self._search.present(estimate).all(axis=1)
        n_held = int(np.logical_and.accumulate(held).sum())
        return (due[:n_held], estimate[:n_held]) if n_held else None

    def _remember(self, latest: Estimate) -> int:
        """Move the lock to the latest frame's strongest tap, and return that tap's lag."""
        assert self._lock is not None
        lag = int(latest.lags[np.abs(latest.taps[0, latest.power.argmax()]).argmax()])
        # The noise is remembered for longer, or a slow loss of fit would never be noticed.
        noise_power = np.minimum(
            0.7 * self._lock.noise_power + 0.3 * latest.noise_power, 1.02 * self._lock.noise_power
        )
        taps = np.roll(latest.taps, -lag, axis=-1)
        self._lock = replace(latest, taps=taps, noise_power=noise_power)
        return lag

    def _no_frames(self) -> Estimate:
        references = self._search.references
        taps = np.zeros((0, references.n_tx, len(references.lags)), np.complex64)
        empty = Estimate.known(taps, np.zeros(references.n_tx), np.zeros(0), self.layout.rms)
        return replace(empty, first_lag=references.lags.start, impairments=self._search.impairments)

    def _measure(self, samples: ComplexArray, starts: IntArray, estimate: Estimate) -> Acquisition:
        layout, references = self.layout, self._search.references
        present = self._search.present(estimate)
        present |= estimate.power == estimate.power.max(axis=1, keepdims=True)
        noise_power, total_power = estimate.noise_power.copy(), np.zeros(len(starts))
        tail = (layout.data_samples - layout.data_symbols * layout.symbol_samples) // 2
        for f, (start, earliest, latest) in enumerate(zip(starts, *estimate.extent(), strict=True)):
            data = samples[
                start + layout.training_samples + tail : start + layout.frame_samples - tail
            ]
            total_power[f] = _power(data, estimate.dc[f])
            # A closed timing loop may have shortened this silence a little.
            begin = max(start + latest - layout.training_start + 3 * _RINGING_SAMPLES, 0)
            silence = samples[begin : max(start + earliest - _RINGING_SAMPLES, 0)]
            if len(silence) >= _LEAST_SILENCE_SAMPLES:
                # Silence that is all zeros or holds a stranger's burst says nothing of the noise.
                quiet = _power(silence, estimate.dc[f])
                noise_power[f] = quiet if 0 < quiet < 4 * noise_power[f] else noise_power[f]
        return Acquisition(
            starts=starts,
            estimate=estimate,
            arrival_samples=starts[:, None] + references.strongest_paths(estimate)[0],
            cfo_hz=estimate.cfo_cycles * layout.sample_rate_hz,
            gain_db=10 * np.log10(estimate.power / references.power + 1e-30),
            present=present,
            signal_power=np.maximum(total_power - noise_power, 1e-3 * noise_power),
            noise_power=noise_power,
        )


def _power(samples: ComplexArray, dc: np.complex64) -> float:
    centred = samples - dc
    return float(np.vdot(centred, centred).real) / max(len(samples), 1)
