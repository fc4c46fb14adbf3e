"""Compare soft symbols with what was sent. This is the only step that sees the payload."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy import special

from waveforms.arrays import ComplexArray, IntArray
from waveforms.constellations import Constellation


@dataclass(frozen=True)
class Score:
    """Counts over some frames. Scores add."""

    frames: int = 0
    bits: int = 0
    bit_errors: int = 0
    bit_errors_squared: int = 0  # frame by frame, which shows how errors cluster
    symbols: int = 0
    symbol_errors: int = 0
    symbol_errors_squared: int = 0
    error_energy: float = 0.0  # from the points sent
    scatter_energy: float = 0.0  # from the nearest points

    def __add__(self, other: "Score") -> "Score":
        return Score(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def as_row(self) -> dict[str, Any]:
        """The rates with their counts. With no frames there are no rates, only None."""
        has_frames = self.frames > 0
        return {
            "frames": self.frames,
            "bits": self.bits,
            "bit_errors": self.bit_errors,
            "ber": self.bit_errors / self.bits if has_frames else None,
            "ber_ci95": interval95(
                self.bit_errors, self.bit_errors_squared, self.bits, self.frames
            ),
            "symbols": self.symbols,
            "symbol_errors": self.symbol_errors,
            "ser": self.symbol_errors / self.symbols if has_frames else None,
            "ser_ci95": interval95(
                self.symbol_errors, self.symbol_errors_squared, self.symbols, self.frames
            ),
            "evm_db": float(10 * np.log10(self.error_energy / self.symbols + 1e-20))
            if has_frames
            else None,
        }


def score(symbols: ComplexArray, labels: IntArray, constellation: Constellation) -> Score:
    """Score (n_frames, n_symbols) against the labels sent: one row for all, or one a frame."""
    decided = constellation.decide(symbols)
    wrong_bits = decided ^ labels
    bit_errors = np.bitwise_count(wrong_bits).sum(axis=1, dtype=np.int64)
    symbol_errors = np.count_nonzero(wrong_bits, axis=1)
    return Score(
        frames=len(symbols),
        bits=symbols.size * constellation.bits_per_symbol,
        bit_errors=int(bit_errors.sum()),
        bit_errors_squared=int(bit_errors @ bit_errors),
        symbols=symbols.size,
        symbol_errors=int(symbol_errors.sum()),
        symbol_errors_squared=int(symbol_errors @ symbol_errors),
        error_energy=_energy(symbols - constellation.modulate(labels)),
        scatter_energy=_energy(symbols - constellation.modulate(decided)),
    )


def _energy(rows: ComplexArray) -> float:
    return float(np.vecdot(rows, rows).real.sum(dtype=float))


def interval95(errors: int, errors_squared: int, trials: int, frames: int) -> list[float]:
    """A 95 % interval for a rate whose errors may cluster by frame (Korn and Graubard's).

    It is Clopper and Pearson's, on as many independent trials as would give the variance seen
    between frames. With no errors nothing shows their clustering, and they count as independent.
    """
    if trials == 0:
        return [0.0, 1.0]
    rate, effective = errors / trials, float(trials)
    if errors and frames == 1:
        effective = trials / errors
    elif 0 < errors < trials:
        between_frames = (errors_squared - errors**2 / frames) / (frames - 1)
        clustering = between_frames / (trials / frames * rate * (1 - rate))
        few_frames = (special.stdtrit(frames - 1, 0.975) / special.ndtri(0.975)) ** 2
        effective = max(trials / (max(clustering, 1) * few_frames), frames)
    hits, misses = rate * effective, (1 - rate) * effective
    return [
        float(special.betaincinv(hits, misses + 1, 0.025)) if hits else 0.0,
        float(special.betaincinv(hits + 1, misses, 0.975)) if misses else 1.0,
    ]
