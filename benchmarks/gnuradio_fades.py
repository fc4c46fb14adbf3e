"""Write the gains of GNU Radio's Rayleigh `fading_model` to stdout, as complex64.

/usr/bin/python3 gnuradio_fades.py DOPPLER_PER_SAMPLE N_SAMPLES SEED
"""

import sys

from gnuradio import analog, blocks, channels, gr

_SINUSOIDS = 16

if __name__ == "__main__":
    doppler, n_samples, seed = float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    graph = gr.top_block()
    stages = [
        analog.sig_source_c(1, analog.GR_CONST_WAVE, 0, 1),
        blocks.head(gr.sizeof_gr_complex, n_samples),
        channels.fading_model(_SINUSOIDS, doppler, False, 0, seed),
        blocks.file_descriptor_sink(gr.sizeof_gr_complex, sys.stdout.fileno()),
    ]
    graph.connect(*stages)
    graph.run()
