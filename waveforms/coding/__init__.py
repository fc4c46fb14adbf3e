"""Channel codes that fill a frame. `frame_code` is the way in.

A log-likelihood ratio is ln P(bit = 0) - ln P(bit = 1). The decoders' kernels are imported only
when something is decoded.
"""

from waveforms.coding.frame import CODINGS, Decoded, FrameCode, frame_code, least_coded_bits

__all__ = ["CODINGS", "Decoded", "FrameCode", "frame_code", "least_coded_bits"]
