"""Run one campaign on every preset, through the real drivers. From the project's root:

    python -m benchmarks.presets [--quick] [--seed 1]

Each bench's error rates are compared with their median over all benches, as the shift of the SNR
that would explain the difference. Exits with 1 if one is more than half a dB away.
"""

import argparse
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import hil.presets
from hil.analysis.replay import replay
from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner

PRESETS = sorted(path.stem for path in Path(*hil.presets.__path__, "benches").glob("*.toml"))
CAMPAIGN = {
    "waveform": {"scheme": "sfbc-ofdm"},
    "receivers": ["joint"],
    "frames": 20,
    "sweep": {"cfo_hz": [[-2000, 3000]], "delay_samples": [[0, 2]]},
}
MAX_SHIFT_DB = 0.5


def curve(preset: str, snrs_db: list[int], captures: int, seed: int) -> list[dict]:
    campaign = CAMPAIGN | {"captures": captures, "sweep": CAMPAIGN["sweep"] | {"snr_db": snrs_db}}
    config = load_bench(preset).replace(simulation={"seed": seed})
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if config.origin != "simulated":
            config = stack.enter_context(emulate(config)).config
        Runner(load_plan(campaign, config), folder).run()
        return replay(folder).rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition(". ")[0])
    parser.add_argument("--quick", action="store_true", help="fewer captures, up to 6 dB")
    parser.add_argument("--seed", type=int, default=1, help="draws the hardware")
    options = parser.parse_args()
    snrs_db, captures = ([2, 4, 6], 2) if options.quick else ([2, 4, 6, 8, 10], 12)
    curves = {preset: curve(preset, snrs_db, captures, options.seed) for preset in PRESETS}
    logs = np.log10([[row["ber"] for row in rows] for rows in curves.values()])
    median = np.median(logs, axis=0)
    shifts_db = (logs - median) / -np.gradient(median, snrs_db)
    print(f"{'SNR in dB':14}", *(f"{snr_db:>8}" for snr_db in snrs_db), " worst shift  missed")
    for (preset, rows), shift_db in zip(curves.items(), shifts_db, strict=True):
        worst_db = shift_db[np.abs(shift_db).argmax()]
        missed = sum(row["frames_missed"] for row in rows)
        rates = (f"{row['ber']:8.2e}" for row in rows)
        print(f"{preset:14}", *rates, f"{worst_db:+9.2f} dB {missed:7}")
    return not np.abs(shifts_db).max() <= MAX_SHIFT_DB


if __name__ == "__main__":
    sys.exit(main())
