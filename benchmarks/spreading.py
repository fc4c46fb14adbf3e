"""What spreading costs `joint`, and what it gains: `python benchmarks/spreading.py`.

Each case decodes frames with and without spreading, through three Rayleigh taps, in turns. Only the
receiver is timed, by the CPU time of its fastest round. Exits with 1 if a cost is over the target.
"""

import sys
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from hil.receivers.registry import RECEIVERS
from hil.studies.config import Channel, Knowledge
from hil.studies.papers.setups import li
from hil.studies.scenario import Scenario
from hil.studies.transmission import draw_labels, transmit
from waveforms.layout import Waveform

MOST_COST, N_SYMBOLS, ROUNDS = 4, 100_000, 3


def case(
    scheme: str, apart: float, snr_db: float, knowledge: Knowledge = "perfect", **keys: object
) -> Scenario:
    waveform = Waveform.parse({"scheme": f"{scheme}-ofdm", "cp": 16, "data_symbols": 8} | keys)
    offsets, antennas = (0, apart * waveform.spacing_hz), waveform.n_streams
    channel = Channel(taps=3)
    return Scenario(waveform, snr_db, channel, offsets, knowledge=knowledge, antennas=antennas)


CASES = {
    "Li's set-up, no offsets, 17 dB": li(3, None, 17),
    "Li's set-up, 0.4 apart, 17 dB": li(3, 0.4, 17),
    "the same, estimated": li(3, 0.4, 17, knowledge="estimated"),
    "stbc, QPSK, 0.4 apart, 5 dB": case("stbc", 0.4, 5),
    "stbc, QPSK, 0.4 apart, 10 dB": case("stbc", 0.4, 10),
    "stbc, QPSK, 0.1 apart, 30 dB": case("stbc", 0.1, 30),
    "stbc, 16-QAM, 0.4 apart, 22 dB": case("stbc", 0.4, 22, modulation="16qam"),
    "stbc, 64-QAM, 0.4 apart, 45 dB": case("stbc", 0.4, 45, modulation="64qam"),
    "sfbc, QPSK, 0.5 apart, 14 dB, estimated": case("sfbc", 0.5, 14, "estimated"),
    "sfbc, 16-QAM, 0.5 apart, 18 dB": case("sfbc", 0.5, 18, modulation="16qam"),
    "sfbc, 16-QAM, 1 apart, 22 dB": case("sfbc", 1, 22, modulation="16qam"),
    "two streams, QPSK, 0.3 apart, 14 dB": case("multiplexed", 0.3, 14),
    "stbc, 256 points, 0.4 apart, 15 dB": case("stbc", 0.4, 15, fft_size=256, data_symbols=2),
    "sfbc, 1024 points, 0.5 apart, 14 dB": case("sfbc", 0.5, 14, fft_size=1024, data_symbols=1),
    "stbc, 1024 points, 64-QAM, 0.5 apart, 45 dB": case(
        "stbc", 0.5, 45, fft_size=1024, data_symbols=2, modulation="64qam"
    ),
}


def compare(name: str, scenario: Scenario) -> float:
    sides, points = [], scenario.waveform.constellation
    for spreading in ("none", "dft"):
        waveform, rng = scenario.waveform.replace(spreading=spreading), np.random.default_rng(1)
        labels = draw_labels(waveform, N_SYMBOLS // waveform.n_symbols, rng)
        reception = transmit(replace(scenario, waveform=waveform), points.modulate(labels), rng)
        sides.append((reception.frames, labels))
    seconds, rates = np.empty((ROUNDS, 2)), [0.0, 0.0]
    for times in seconds:
        for side, (frames, labels) in enumerate(sides):
            before = time.process_time()
            symbols = RECEIVERS["joint"].decode(frames)
            times[side] = time.process_time() - before
            rates[side] = float(np.mean(points.decide(symbols) != labels))
    plain, spread = seconds.min(axis=0)
    print(
        f"{name:44} {spread / plain:4.1f} times; SER {rates[0]:.1e} -> {rates[1]:.1e}", flush=True
    )
    return spread / plain


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(bool(max(compare(*each) for each in CASES.items()) > MOST_COST))
