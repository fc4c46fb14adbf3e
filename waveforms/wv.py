"""The bytes of a Rohde & Schwarz .wv waveform file."""

import numpy as np

from waveforms.arrays import ComplexArray, IntArray
from waveforms.errors import InputError

FULL_SCALE = 32767


def wv_counts(samples: ComplexArray) -> IntArray:
    """Samples (n,) of magnitude 1 at most as little-endian int16 pairs (n, 2)."""
    peak = float(np.abs(samples).max(initial=0))
    if not peak <= 1 + 1e-6:
        raise InputError(f"a .wv file holds magnitudes up to 1 (got {peak:.4g})")
    return np.rint(np.column_stack([samples.real, samples.imag]) * FULL_SCALE).astype("<i2")


def level_offsets_db(counts: IntArray) -> tuple[float, float]:
    """How far the RMS and the peak of pairs (n, 2) lie below full scale. Silence gives (0, 0).

    A generator's power setting is the RMS level, which it works out from the first of these.
    """
    power = np.square(counts / FULL_SCALE).sum(axis=1)
    if not power.any():
        return 0.0, 0.0
    rms_db, peak_db = np.maximum(-10 * np.log10([power.mean(), power.max()]), 0) + 0.0
    return float(rms_db), float(peak_db)


def encode_wv(counts: IntArray, sample_rate_hz: float) -> bytes:
    """A whole file for int16 pairs (n, 2). The checksum is 0, "unchecked", as the vendor's is."""
    rms_db, peak_db = level_offsets_db(counts)
    payload = counts.astype("<i2", casting="equiv").tobytes()
    tags = (
        "{TYPE: SMU-WV,0}"
        f"{{CLOCK: {sample_rate_hz:.15g}}}"
        f"{{LEVEL OFFS: {rms_db:.4f},{peak_db:.4f}}}"
        f"{{SAMPLES: {len(counts)}}}"
        f"{{WAVEFORM-{len(payload) + 1}:#"
    )
    return tags.encode("ascii") + payload + b"}"
