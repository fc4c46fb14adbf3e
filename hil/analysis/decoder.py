"""From captures of one frame to a tally: acquire, decode in batches, score."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.analysis.tally import Tally
from hil.receivers import diagnose
from hil.receivers.acquire import Acquirer, Acquisition
from hil.receivers.catalogue import Receiver, choose_receivers
from hil.receivers.decode import Frames
from hil.receivers.scan import cut
from hil.receivers.score import Score, score
from waveforms.arrays import ComplexArray
from waveforms.errors import HilError
from waveforms.frames import Frame

# Enough frames to hide the cost of Python, and few enough to stay in the cache.
_BATCH_SAMPLES = 1 << 19
_MAX_CLOCK_ERROR = 2e-4


@dataclass(frozen=True, eq=False)
class Inspection:
    """One capture in detail. `symbols` has (n_frames, n_symbols) for each receiver."""

    found: Acquisition
    symbols: dict[str, ComplexArray]
    tally: Tally


class Decoder:
    """Keeps its lock from capture to capture, so make a new one when the set-up changes."""

    def __init__(self, frame: Frame, receivers: Sequence[str | Receiver] = ()) -> None:
        self._frame, self._layout = frame, frame.format.layout
        self._receivers = choose_receivers(receivers, self._layout)
        self._acquirer = Acquirer(frame.format)
        self._waiting: list[tuple[ComplexArray, Acquisition]] = []
        self._tally = self._new_tally()
        self._no_frames_fault: str | None = None
        self._kept: dict[str, list[ComplexArray]] | None = None

    def add(
        self,
        samples: ComplexArray,
        *,
        expected_frames: int | None = None,
        full_scale: float | None = None,
        arrivals: range | None = None,
    ) -> Acquisition:
        """Take in a capture. Of its frames, only those that arrive within `arrivals` count."""
        found = self._acquirer.acquire(samples)
        if arrivals is not None:
            arrival = found.strongest_arrival_samples
            found = found[(arrival >= arrivals.start) & (arrival < arrivals.stop)]
        if expected_frames is not None:
            found = found[:expected_frames]
            self._tally.frames_missed += expected_frames - len(found)
        self._tally.captures += 1
        if fault := diagnose.clipping(samples, full_scale):
            self._tally.faults[fault] += 1
        if len(found):
            self._waiting.append((samples, found))
        else:
            self._no_frames_fault = self._no_frames_fault or diagnose.why_no_frames(
                samples, self._frame.format
            )
            self._tally.faults[self._no_frames_fault] += 1
        if sum(len(waiting) for waiting, _ in self._waiting) >= _BATCH_SAMPLES:
            self._decode()
        return found

    def finish(self) -> Tally:
        """The tally of all that was added since the last call."""
        self._decode()
        tally, self._tally, self._no_frames_fault = self._tally, self._new_tally(), None
        return tally

    def inspect(
        self,
        samples: ComplexArray,
        *,
        expected_frames: int | None = None,
        full_scale: float | None = None,
    ) -> Inspection:
        """Decode one capture by itself, and keep its symbols."""
        self.finish()
        self._kept = {receiver.name: [] for receiver in self._receivers}
        found = self.add(samples, expected_frames=expected_frames, full_scale=full_scale)
        tally = self.finish()
        kept, self._kept = self._kept, None
        none = np.zeros((0, self._layout.n_symbols), np.complex64)
        return Inspection(
            found, {name: np.concatenate([none, *kept[name]]) for name in kept}, tally
        )

    def _new_tally(self) -> Tally:
        return Tally(self._layout, {receiver.name: Score() for receiver in self._receivers})

    def _decode(self) -> None:
        if not self._waiting:
            return
        layout, waiting, self._waiting = self._layout, self._waiting, []
        found = Acquisition.concatenate([found for _, found in waiting])
        self._tally.add_frames(found)
        counts = [len(found) for _, found in waiting]
        self._tally.faults += diagnose.link_faults(found, counts, layout)

        origin = -found.estimate.first_lag + int(_MAX_CLOCK_ERROR * layout.frame_samples) + 4
        rows = np.empty((len(found), layout.frame_samples + 2 * origin), np.complex64)
        for (samples, each), end in zip(waiting, np.cumsum(counts), strict=True):
            cut(samples, each.starts - origin, rows.shape[1], out=rows[end - len(each) : end])
        rows -= found.estimate.dc[:, None]
        step = max(2 * _BATCH_SAMPLES // rows.shape[1], 1)
        for first in range(0, len(rows), step):
            batch = slice(first, first + step)
            self._score(Frames(self._frame.format, rows[batch], origin, found.estimate[batch]))

    def _score(self, frames: Frames) -> None:
        shape = len(frames.samples), self._layout.n_symbols
        for receiver in self._receivers:
            symbols = np.asarray(receiver.decode(frames), np.complex64)
            if symbols.shape != shape or not np.isfinite(symbols).all():
                raise HilError(
                    f"receiver {receiver.name!r} must give finite symbols of shape {shape} "
                    f"(got {symbols.shape})"
                )
            self._tally.scores[receiver.name] += score(
                symbols, self._frame.labels, self._layout.constellation
            )
            if self._kept is not None:
                self._kept[receiver.name].append(symbols)
