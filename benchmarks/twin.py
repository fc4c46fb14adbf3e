"""`joint`'s fast solver beside its dense twin: `python -m benchmarks.twin [--quick]`.

Both decode the same frames, with the links known. The loss is the fast solver's extra bit errors,
turned into decibels by how the dense one's errors grow when the SNR falls by 1 dB.
"""

import argparse
import time

import numpy as np
from threadpoolctl import threadpool_limits

from hil.receivers.decode import decode
from hil.receivers.detection.exact import dense_joint, joint
from hil.receivers.detection.soft import Detector
from hil.receivers.score import score
from hil.studies.config import Channel
from hil.studies.scenario import Scenario
from hil.studies.transmission import draw_labels, transmit
from waveforms.layout import Waveform

OFFSETS = (0, 0.2, 0.4, 0.5, 0.6, 0.8, 0.9, 1, 1.1, 1.3, 1.5, 1.7, 2)  # in subcarriers
SFBC = Waveform(scheme="sfbc-ofdm", data_symbols=2)
STBC = Waveform(scheme="stbc-ofdm", fft_size=32, cp=8, data_symbols=2)
# name: waveform, SNR in dB, antennas. The SNRs give about 2e-3 without an offset.
CASES = {
    "SFBC, QPSK": (SFBC, 14, 1),
    "SFBC, 16-QAM": (SFBC.replace(modulation="16qam"), 20, 1),
    "SFBC, 64-QAM": (SFBC.replace(modulation="64qam"), 26, 1),
    "SFBC, 16-QAM, 4 transmitters": (SFBC.replace(modulation="16qam", transmitters=4), 16, 1),
    "STBC, QPSK": (STBC, 13, 1),
    "STBC, 16-QAM": (STBC.replace(modulation="16qam"), 20, 1),
    "Two streams, 16-QAM": (STBC.replace(scheme="multiplexed-ofdm", modulation="16qam"), 22, 2),
}


def bit_errors(scenario: Scenario, detector: Detector, n_frames: int) -> int:
    """The frames, fades and noise are the same at every call."""
    waveform, rng = scenario.waveform, np.random.default_rng(1)
    labels = draw_labels(waveform, n_frames, rng)
    frames = transmit(scenario, waveform.constellation.points[labels], rng).frames
    symbols = decode(frames, False, detector=detector).mean
    return score(symbols, labels, waveform.constellation).total.bit_errors


def loss_db(waveform: Waveform, snr_db: float, antennas: int, apart: float, n_frames: int) -> float:
    cfo_hz = np.linspace(0, apart * waveform.spacing_hz, waveform.transmitters)
    scenario = Scenario(waveform, snr_db, Channel(taps=3), tuple(cfo_hz), antennas=antennas)
    fast, dense = (bit_errors(scenario, each, n_frames) for each in (joint, dense_joint))
    worse = bit_errors(scenario.at(snr_db - 1), dense_joint, n_frames)
    return float(np.log(fast / dense) / np.log(worse / dense))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a quarter of the frames")
    n_frames, started = 400 if parser.parse_args().quick else 1600, time.perf_counter()
    print(f"{'Loss in dB, subcarriers apart':30}", *(f"{apart:5}" for apart in OFFSETS))
    with threadpool_limits(1):
        for name, case in CASES.items():
            print(f"{name:30}", *(f"{loss_db(*case, apart, n_frames):+5.2f}" for apart in OFFSETS))
    print(f"{time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main()
