"""GNU Radio's stock OFDM receiver, for `replay.py`. Prints its rates as JSON.

One transmitter, FFT 64, cp 16, QPSK, 500-byte packets, 0.2 subcarriers off, 25 dB. Only the
receiving flowgraph is timed, with its samples already in memory.
"""

import json
import time

import numpy as np
from gnuradio import blocks, digital, gr

PACKET_BYTES, N_PACKETS, LOOPS, ROUNDS = 500, 50, 20, 5
OFDM = {"fft_len": 64, "cp_len": 16, "bps_payload": 2, "packet_length_tag_key": "length"}


def play(*stages: object) -> None:
    graph = gr.top_block()
    graph.connect(*stages)
    graph.run()


def on_the_air(packets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    tagger = blocks.stream_to_tagged_stream(1, 1, PACKET_BYTES, OFDM["packet_length_tag_key"])
    modulated = blocks.vector_sink_c()
    play(
        blocks.vector_source_b(packets.ravel().tolist()), tagger, digital.ofdm_tx(**OFDM), modulated
    )
    bursts = np.reshape(modulated.data(), (N_PACKETS, -1))
    periods = np.pad(bursts / bursts.std(), [(0, 0), (128, 0)]).ravel()
    samples = np.pad(np.tile(periods, LOOPS), (0, 4096))
    samples = samples * np.exp(2j * np.pi * 0.2 / 64 * np.arange(len(samples)))
    return samples + rng.normal(0, 10 ** (-25 / 20) / 2**0.5, (len(samples), 2)) @ [1, 1j]


def main() -> None:
    rng = np.random.default_rng(1)
    packets = rng.integers(256, size=(N_PACKETS, PACKET_BYTES), dtype=np.uint8)
    samples = on_the_air(packets, rng)
    source, seconds = blocks.vector_source_c(samples.tolist()), []
    for _ in range(ROUNDS):
        source.rewind()
        receiver, sink = digital.ofdm_rx(**OFDM), blocks.vector_sink_b()
        before = np.array([time.perf_counter(), time.process_time()])
        play(source, receiver, sink)
        seconds.append([time.perf_counter(), time.process_time()] - before)
        decoded = np.array(sink.data(), np.uint8).reshape(-1, 1, PACKET_BYTES)
        n_right = (decoded == packets).all(axis=2).sum()
        assert n_right > 0.9 * N_PACKETS * LOOPS, f"only {n_right} packets came through"
    wall, cpu = len(samples) / 1e6 / np.median(seconds, axis=0)
    print(json.dumps({"version": gr.version(), "wall": wall, "cpu": cpu}))


if __name__ == "__main__":
    main()
