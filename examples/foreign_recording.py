"""Play our waveform with other tools, then find and decode it in what they recorded."""

import numpy as np

import hil

waveform = hil.Waveform("long-cp")
periods = waveform.build()  # one for each transmitter

# This stands in for your own radios: five periods, two offsets and noise, saved as raw cf32.
sent = np.tile(periods, 5)
seconds = np.arange(sent.shape[1]) / waveform.sample_rate_hz
noise = np.random.default_rng(1).normal(0, 0.02, (len(seconds), 2)) @ [1, 1j]
heard = (sent * np.exp(2j * np.pi * np.outer([-500, 2500], seconds))).sum(axis=0) + noise
heard.astype(np.complex64).tofile("heard.cf32")

recording = hil.read("heard.cf32", sample_rate_hz="1 MS/s")
print(recording.samples[:3])
for frame in hil.find(recording, periods):
    print(frame["start"], np.round(frame["cfo_hz"]))
print(hil.replay(recording, waveform=waveform, receivers=["conventional", "joint"]))
