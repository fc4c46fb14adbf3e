"""Which samples of an OFDM symbol hold no part of its neighbours."""

from dataclasses import dataclass

import numpy as np

from hil.receivers.estimation.estimate import Estimate
from waveforms.arrays import BoolArray, FloatArray, IntArray
from waveforms.jit import kernel
from waveforms.layout import Layout

# A sample is clean while the neighbouring symbols add less than this many noise powers to it.
_CLEAN_INTERFERENCE = 0.5


@dataclass(frozen=True, eq=False)
class Timing:
    """For each frame, the `symbol_samples` that start `lag` after a symbol was due."""

    lag: IntArray  # (n_frames,)
    window: BoolArray  # (n_frames, symbol_samples): the best `fft_size` in a row
    clean: BoolArray  # the window, and any others that hold this symbol alone
    interference_power: FloatArray  # (n_frames,) from the neighbouring symbols, in the window


def symbol_timing(estimate: Estimate, layout: Layout) -> Timing:
    """Place the FFT window where the neighbouring symbols interfere least.

    A path of power P_l and lag l carries this symbol during samples l to l + symbol_samples.
    Outside them it adds another symbol and withholds this one, so sample n suffers 2 sum_l P_l over
    the paths that miss it. P is summed over the transmitters, and averaged over the antennas.
    """
    n_frames, span = len(estimate), layout.symbol_samples
    profile = layout.rms**2 * estimate.tap_power.sum(axis=1, dtype=float)
    tolerated = _CLEAN_INTERFERENCE * estimate.mean_noise_power
    lag, interference = np.empty(n_frames, np.int64), np.empty(n_frames)
    window, clean = np.empty((2, n_frames, span), bool)
    _fill_timing(profile, tolerated, layout.fft_size, lag, window, clean, interference)
    return Timing(estimate.first_lag + lag, window, clean, interference)


@kernel
def _fill_timing(
    profiles: FloatArray,
    tolerated: FloatArray,
    n_fft: int,
    lags: IntArray,
    window: BoolArray,
    clean: BoolArray,
    window_interference: FloatArray,
) -> None:
    n_lags, span = profiles.shape[1], window.shape[1]
    # Sample n of these is `first_lag + n` after the symbol was due.
    interference, running = np.empty(n_lags + span - 1), np.empty(n_lags + span)
    for f in range(len(profiles)):
        total, peak = 0.0, 0
        for n in range(n_lags):
            total += profiles[f, n]
            peak = n if profiles[f, n] > profiles[f, peak] else peak
        absent, least, running[0] = total, np.inf, 0
        for n in range(len(interference)):
            absent -= profiles[f, n] if n < n_lags else 0.0
            absent += profiles[f, n - span] if n >= span else 0.0
            interference[n] = 2 * max(absent, 0.0)
            running[n + 1] = running[n] + interference[n]
            if n + 1 >= n_fft:
                least = min(least, running[n + 1] - running[n + 1 - n_fft])
        # Of equally good windows take the middle one, which leaves most room for drift and ringing.
        earliest, latest = len(running), 0
        for n in range(len(running) - n_fft):
            if running[n + n_fft] - running[n] <= least + 1e-9 * n_fft * total:
                earliest, latest = min(earliest, n), n
        first = (min(earliest, latest) + latest) // 2
        lags[f] = lag = min(max(peak, first - (span - n_fft)), min(first, n_lags - 1))
        for n in range(span):
            window[f, n] = first <= lag + n < first + n_fft
            clean[f, n] = window[f, n] | (interference[lag + n] <= tolerated[f])
        window_interference[f] = (running[first + n_fft] - running[first]) / n_fft
