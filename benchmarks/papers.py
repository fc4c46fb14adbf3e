"""Hold the receivers to reference error rates and bounds: `python -m benchmarks.papers [PART...]`.

tables   every reference cell of the three papers' set-ups
bounds   the offsets' and channels' squared errors over their Cramer-Rao bounds
long-cp  why long-cp beats the printed weights when the prefix is short

`hil reproduce joint` measures `joint` against perfect synchronisation and against long-cp.
"""

import argparse
import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from hil.runtime.parallel import Pool
from hil.studies.estimation import estimation_errors
from hil.studies.papers.lab import SEED, Effort, Lab
from hil.studies.papers.setups import SHORT_CP, li, nasir
from tests.hil.studies import reference, twins

EFFORT = Effort(min_errors=2000, max_bits=3e6, estimation_frames=5000)
QUICK_EFFORT = Effort(min_errors=400, max_bits=6e5, estimation_frames=1000)
RATIO_LIMITS = 0.9, 1.15


def tables(lab: Lab) -> bool:
    verdicts: Counter[str] = Counter()
    for cell in reference.cells():
        (score,) = lab.scores([cell.scenario], cell.receiver)
        row, verdict = score.as_row(), cell.verdict(score)
        low, high = row[f"{cell.rate}_ci95"]
        measured = f"{row[cell.rate]:.2e} ({low:.1e} to {high:.1e})"
        print(f"{cell!s:52} {cell.expected:.1e}  {measured}  {verdict}", flush=True)
        verdicts[verdict] += 1
    print(dict(verdicts))
    return not verdicts["MISSED"]


def bounds(lab: Lab) -> bool:
    """The weaker relay's SNR is given. Only frames whose links are both clear count."""
    means = []
    print("symbols  stronger by  SNR  frames  outliers  offsets (each link)  channels")
    for length in (30, 40, 60):
        for stronger_db, snr_db in ((0, 5), (0, 15), (30, 5), (30, 15)):
            total_db = snr_db + 10 * np.log10(1 + 10 ** (stronger_db / 10))
            scenario = replace(nasir(length, 0), snr_db=total_db, gain_db=(stronger_db, 0))
            errors = estimation_errors(
                scenario, lab.effort.estimation_frames, SEED, lab.pool
            ).clear()
            cfo = np.mean(errors.cfo / errors.cfo_bound, axis=0)
            channel = np.mean(errors.channel / errors.channel_bound, axis=0)
            print(
                f"{length:7} {stronger_db:9} dB {snr_db:4} {len(errors.cfo):7} "
                f"{errors.is_outlier.sum():9}  {cfo[0]:9.2f} {cfo[1]:9.2f}  "
                f"{channel[0]:.2f} {channel[1]:.2f}",
                flush=True,
            )
            means += [*cfo, *channel]
    return RATIO_LIMITS[0] <= min(means) and max(means) <= RATIO_LIMITS[1]


def long_cp(lab: Lab) -> bool:
    differences = 0.1, 0.3, 0.5, 0.9
    receivers = [
        twins.long_cp(aim_at_middle=middle, use_true_gain=gain)
        for middle in (False, True)
        for gain in (False, True)
    ]
    print(f"{'symbol errors at cp 3, offsets apart by':40}", *(f"{d:8}" for d in differences))
    for receiver in (*receivers, "long-cp"):
        scores = lab.scores([li(SHORT_CP, each) for each in differences], receiver)
        rates = (f"{score.as_row()['ser']:.2e}" for score in scores)
        print(f"{getattr(receiver, 'name', receiver):40}", *rates, flush=True)
    return True


def main() -> None:
    parts = {"tables": tables, "bounds": bounds, "long-cp": long_cp}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(parts))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="a fifth of the frames")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    effort = QUICK_EFFORT if arguments.quick else EFFORT
    with Pool(arguments.workers) as pool:
        met = [parts[name](Lab(pool, effort)) for name in arguments.parts]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
