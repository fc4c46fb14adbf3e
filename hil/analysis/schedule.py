"""What a capture says of the frames in it: where each is due, its payload and its fade."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from captures.store.records import Capture
from hil.receivers.score import Sent
from waveforms.arrays import IntArray
from waveforms.errors import InputError, error_context
from waveforms.fading.model import ChannelModel
from waveforms.frames import Frame

_UNFADED = str(ChannelModel(model="awgn"))


@dataclass(frozen=True, eq=False)
class Schedule:
    """The arrays have a row for each frame, in order. What is None was not said.

    Only scoring sees the payloads. A receiver learns no more than where the frames are due.
    """

    n_frames: int | None = None
    starts: IntArray | None = None
    payloads: NDArray[np.uint8] | None = None  # packed bits
    fades: IntArray | None = None  # equal keys are the same fade, in any capture
    channel: str | None = None  # in words
    limited_fades: int = 0
    is_relayed: bool = False  # then relays have added errors or noise of their own
    silent_relays: int = 0
    capture: int = 0  # its index
    first_sample: int = 0  # of the piece at hand, in the capture

    @classmethod
    def of(cls, capture: Capture) -> Self:
        """Read a capture's `arrays` and `metadata`, and check them against its frame."""
        arrays, metadata = capture.arrays, capture.metadata
        heard = metadata.get("relays_heard")
        schedule = cls(
            capture.frames,
            channel=metadata.get("channel") if isinstance(metadata.get("channel"), str) else None,
            limited_fades=int(metadata.get("limited_fades", 0)),
            is_relayed="relays_heard" in metadata,
            silent_relays=heard.count(False) if isinstance(heard, list) else 0,
            capture=capture.index,
        )
        if not any(name in arrays for name in ("frame_starts", "payloads", "taps")):
            return schedule
        with error_context(source=capture.samples.name):
            starts = _whole_numbers(arrays, "frame_starts", capture.frames)
            if np.any(np.diff(starts) <= 0):
                raise InputError("must rise from frame to frame", key="frame_starts")
            payloads = _rows(arrays, "payloads", "payload_index", len(starts))
            taps = _rows(arrays, "taps", "fade_index", len(starts))
            if payloads is not None and capture.frame is not None:
                shape = len(starts), -(-capture.frame.waveform.n_bits // 8)
                if payloads.shape != shape or payloads.dtype != np.uint8:
                    raise InputError(f"needs rows of {shape[1]} bytes", key="payloads")
        fades = None if taps is None else keys_of(taps)
        return replace(
            schedule, n_frames=len(starts), starts=starts, payloads=payloads, fades=fades
        )

    @property
    def is_faded(self) -> bool:
        return fades(self.channel)

    def __getitem__(self, frames: IntArray) -> Self:
        """Of some of the frames."""
        arrays: dict[str, Any] = {
            name: each[frames] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        return replace(self, n_frames=len(frames), **arrays)

    def within(self, own: range, first_sample: int = 0) -> Self:
        """Of the frames due in `own`, in a piece of the capture that begins at `first_sample`."""
        if self.starts is None:
            return replace(self, n_frames=None, first_sample=first_sample)
        due = np.flatnonzero((self.starts >= own.start) & (self.starts < own.stop))
        return replace(self[due], starts=self.starts[due] - first_sample, first_sample=first_sample)

    def match(self, found_starts: IntArray, period_samples: int) -> tuple[IntArray, IntArray]:
        """Which of the frames found are due, and as which. Each is within half a period of it."""
        assert self.starts is not None
        if not len(found_starts):
            return found_starts, found_starts
        nearest = np.searchsorted((found_starts[1:] + found_starts[:-1]) / 2, self.starts)
        due = np.flatnonzero(np.abs(found_starts[nearest] - self.starts) < period_samples / 2)
        found, first = np.unique(nearest[due], return_index=True)
        return found, due[first]

    def sent(self, frame: Frame, n_frames: int) -> Sent:
        """What each of its `n_frames` carried."""
        layout = frame.waveform
        if self.payloads is None:
            bits = frame.bits[None] if layout.is_coded else None
            return Sent(frame.labels[None], bits).repeated(n_frames)
        return Sent.of(layout, np.unpackbits(self.payloads, axis=-1, count=layout.n_bits))


def fades(channel: str | None) -> bool:
    """Whether the channel of this name does."""
    return channel not in (None, _UNFADED)


def keys_of(rows: NDArray[Any]) -> IntArray:
    """64 bits for each row, which follow from its content and look random."""
    digests = (hashlib.blake2b(row.tobytes(), digest_size=8).digest() for row in rows)
    return np.frombuffer(b"".join(digests), "<u8")


def _whole_numbers(arrays: Mapping[str, NDArray[Any]], name: str, n: int | None) -> IntArray:
    values = arrays.get(name)
    if values is None or values.ndim != 1 or values.dtype.kind not in "iu":
        raise InputError("needs a whole number for each frame", key=name)
    if n not in (None, len(values)):
        raise InputError(f"has {len(values)} values for {n} frames", key=name)
    return values.astype(np.int64)


def _rows(
    arrays: Mapping[str, NDArray[Any]], name: str, index_name: str, n_frames: int
) -> NDArray[Any] | None:
    """Each frame's row of a table."""
    if name not in arrays:
        return None
    table, index = np.atleast_1d(arrays[name]), _whole_numbers(arrays, index_name, n_frames)
    if np.any((index < 0) | (index >= len(table))):
        raise InputError(f"points past the {len(table)} rows of {name}", key=index_name)
    return table[index]
