"""Time `hil simulate` against komm on one core: `python benchmarks/simulate.py`.

One transmitter, 16-QAM on all 64 subcarriers, cp 16, two Rayleigh taps drawn anew every 10 OFDM
symbols, 20 dB, known channel. Both sides apply the channel in time and are timed from drawing the
payload to counting its errors, in turns, by CPU time. The peer is optional: `pip install komm`.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits

from hil.studies.simulate import simulate
from hil.studies.theory import bit_error_rate
from waveforms.layout import Waveform

SNR_DB, TAPS = 20, 2
WAVEFORM = Waveform(
    scheme="sfbc-ofdm", transmitters=1, modulation="16qam", active_subcarriers=64, data_symbols=10
)


def ours(seed: int) -> tuple[int, int]:
    study = {
        "waveform": WAVEFORM,
        "receivers": "conventional",
        "min_errors": 10**12,
        "max_bits": 1e8,
        "seed": seed,
        "channel": {"taps": TAPS},
        "sweep": {"snr_db": SNR_DB},
    }
    (row,) = simulate(study)
    return row["bit_errors"], row["bits"]


def with_komm(seed: int, batch_frames: int) -> tuple[int, int]:
    """komm at its fastest: the payload is drawn as indices, which skips its slow labelling."""
    import komm

    rng, size, cp = np.random.default_rng(seed), WAVEFORM.fft_size, WAVEFORM.cp
    points = komm.QAMConstellation(16, deltas=2 / 10**0.5)
    gray = komm.ReflectedRectangularLabeling(4)
    noise = komm.GaussianChannel(noise_power=10 ** (-SNR_DB / 10), rng=rng)
    shape, errors, bits = (batch_frames, WAVEFORM.data_symbols, -1), 0, 0
    while bits < 2.5e7:
        sent = rng.integers(16, size=batch_frames * WAVEFORM.n_symbols)
        bodies = np.fft.ifft(points.indices_to_symbols(sent).reshape(shape), norm="ortho")
        stream = np.dstack([bodies[..., size - cp :], bodies]).reshape(batch_frames, -1)
        taps = rng.normal(scale=(2 * TAPS) ** -0.5, size=(batch_frames, 2 * TAPS)).view(complex)
        faded = stream * taps[:, [0]]
        faded[:, 1:] += stream[:, :-1] * taps[:, [1]]
        cells = np.fft.fft(noise.transmit(faded).reshape(shape)[..., cp:], norm="ortho")
        decided = points.closest_indices((cells / np.fft.fft(taps, size)[:, None]).ravel())
        errors += np.count_nonzero(gray.indices_to_bits(decided) != gray.indices_to_bits(sent))
        bits += batch_frames * WAVEFORM.n_bits
    return errors, bits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    sides: dict[str, Callable[[int], tuple[int, int]]] = {"hil simulate": ours}
    if find_spec("komm"):
        sides |= {
            f"komm, {n} frames a batch": partial(with_komm, batch_frames=n) for n in (20, 200)
        }
    rates: dict[str, list[float]] = {name: [] for name in sides}
    counts = {name: np.zeros(2, int) for name in sides}
    with threadpool_limits(1):
        for seed in range(rounds + 1):
            for name, side in sides.items():
                started = time.process_time()
                errors, bits = side(seed)
                rates[name].append(bits / (time.process_time() - started))
                counts[name] += errors, bits

    expected = bit_error_rate(WAVEFORM.constellation, SNR_DB, diversity=1)
    # The first round loads the compiled kernels.
    medians = {name: statistics.median(each[1:]) for name, each in rates.items()}
    print(f"closed form: BER {expected:.5f}")
    for name, (errors, bits) in counts.items():
        print(f"{name}: {medians[name] / 1e6:.1f} Mbit per CPU second, BER {errors / bits:.5f}")
        assert abs(errors / bits / expected - 1) < 0.05, f"{name} is off the closed form"
    own, *peers = medians.values()
    print(f"{own / max(peers):.1f} times komm" if peers else "komm is not installed")


if __name__ == "__main__":
    main()
