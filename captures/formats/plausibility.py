"""Whether bytes can be I/Q samples of the type that they are said to have.

Any bytes read as some numbers, but a radio's samples have a shape that a wrong type destroys.
They vary, lie on both sides of zero, and are spread alike in I and Q and from one sample to the
next. So each type is tried on a few pieces of the file, and the narrowest that gives this shape is
the likely one. A signal without the shape, such as a real or a constant one, is not doubted for
that alone.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from captures.formats.region import Region
from captures.recording import LARGEST_VALUE

NUMBER_TYPES = {
    **{"ci16": "<i2", "ci8": "i1", "cu8": "u1"},
    **{"cf32": "<f4", "cf64": "<f8", "ci32": "<i4"},
}
_NARROWEST_FIRST = ("cu8", "ci8", "ci16", "cf32", "ci32", "cf64")
_PIECES, _PIECE_BYTES = 8, 4096
_ROW_BYTES = 32  # two samples of the widest type
_LANES = 4  # I and Q of even and of odd samples
_LEAST_ROWS, _LEAST_DISTINCT = 16, 12

Values = NDArray[np.float64]


class Verdict(NamedTuple):
    """Why a stated type is doubted, and the type that fits, if one does."""

    cause: str
    likely: str | None


def likely_type(region: Region) -> str | None:
    return _likely(_probe(region))


def doubt_type(region: Region, number: np.dtype[Any]) -> Verdict | None:
    """None, unless there is good reason to think that `region` holds no I/Q of this type."""
    content = _probe(region)
    if len(content) < _LEAST_ROWS * _ROW_BYTES:
        return None
    values, likely = _values(content, number), _likely(content)
    if number.kind == "f":
        return _doubt_floats(content, values, number, likely)
    if likely is None or number not in map(np.dtype, NUMBER_TYPES.values()):
        return None
    other = np.dtype(NUMBER_TYPES[likely])
    if other.kind == "f":
        is_doubtful = other.itemsize == number.itemsize or not _is_natural(values, number)
    elif other.itemsize > number.itemsize:
        # A real or lopsided signal may look better in a wider type, so that is not enough.
        is_doubtful = not _is_natural(values, number) and _is_lower_half(values, number)
    else:  # Low-order bits would fill a narrower type evenly. Samples gather round its zero.
        is_clipped = np.mean(np.abs(values) >= np.abs(values).max() - 1) > 0.5
        is_gathered = _fill(_values(content, other), other) < 0.3
        is_doubtful = bool(other != number and is_gathered and not is_clipped)
    return Verdict(f"they look like {likely}", likely) if is_doubtful else None


def _doubt_floats(
    content: bytes, values: Values, number: np.dtype[Any], likely: str | None
) -> Verdict | None:
    if number == "<f8" and _are_floats(_values(content, np.dtype("<f4"))):
        return Verdict("they look like cf32", "cf32")
    if number == "<f4" and not likely and _are_floats(_values(content, np.dtype("<f8"))):
        likely = "cf64"
    if (share := _absurd_share(values)) > 0.05:
        cause = f"{share:.0%} of them are NaN, infinite or above {LARGEST_VALUE:g}"
        return Verdict(cause, likely if likely and NUMBER_TYPES[likely] != number else None)
    if number == "<f4" and likely == "cf64":
        # The upper half of a double hardly varies as a single, and the lower is mostly zeros.
        low, high = np.quantile(np.abs(values[:, 1::2]), [0.5, 0.9], method="lower")
        if 0 < high < 1.3 * low and not _are_floats(values):
            return Verdict("they look like cf64", likely)
    return None


def _probe(region: Region) -> bytes:
    """Rows from all over the region, without its silence."""
    n_rows = region.size // _ROW_BYTES
    length = _PIECE_BYTES // _ROW_BYTES
    if n_rows <= _PIECES * length:
        content = region.read(0, n_rows * _ROW_BYTES)
    else:
        starts = np.linspace(0, n_rows - length, _PIECES).astype(int).tolist()
        content = b"".join(region.read(start * _ROW_BYTES, _PIECE_BYTES) for start in starts)
    rows = np.frombuffer(content, np.uint8).reshape(-1, _ROW_BYTES)
    return rows[rows.any(axis=1)].tobytes()


def _likely(content: bytes) -> str | None:
    if len(content) < _LEAST_ROWS * _ROW_BYTES:
        return None
    numbers = {name: np.dtype(NUMBER_TYPES[name]) for name in _NARROWEST_FIRST}
    return next((n for n in numbers if _is_natural(_values(content, numbers[n]), numbers[n])), None)


def _values(content: bytes, number: np.dtype[Any]) -> Values:
    """(n, lanes), with unsigned numbers centred on zero."""
    with np.errstate(invalid="ignore"):  # Some NaNs signal when they are converted.
        values = np.frombuffer(content, number).astype(float).reshape(-1, _LANES)
    return values - (_half_range(number) - 0.5) if number.kind == "u" else values


def _half_range(number: np.dtype[Any]) -> float:
    return 2.0 ** (8 * number.itemsize - 1)


def _absurd_share(values: Values) -> float:
    return float(np.mean(~(np.abs(values) <= LARGEST_VALUE)))


def _are_floats(values: Values) -> bool:
    """Whether they vary and are of one order of size in every lane, as other bits never are."""
    # A header or a glitch may spoil a few values, but not the rest.
    tiny = np.mean((values != 0) & (np.abs(values) < 1e-25))
    if _absurd_share(values) + tiny > 0.02:
        return False
    sizes = np.quantile(np.nan_to_num(np.abs(values)), 0.95, axis=0, method="lower")
    distinct = min(len(np.unique(lane)) for lane in values.T)
    return bool(sizes.max() < 30 * sizes.min()) and distinct >= min(24, 0.75 * len(values))


def _is_natural(values: Values, number: np.dtype[Any]) -> bool:
    if number.kind == "f":
        if not _are_floats(values):
            return False
        values = np.where(np.abs(values) <= LARGEST_VALUE, values, 0)
    elif _fill(values, number) > 0.66 or _is_uniform(values[:, 0], number):
        return False
    sizes = np.sort(np.abs(values), axis=0).T
    limit = 0.15 + 2 / np.sqrt(len(values))
    return all(
        len(np.unique(lane)) >= _LEAST_DISTINCT
        and 0.25 < np.sum(lane < 0) / np.count_nonzero(lane) < 0.75
        and _distance(size, sizes[0]) < limit
        for lane, size in zip(values.T, sizes, strict=True)
    )


def _fill(values: Values, number: np.dtype[Any]) -> float:
    """The mean size of integers, as a share of the largest. A full-scale sine has 0.64."""
    return float(np.abs(values).mean()) / _half_range(number)


def _is_lower_half(values: Values, number: np.dtype[Any]) -> bool:
    """Whether I and Q are parts of one wider integer: I is mere noise, or Q is its sign."""
    i, q = values.T[:2]
    if number.kind == "u":  # Back to two's complement.
        i, q = (np.where(each < 0, each + 127.5, each - 128.5) for each in (i, q))
    is_sign = np.sum(q[i < 0] == -1) > 0.7 * np.sum(i < 0) and np.mean(q == -1.0 * (i < 0)) > 0.7
    return bool(is_sign) or _is_uniform(i, number)


def _is_uniform(values: Values, number: np.dtype[Any]) -> bool:
    """Whether they fill their type's range evenly, as low-order bits do."""
    even = np.linspace(-_half_range(number), _half_range(number), 1024)
    return _distance(np.sort(values, axis=None), even) < 0.06 + 1.5 / np.sqrt(values.size)


def _distance(a: Values, b: Values) -> float:
    """Kolmogorov and Smirnov's: the largest gap between the distributions of two sorted sets."""
    both = np.concatenate([a, b])
    below_a, below_b = (np.searchsorted(each, both, "right") / len(each) for each in (a, b))
    return float(np.abs(below_a - below_b).max())
