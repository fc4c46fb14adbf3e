"""Feed two streams against a real-time clock, while the main thread works. From the project's root:

    python -m benchmarks.feeder [--seconds 4] [--rate 4e6]

Each radio is a queue that empties at the sample rate. The main thread meanwhile does what a
campaign does: it loads other samples, and measures. Exits with 1 if a queue ever ran dry.
"""

import argparse
import sys
import time
from types import SimpleNamespace

import numpy as np
import scipy.fft

from hil.bench.control.feeder import Feeder, Timeline
from hil.bench.control.playback import SWITCH_INTERVAL_S, block_length
from instruments.pluto.converters import dac_bytes
from instruments.pluto.models import STREAM_BLOCKS

PERIODS = (1_728, 100_003, 1_000_003, 4_000_037)


class ClockedRadio:
    """Converts each block as the Pluto's driver does, and takes it when the queue has room."""

    name = "radio"
    tx_capabilities = SimpleNamespace(stream_blocks=STREAM_BLOCKS, held_samples=0)

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._written, self._dry_at_s = rate_hz, 0, 0.0
        self.least_margin_s = np.inf

    def start_stream(self, block_samples: int) -> None:
        self.block_s = block_samples / self._rate_hz

    def write(self, block: np.ndarray) -> None:
        dac_bytes(self.name, block)
        now_s = time.perf_counter()
        if self._written >= STREAM_BLOCKS:
            self.least_margin_s = min(self.least_margin_s, self._dry_at_s - now_s)
        self._dry_at_s = max(self._dry_at_s, now_s) + self.block_s
        self._written += 1
        time.sleep(max(0.0, self._dry_at_s - now_s - STREAM_BLOCKS * self.block_s))


def least_margin_s(period_samples: int, rate_hz: float, seconds: float) -> tuple[float, float]:
    """The emptiest that either queue became, and how long a full one lasts."""
    noise = np.random.default_rng(0).normal(0, 0.1, (1, 2 * period_samples))
    period = noise.astype(np.float32).view(np.complex64)
    radios = [ClockedRadio(rate_hz) for _ in range(2)]
    feeders = [Feeder(radio, Timeline(period, 128), block_length(rate_hz)) for radio in radios]
    for feeder in feeders:
        # Periods that start on whole samples need no filter, and would flatter it.
        feeder.timeline.move(0.4)
        feeder.timeline.stretch = 0.37 / period_samples
        feeder.start()
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        for feeder in feeders:
            feeder.timeline.load(period)
        scipy.fft.fft(np.resize(period, 1 << 20))
    for feeder in feeders:
        feeder.join(10)
    return min(radio.least_margin_s for radio in radios), STREAM_BLOCKS * radios[0].block_s


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition(". ")[0])
    parser.add_argument("--seconds", type=float, default=4, help="for each length of period")
    parser.add_argument("--rate", type=float, default=4e6, help="in samples a second")
    options = parser.parse_args()
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    margins_s = []
    for period_samples in PERIODS:
        margin_s, queue_s = least_margin_s(period_samples, options.rate, options.seconds)
        print(f"{period_samples:>9,} samples: {1e3 * margin_s:.0f} of {1e3 * queue_s:.0f} ms left")
        margins_s.append(margin_s)
    return min(margins_s) < 0


if __name__ == "__main__":
    sys.exit(main())
