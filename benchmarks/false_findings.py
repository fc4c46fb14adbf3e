"""How often a healthy point is said to have a fault.

    python -m benchmarks.false_findings [--quick] [--points 1000]

Each point draws its scheme, modulation, transmitters, antennas, SNR, offsets, delays, DC and
echoes, and half of them fade from frame to frame without saying so. `few-fades` and `blind-spot`
are not counted, as they are true of some healthy points. Exits with 1 at 1 % or more.
"""

import argparse
import sys
from collections import Counter
from typing import Any

import numpy as np
import scipy.fft

import hil
from benchmarks.impairments import RATE_HZ, gaussian

_SCHEMES = ("sfbc-ofdm", "stbc-ofdm", "stbc-single-carrier", "multiplexed-ofdm")
_LEAST_SNR_DB = {"bpsk": 3, "qpsk": 6, "16qam": 12, "64qam": 18}
_NOT_FAULTS = ("few-fades", "blind-spot")


def healthy_point(seed: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """What was drawn, and its row."""
    rng = np.random.default_rng(seed)
    scheme, modulation = str(rng.choice(_SCHEMES)), str(rng.choice(list(_LEAST_SNR_DB)))
    is_multiplexed, is_ofdm = scheme == "multiplexed-ofdm", scheme != "stbc-single-carrier"
    n_tx = int(rng.choice([1, 2, 2, 4])) if scheme == "sfbc-ofdm" else int(rng.choice([1, 2, 2]))
    n_rx, n_frames = 2 if is_multiplexed or rng.random() < 0.2 else 1, int(rng.integers(2, 9))
    keys = {"scheme": scheme, "modulation": modulation, "transmitters": n_tx, "payload_seed": seed}
    waveform = hil.Waveform(**keys, data_symbols=4 if is_ofdm else 128)
    periods, snr_db = waveform.build(), _LEAST_SNR_DB[modulation] + rng.uniform(0, 22)
    fades, has_echo = rng.random(2) < 0.5
    # Rician, since a few frames of a deep fade cannot be told from a transmitter that is off.
    gains = 1 + fades * gaussian(rng, (n_rx, n_tx, n_frames, 1), -10)
    sent = np.pad((gains * periods[:, None]).reshape(n_rx, n_tx, -1), [(0, 0), (0, 0), (100, 200)])
    cycles = scipy.fft.fftfreq(sent.shape[-1])
    paths = 1 + has_echo * gaussian(rng, (n_rx, n_tx, 1), -8) * np.exp(-2j * np.pi * cycles * 3)
    paths = paths * np.exp(-2j * np.pi * cycles * rng.uniform(0, 4, (n_tx, 1)))
    cfo_hz = rng.uniform(-20e3, 20e3) + rng.uniform(-3e3, 3e3, (n_tx, 1))
    turns = cfo_hz / RATE_HZ * np.arange(sent.shape[-1]) + rng.random((n_rx, n_tx, 1))
    links = scipy.fft.ifft(scipy.fft.fft(sent) * paths) * np.exp(2j * np.pi * turns)
    signal = (links * 10 ** (rng.uniform(-6, 0, (n_tx, 1)) / 20)).sum(axis=1)
    signal /= np.sqrt(np.mean(np.abs(signal) ** 2))
    samples = signal + gaussian(rng, signal.shape, -snr_db) + gaussian(rng, (n_rx, 1), -20)
    counts = np.round(300 * (samples if n_rx > 1 else samples[0])).astype(np.complex64)
    receivers = ["joint", "zf" if rng.random() < 0.5 else "conventional"]
    rows = hil.replay(counts, waveform=waveform, receivers=receivers).as_json()["results"]
    drawn = keys | {"antennas": n_rx, "snr_db": round(snr_db), "fades": bool(fades)}
    faults = {each for row in rows for each in row["findings"]}.difference(_NOT_FAULTS)
    return drawn, {"faults": sorted(faults), "notes": [row["notes"] for row in rows]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="by default, 200 points")
    if parser.parse_args().quick:
        parser.set_defaults(points=200)
    n_points, counts, n_false = parser.parse_args().points, Counter[str](), 0
    for seed in range(n_points):
        drawn, found = healthy_point(seed)
        if found["faults"]:
            print(drawn, found["notes"], flush=True)
            counts.update(found["faults"])
            n_false += 1
    print(f"{n_false} of {n_points} healthy points have a finding: {dict(counts)}")
    sys.exit(n_false >= 0.01 * n_points)


if __name__ == "__main__":
    main()
