"""Users' own receivers: what they are given, and how installed ones are found."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hil.receivers.batch import Frames
from hil.receivers.detection.soft import SoftSymbols
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.errors import HilError, InputError
from waveforms.frames import FrameFormat, modulate
from waveforms.given import GivenArray
from waveforms.layout import Layout
from waveforms.subcarriers import Pilots

ENTRY_POINT_GROUP = "hil_bench.receivers"


class LayoutKeys:
    """The keys of a waveform file, all but the payload's, as attributes that cannot be set."""

    scheme: str
    transmitters: int
    modulation: str
    coding: str
    spreading: str
    sample_rate_hz: float
    fft_size: int
    active_subcarriers: int
    cp: int
    data_symbols: int
    training_symbols: int
    samples_per_symbol: int
    rolloff: float
    silence_samples: int
    headroom_db: float
    data_subcarriers: tuple[int, ...] | None
    pilot_subcarriers: tuple[int, ...] | None
    pilot_values: Pilots | None
    training_file: ComplexArray | None
    samples_file: ComplexArray | None

    def __init__(self, layout: Layout) -> None:
        for key in type(layout).model_fields:
            value = getattr(layout, key)
            vars(self)[key] = value.values if isinstance(value, GivenArray) else value

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__}.{name} cannot be set")


class FrameLayout(LayoutKeys):
    """All that is known of a frame before it arrives: everything but its data."""

    _format: FrameFormat

    def __init__(self, _format: FrameFormat) -> None:
        super().__init__(_format.layout)
        vars(self)["_format"] = _format

    @property
    def training(self) -> ComplexArray:
        """(n_tx, n_samples), sent just before the data."""
        return _read_only(self._format.training)

    @property
    def constellation(self) -> ComplexArray:
        """The points that a symbol may take, of unit mean energy."""
        return _read_only(self._format.layout.constellation.points)

    @property
    def subcarriers(self) -> IntArray:
        """Those that carry data, counted from DC, in the order that symbols fill them."""
        return self._format.layout.subcarriers

    @property
    def n_symbols(self) -> int:
        """How many constellation symbols a frame carries."""
        return self._format.layout.n_symbols

    def modulate(self, symbols: ArrayLike) -> ComplexArray:
        """The data that would be sent for (..., n_symbols), as (..., n_tx, n_samples)."""
        symbols = np.asarray(symbols, np.complex64)
        if symbols.shape[-1:] != (self.n_symbols,):
            raise InputError(f"symbols: must be (..., {self.n_symbols}) (got {symbols.shape})")
        return modulate(self._format.layout, symbols)


@dataclass(frozen=True, eq=False, kw_only=True)
class ReceivedFrames:
    """A batch of frames, and our blind estimate of their links. With x the data sent:

        samples[f, n] = sum_i exp(j 2 pi cfo_hz[f, i] n / sample_rate_hz)
                        * sum_k taps[f, i, k] x_i[n - data_start - k] + noise

    A receiver is any callable that takes this and gives soft symbols, (n_frames, n_symbols). It may
    give their variances too, for a channel code's decoder, as a pair (symbols, variance).

    With several `antennas`, `samples`, `taps` and `noise_power` have an axis for them after that of
    the frames. A receiver gets them only if its attribute `all_antennas` is true, and otherwise the
    first antenna alone.
    """

    layout: FrameLayout
    samples: ComplexArray  # (n_frames, n_samples), without DC
    data_start: int
    cfo_hz: FloatArray  # (n_frames, n_tx)
    taps: ComplexArray  # (n_frames, n_tx, n_taps)
    noise_power: FloatArray  # (n_frames,), per sample
    antennas: int = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class DecodedFrames(ReceivedFrames):
    """The frames of one capture, and a receiver's soft output for them.

    Each symbol is the one sent plus an error of zero mean, taken as circular Gaussian. So a point s
    of the constellation has the log-likelihood -|symbols - s|^2 / variance.
    """

    starts: IntArray  # (n_frames,) where each row of `samples` begins in the capture
    symbols: ComplexArray  # (n_frames, n_symbols)
    variance: FloatArray  # (n_frames, n_symbols)
    bits: IntArray  # (n_frames, n_bits): the payloads, after any channel code's decoder
    crc_ok: BoolArray | None  # (n_frames,), or None without a channel code


UserReceiver = Callable[[ReceivedFrames], ArrayLike | tuple[ArrayLike, ArrayLike]]


def takes_all_antennas(receiver: UserReceiver) -> bool:
    owners = receiver, getattr(receiver, "func", None)  # as of a functools.partial
    return any(getattr(owner, "all_antennas", False) for owner in owners)


def received_fields(frames: Frames, *, all_antennas: bool) -> dict[str, Any]:
    """Those of `ReceivedFrames`. They are copies, so no receiver can spoil the next one's."""
    estimate, layout = frames.estimate.trimmed(), frames.layout
    antennas = estimate.n_rx if all_antennas else 1
    given = slice(None) if antennas > 1 else 0
    # Inside, time counts from the training. Here it counts from the first sample of a row.
    turn = np.exp(-2j * np.pi * estimate.cfo_per_sample * frames.origin)
    return {
        "layout": FrameLayout(frames.format),
        "samples": frames.samples[:, given].copy(),
        "data_start": int(frames.origin + layout.training_samples + estimate.first_lag),
        "cfo_hz": estimate.cfo_per_sample * layout.sample_rate_hz,
        "taps": (estimate.taps * turn[:, None, :, None])[:, given].astype(np.complex64),
        "noise_power": estimate.noise_power[:, given].copy(),
        "antennas": antennas,
    }


def decode_with(receiver: UserReceiver, frames: Frames) -> SoftSymbols:
    """Run a user's receiver."""
    received = ReceivedFrames(**received_fields(frames, all_antennas=takes_all_antennas(receiver)))
    given: Any = receiver(received)
    # A tuple of two frames' rows is no pair of arrays.
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2
    symbols, variance = map(np.asarray, given) if is_pair else (np.asarray(given), None)
    if symbols.dtype.kind not in "iufc":
        raise HilError(f"receiver {name_of(receiver)!r} must give an array of soft symbols")
    if variance is not None and variance.dtype.kind not in "iuf":
        raise HilError(f"receiver {name_of(receiver)!r} must give real variances")
    return SoftSymbols(np.ascontiguousarray(symbols, np.complex64), variance)


def name_of(receiver: UserReceiver) -> str:
    named = getattr(receiver, "func", receiver)  # as of a functools.partial
    return str(getattr(receiver, "name", None) or getattr(named, "__name__", type(named).__name__))


def plain_name(name: str) -> str:
    return re.sub(r"[\s_]", "-", name.strip().lower())


@cache
def installed() -> dict[str, metadata.EntryPoint]:
    """By name. None is imported until it is asked for."""
    return {plain_name(each.name): each for each in metadata.entry_points(group=ENTRY_POINT_GROUP)}


def load_installed(name: str) -> UserReceiver:
    entry = installed()[name]
    try:
        found = entry.load()
        receiver = found() if isinstance(found, type) else found
    except Exception as error:
        raise HilError(f"receiver {name!r}: cannot load {entry.value}: {error!r}") from error
    if not callable(receiver):
        raise HilError(f"receiver {name!r}: {entry.value} is not callable")
    return receiver


def _read_only(array: ComplexArray) -> ComplexArray:
    view = array.view()
    view.flags.writeable = False
    return view
