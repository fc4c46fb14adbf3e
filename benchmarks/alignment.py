"""How well the closed loop holds free-running Plutos, by the emulators' own truth.

Runs the real driver, pyadi-iio and libiio against IIOD emulators. From the project's root:

    python -m benchmarks.alignment [--quick] [--seeds 20] [--seconds 60] [--transmitters 2 4]

Exits with 1 unless 99 % of the accepted captures are within both limits.
"""

import argparse
import sys

import numpy as np

from tests.hil.bench.truth import separate_radios, true_errors

MAX_CFO_SUBCARRIERS, MAX_DELAY_SAMPLES, REQUIRED_SHARE = 0.003, 1.0, 0.99


def run(n_tx: int, options: argparse.Namespace) -> bool:
    runs = []
    for seed in range(1, options.seeds + 1):
        simulation = {"seed": seed, "drift_ppm_per_s": options.drift_ppm_per_s}
        config = separate_radios(n_tx, "pluto", simulation=simulation)
        runs.append(true_errors(config, options.seconds, options.scheme, options.snr_db))
        print(f"{n_tx} transmitters, seed {seed} of {options.seeds}", end="\r", file=sys.stderr)
    cfo = np.concatenate([errors.cfo_subcarriers for errors in runs])
    delay = np.concatenate([errors.delay_samples for errors in runs])
    share = np.mean((cfo <= MAX_CFO_SUBCARRIERS) & (delay <= MAX_DELAY_SAMPLES))
    print(
        f"{n_tx} transmitters: {len(cfo)} captures, {sum(errors.retakes for errors in runs)} "
        f"retakes, {share:.2%} within both limits\n"
        f"  offset error, % of a subcarrier: median {100 * np.median(cfo):.3f}, "
        f"99th percentile {100 * np.percentile(cfo, 99):.3f}, worst {100 * cfo.max():.3f}\n"
        f"  delay error, samples: median {np.median(delay):.2f}, "
        f"99th percentile {np.percentile(delay, 99):.2f}, worst {delay.max():.2f}",
        flush=True,
    )
    return bool(share >= REQUIRED_SHARE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=60, help="of virtual time for each seed")
    parser.add_argument("--transmitters", type=int, nargs="+", default=[2, 4])
    parser.add_argument("--scheme", default="sfbc-ofdm")
    parser.add_argument("--snr-db", type=float, default=20)
    parser.add_argument("--drift-ppm-per-s", type=float, default=0.003)
    parser.add_argument("--quick", action="store_true", help="by default, 2 seeds of 20 s")
    if parser.parse_args().quick:
        parser.set_defaults(seeds=2, seconds=20)
    options = parser.parse_args()
    passed = [run(n_tx, options) for n_tx in options.transmitters]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
