"""The receivers by name, and the waveforms that each one fits."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hil.receivers import KNOWN_SIGNAL, plugins
from hil.receivers.batch import Frames
from hil.receivers.decode import decode
from hil.receivers.detection.cancellation import cljl, conventional, hl, pic
from hil.receivers.detection.exact import joint, ml, zf
from hil.receivers.detection.long_prefix import long_cp
from hil.receivers.detection.soft import SoftSymbols
from hil.receivers.scatter import variance_of
from waveforms.arrays import ComplexArray
from waveforms.errors import HilError, InputError
from waveforms.layout import Layout
from waveforms.settings import suggest

DEFAULT_RECEIVERS = ("joint", KNOWN_SIGNAL)  # the first that fits
MAX_PIC_STAGES = 32
MAX_ML_BITS = 16
# A block's exact model is a dense matrix with two rows a symbol.
MAX_EXACT_SYMBOLS = 2048

Output = ComplexArray | SoftSymbols
Need = Callable[[Layout], str | None]
"""Says what a layout lacks, if anything."""


@dataclass(frozen=True)
class ReceiverAlgorithm:
    """`detect` gives soft symbols, (n_frames, n_symbols), and if asked their variances."""

    name: str
    detect: Callable[[Frames, bool], SoftSymbols]
    summary: str = ""
    need: Need | None = None
    is_linear: bool = False  # then it separates no more streams than it has antennas
    uses_antennas: bool = True  # or else only the first

    @classmethod
    def of(cls, name: str, symbols_of: Callable[[Frames], Output]) -> Self:
        """From anyone's function. If it gives only symbols, their scatter gives their variance."""
        return cls(name, partial(_checked, name, symbols_of))

    def decode(self, frames: Frames) -> ComplexArray:
        return self.detect(frames, False).mean

    def lacks(self, layout: Layout, antennas: int | None = None) -> str | None:
        """What it would need in order to fit. `antennas` is None while that is not known."""
        if layout.scheme == "samples" and self.name != KNOWN_SIGNAL:
            return "a scheme that carries bits"
        if self.is_linear and antennas is not None and antennas < layout.n_streams:
            return f"an antenna for each of the {layout.n_streams} streams, and has {antennas}"
        return self.need(layout) if self.need else None


def _checked(
    name: str, symbols_of: Callable[[Frames], Output], frames: Frames, with_variance: bool
) -> SoftSymbols:
    given, shape = symbols_of(frames), (len(frames), frames.layout.n_symbols)
    symbols, variance = given if isinstance(given, SoftSymbols) else (given, None)
    symbols = np.asarray(symbols, np.complex64)
    if symbols.shape != shape or not np.isfinite(symbols).all():
        raise HilError(
            f"receiver {name!r} must give finite symbols of shape {shape} (got {symbols.shape})"
        )
    if variance is None:
        return SoftSymbols(symbols, variance_of(symbols, frames) if with_variance else None)
    if variance.shape not in (shape, (len(frames), 1)) or not np.all(variance > 0):
        raise HilError(
            f"receiver {name!r} must give positive variances of shape {shape}, or one for each "
            f"frame as {len(frames), 1} (got {variance.shape})"
        )
    return SoftSymbols(symbols, np.broadcast_to(variance, shape))


def _no_symbols(frames: Frames, with_variance: bool) -> SoftSymbols:
    return SoftSymbols(np.zeros((len(frames), 0), np.complex64), np.zeros((len(frames), 0)))


def _needs_prefix(layout: Layout) -> str | None:
    fits = layout.scheme == "stbc-ofdm" or (layout.is_ofdm and layout.cp >= layout.fft_size)
    other = "multiplexed-ofdm" if layout.scheme == "multiplexed-ofdm" else "sfbc-ofdm"
    return None if fits else f"stbc-ofdm, or {other} with a cp of fft_size or more"


def _needs_stbc_ofdm(layout: Layout) -> str | None:
    return None if layout.scheme == "stbc-ofdm" else "stbc-ofdm"


def _needs_small_block(layout: Layout) -> str | None:
    if layout.is_spread:
        return 'spreading = "none"'
    if layout.is_single_carrier and layout.samples_per_symbol > 1:
        return "samples_per_symbol = 1, as shaped symbols overlap"
    n_bits = layout.n_raw_bits // layout.n_blocks
    return None if n_bits <= MAX_ML_BITS else f"blocks of at most {MAX_ML_BITS} bits, not {n_bits}"


def _needs_modest_block(layout: Layout) -> str | None:
    n_symbols = layout.block_code.n_symbols
    fits = n_symbols <= MAX_EXACT_SYMBOLS
    return None if fits else f"blocks of at most {MAX_EXACT_SYMBOLS} symbols, not {n_symbols}"


def _needs_signal(layout: Layout) -> str | None:
    return None if layout.scheme == "samples" else 'scheme = "samples"'


def _pic(n_stages: int) -> Callable[[Frames, bool], SoftSymbols]:
    return partial(decode, detector=partial(pic, n_stages=n_stages))


RECEIVERS = {
    receiver.name: receiver
    for receiver in (
        ReceiverAlgorithm(
            "conventional",
            partial(decode, detector=conventional),
            "Combines as if the offsets were all the same",
            is_linear=True,
        ),
        ReceiverAlgorithm(
            "long-cp",
            partial(decode, detector=long_cp),
            "Cancels the offsets with the repeats in a long prefix",
            _needs_prefix,
            is_linear=True,
        ),
        ReceiverAlgorithm(
            "cljl",
            partial(decode, detector=cljl),
            "Undoes each offset in its own branch of the combiner",
            _needs_stbc_ofdm,
        ),
        ReceiverAlgorithm(
            "hl",
            partial(decode, detector=hl),
            "cljl, then one round of interference cancellation",
            _needs_stbc_ofdm,
        ),
        ReceiverAlgorithm(
            "pic",
            _pic(n_stages=3),
            "Parallel interference cancellation in three stages; pic:2 for two",
            is_linear=True,
        ),
        ReceiverAlgorithm(
            "zf",
            partial(decode, detector=zf),
            "Inverts the exact model",
            _needs_modest_block,
            is_linear=True,
        ),
        ReceiverAlgorithm(
            "ml",
            partial(decode, detector=ml),
            "The likeliest symbols; for small blocks only",
            _needs_small_block,
        ),
        ReceiverAlgorithm(
            "joint",
            partial(decode, detector=joint, twice=True),
            "Near-optimal detection on every usable sample; the default",
        ),
        ReceiverAlgorithm(
            KNOWN_SIGNAL,
            _no_symbols,
            'Measures the links and the residual EVM of scheme = "samples"',
            _needs_signal,
        ),
    )
}


def describe_receivers() -> dict[str, str]:
    """Ours, then those that other packages have installed, which are not imported for this."""
    installed = {name: f"Installed: {entry.value}" for name, entry in plugins.installed().items()}
    ours = {name: receiver.summary for name, receiver in RECEIVERS.items()}
    return ours | {name: text for name, text in installed.items() if name not in ours}


def fitting_receivers(layout: Layout, antennas: int | None = None) -> list[str]:
    return [name for name, receiver in RECEIVERS.items() if not receiver.lacks(layout, antennas)]


def choose_receivers(
    wanted: Sequence[str | ReceiverAlgorithm], layout: Layout, antennas: int | None = None
) -> list[ReceiverAlgorithm]:
    """Look receivers up, and refuse any that do not fit. With none wanted, take the default."""
    fitting = fitting_receivers(layout, antennas)
    wanted = wanted or [next((name for name in DEFAULT_RECEIVERS if name in fitting), "joint")]
    chosen = [look_up(each) if isinstance(each, str) else each for each in wanted]
    for receiver in chosen:
        if lacking := receiver.lacks(layout, antennas):
            raise InputError(
                f"receiver {receiver.name!r} does not fit this {layout.scheme} waveform: it needs "
                f"{lacking}. These fit: {', '.join(fitting) or 'none'}"
            )
    return list({receiver.name: receiver for receiver in chosen}.values())


def look_up(name: str) -> ReceiverAlgorithm:
    """One of ours, or else one that another package has installed."""
    key = plugins.plain_name(name)
    if key in RECEIVERS:
        return RECEIVERS[key]
    if not key.startswith("pic:"):
        if key in plugins.installed():
            return _plug_in(key, plugins.load_installed(key))
        known = [*RECEIVERS, *plugins.installed()]
        raise InputError(f"unknown receiver {name!r}: {suggest(key, known)}")
    if not re.fullmatch(r"pic:[0-9]{1,2}", key) or not 1 <= int(key[4:]) <= MAX_PIC_STAGES:
        raise InputError(f"receiver {name!r}: pic takes 1 to {MAX_PIC_STAGES} stages, as in pic:2")
    return replace(RECEIVERS["pic"], name=key, detect=_pic(int(key[4:])))


def adopt(wanted: Sequence[str | plugins.UserReceiver]) -> list[str | ReceiverAlgorithm]:
    """Turn the callables among a user's receivers into ours. Each needs a name of its own."""
    adopted: list[str | ReceiverAlgorithm] = []
    taken = {*RECEIVERS, *(plugins.plain_name(each) for each in wanted if isinstance(each, str))}
    for each in wanted:
        if isinstance(each, str):
            adopted.append(each)
            continue
        if not callable(each) or isinstance(each, type):
            raise InputError(
                f"receivers: each must be a name, a function or a callable object (got {each!r})"
            )
        name = plugins.name_of(each)
        if plugins.plain_name(name) in taken:
            raise InputError(
                f"receivers: the name {name!r} is taken: give yours a `name` attribute of its own"
            )
        taken.add(plugins.plain_name(name))
        adopted.append(_plug_in(name, each))
    return adopted


def _plug_in(name: str, receiver: plugins.UserReceiver) -> ReceiverAlgorithm:
    adopted = ReceiverAlgorithm.of(name, partial(plugins.decode_with, receiver))
    return replace(adopted, uses_antennas=plugins.takes_all_antennas(receiver))
