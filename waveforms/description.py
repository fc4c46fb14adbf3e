"""A waveform in one line of words."""

from waveforms.layout import Waveform
from waveforms.units import format_count, format_hz


def describe_waveform(waveform: Waveform) -> str:
    parts = [waveform.scheme, format_count(waveform.transmitters, "transmitter")]
    rate = format_hz(waveform.sample_rate_hz, "S/s")
    if (signal := waveform.signal) is not None:
        parts += [rate, f"the user's signal of {signal.shape[1]:,} samples"]
    elif waveform.is_ofdm:
        used = f"{len(waveform.used_subcarriers)} of {waveform.fft_size} subcarriers"
        pilots = f" with {format_count(len(waveform.pilots[0]), 'pilot')}" * waveform.has_pilots
        parts += [waveform.signalling, rate, used + pilots, f"cp {waveform.cp}"]
    else:
        shape = f"{format_count(waveform.samples_per_symbol, 'sample')} a symbol"
        parts += [waveform.signalling, rate, shape]
    own = ["training"] * bool(waveform.training_file)
    own += ["payload"] * bool(waveform.payload_file and waveform.n_bits)
    return ", ".join(parts + [f"the user's {' and '.join(own)}"] * bool(own))
