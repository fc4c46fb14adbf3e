"""Decide each step from the last: lower the SNR until the link fails, and keep every capture."""

import hil

waveform = hil.Waveform("long-cp", modulation="16qam")

with hil.open_bench("sim") as bench, hil.record("runs/until-it-fails") as run:
    for snr_db in range(16, 0, -3):
        bench.transmit(waveform, snr_db=snr_db, cfo_hz=[0, "3 kHz"])
        capture = bench.capture(frames=10)
        run.add(capture, cable="short")
        if hil.replay(capture)[0]["ber_with_missed"] > 1e-2:
            break

print(hil.replay(run))
