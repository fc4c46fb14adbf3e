"""A batch of received frames: all that a receiver is given."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from hil.receivers.estimation.estimate import Estimate
from hil.receivers.models.ofdm import OfdmModel
from hil.receivers.models.single_carrier import SingleCarrierModel
from hil.receivers.sync.measure import LocatedFrames
from hil.receivers.sync.scan import cut
from waveforms.arrays import BoolArray, ComplexArray, IntArray
from waveforms.frames import FrameFormat

MAX_CLOCK_ERROR = 2e-4
_ROOM_SAMPLES = 8


class Frames:
    """A batch of received frames, with the format and the estimate that a receiver is given.

    `samples` is (n_frames, n_rx, n_samples) without DC. Each row has `origin` samples before
    time 0, where the training was due, and runs on past the data's last echo.
    """

    def __init__(
        self, frame_format: FrameFormat, samples: ComplexArray, origin: int, estimate: Estimate
    ) -> None:
        self.format, self.layout = frame_format, frame_format.layout
        self.samples, self.origin, self.estimate = samples, origin, estimate

    @classmethod
    def cut_from(cls, captures: Sequence[LocatedFrames], frame_format: FrameFormat) -> Self:
        """With room at both ends for every echo, and for the clocks to drift."""
        layout = frame_format.layout
        estimate = Estimate.concatenate([each.estimate for each in captures])
        earliest, latest = estimate.extent()
        room = int(MAX_CLOCK_ERROR * layout.frame_samples) + _ROOM_SAMPLES
        origin = room - int(earliest.min(initial=0))
        n_samples = origin + layout.frame_samples + int(latest.max(initial=0)) + room
        rows, first = np.empty((len(estimate), estimate.n_rx, n_samples), np.complex64), 0
        for each in captures:
            own, first = slice(first, first + len(each)), first + len(each)
            cut(each.samples, each.starts - origin, n_samples, each.estimate.dc, rows[own])
        return cls(frame_format, rows, origin, estimate)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, frames: slice | BoolArray | IntArray) -> "Frames":
        return Frames(self.format, self.samples[frames], self.origin, self.estimate[frames])

    def whitened(self) -> Self:
        """With the antennas mixed so that their noise is equal and independent.

        Plain sums over the antennas are then optimal: this is interference rejection combining.
        """
        estimate = self.estimate
        if estimate.n_rx == 1:
            return self
        mixing, mixed, (n_frames, n_rx, *_) = estimate.whitening(), copy(self), estimate.taps.shape
        mixed.samples = mixing @ self.samples
        mixed.estimate = replace(
            estimate,
            taps=(mixing @ estimate.taps.reshape(n_frames, n_rx, -1)).reshape(estimate.taps.shape),
            noise_power=np.repeat(estimate.mean_noise_power[:, None], n_rx, axis=1),
        )
        return mixed

    def model(self) -> OfdmModel | SingleCarrierModel:
        model = OfdmModel if self.layout.is_ofdm else SingleCarrierModel
        return model(self.layout, self.samples, self.origin, self.estimate)
