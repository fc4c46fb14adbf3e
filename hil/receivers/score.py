"""Compare soft symbols with what was sent. This is the only step that sees the payload."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hil.receivers.intervals import Spread
from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.coding import Decoded
from waveforms.constellations import Constellation
from waveforms.jit import helper, kernel
from waveforms.layout import Layout
from waveforms.slicer import nearest_rank

# Of bits, symbols and frames: what each comes to in the deepest fade.
WORST_RATES = {"ber": 0.5, "ser": 1.0, "fer": 1.0}
RATES = tuple(WORST_RATES)
# Symbols that lie this tightly on the constellation were decoded, whatever was expected.
_CLEAN_SPACINGS = 0.2


@dataclass(frozen=True, eq=False)
class Sent:
    """What some frames carried: the labels, (n_frames, n_symbols), and any code's payloads."""

    labels: IntArray
    bits: IntArray | None = None  # (n_frames, n_bits)

    @classmethod
    def of(cls, layout: Layout, bits: IntArray) -> Self:
        return cls(layout.labels_of(bits), bits if layout.is_coded else None)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        bits = [each.bits for each in parts if each.bits is not None]
        labels = np.concatenate([each.labels for each in parts])
        return cls(labels, np.concatenate(bits) if bits else None)

    def __getitem__(self, frames: slice) -> "Sent":
        return Sent(self.labels[frames], None if self.bits is None else self.bits[frames])

    def repeated(self, n_times: int) -> "Sent":
        bits = None if self.bits is None else self.bits.repeat(n_times, axis=0)
        return Sent(self.labels.repeat(n_times, axis=0), bits)


@dataclass(frozen=True)
class Score:
    """Counts over some frames. Scores add. Bits are the payload's, unless they are called raw."""

    frames: int = 0
    bits: int = 0
    bit_errors: int = 0
    bit_errors_squared: int = 0  # frame by frame, which shows how errors cluster
    symbols: int = 0
    symbol_errors: int = 0
    symbol_errors_squared: int = 0
    frame_errors: int = 0
    frames_of_other_data: int = 0  # clean, with about half their bits wrong
    error_energy: float = 0.0  # from the points sent
    scatter_energy: float = 0.0  # from the nearest points
    signal_energy: float = 0.0  # of a signal that has no symbols
    most_bit_errors: int = 0  # in one frame
    most_symbol_errors: int = 0
    in_fading: bool = False
    raw_bits: int = 0  # before a channel code's decoder, if there is one
    raw_bit_errors: int = 0
    corrected_frames: int = 0  # with wrong symbols and the right payload

    def __add__(self, other: "Score") -> "Score":
        ours, theirs = vars(self), vars(other)
        sums = {name: ours[name] + theirs[name] for name in ours}
        greatest = ("most_bit_errors", "most_symbol_errors", "in_fading")
        return Score(**sums | {name: max(ours[name], theirs[name]) for name in greatest})

    def spread(self, rate: str) -> Spread:
        """How the errors of one of the `RATES` fell into frames."""
        errors, squared, most, trials = {
            "ber": (self.bit_errors, self.bit_errors_squared, self.most_bit_errors, self.bits),
            "ser": (
                self.symbol_errors,
                self.symbol_errors_squared,
                self.most_symbol_errors,
                self.symbols,
            ),
            "fer": (self.frame_errors, self.frame_errors, self.frame_errors > 0, self.frames),
        }[rate]
        with_errors = self.frame_errors + self.corrected_frames * (rate == "ser")
        return Spread.of_frames(errors, squared, most, with_errors, trials, self.frames)

    def interval95(self, rate: str) -> list[float]:
        """For frames that are independent, each with a fade of its own if they are `in_fading`."""
        spread = self.spread(rate)
        is_fading = self.in_fading and spread.trials
        return (spread.in_fading(WORST_RATES[rate]) if is_fading else spread).interval95()

    def as_row(self) -> dict[str, Any]:
        """The rates with their counts. With no bits there are no rates, only None."""
        has_bits, reference_energy = self.bits > 0, self.symbols or self.signal_energy
        ber = self.bit_errors / self.bits if has_bits else None
        return {
            "frames": self.frames,
            "bits": self.bits,
            "bit_errors": self.bit_errors,
            "ber": ber,
            "ber_ci95": self.interval95("ber"),
            "raw_ber": self.raw_bit_errors / self.raw_bits if self.raw_bits else ber,
            "symbols": self.symbols,
            "symbol_errors": self.symbol_errors,
            "ser": self.symbol_errors / self.symbols if has_bits else None,
            "ser_ci95": self.interval95("ser"),
            "evm_db": float(10 * np.log10(self.error_energy / reference_energy + 1e-20))
            if reference_energy
            else None,
        }


@dataclass(frozen=True, eq=False)
class FrameScores:
    """A batch's score, and where its errors were."""

    total: Score
    errors: IntArray  # (3, n_frames) for each of the `RATES`
    wrong_bits: IntArray  # (n_frames, n_symbols), or with a code (n_frames, n_bits)
    evm: FloatArray  # (n_frames,) as a ratio of powers


def score(symbols: ComplexArray, labels: IntArray, constellation: Constellation) -> FrameScores:
    """Score (n_frames, n_symbols) against the labels sent: one row for all, or one a frame."""
    counts, energies = np.empty((3, len(symbols)), np.int64), np.empty((2, len(symbols)))
    wrong_bits = np.empty(symbols.shape, np.uint8)
    _compare(
        np.ascontiguousarray(symbols, np.complex64),
        np.require(np.atleast_2d(labels), np.uint8, ["C", "W"]),
        constellation.bits_per_axis,
        constellation.bits_per_symbol - constellation.bits_per_axis,
        np.float32(constellation.spacing),
        counts,
        energies,
        wrong_bits,
    )
    bit_errors, symbol_errors, frame_errors = counts
    n_symbols, n_bits = symbols.shape[1], symbols.shape[1] * constellation.bits_per_symbol
    is_clean = energies[1] < n_symbols * (_CLEAN_SPACINGS * constellation.spacing) ** 2
    total = Score(
        frames=len(symbols),
        bits=len(symbols) * n_bits,
        bit_errors=int(bit_errors.sum()),
        bit_errors_squared=int(bit_errors @ bit_errors),
        symbols=symbols.size,
        symbol_errors=int(symbol_errors.sum()),
        symbol_errors_squared=int(symbol_errors @ symbol_errors),
        frame_errors=int(frame_errors.sum()),
        frames_of_other_data=int(np.sum(is_clean & (bit_errors > 0.4 * n_bits))),
        error_energy=float(energies[0].sum()),
        scatter_energy=float(energies[1].sum()),
        most_bit_errors=int(bit_errors.max(initial=0)),
        most_symbol_errors=int(symbol_errors.max(initial=0)),
    )
    return FrameScores(total, counts, wrong_bits, energies[0] / max(n_symbols, 1))


def after_decoding(raw: FrameScores, decoded: Decoded, bits: IntArray) -> FrameScores:
    """With bits and frames counted again, on what the decoder made of the payloads `bits`."""
    wrong_bits = decoded.bits ^ bits
    errors = wrong_bits.sum(axis=1, dtype=np.int64)
    is_wrong, symbol_errors = errors > 0, raw.errors[1]
    total = replace(
        raw.total,
        raw_bits=raw.total.bits,
        raw_bit_errors=raw.total.bit_errors,
        bits=wrong_bits.size,
        bit_errors=int(errors.sum()),
        bit_errors_squared=int(errors @ errors),
        most_bit_errors=int(errors.max(initial=0)),
        frame_errors=int(is_wrong.sum()),
        corrected_frames=int(np.sum((symbol_errors > 0) & ~is_wrong)),
        # A CRC that holds is proof enough of a clean frame, however noisy its symbols.
        frames_of_other_data=max(
            raw.total.frames_of_other_data, int(np.sum(decoded.crc_ok & is_wrong))
        ),
    )
    return FrameScores(total, np.array([errors, symbol_errors, is_wrong]), wrong_bits, raw.evm)


@kernel
def _compare(
    symbols: ComplexArray,
    labels: IntArray,
    i_bits: int,
    q_bits: int,
    spacing: np.float32,
    counts: IntArray,
    energies: FloatArray,
    wrong_bits: IntArray,
) -> None:
    """Each frame's errors, and its energies from the sent and nearest points."""
    for f in range(len(symbols)):
        soft, sent, wrong = symbols[f], labels[f % len(labels)], wrong_bits[f]
        bit_errors = symbol_errors = 0
        error = scatter = np.float32(0)
        for n in range(len(soft)):
            i = _compare_axis(soft[n].real / spacing, sent[n] >> q_bits, i_bits)
            q = _compare_axis(soft[n].imag / spacing, sent[n] & ((1 << q_bits) - 1), q_bits)
            wrong[n] = i[0] + q[0]
            bit_errors += i[0] + q[0]
            symbol_errors += i[0] + q[0] > 0
            error += i[1] * i[1] + q[1] * q[1]
            scatter += i[2] * i[2] + q[2] * q[2]
        counts[0, f], counts[1, f], counts[2, f] = bit_errors, symbol_errors, bit_errors > 0
        energies[0, f], energies[1, f] = error * spacing**2, scatter * spacing**2


@helper
def _compare_axis(value: np.float32, gray: int, n_bits: int) -> tuple[int, np.float32, np.float32]:
    """Wrong bits, and distances from the sent and nearest levels, in spacings. Up to three bits."""
    top = np.float32((1 << n_bits) - 1)
    place = value + top * np.float32(0.5)
    nearest = np.int32(nearest_rank(place, top))
    sent = np.int32(gray ^ (gray >> 1) ^ (gray >> 2))
    wrong = np.uint8(gray ^ nearest ^ (nearest >> 1))
    n_wrong = np.uint8(wrong - (wrong >> 1) - (wrong >> 2))
    return int(n_wrong), place - np.float32(sent), place - np.float32(nearest)
