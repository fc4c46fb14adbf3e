"""Local workers, and a real dask scheduler with two workers on loopback."""

import json
import os
import subprocess
import sys
import time
from itertools import count, islice

import pytest

from captures.recording import Recording
from captures.store.records import Capture, RunHeader
from captures.store.writer import RunWriter
from hil.analysis.replay import replay
from hil.runtime.parallel import Pool
from tests.hil.radio import transmit
from waveforms.errors import HilError, InputError
from waveforms.frames import build_frame
from waveforms.layout import Waveform

# Dask leaves sockets for the garbage collector.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


def test_local_workers_keep_the_order_of_endless_tasks():
    with Pool(2) as pool:
        assert list(islice(pool.map(lambda n: n * n, count()), 9)) == [n * n for n in range(9)]


def test_a_local_worker_that_dies_is_reported():
    with Pool(2) as pool, pytest.raises(HilError, match="a worker process died"):
        list(pool.map(os._exit, [1]))


def test_a_silly_number_of_workers_is_refused():
    with pytest.raises(InputError, match="workers: must be 1 to 256"):
        Pool(0)


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address, and the processes: the scheduler, then its two workers."""
    card, processes = tmp_path / "scheduler.json", []

    def start(*words):
        command = [sys.executable, "-m", "dask", *words, "--scheduler-file", card]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0")
        deadline = time.monotonic() + 120
        while not (card.exists() and card.read_text().rstrip().endswith("}")):
            assert time.monotonic() < deadline and processes[0].poll() is None
            time.sleep(0.1)
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path)
        yield json.loads(card.read_text())["address"], processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(cluster, tmp_path):
    from distributed import Client

    address, (_, victim, _) = cluster
    frame, run = build_frame(Waveform(scheme="sfbc-ofdm", data_symbols=4)), tmp_path / "run"
    with RunWriter(run, RunHeader(16)) as writer:
        for point in range(16):
            samples = transmit(frame.samples, cfo_hz=[0, 3e3], snr_db=5, seed=point)
            writer.add(Capture(Recording.of(samples, 1e6), point, 0, {"n": point}, frame, 4))
    local = replay(run, receivers=["pic"])
    assert all(row["bit_errors"] for row in local.rows)

    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
    done = []

    def kill_midway(n_samples):
        done.append(n_samples)
        if len(done) == 4:
            victim.kill()

    remote = replay(run, receivers=["pic"], scheduler=address, on_progress=kill_midway)
    assert victim.wait(10) == -9
    assert remote.rows == local.rows


def test_a_pool_closes_quietly_over_tasks_that_were_given_up(caplog):
    """Loky's own thread would fail on them, and log its traceback."""
    with Pool(2) as pool:
        results = pool.map(time.sleep, [0, *[5] * 20], ahead=10)
        next(results)
        time.sleep(0.3)  # Loky hands the workers all that they have room for.
        results.close()
    assert not caplog.records
