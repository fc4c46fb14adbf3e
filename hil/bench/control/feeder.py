"""An endless stream of frames whose timing can be moved, and the thread that feeds it to a radio.

While a stream never runs dry its sample count is continuous, so a frame leaves exactly where the
host put it. Moving frames is then a matter of lengthening or shortening the silence. With a period
x of P samples, shaped (channels, P), period k starts at the real position

    s[k + 1] = s[k] + P (1 + stretch) + any delay asked for meanwhile

and the stream is the sum over k of x(n - s[k]). The whole part of s[k] is an index. Its fraction,
rounded to 1 / FRACTIONS, picks a windowed sinc that delays x. Where a cycle of several periods is
loaded, x is each of them in turn.

A period is delayed piece by piece as it is needed, so the work for a block does not grow with the
period's length. The sinc is within -70 dB of a pure delay up to 0.46 of the sample rate.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from hil.bench.buffers import within_full_scale
from instruments.errors import MutedError
from instruments.protocols import StreamingTransmitter, TimedTransmitter
from waveforms.arrays import ComplexArray
from waveforms.sinc import windowed_sinc

FRACTIONS = 32  # frames are placed to within half of one part in this many of a sample
_MAX_KEPT_SAMPLES = 1 << 22  # of delayed copies
_PIECE_SAMPLES = 1 << 13
_REACH, _KAISER_BETA = 32, 7.5
_DISTANCES = np.arange(-_REACH, _REACH + 1) - np.arange(FRACTIONS)[:, None] / FRACTIONS
_DELAYS = windowed_sinc(_DISTANCES, _REACH, _KAISER_BETA).astype(np.float32)
# Each sinc as a Toeplitz matrix, from two runs of 2 _REACH samples to one: (FRACTIONS, 2 run, run).
_RUN = 2 * _REACH
_LAGS = _RUN + np.arange(_RUN) - np.arange(2 * _RUN)[:, None]
_MATRICES = np.where((_LAGS >= 0) & (_LAGS <= _RUN), _DELAYS[:, np.clip(_LAGS, 0, _RUN)], 0)
_MATRICES = np.ascontiguousarray(_MATRICES)


@dataclass(eq=False)
class _Cycle:
    padded: ComplexArray  # (channels, periods, length), and _REACH more at either end
    kept: dict[tuple[int, int, int], ComplexArray] = field(default_factory=dict)

    def piece(self, number: int, fraction: int, first: int) -> ComplexArray:
        """Up to _PIECE_SAMPLES of one period, delayed by a fraction of a sample."""
        number %= self.padded.shape[1]
        wider = self.padded[:, number, first : first + _PIECE_SAMPLES + 2 * _REACH]
        if not fraction:
            return wider[:, _REACH:-_REACH]
        if (piece := self.kept.get((number, fraction, first))) is None:
            piece = _delayed(wider, fraction)
            if len(self.kept) * wider.size > _MAX_KEPT_SAMPLES:
                self.kept.clear()
            self.kept[number, fraction, first] = piece
        return piece


def _delayed(wider: ComplexArray, fraction: int) -> ComplexArray:
    """All but _REACH at either end. Matrix products are much quicker at this than `np.convolve`."""
    channels, length = wider.shape
    parts = np.zeros((2, channels, length + -length % _RUN), np.float32)
    parts[0, :, :length], parts[1, :, :length] = wider.real, wider.imag
    runs, matrix = parts.reshape(2, channels, -1, _RUN), _MATRICES[fraction]
    filtered = runs[:, :, :-1] @ matrix[:_RUN] + runs[:, :, 1:] @ matrix[_RUN:]
    piece = np.empty((channels, length - _RUN), np.complex64)
    piece.real, piece.imag = filtered.reshape(2, channels, -1)[..., : length - _RUN]
    return piece if np.abs(piece).max() < 0.999 else within_full_scale(piece)


class Timeline:
    """Lays periods end to end. Safe to change from one thread while another reads blocks.

    `on_period` is told where each one starts.
    """

    def __init__(
        self,
        period: ComplexArray,
        silence_samples: int,
        on_period: Callable[[int], None] = lambda start: None,
    ) -> None:
        self._lock, self._on_period = threading.Lock(), on_period
        # Periods are cut in the middle of the silence, where a gap or an overlap does no harm.
        self._margin = silence_samples // 2
        self._length = period.shape[1]
        self._next_start, self._next_number = 0.0, 0
        self._latest: tuple[_Cycle, int, int, int] | None = None  # cycle, number, start, fraction
        self.stretch = 0.0  # the fraction by which periods are spaced more widely than their length
        self.position = 0  # samples handed out so far
        self.load(period)

    def load(self, cycle: ComplexArray) -> None:
        """Play these periods in turn. The count goes on, so radios that are in step stay so."""
        periods = np.roll(cycle, -self._margin, axis=1).reshape(len(cycle), -1, self._length)
        padded = np.pad(periods, ((0, 0), (0, 0), (_REACH, _REACH)), mode="wrap")
        with self._lock:
            self._cycle = _Cycle(padded)

    def move(self, delay_samples: float) -> None:
        """Delay all later frames. An advance that the silence cannot take wraps round a period."""
        with self._lock:
            spacing = self._length * (1 + self.stretch)
            wraps, rest = divmod(delay_samples + self._margin / 2, spacing)
            self._next_start += rest - self._margin / 2
            self._next_number -= int(wraps)

    @property
    def next_start(self) -> float:
        """Where the first period goes that reflects every change made so far."""
        return self._next_start

    def next_block(self, n_samples: int) -> ComplexArray:
        with self._lock:
            block = np.zeros((len(self._cycle.padded), n_samples), np.complex64)
            if self._latest:
                self._lay(block, *self._latest)
            while self._next_start < self.position + n_samples:
                start, fraction = divmod(round(self._next_start * FRACTIONS), FRACTIONS)
                self._latest = self._cycle, self._next_number, start, fraction
                self._lay(block, *self._latest)
                self._on_period(start)
                self._next_start += self._length * (1 + self.stretch)
                self._next_number += 1
            self.position += n_samples
            return block

    def _lay(
        self, block: ComplexArray, cycle: _Cycle, number: int, start: int, fraction: int
    ) -> None:
        """Write into the block whatever part of a period falls inside it."""
        past = self.position - start
        stop = min(self._length, past + block.shape[1])
        for first in range(max(0, past) // _PIECE_SAMPLES * _PIECE_SAMPLES, stop, _PIECE_SAMPLES):
            part = cycle.piece(number, fraction, first)[:, max(0, past - first) : stop - first]
            block[:, max(0, first - past) :][:, : part.shape[1]] = part


class Feeder:
    """Writes a timeline to a transmitter until the stream is ended by muting, or fails."""

    def __init__(
        self, transmitter: StreamingTransmitter, timeline: Timeline, block_samples: int
    ) -> None:
        self.transmitter, self.timeline = transmitter, timeline
        self._block_samples = block_samples
        self._queue_samples = transmitter.tx_capabilities.stream_blocks * block_samples
        self._held_samples = transmitter.tx_capabilities.held_samples
        self._failure: BaseException | None = None
        self._primed, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._feed, name=transmitter.name, daemon=True)

    def start(self, time_ns: int | None = None) -> None:
        """At once, or at a time by the radio's clock. Returns once the radio's queue is full."""
        if time_ns is None:
            self.transmitter.start_stream(self._block_samples)
        else:
            cast(TimedTransmitter, self.transmitter).start_stream_at(self._block_samples, time_ns)
        self._thread.start()
        self._primed.wait()
        self.raise_failure()

    @property
    def played(self) -> int:
        """Samples that have surely left: all but the queue, the block in hand and one to spare."""
        return (
            self.timeline.position
            - self._queue_samples
            - self._held_samples
            - 2 * self._block_samples
        )

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def join(self, timeout_s: float) -> None:
        self._stopping.set()
        with suppress(RuntimeError):  # it was never started
            self._thread.join(timeout_s)

    def _feed(self) -> None:
        try:
            while not self._stopping.is_set():
                block = self.timeline.next_block(self._block_samples)
                if self.timeline.position > self._queue_samples:
                    self._primed.set()
                self.transmitter.write(block)
            raise MutedError(self.transmitter.name, "the stream has ended")
        except Exception as error:
            self._failure = error
        finally:
            self._primed.set()
