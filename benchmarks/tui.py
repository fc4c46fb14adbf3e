"""Time the terminal UI from outside: keys go into a pseudo-terminal, and its output is read.

From the project's root:

    python -m benchmarks.tui [--seconds 20] [--size 160x48]     # --seconds 600 for the soak

Exits with 1 if a target is missed. Memory is judged only from two minutes up.
"""

import argparse
import itertools
import os
import random
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from captures.store.run import open_run
from captures.store.writer import RunWriter
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from tests.hil.tui.terminal import Terminal

MIN_UPDATES_PER_S, MAX_KEY_S, MAX_GROWTH_MB, MAX_OPEN_S = 5, 0.1, 5, 2
POINTS, CAPTURES_A_POINT = 100, 100
RIGHT, LEFT = "\x1b[C", "\x1b[D"
# Drawn once in each update of Live, and by nothing that a knob's key causes.
UPDATE_MARK = "Spectrum, dBFS"


def live(folder: Path, size: tuple[int, int], seconds: float) -> bool:
    """Sweep the offset to and fro, with a key about three times a second."""
    began_s, pause = time.monotonic(), random.Random(1)
    with Terminal(folder=folder, size=size) as terminal:
        terminal.expect("SIMULATED")
        visible_s = time.monotonic() - began_s
        terminal.expect(UPDATE_MARK)
        print(f"start: visible in {visible_s:.2f} s, live in {time.monotonic() - began_s:.2f} s")
        process, updates, waits_s, memory_mb = psutil.Process(terminal.process.pid), 0, [], []
        terminal.forget()
        began_s, cpu_s, offset_hz = time.monotonic(), sum(process.cpu_times()[:2]), 0
        for step in itertools.cycle([1] * 10 + [-1] * 10):
            offset_hz, pressed_s = offset_hz + 1000 * step, time.monotonic()
            terminal.send(RIGHT if step > 0 else LEFT)
            terminal.expect(f"{offset_hz:+,} ▸")
            waits_s.append(time.monotonic() - pressed_s)
            next_s = time.monotonic() + pause.uniform(0.2, 0.4)
            while time.monotonic() < next_s:
                terminal.read(0.02)
            updates += terminal.forget().count(UPDATE_MARK)
            memory_mb.append(process.memory_info().rss / 1e6)
            if (elapsed_s := time.monotonic() - began_s) > seconds:
                break
        cpu_s = sum(process.cpu_times()[:2]) - cpu_s
        terminal.send("q")
        terminal.wait()
    median_s, most_s, worst_s = np.percentile(waits_s, [50, 99, 100])
    fifths = [float(np.median(fifth)) for fifth in np.array_split(memory_mb, 5)]
    print(
        f"live: {updates / elapsed_s:.1f} updates a second, "
        f"{1e3 * cpu_s / updates:.0f} ms of CPU each"
    )
    print(
        f"keys: {len(waits_s)}, answered in {1e3 * median_s:.0f} ms (median), "
        f"{1e3 * most_s:.0f} ms (99 %), {1e3 * worst_s:.0f} ms (worst)"
    )
    print(f"memory, by fifths of {seconds:g} s: {', '.join(f'{mb:.1f}' for mb in fifths)} MB")
    flat = seconds < 120 or fifths[-1] - fifths[1] <= MAX_GROWTH_MB
    return updates / elapsed_s >= MIN_UPDATES_PER_S and most_s <= MAX_KEY_S and flat


def large_run(folder: Path) -> Path:
    """One real capture of each point, with all its metadata, stored many times over."""
    sweep = {"snr_db": {"start": 0, "stop": 20, "count": POINTS}}
    Runner(load_plan({"captures": 1, "frames": 1, "sweep": sweep}), folder / "seed").run()
    seed = open_run(folder / "seed")
    header = replace(seed.header, planned_captures=POINTS * CAPTURES_A_POINT)
    with RunWriter(folder / "large", header) as writer:
        for capture in seed.captures():
            for index in range(CAPTURES_A_POINT):
                writer.add(replace(capture, index=index))
    return folder / "large"


def opening(folder: Path, size: tuple[int, int]) -> bool:
    run, began_s = large_run(folder), time.monotonic()
    with Terminal("tui", run, folder=folder, size=size) as terminal:
        terminal.expect(f"{POINTS * CAPTURES_A_POINT:,} in {POINTS} points")
        open_s = time.monotonic() - began_s
        cpu_s = sum(psutil.Process(terminal.process.pid).cpu_times()[:2])
        terminal.expect("● joint")
        curves_s = time.monotonic() - began_s
    print(
        f"a run of {POINTS * CAPTURES_A_POINT:,} captures: open in {open_s:.2f} s "
        f"({cpu_s:.2f} s of CPU), first point drawn in {curves_s:.2f} s"
    )
    return open_s <= MAX_OPEN_S


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--size", default="160x48")
    options = parser.parse_args()
    columns, rows = map(int, options.size.split("x"))
    with tempfile.TemporaryDirectory() as scratch:
        met = [live(Path(scratch), (columns, rows), options.seconds)]
        met.append(opening(Path(scratch), (columns, rows)))
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
