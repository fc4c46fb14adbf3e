"""What the distance between two transmitters' offsets costs `joint`, for each scheme.

    python -m benchmarks.blind_spots [--quick] [WORD ...]

The links are known. Each rate is measured at one SNR, and the loss is how much less SNR gives that
rate without any offset. "Cables" are equal flat links, and "fading" has three Rayleigh taps.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

import hil
from hil.runtime.blas import one_blas_thread

_SUBCARRIERS = (
    0.1,
    0.2,
    0.3,
    0.35,
    0.4,
    0.45,
    0.5,
    0.6,
    0.7,
    0.8,
    0.9,
    1.0,
    1.1,
    1.2,
    1.5,
    2.0,
    3.0,
)
_QUICK_SUBCARRIERS = (0.3, 0.5, 1.0)
_CABLES, _FADING = {"model": "awgn"}, {"model": "rayleigh", "taps": 3}
_LESS_DB = (0, 1.5, 3, 6, 10, 15)
# Each waveform, its antennas, and the SNRs for a bit error rate near 2e-3 on cables and in fading.
CASES: dict[str, tuple[dict[str, Any], int, tuple[float | None, float]]] = {
    "sfbc qpsk": ({"scheme": "sfbc-ofdm"}, 1, (7.5, 13)),
    "sfbc 16qam": ({"scheme": "sfbc-ofdm", "modulation": "16qam"}, 1, (14, 20)),
    "stbc qpsk": ({"scheme": "stbc-ofdm", "cp": 16}, 1, (7.5, 13)),
    "stbc 16qam": ({"scheme": "stbc-ofdm", "cp": 16, "modulation": "16qam"}, 1, (14, 20)),
    "long-cp 16qam": ({"scheme": "stbc-ofdm", "modulation": "16qam"}, 1, (11.5, 17.5)),
    "single 16qam": (
        {"scheme": "stbc-single-carrier", "samples_per_symbol": 1, "modulation": "16qam"},
        1,
        (16, 18),
    ),
    "streams 16qam": ({"scheme": "multiplexed-ofdm", "modulation": "16qam"}, 2, (None, 28)),
}


def rates(study: dict[str, Any], **sweep: Any) -> list[float]:
    results = hil.simulate(study | {"sweep": sweep}, workers=1)
    return [max(row["ber"], 1e-7) for row in results]


def losses_db(
    keys: dict[str, Any],
    antennas: int,
    channel: dict[str, Any],
    snr_db: float,
    apart: Sequence[float],
    max_bits: float,
) -> Any:
    is_ofdm = keys["scheme"] != "stbc-single-carrier"
    study = {"waveform": keys | {"data_symbols": 2 if is_ofdm else 64}, "antennas": antennas}
    study |= {"channel": channel, "min_errors": 1000, "max_bits": max_bits, "receivers": "joint"}
    without = rates(study, snr_db=[snr_db - each for each in _LESS_DB])
    # A single carrier's offsets are in cycles a symbol, and repeat after one.
    offsets = [[0, each if is_ofdm else each / 2] for each in apart if is_ofdm or each <= 1]
    key = "cfo_subcarriers" if is_ofdm else "cfo_cycles"
    found = rates(study, snr_db=snr_db, **{key: offsets})
    return np.interp(np.log(found), np.log(without), _LESS_DB)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", metavar="WORD", help="only the rows with all of these")
    parser.add_argument("--quick", action="store_true", help="three offsets, and fewer bits")
    options = parser.parse_args()
    apart, max_bits = (_QUICK_SUBCARRIERS, 1e5) if options.quick else (_SUBCARRIERS, 3e5)
    print(f"{'subcarriers apart':22}" + "".join(f"{each:5g}" for each in apart))
    for name, (keys, antennas, snrs_db) in CASES.items():
        for where, channel, snr_db in zip(
            ("cables", "fading"), (_CABLES, _FADING), snrs_db, strict=True
        ):
            if snr_db and all(word in f"{name} {where}" for word in options.words):
                found = losses_db(keys, antennas, channel, snr_db, apart, max_bits)
                cells = "".join(f"{each:5.1f}" for each in found)
                print(f"{name:14} {where:7}{cells}", flush=True)


if __name__ == "__main__":
    with one_blas_thread():
        main()
