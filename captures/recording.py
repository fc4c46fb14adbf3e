"""One channel of I/Q samples, read a slice at a time wherever it is kept."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from waveforms.arrays import ComplexArray
from waveforms.errors import InputError

BLOCK_SAMPLES = 1 << 20

Pairs = NDArray[Any]
"""(n, 2): I then Q, as int16, float32 or float64."""


@dataclass(frozen=True, eq=False)
class Recording:
    """Samples whose values are `scale` times the pairs that `fetch(start, stop)` returns.

    `full_scale` is the value of I or Q at which the converter clips, where that is known.
    `details` is what else the source says about itself, as JSON values.
    """

    name: str
    length: int
    fetch: Callable[[int, int], Pairs] = field(repr=False)
    sample_rate_hz: float | None = None
    scale: float = 1.0
    full_scale: float | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        samples: ArrayLike,
        sample_rate_hz: float | None = None,
        *,
        scale: float = 1.0,
        full_scale: float | None = None,
        name: str = "samples",
    ) -> Self:
        """A copy of samples in memory: complex (n,), or I/Q pairs (n, 2)."""
        array = np.array(samples, order="C")
        is_complex = array.ndim == 1 and array.dtype.kind == "c"
        is_pairs = array.shape[1:] == (2,) and array.dtype.kind in "iuf"
        if not (is_complex or is_pairs):
            raise InputError(
                f"{name} must be complex (n,) or I/Q pairs (n, 2) (got {array.dtype} {array.shape})"
            )
        fetch = partial(_slice, as_pairs(array))
        return cls(name, len(array), fetch, sample_rate_hz, scale, full_scale)

    def __len__(self) -> int:
        return self.length

    def stored(self, start: int = 0, stop: int | None = None) -> Pairs:
        """The unscaled pairs from `start` up to `stop`, which are clamped to the recording."""
        stop = self.length if stop is None else min(max(stop, 0), self.length)
        start = min(max(start, 0), stop)
        pairs = self.fetch(start, stop)
        if len(pairs) != stop - start:
            raise InputError(f"{self.name}: truncated before sample {stop} of {self.length}")
        if pairs.dtype.kind == "f" and not np.isfinite(pairs).all():
            first = start + int(np.argmin(np.isfinite(pairs).all(axis=1)))
            raise InputError(f"{self.name}: sample {first} is NaN or infinite")
        return pairs

    def read(self, start: int = 0, stop: int | None = None) -> ComplexArray:
        """Scaled samples as complex64, in an array that the caller may change."""
        return self._scaled(self.stored(start, stop), np.float32)

    def read_exactly(self, start: int = 0, stop: int | None = None) -> ComplexArray:
        """Like `read`, but complex128 where the source has double precision."""
        pairs = self.stored(start, stop)
        return self._scaled(pairs, np.result_type(pairs.dtype, np.float32).type)

    def window(self, start: int, stop: int) -> Self:
        """The samples from `start` up to `stop`, as a recording of their own."""
        return replace(self, length=stop - start, fetch=partial(_shifted, self.fetch, start))

    def spans(self, size: int = BLOCK_SAMPLES) -> Iterator[tuple[int, int]]:
        """`(start, stop)` of consecutive blocks that cover the recording."""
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
        return values.view(np.result_type(precision, np.complex64))[:, 0]


def as_pairs(samples: NDArray[Any]) -> Pairs:
    """Complex (n,) or real (n, 2) samples in the narrowest stored type that loses nothing."""
    if samples.dtype.kind == "c":
        samples = np.ascontiguousarray(samples).view(samples.real.dtype).reshape(-1, 2)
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


def _slice(pairs: Pairs, start: int, stop: int) -> Pairs:
    return pairs[start:stop]
