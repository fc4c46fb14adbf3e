"""How often a replay's 95 % interval holds the true bit error rate.

    python -m benchmarks.coverage [--quick] [--seeds 200] [CASE ...]

Each seed is a recording of Alamouti's code over OFDM, made here and replayed by `conventional`.
The truth is the plain rate of a far longer run, with fresh payloads and other seeds. Exits with 1
if under 90 % of a case's rows either cover it or say `few-fades`, or if white noise says so.
`--quick` takes a fifth of the seeds and of the long run, and so can ask for only 80 %.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from captures.recording import Recording
from captures.store.records import Capture
from hil.analysis.replay import replay_captures
from hil.runtime.blas import one_blas_thread
from waveforms.arrays import ComplexArray
from waveforms.channel import add_noise
from waveforms.frames import build_frame, modulate
from waveforms.layout import Waveform

WAVEFORM = Waveform(scheme="sfbc-ofdm", data_symbols=4)
FRAME = build_frame(WAVEFORM)
LEAST_SHARE, LEAST_SHARE_IF_QUICK, QUICK_DIVISOR = 0.9, 0.8, 5
_OTHER_SEEDS = 1 << 20
_RAYS = 32
_CAPTURE_FRAMES = 50


@dataclass(frozen=True)
class Case:
    snr_db: float
    frames: int
    truth_frames: int
    apart_subcarriers: float = 0
    payloads: int | None = None  # how many take turns, if they are not fresh
    fading: bool = False
    fades: int | None = None  # how many take turns, if they are not fresh
    frames_per_fade: int = 1
    doppler_hz: float = 0  # then it is a plain recording, which says nothing of its frames
    min_errors: int | None = None  # then `frames` is the most


CASES = {
    "white-noise": Case(7, 50, 10_000),
    "white-noise-few-errors": Case(11, 50, 20_000),
    "white-noise-one-payload": Case(7, 50, 10_000, payloads=1),
    "interference": Case(25, 100, 20_000, apart_subcarriers=0.33),
    "interference-one-payload": Case(25, 100, 20_000, apart_subcarriers=0.33, payloads=1),
    "interference-8-payloads": Case(25, 100, 20_000, apart_subcarriers=0.33, payloads=8),
    "fades-1000": Case(10, 1000, 100_000, fading=True),
    "fades-100": Case(10, 100, 100_000, fading=True),
    "fades-few-errors": Case(20, 100, 100_000, fading=True),
    "fades-looped": Case(10, 200, 100_000, fading=True, fades=50, payloads=50),
    "fade-per-capture": Case(10, 200, 100_000, fading=True, frames_per_fade=_CAPTURE_FRAMES),
    "fades-until-500-errors": Case(10, 1000, 100_000, fading=True, min_errors=500),
    "slow-fades": Case(15, 50, 100_000, fading=True, doppler_hz=11, payloads=1),
    "slow-fades-long": Case(10, 500, 100_000, fading=True, doppler_hz=100, payloads=1),
}


def gains(case: Case, rng: np.random.Generator) -> ComplexArray:
    """Of each link in each frame, (n_frames, 2), with a mean power of 1."""
    frames = np.arange(case.frames)
    if case.doppler_hz:
        # Clarke's model: rays from all around.
        turns = case.doppler_hz * WAVEFORM.period_samples / WAVEFORM.sample_rate_hz
        shifts = turns * np.cos(2 * np.pi * rng.random((2, _RAYS)))
        phases = frames[:, None, None] * shifts + rng.random((2, _RAYS))
        return np.exp(2j * np.pi * phases).sum(axis=-1) / np.sqrt(_RAYS)
    if case.fading:
        drawn = rng.normal(size=(case.frames, 2, 2)) @ [1, 1j] / np.sqrt(2)
        return drawn[frames // case.frames_per_fade % (case.fades or case.frames)]
    return np.tile(np.exp(2j * np.pi * rng.random(2)), (case.frames, 1))


def captures(case: Case, seed: int) -> Iterator[Capture]:
    rng, period = np.random.default_rng(seed), WAVEFORM.period_samples
    bits = rng.integers(2, size=(case.payloads or case.frames, WAVEFORM.n_bits), dtype=np.uint8)
    links = gains(case, rng).astype(np.complex64)
    size = case.frames if case.doppler_hz else 10 if case.min_errors else _CAPTURE_FRAMES
    turns = case.apart_subcarriers / WAVEFORM.fft_size * np.arange(size * period)
    offset = np.exp(2j * np.pi * turns).astype(np.complex64).reshape(size, period)
    for index, first in enumerate(range(0, case.frames, size)):
        frames, constellation = np.arange(first, first + size), WAVEFORM.constellation
        carried, taps = bits[frames % len(bits)], links[frames]
        sent = np.tile(FRAME.samples, (size, 1, 1))
        data = modulate(WAVEFORM, constellation.modulate(constellation.to_labels(carried)))
        sent[..., -WAVEFORM.data_samples :] = data
        received = taps[:, :1] * sent[:, 0] + taps[:, 1:] * sent[:, 1] * offset
        samples = np.pad(received.ravel(), (0, 32))
        add_noise(samples, 2 * WAVEFORM.rms**2 / 10 ** (case.snr_db / 10), rng)
        capture = Capture(Recording.of(samples, WAVEFORM.sample_rate_hz), index=index)
        if case.doppler_hz:
            yield replace(capture, frame=replace(FRAME, bits=bits[0]))
            continue
        arrays = {"frame_starts": WAVEFORM.training_start + period * np.arange(size)}
        arrays |= {"payloads": np.packbits(carried, axis=-1), "payload_index": np.arange(size)}
        if case.fading:
            arrays |= {"taps": taps[..., None], "fade_index": np.arange(size)}
        metadata = {"channel": "1-tap Rayleigh fading"} if case.fading else {}
        yield replace(capture, frame=FRAME, frames=size, arrays=arrays, metadata=metadata)


def replayed(case: Case, seed: int) -> dict[str, Any]:
    taken, errors = [], 0
    for capture in captures(case, seed):
        taken.append(capture)
        if case.min_errors:
            errors += replay_captures([capture], ["conventional"]).rows[0]["bit_errors"]
            if errors >= case.min_errors:
                break
    return replay_captures(taken, ["conventional"]).rows[0]


def truth_of(case: Case) -> Case:
    """The same link with nothing repeated, and a fade of its own for each frame."""
    return Case(case.snr_db, 1000, case.truth_frames, case.apart_subcarriers, fading=case.fading)


def true_rate(case: Case) -> float:
    seeds = range(_OTHER_SEEDS, _OTHER_SEEDS + case.truth_frames // case.frames)
    return float(np.mean([replayed(case, seed)["ber_with_missed"] for seed in seeds]))


def measure(case: Case, n_seeds: int, truth: float) -> dict[str, float]:
    """Shares of the rows, and their median width over the 3.92 deviations of an ideal interval."""
    rows = [replayed(case, seed) for seed in range(n_seeds)]
    low, high = np.transpose([row["ber_with_missed_ci95"] for row in rows])
    covers = (low <= truth) & (truth <= high)
    warns = np.array(["few-fades" in row["findings"] for row in rows])
    deviation = np.std([row["ber_with_missed"] for row in rows], ddof=1)
    return {
        "covers": covers.mean(),
        "below": np.mean(high < truth),
        "few-fades": warns.mean(),
        "either": np.mean(covers | warns),
        "width": np.median(high - low) / (3.92 * deviation),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--quick", action="store_true", help="a fifth of the work")
    arguments = parser.parse_args()
    divisor = QUICK_DIVISOR if arguments.quick else 1
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    print(f"{'case':26}true rate    covers     below few-fades    either     width")
    truths: dict[Case, float] = {}
    is_met = True
    for name in arguments.cases or CASES:
        case, long_run = CASES[name], truth_of(CASES[name])
        long_run = replace(long_run, truth_frames=long_run.truth_frames // divisor)
        if long_run not in truths:
            truths[long_run] = true_rate(long_run)
        figures = measure(case, arguments.seeds // divisor, truths[long_run])
        cells = "".join(f"{each:10.3f}" for each in figures.values())
        print(f"{name:26}{truths[long_run]:9.2e}{cells}", flush=True)
        is_met &= figures["either"] >= (LEAST_SHARE_IF_QUICK if arguments.quick else LEAST_SHARE)
        is_met &= not (name.startswith("white-noise") and figures["few-fades"])
    return int(not is_met)


if __name__ == "__main__":
    with one_blas_thread():
        sys.exit(main())
