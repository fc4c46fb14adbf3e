"""What a file holds, before the user's options pick I/Q samples from it."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats.naming import named_pairs
from captures.formats.options import INTERLEAVED, ReadOptions
from captures.formats.real_columns import choose_real, doubt_choice, note_left_out
from captures.formats.region import Region
from captures.recording import Pairs, Recording, as_pairs
from waveforms.errors import InputError
from waveforms.units import format_count

_PART_NAMES = (("r", "i"), ("re", "im"), ("real", "imag"), ("i", "q"))
_MAX_ADVISED = 64  # arrays or channels that are looked into for the sake of advice

Numbers = list[NDArray[Any]]


@dataclass(frozen=True)
class Channels:
    """`fetch(chosen, start, stop)` gives an array of numbers for each chosen channel.

    Each is (n, 2) if `is_complex`, and otherwise (n, 1). A value is `(number - zero) * scale`.
    `full_scale` is in those units. `cautions` are what a user should know, and `doubts` are reasons
    to think that these are not the samples that were recorded, or not all of them.
    """

    length: int
    count: int
    is_complex: bool
    fetch: Callable[[Sequence[int], int, int], Numbers]
    sample_rate_hz: float | None = None
    zero: float = 0.0
    scale: float = 1.0
    full_scale: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def cautioned(self, *cautions: str) -> "Channels":
        return replace(self, cautions=(*self.cautions, *cautions))

    def doubted(self, *doubts: str) -> "Channels":
        return replace(self, doubts=(*self.doubts, *doubts))

    def pick(self, options: ReadOptions) -> Recording:
        if self.length == 0 or self.count == 0:
            raise InputError("empty: it holds no samples")
        if not (math.isfinite(self.scale) and self.scale):
            raise InputError(f"damaged: its scaling factor is {self.scale}")
        ramps = self.ramps() if self.count > 1 else []
        antennas = choose_channels(self.count, self.is_complex, options, ramps)
        source = self.doubted(*doubt_choice(antennas, ramps))
        source = source.cautioned(*note_left_out(antennas, ramps, options))
        return (source.in_pairs() if options.iq == INTERLEAVED else source).recording(antennas)

    def recording(self, antennas: Sequence[tuple[int, ...]]) -> Recording:
        """Each antenna is one channel, or two real ones that are its I and Q."""
        chosen = [channel for antenna in antennas for channel in antenna]

        def fetch(start: int, stop: int) -> Pairs:
            parts = self.fetch(chosen, start, stop)
            if len(antennas[0]) == 2:
                parts = [np.hstack(pair) for pair in zip(parts[::2], parts[1::2], strict=True)]
            pairs = as_pairs(parts[0] if len(parts) == 1 else np.stack(parts))
            if self.zero:
                pairs = pairs - np.float32(self.zero)
            if pairs.shape[-1] == 1:
                pairs = np.concatenate([pairs, np.zeros_like(pairs)], axis=-1)
            return pairs

        told = {"cautions": [*self.doubts, *self.cautions], "doubts": list(self.doubts)}
        details = self.details | {key: texts for key, texts in told.items() if texts}
        described = self.sample_rate_hz, self.scale, self.full_scale, details
        return Recording("", self.length, fetch, *described, antennas=len(antennas))

    def in_pairs(self) -> "Channels":
        """Of real channels, in each of which I and Q alternate."""
        if self.length < 2:
            raise InputError("holds a single number, not a pair of I and Q")

        def fetch(chosen: Sequence[int], start: int, stop: int) -> Numbers:
            return [part.reshape(-1, 2) for part in self.fetch(chosen, 2 * start, 2 * stop)]

        paired = replace(self, length=self.length // 2, is_complex=True, fetch=fetch)
        odd = f"it holds an odd number of values, {self.length:,}, and the last is left out"
        return paired.doubted(odd) if self.length % 2 else paired

    def ramps(self) -> list[int]:
        """The real channels that rise evenly at both ends, as time or an index does."""
        if self.is_complex or self.length < 8:
            return []
        chosen, n = range(min(self.count, _MAX_ADVISED)), min(self.length, 64)
        ends = self.fetch(chosen, 0, n), self.fetch(chosen, self.length - n, self.length)
        with np.errstate(all="ignore"):
            steps = np.diff(np.array(ends, float)[..., 0])  # (2, channels, n - 1)
            least, most = steps.min(axis=(0, 2)), steps.max(axis=(0, 2))
            return np.flatnonzero((least > 0) & (most < 1.5 * least)).tolist()

    def converted(self, convert: Callable[[NDArray[Any]], NDArray[Any]]) -> "Channels":
        """With `convert` applied to each channel's numbers as they are fetched."""
        return replace(self, fetch=lambda *where: list(map(convert, self.fetch(*where))))


def choose_channels(
    count: int, is_complex: bool, options: ReadOptions, not_samples: Collection[int] = ()
) -> list[tuple[int, ...]]:
    """For each antenna its one channel, or the two real ones that are its I and Q."""
    if not is_complex:
        return choose_real(count, options, not_samples)
    if options.iq is not None:
        raise InputError("holds complex samples already: leave out --iq")
    return [(channel,) for channel in options.pick_channels(count)]


def streamed(region: Region, number: np.dtype[Any], count: int, is_complex: bool) -> Channels:
    """As `interleaved`, for what a recorder writes as it goes and a crash may cut anywhere."""
    step = number.itemsize * (2 if is_complex else 1) * max(count, 1)
    extra = region.size % step
    if extra == region.size > 0:
        raise InputError(f"truncated: its {extra} bytes are less than one sample")
    channels = interleaved(region.cut(0, region.size - extra), number, count, is_complex)
    if not extra:
        return channels
    return channels.doubted(
        f"it ends {format_count(extra, 'byte')} into a sample of {step}, which is left out: "
        "it was cut short, or is not laid out as stated"
    )


def interleaved(region: Region, number: np.dtype[Any], count: int, is_complex: bool) -> Channels:
    """A region filled with one sample of each of `count` channels after another."""
    width = 2 if is_complex else 1
    step = number.itemsize * width * count
    if count < 1:
        raise InputError(f"damaged: it claims {count} channels")
    if region.size % step:
        raise InputError(
            f"truncated: {region.size} bytes is not a whole number of {step}-byte samples"
        )

    def fetch(chosen: Sequence[int], start: int, stop: int) -> Numbers:
        content = region.read(start * step, (stop - start) * step)
        numbers = np.frombuffer(content, number).reshape(-1, count, width)
        return [numbers[:, channel] for channel in chosen]

    return Channels(region.size // step, count, is_complex, fetch)


def array_channels(region: Region, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Channels:
    """An array in C order that fills `region`. Time runs along its longer axis."""
    number, is_complex = number_type(dtype)
    time_axis, channel_axis = find_axes(shape)
    if region.cut(0, math.prod(shape) * dtype.itemsize).size != region.size:
        raise InputError("more bytes follow its array than its header describes")
    if channel_axis is None or channel_axis > time_axis:
        count = 1 if channel_axis is None else shape[channel_axis]
        return interleaved(region, number, count, is_complex)
    row_bytes = shape[time_axis] * dtype.itemsize

    def fetch(chosen: Sequence[int], start: int, stop: int) -> Numbers:
        rows = (region.cut(channel * row_bytes, row_bytes) for channel in chosen)
        return [interleaved(row, number, 1, is_complex).fetch([0], start, stop)[0] for row in rows]

    return Channels(shape[time_axis], shape[channel_axis], is_complex, fetch)


def find_axes(shape: tuple[int, ...]) -> tuple[int, int | None]:
    """The axis of time and that of channels, if there is one."""
    if 0 in shape:
        raise InputError("empty: it holds no samples")
    if not shape:
        raise InputError("holds a single number, not an array of samples")
    axes = sorted((axis for axis, size in enumerate(shape) if size != 1), key=lambda a: -shape[a])
    if len(axes) > 2 or (len(axes) == 2 and shape[axes[0]] == shape[axes[1]]):
        raise InputError(
            f"holds an array of shape {shape}, and which axis is time is unclear: "
            "save a vector, or a matrix with fewer channels than samples"
        )
    return axes[0] if axes else 0, axes[1] if len(axes) == 2 else None


def number_type(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], bool]:
    """The type of each real number in `dtype`, and whether they come as I then Q."""
    if dtype.kind in "iuf":
        return dtype, False
    if dtype.kind == "c":
        return np.empty(0, dtype).real.dtype, True
    if (names := part_names(dtype)) and dtype == np.dtype([(name, dtype[0]) for name in names]):
        return dtype[0], True
    raise InputError(f"holds {dtype}, not numbers that can be samples")


def part_names(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The fields of a compound type that are its real and imaginary parts."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    return next(((names[i], names[q]) for i, q in _PART_NAMES if names.keys() == {i, q}), None)


def pair_up(i: Channels, q: Channels) -> Channels:
    """Join two real arrays, as I and Q."""
    if i.is_complex or q.is_complex or (i.length, i.count) != (q.length, q.count):
        raise InputError("I and Q must be real arrays of the same shape")

    def fetch(*where: Any) -> Numbers:
        return [np.hstack(pair) for pair in zip(i.fetch(*where), q.fetch(*where), strict=True)]

    return replace(i, is_complex=True, fetch=fetch)


def side_by_side(arrays: list[Channels]) -> Channels:
    """Join complex vectors, as one channel each."""
    kinds = {(a.is_complex, a.count, a.length, a.sample_rate_hz, a.scale) for a in arrays}
    if len(kinds) > 1 or not arrays[0].is_complex or arrays[0].count > 1:
        raise InputError(
            "--variable joins two real arrays as I and Q, "
            "or complex vectors of one length, rate and scale as channels"
        )

    def fetch(chosen: Sequence[int], start: int, stop: int) -> Numbers:
        return [arrays[channel].fetch([0], start, stop)[0] for channel in chosen]

    return replace(arrays[0], count=len(arrays), fetch=fetch)


def pick_array(
    arrays: Mapping[str, Callable[[], Channels]], options: ReadOptions, kind: str = "variable"
) -> Channels:
    """The array that `--variable` names. It may join several: real `I,Q` or complex `rx1,rx2`."""
    names = [name.strip() for name in (options.variable or "").split(",")]
    if len(names) < 2 or not all(name in arrays for name in names):
        return _one_array(arrays, options, kind)
    if len(set(names)) < len(names):
        raise InputError(f"--variable {options.variable} names a {kind} more than once")
    joined = [arrays[name]() for name in names]
    if len(joined) == 2 and not joined[0].is_complex:
        ramps = (name for name, array in zip(names, joined, strict=True) if array.ramps())
        doubts = (f"{name!r} only rises, as time does, yet it is read as samples" for name in ramps)
        return pair_up(*joined).doubted(*doubts)
    return side_by_side(joined)


def _one_array(
    arrays: Mapping[str, Callable[[], Channels]], options: ReadOptions, kind: str
) -> Channels:
    if options.variable is None and len(arrays) > 1 and (pairs := _iq_arrays(arrays)):
        fix = f"to join I and Q pass {_as_flag(pairs[0])}, or else choose one with --variable"
        options.pick_variable(arrays, kind, fix)
    name = options.pick_variable(arrays, kind)
    channels = arrays[name]()
    if not channels.is_complex and options.iq is None:
        for pair in _iq_arrays(arrays):
            if name in pair:
                fix = f"to join I and Q pass {_as_flag(pair)}, or to take Q as zero add --iq real"
                raise InputError(f"its {kind} {name!r} is real, not I/Q", fix=fix)
    return channels


def _iq_arrays(arrays: Mapping[str, Callable[[], Channels]]) -> list[tuple[str, str]]:
    """Real arrays of one shape that are named as I and Q, or else are the only two signals."""
    shapes = {}
    for name, opener in islice(arrays.items(), _MAX_ADVISED):
        with suppress(InputError):
            if name.isprintable() and not (array := opener()).is_complex and not array.ramps():
                shapes[name] = array.length, array.count
    names = list(shapes)
    places = named_pairs(names) or [(0, 1)] * (len(names) == 2)
    return [(names[i], names[q]) for i, q in places if shapes[names[i]] == shapes[names[q]]]


def _as_flag(names: tuple[str, str]) -> str:
    """Double quotes mean the same in every system's shell."""
    listed = ",".join(names)
    return (
        f"--variable {listed}" if re.fullmatch(r"[\w,./-]+", listed) else f'--variable "{listed}"'
    )


def largest_count(number: np.dtype[Any]) -> float | None:
    """Where a signed integer type clips."""
    return float(np.iinfo(number).max) if number.kind == "i" else None
