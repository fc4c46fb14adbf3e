"""I/Q samples from one antenna or several, read a slice at a time wherever it is kept."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from waveforms.arrays import ComplexArray
from waveforms.errors import InputError

BLOCK_SAMPLES = 1 << 20
MAX_ANTENNAS = 64
LARGEST_VALUE = 1e12
"""Of a sample that can be analysed. Sums of squares must fit in single precision."""

Pairs = NDArray[Any]
"""(n, 2), or (antennas, n, 2) for several: I then Q, as int16, float32 or float64."""


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples whose values are `scale` times the pairs that `fetch(start, stop)` returns.

    Lengths and positions count the samples of one antenna. Only with several `antennas` do arrays
    have an axis for them, which comes first. `full_scale` is the value of I or Q at which the
    converter clips, where that is known. `details` is what else the source says about itself, as
    JSON values.
    """

    name: str
    length: int
    fetch: Callable[[int, int], Pairs] = field(repr=False)
    sample_rate_hz: float | None = None
    scale: float = 1.0
    full_scale: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    antennas: int = 1

    @classmethod
    def of(
        cls,
        samples: ArrayLike,
        sample_rate_hz: float | None = None,
        *,
        scale: float = 1.0,
        full_scale: float | None = None,
        name: str = "samples",
        copy: bool = True,
    ) -> Self:
        """Samples that are complex (n,) or (antennas, n), or I/Q pairs along a further axis.

        Without a `copy`, they must stay as they are for as long as the recording is used.

        >>> recording = Recording.of(np.ones((2, 500), complex))
        >>> recording.antennas, len(recording), recording.read(0, 10).shape
        (2, 500, (2, 10))
        """
        array = np.array(samples, order="C", copy=copy or None)
        is_complex = array.ndim in (1, 2) and array.dtype.kind == "c"
        is_pairs = array.ndim in (2, 3) and array.shape[-1] == 2 and array.dtype.kind in "iuf"
        if not (is_complex or is_pairs):
            raise InputError(
                f"{name} must be complex (n,) or I/Q pairs (n, 2), or for several antennas "
                f"(antennas, n) or (antennas, n, 2) (got {array.dtype} {array.shape})"
            )
        pairs = as_pairs(array)
        antennas, length = (1, *pairs.shape)[-3:-1]
        if not 1 <= antennas <= MAX_ANTENNAS:
            raise InputError(
                f"{name} must have 1 to {MAX_ANTENNAS} antennas, along its first axis "
                f"(got shape {array.shape})"
            )
        fetch = partial(_slice, pairs.reshape(pairs_shape(antennas, length)))
        return cls(name, length, fetch, sample_rate_hz, scale, full_scale, antennas=antennas)

    def __len__(self) -> int:
        return self.length

    def stored(self, start: int = 0, stop: int | None = None) -> Pairs:
        """The unscaled pairs from `start` up to `stop`, which are clamped to the recording."""
        stop = self.length if stop is None else min(max(stop, 0), self.length)
        start = min(max(start, 0), stop)
        pairs = self.fetch(start, stop)
        if pairs.shape[-2] != stop - start:
            raise InputError(f"{self.name}: truncated before sample {stop} of {self.length}")
        if pairs.dtype.kind == "f" and not np.isfinite(pairs).all():
            first, *antenna = np.argwhere(~np.isfinite(pairs).all(axis=-1).T)[0]
            where = f" of antenna {antenna[0]} (counted from 0)" if antenna else ""
            raise InputError(f"{self.name}: sample {start + first}{where} is NaN or infinite")
        return pairs

    def read(self, start: int = 0, stop: int | None = None) -> ComplexArray:
        """Scaled samples as complex64 (n,) or (antennas, n), which the caller may change."""
        pairs = self.stored(start, stop)
        if pairs.dtype.kind == "f" or abs(self.scale) > 1:
            self.check_size(pairs, max(start, 0))
        return self._scaled(pairs, np.float32)

    def read_exactly(self, start: int = 0, stop: int | None = None) -> ComplexArray:
        """Like `read`, but complex128 where the source has double precision."""
        pairs = self.stored(start, stop)
        return self._scaled(pairs, np.result_type(pairs.dtype, np.float32).type)

    def check_size(self, pairs: Pairs, start: int) -> None:
        """Refuse values that would overflow in a receiver. `pairs` begin at sample `start`."""
        largest = max(float(pairs.max(initial=0)), -float(pairs.min(initial=0))) * abs(self.scale)
        if largest > LARGEST_VALUE:
            first = np.abs(pairs.astype(float)).max(axis=-1).argmax() % pairs.shape[-2]
            raise InputError(
                f"{self.name}: sample {start + first} is {largest:.3g}, too large to be a sample: "
                "the file is damaged, or has a header or another type (see --skip-bytes, --format)"
            )

    def window(self, start: int, stop: int) -> Self:
        """The samples from `start` up to `stop`, as a recording of their own."""
        return replace(self, length=stop - start, fetch=partial(_shifted, self.fetch, start))

    def of_antennas(self, chosen: Sequence[int]) -> Self:
        """Some of the antennas, counted from 0 and in this order, as a recording of their own."""
        if list(chosen) == list(range(self.antennas)):
            return self
        index = chosen[0] if len(chosen) == 1 else list(chosen)
        return replace(self, antennas=len(chosen), fetch=partial(_picked, self.fetch, index))

    def spans(self, size: int | None = None) -> Iterator[tuple[int, int]]:
        """`(start, stop)` of consecutive blocks that cover the recording."""
        size = size or BLOCK_SAMPLES // self.antennas
        for start in range(0, self.length, size):
            yield start, min(start + size, self.length)

    def _scaled(self, pairs: Pairs, precision: type[np.floating[Any]]) -> ComplexArray:
        try:
            with np.errstate(over="raise"):
                values = pairs.astype(precision, order="C")
                if self.scale != 1:
                    values *= precision(self.scale)
        except FloatingPointError:
            raise InputError(f"{self.name}: holds values too large to be samples") from None
        return values.view(np.result_type(precision, np.complex64))[..., 0]


def pairs_shape(antennas: int, length: int) -> tuple[int, ...]:
    return (length, 2) if antennas == 1 else (antennas, length, 2)


def as_pairs(samples: NDArray[Any]) -> Pairs:
    """Complex (..., n) or real (..., n, 2), in the narrowest stored type that loses nothing."""
    if samples.dtype.kind == "c":
        samples = np.ascontiguousarray(samples).view(samples.real.dtype).reshape(*samples.shape, 2)
    stored = next(
        (kind for kind in (np.int16, np.float32) if np.can_cast(samples.dtype, kind)), np.float64
    )
    with np.errstate(all="ignore"):  # What overflows here is reported as infinite when read.
        return samples.astype(stored, copy=False)


def common_type(recordings: Iterable[Recording]) -> np.dtype[Any]:
    """The complex type that holds all of `recordings` exactly."""
    return np.result_type(*{recording.read_exactly(0, 0).dtype for recording in recordings})


def _shifted(fetch: Callable[[int, int], Pairs], offset: int, start: int, stop: int) -> Pairs:
    return fetch(offset + start, offset + stop)


def _picked(
    fetch: Callable[[int, int], Pairs], index: int | list[int], start: int, stop: int
) -> Pairs:
    return fetch(start, stop)[index]


def _slice(pairs: Pairs, start: int, stop: int) -> Pairs:
    return pairs[..., start:stop, :]
