"""Blind replay beside liquid-dsp: `python -m benchmarks.replay [--quick] [CASE ...]`.

Each case is a stored run, replayed in this process from the file to its error rate. It takes turns
with the peer, and both are timed by CPU time. `--command` times the whole `hil replay` command by
the clock instead, beside GNU Radio, and `--scale` measures its time and memory on 2 GB. The peers
need Debian's `libliquid-dev` and `gnuradio`, and are left out without them.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from threadpoolctl import threadpool_limits

import hil
from benchmarks.liquid_peer import Liquid
from captures.recording import Recording
from captures.store.records import Capture, RunHeader
from captures.store.writer import RunWriter
from hil.runtime.parallel import usable_cores
from waveforms.frames import Frame, build_frame
from waveforms.layout import Waveform

COMMON_SUBCARRIERS, LOOP_PERIODS, FRAMES_A_CAPTURE = 0.2, 200, 10
SFBC = Waveform(scheme="sfbc-ofdm", data_symbols=42)
STBC = Waveform(scheme="stbc-ofdm", data_symbols=42)


@dataclass(frozen=True)
class Case:
    receiver: str
    waveform: Waveform
    apart_subcarriers: float  # from the first transmitter to the last
    snr_db: float = 25
    most_ber: float = 1e-4


CASES = {
    "joint": Case("joint", SFBC, 0.5),
    "joint-6dB": Case("joint", SFBC, 0.5, snr_db=6, most_ber=0.04),
    "joint-fft1024": Case(
        "joint", Waveform(scheme="sfbc-ofdm", fft_size=1024, data_symbols=14), 0.5
    ),
    "joint-stbc": Case("joint", STBC.replace(cp=16), 0.5),
    "joint-4tx": Case("joint", SFBC.replace(transmitters=4), 0.5),
    "joint-16qam": Case("joint", SFBC.replace(modulation="16qam"), 0.5, 18, most_ber=0.01),
    "pic": Case("pic", SFBC, 0.2),
    "long-cp": Case("long-cp", STBC, 0.5),
}


@dataclass
class Timing:
    row: dict[str, Any]
    wall_s: float
    peak_mb: float  # an upper bound: a child starts with its parent's figure


def received_loop(frame: Frame, case: Case) -> np.ndarray:
    """Noisy 12-bit periods with echoes, delays and DC, whose end joins their beginning."""
    waveform, rng = frame.waveform, np.random.default_rng(1)
    n_samples, n_tx = LOOP_PERIODS * waveform.period_samples, waveform.transmitters
    delay = np.exp(-2j * np.pi * np.fft.fftfreq(n_samples))
    channels = [
        1 + 0.3j * delay**3.4,
        0.9j * delay**1.3 - 0.2 * delay**4.1,
        -0.8 * delay**2.2 + 0.3 * delay**0.6,
        0.7j * delay**0.4 + 0.2j * delay**3.7,
    ]
    spectra = np.fft.fft(np.tile(frame.samples, LOOP_PERIODS)) * channels[:n_tx]
    offsets = (
        COMMON_SUBCARRIERS + np.linspace(0, case.apart_subcarriers, n_tx)
    ) / waveform.fft_size
    shifted = [np.roll(x, round(f * n_samples)) for x, f in zip(spectra, offsets, strict=True)]
    pairs = np.fft.ifft(sum(shifted)).view(float).reshape(-1, 2)
    pairs *= 300 / pairs[waveform.training_start : waveform.period_samples].std()
    pairs += rng.normal(20, 300 / 10 ** (case.snr_db / 20), pairs.shape)
    return np.round(pairs).astype(np.int16)


def write_run(folder: Path, frame: Frame, loop: np.ndarray, count: int, frames: int) -> None:
    pieces = loop.reshape(-1, frames * frame.samples.shape[1], 2)
    with RunWriter(folder, RunHeader(count)) as writer:
        for index in range(count):
            samples = Recording.of(pieces[index % len(pieces)], 1e6, full_scale=2047)
            writer.add(Capture(samples, 0, index, frame=frame, frames=frames))


def store(folder: Path, case: Case, n_samples: float) -> int:
    """Write a run of about so many samples, and say how many it has."""
    frame, capture_samples = (
        build_frame(case.waveform),
        FRAMES_A_CAPTURE * case.waveform.period_samples,
    )
    count = max(int(n_samples) // capture_samples, 1)
    write_run(folder, frame, received_loop(frame, case), count, FRAMES_A_CAPTURE)
    return count * capture_samples


def checked(row: dict[str, Any], case: Case) -> dict[str, Any]:
    assert row["ber"] < case.most_ber and row["frames_missed"] == 0, row
    return row


def beside_liquid(scratch: Path, names: list[str], n_rounds: int, wanted_samples: float) -> None:
    peer = Liquid.if_installed()
    print(f"liquid-dsp {peer.version}" if peer else "liquid-dsp is not installed")
    for name in names:
        case, rates, ratios = CASES[name], [], []
        n_samples = store(scratch / name, case, wanted_samples)
        # The first round loads the compiled kernels.
        for _ in range(1 + n_rounds):
            started = time.process_time()
            (row,) = hil.replay(scratch / name, receivers=[case.receiver], workers=1, fresh=True)
            rates.append(n_samples / (time.process_time() - started))
            ratios.append(rates[-1] / peer.samples_per_cpu_s() if peer else np.nan)
        rate, ratio = statistics.median(rates[1:]), statistics.median(ratios[1:])
        print(
            f"{name:14} {rate / 1e6:5.1f} MS a CPU second, {ratio:.2f} times liquid-dsp "
            f"({min(ratios[1:]):.2f} to {max(ratios[1:]):.2f}); BER {checked(row, case)['ber']:.2e}"
        )


def time_replay(source: Path, case: Case, workers: int, *flags: str) -> Timing:
    command = [sys.executable, "-m", "hil", "replay", str(source), "--json", "--fresh", *flags]
    command += ["--receiver", case.receiver, "--workers", str(workers)]
    start = time.perf_counter()
    child = subprocess.Popen(command, stdout=subprocess.PIPE)
    output, _, usage = child.stdout.read(), *os.wait4(child.pid, 0)[1:]
    wall_s, (row,) = time.perf_counter() - start, json.loads(output)["results"]
    return Timing(checked(row, case), wall_s, usage.ru_maxrss / 1024)


def time_gnuradio() -> None:
    script = Path(__file__).with_name("gnuradio_peer.py")
    # GNU Radio lives in the system's Python, not in a virtual environment.
    peer = subprocess.run(["/usr/bin/python3", script], capture_output=True, text=True)
    if peer.returncode:
        print(f"GNU Radio is left out: {peer.stderr.strip().splitlines()[-1]}")
        return
    text = "GNU Radio {version} ofdm_rx: {wall:.1f} MS/s, {cpu:.1f} MS a CPU second"
    print(text.format(**json.loads(peer.stdout)))


def whole_command(scratch: Path, names: list[str], n_rounds: int) -> None:
    time_gnuradio()
    for name in names:
        case, long, brief = CASES[name], scratch / name, scratch / f"{name}-brief"
        store(brief, case, 1)
        start_up_s = statistics.median(time_replay(brief, case, 1).wall_s for _ in range(5))
        n_samples, counts = store(long, case, 400e6), sorted({1, usable_cores()})
        rounds = [[time_replay(long, case, n).wall_s for n in counts] for _ in range(n_rounds)]
        rates = n_samples / 1e6 / np.median(rounds, axis=0)
        print(f"{name}: one capture takes {start_up_s:.2f} s; with that start-up,")
        for workers, rate in zip(counts, rates, strict=True):
            print(f"  {workers} worker(s): {rate:.1f} MS/s, {rate / rates[0]:.2f} times one")


def scale(scratch: Path, counts: tuple[int, ...]) -> None:
    """Time and memory for one recording, and for as many samples in small captures."""
    case = Case("pic", SFBC.replace(data_symbols=58), 0.2)
    frame, waveform_file = build_frame(case.waveform), scratch / "waveform.toml"
    waveform_file.write_text(tomli_w.dumps(case.waveform.model_dump()))
    loop = received_loop(frame, case)
    for count in counts:
        write_run(run := scratch / str(count), frame, loop, count, frames=1)
        with (recording := scratch / f"{count}.ci16").open("wb") as file:
            for _ in range(count // LOOP_PERIODS):
                file.write(loop.data)
        for name, source in ((f"{count:,} captures", run), ("one recording", recording)):
            timing = time_replay(source, case, 1, "--waveform", str(waveform_file))
            assert timing.row["frames"] == count
            print(
                f"{recording.stat().st_size / 1e9:.1f} GB as {name:17} "
                f"{timing.wall_s:5.1f} s, at most {timing.peak_mb:.0f} MB"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--command", action="store_true", help="start-up and workers")
    parser.add_argument("--scale", action="store_true", help="time and memory on 2 GB")
    parser.add_argument("--quick", action="store_true", help="fewer rounds and samples")
    options = parser.parse_args()
    print(f"{usable_cores()} cores, load average {os.getloadavg()[0]:.1f}")
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        if options.scale:
            scale(Path(name), (10_000,) if options.quick else (10_000, 100_000))
        elif options.command:
            whole_command(Path(name), options.cases or ["joint"], 1 if options.quick else 3)
        else:
            effort = (2, 8e6) if options.quick else (7, 16e6)
            beside_liquid(Path(name), options.cases or list(CASES), *effort)


if __name__ == "__main__":
    main()
