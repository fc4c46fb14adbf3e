"""Time the run store against plain files: `python benchmarks/store.py [--folder DIR]`."""

import argparse
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from captures.recording import Recording
from captures.store.records import Capture, RunHeader
from captures.store.run import open_run
from captures.store.writer import PART_BYTES, RunWriter
from waveforms.frames import build_frame
from waveforms.layout import Waveform

CAPTURE_SAMPLES = 40_000
FRAME = build_frame(Waveform(scheme="sfbc-ofdm"))
PAIRS = np.random.default_rng(1).integers(-2048, 2048, (CAPTURE_SAMPLES, 2), dtype=np.int16)
_SETTINGS = {"carrier_hz": 915e6, "sample_rate_hz": 1e6, "gain_db": -20.25, "bandwidth_hz": 1e6}
_OFFSETS = {"cfo_hz": [0.123, 2998.7], "gain_db": [0.0, -0.1], "delay_samples": [0.0, 0.31]}
METADATA = {
    **dict.fromkeys(["target", "commanded", "measured"], _OFFSETS),
    "settings": {name: {"requested": _SETTINGS, "read": _SETTINGS} for name in ("a", "b", "rx")},
}


def record(folder: Path, count: int, length: int = CAPTURE_SAMPLES, **batching: int) -> None:
    with RunWriter(folder, RunHeader(count), **batching) as writer:
        for number in range(count):
            samples = Recording.of(PAIRS[:length], 1e6, scale=1 / 2048, full_scale=1.0)
            point, index = divmod(number, 100)
            values = {"snr_db": point}
            writer.add(Capture(samples, point, index, values, FRAME, 10, metadata=METADATA))


def write_plainly(folder: Path, count: int) -> None:
    """The same samples in one file, with an fsync as often as the store has one."""
    folder.mkdir()
    with (folder / "samples").open("wb") as file:
        for number in range(1, count + 1):
            file.write(PAIRS.data)
            if number % (PART_BYTES // PAIRS.nbytes) == 0 or number == count:
                file.flush()
                os.fsync(file.fileno())


def read_back(folder: Path, count: int, length: int = CAPTURE_SAMPLES) -> None:
    expected = (PAIRS[:length] @ [1, 1j] / 2048).astype(np.complex64)
    captures = open_run(folder).captures()
    right = sum(np.array_equal(capture.samples.read(), expected) for capture in captures)
    assert right == count, f"{right} of {count} captures came back"


def list_run(folder: Path, count: int) -> None:
    assert open_run(folder).summary(verify=False)["captures"] == count


def seconds(work: Callable[..., None], *arguments: object) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start


def compare_recording(scratch: Path, count: int = 2500, rounds: int = 11) -> None:
    times = []
    folder = scratch / "rate"
    for _ in range(rounds):
        # Each writer starts just after a removal, so that both find the page cache alike.
        plain_s = seconds(write_plainly, folder, count)
        shutil.rmtree(folder)
        times.append([plain_s, seconds(record, folder, count), seconds(read_back, folder, count)])
        shutil.rmtree(folder)
    plain_rate, store_rate, read_rate = count * CAPTURE_SAMPLES / 1e6 / np.median(times, axis=0)
    ratio = statistics.median(plain_s / store_s for plain_s, store_s, _ in times)
    print(f"plain writes and fsync   {plain_rate:6.0f} MS/s")
    print(f"recording to the store   {store_rate:6.0f} MS/s, {ratio:.2f} of plain writes")
    print(f"reading and checking     {read_rate:6.0f} MS/s")


def measure_listing(scratch: Path) -> None:
    # A bench that takes 25 captures a second fills a part with 50 of them.
    record(scratch / "slow", 10_000, 1000, part_bytes=50 * 4000)
    print(f"listing 10,000 captures  {seconds(list_run, scratch / 'slow', 10_000):6.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="a folder on the disk to measure")
    with tempfile.TemporaryDirectory(dir=parser.parse_args().folder) as name:
        compare_recording(Path(name))
        measure_listing(Path(name))
