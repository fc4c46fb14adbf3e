"""The channel decoder's stage: from a detector's soft symbols to payloads. It is blind too."""

import numpy as np

from hil.receivers.detection.soft import SoftSymbols
from waveforms.coding import Decoded
from waveforms.coding.demapping import log_likelihood_ratios
from waveforms.layout import Layout


def decode_packets(layout: Layout, soft: SoftSymbols) -> Decoded:
    """Each frame's payload, (n_frames, n_bits), and whether the CRC of every stream in it holds."""
    code, n_frames, n_streams = layout.channel_code, len(soft.mean), layout.n_streams
    assert code is not None and soft.variance is not None
    shape = n_frames, layout.n_symbols // n_streams, n_streams
    mean = soft.mean.reshape(shape).swapaxes(1, 2)
    variance = soft.variance.reshape(shape).swapaxes(1, 2)
    bits, crc_ok = code.decode(log_likelihood_ratios(mean, variance, layout.constellation))
    return Decoded(bits.reshape(n_frames, layout.n_bits), np.asarray(crc_ok.all(axis=1)))
