"""GNU Radio's Viterbi decoder, for `coding.py`. Prints its rate as JSON.

It takes an .npz file of `llrs` and the `bits` that they should give, a row for each block. Only the
decoding flowgraph is timed, with its ratios already in memory as the bytes that it wants.
"""

import json
import sys
import time

import numpy as np
from gnuradio import blocks, fec, gr

ROUNDS = 5
POLYNOMIALS = [0o155, 0o117]  # 133 and 171, with the newest bit lowest


def main() -> None:
    given = np.load(sys.argv[1])
    bits, levels = given["bits"], np.clip(128 - 12 * given["llrs"], 0, 255).astype(np.uint8)
    source, seconds = blocks.vector_source_b(levels.ravel().tolist()), []
    for _ in range(ROUNDS):
        source.rewind()
        code = fec.cc_decoder.make(bits.shape[1], 7, 2, POLYNOMIALS, 0, 0, fec.CC_TERMINATED)
        decoder, sink, graph = fec.decoder(code, 1, 1), blocks.vector_sink_b(), gr.top_block()
        graph.connect(source, decoder, sink)
        before = time.process_time()
        graph.run()
        seconds.append(time.process_time() - before)
    decoded = np.array(sink.data(), np.uint8).reshape(-1, bits.shape[1])
    ber = float(np.mean(decoded != bits[: len(decoded)]))
    print(json.dumps({"version": gr.version(), "bps": decoded.size / min(seconds), "ber": ber}))


if __name__ == "__main__":
    main()
