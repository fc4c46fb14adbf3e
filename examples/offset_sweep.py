"""Error rate against the offset between two transmitters: record, replay, tabulate, report."""

import hil

waveform = hil.Waveform(scheme="stbc-ofdm", modulation="16qam")
sweep = {"cfo_hz": [[0, 0], [0, 1000], [0, 3000]], "snr_db": 14}

run = hil.run(bench="sim", waveform=waveform, sweep=sweep, captures=2)
results = hil.replay(run, receivers=["conventional", "long-cp", "joint"])

print(results)
results.save("offsets.csv")
hil.write_report(run, "offsets.html", receivers=["conventional", "joint"], simulation=False)
