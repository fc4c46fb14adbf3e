"""Compare a receiver of your own with ours, on a recorded run and in simulation."""

import numpy as np

import hil


def least_squares(frames: hil.ReceivedFrames) -> np.ndarray:
    """Solve each frame whole. It suits any scheme, but only short frames."""
    layout = frames.layout
    # Codes conjugate symbols, so the model is linear in their real and imaginary parts.
    units = np.concatenate([np.eye(layout.n_symbols), 1j * np.eye(layout.n_symbols)])
    sent = layout.modulate(units)  # (n_units, n_tx, n_samples)
    n_samples = min(sent.shape[-1], frames.samples.shape[1] - frames.data_start)
    n = frames.data_start + np.arange(n_samples)
    spectra = np.fft.fft(sent, sent.shape[-1] + frames.taps.shape[-1])
    symbols = []
    for samples, taps, cfo_hz in zip(frames.samples, frames.taps, frames.cfo_hz, strict=True):
        echoed = np.fft.ifft(spectra * np.fft.fft(taps, spectra.shape[-1]))[..., :n_samples]
        turns = np.exp(2j * np.pi * cfo_hz[:, None] * n / layout.sample_rate_hz)
        model = (echoed * turns).sum(axis=1).conj()
        parts = np.linalg.solve((model @ model.conj().T).real, (model @ samples[n]).real)
        symbols.append(parts[: layout.n_symbols] + 1j * parts[layout.n_symbols :])
    return np.array(symbols)


if __name__ == "__main__":
    waveform = hil.Waveform("sfbc", fft_size=32, data_symbols=2, training_symbols=8)
    sweep = {"cfo_subcarriers": [[0, 0.3]], "snr_db": 12}
    receivers = ["conventional", least_squares, "joint"]

    run = hil.run(waveform=waveform, sweep=sweep, captures=2, frames=20)
    print(hil.replay(run, receivers=receivers))
    print(hil.simulate(waveform=waveform, sweep=sweep, receivers=receivers, max_bits=2e4))
