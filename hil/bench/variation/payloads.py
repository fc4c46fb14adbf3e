"""Draw payloads that fit within full scale, and turn them into periods."""

import hashlib
from collections.abc import Sequence

import numpy as np

from waveforms.arrays import ComplexArray, FloatArray, IntArray
from waveforms.frames import Frame, modulate
from waveforms.layout import Waveform
from waveforms.sequences import payload_bits

_MAX_DRAWS = 16


def has_drawn_payload(waveform: Waveform) -> bool:
    """Whether its bits come from `payload_seed`. A user's own payload or signal never changes."""
    return waveform.payload_file is None and waveform.scheme != "samples"


def spawn_seed(*numbers: int) -> int:
    """A seed that follows from all of `numbers`, whatever the version of any library."""
    return int.from_bytes(hashlib.sha256(repr(numbers).encode()).digest()[:8])


def draw_payloads(frames: Sequence[Frame], seed: int, count: int) -> tuple[IntArray, ComplexArray]:
    """Bits (count, n_bits) that all of `frames` can carry, and the first one's periods with them.

    A payload that would pass full scale is drawn again. With so little headroom that this keeps
    failing, the frame's own payload takes its place, since that one is known to fit.
    """
    own = frames[0]
    bits, periods = np.tile(own.bits, (count, 1)), np.tile(own.samples, (count, 1, 1))
    wanted = np.arange(count)
    for draw in range(_MAX_DRAWS):
        drawn = payload_bits(spawn_seed(seed, draw), len(wanted) * len(own.bits))
        drawn = drawn.reshape(len(wanted), -1)
        built = [periods_with(frame, drawn) for frame in frames]
        fits = np.all([np.abs(each).max(axis=(1, 2)) <= 1 for each in built], axis=0)
        bits[wanted[fits]], periods[wanted[fits]] = drawn[fits], built[0][fits]
        if not len(wanted := wanted[~fits]):
            break
    return bits, periods


def periods_with(frame: Frame, bits: IntArray) -> ComplexArray:
    """The frame with each row of `bits` as its payload: (count, n_tx, period_samples)."""
    layout = frame.waveform
    periods = np.tile(frame.samples, (len(bits), 1, 1))
    periods[..., -layout.data_samples :] = modulate(layout, layout.symbols_of(bits))
    return periods


def mean_data_power(waveform: Waveform) -> FloatArray:
    """Each transmitter's power over all payloads. One short payload can be half a dB from it."""
    pilot_energy = np.sum(np.abs(waveform.pilots[1]) ** 2, axis=1, dtype=float)
    excess = waveform.symbol_gain**2 * (pilot_energy - pilot_energy.mean()) / waveform.fft_size
    return waveform.rms**2 + excess
