"""Run a receiver, which may be anyone's, and score what it gives."""

import math
from typing import NamedTuple

import numpy as np

from hil.receivers.batch import Frames
from hil.receivers.known_signal import residual_energy
from hil.receivers.packets import decode_packets
from hil.receivers.registry import ReceiverAlgorithm
from hil.receivers.score import FrameScores, Score, Sent, after_decoding, score
from waveforms.arrays import ComplexArray
from waveforms.coding import Decoded
from waveforms.errors import HilError


class Scored(NamedTuple):
    symbols: ComplexArray
    scores: FrameScores
    packets: Decoded | None = None  # with a channel code


def decode_and_score(receiver: ReceiverAlgorithm, frames: Frames, sent: Sent) -> Scored:
    layout = frames.layout
    soft = receiver.detect(frames, layout.is_coded)
    if layout.scheme == "samples":
        received, left = residual_energy(frames)
        total = Score(
            len(frames), error_energy=float(left.sum()), signal_energy=float(received.sum())
        )
        no_errors = np.zeros((3, len(frames)), int), np.zeros((0, 0), int)
        return Scored(soft.mean, FrameScores(total, *no_errors, left / (received + 1e-300)))
    counts = score(soft.mean, sent.labels, layout.constellation)
    # A finite sum spares a second pass over the symbols.
    if not (math.isfinite(counts.total.error_energy) or np.isfinite(soft.mean).all()):
        raise HilError(f"receiver {receiver.name!r} gave symbols that are not finite")
    if sent.bits is None:
        return Scored(soft.mean, counts)
    packets = decode_packets(layout, soft)
    return Scored(soft.mean, after_decoding(counts, packets, sent.bits), packets)
