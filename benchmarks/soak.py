"""Mistreat a service on emulated benches, and audit what it stores. From the project's root:

    python -m benchmarks.soak [--kills 36] [--mutes 36] [--seed 1] [--quick] [--small-disk FOLDER]

`hil serve` runs the real drivers, in a process that is killed at random moments, while instruments
fail at random and the disk fills once for each bench. FOLDER is on a small file system of its own,
such as a tmpfs, which is then really filled; without it, a limit on file size stands in. Between
the kills someone else mutes the bench: from another shell, another computer or a front panel.

Exits with 1 if a capture that was reported as saved is lost or changed, one is stored twice, a bad
one is stored, or a transmitter is left on or switched back on.
"""

import argparse
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest import mock

from hil.bench import silencing
from hil.bench.config import load_bench
from hil.bench.emulate import EmulatedBench, emulate
from hil.service.messages import Job
from instruments.registry import create_instrument
from instruments.sim.config import FaultKind
from instruments.sim.ports import RxPort, TxPort
from tests.hil.campaign.helpers import wait_until
from tests.hil.service.audit import Audit
from tests.hil.service.helpers import Served, ServiceProcess, impatient, radiating
from waveforms.errors import HilError

BENCHES = ("two-plutos", "pluto-2r2t", "two-vsgs", "trueform", "two-usrps", "plutos-rtlsdr")
FAULTS: tuple[FaultKind, ...] = ("drop", "stall", "underflow", "reboot")
MUTES = ("another shell", "another computer", "a front panel")
CAMPAIGN = {
    "waveform": "long-cp",
    "receivers": ["joint"],
    "frames": 3,
    "sweep": {"cfo_hz": [[0, 0], [0, 3000]], "delay_samples": [[0, 3]], "snr_db": [28]},
}
MAX_SMALL_DISK_BYTES = 1 << 30
_SYNC_S = 0.02  # as on a spinning disk, so that kills can land inside a write
_NOTICING_S, _WATCHING_S = 30.0, 1.0
_FILE_LIMIT_BYTES = 20_000  # room for the queue's files, and none for a part


class Soak:
    """One bench's share. `counts` says what was done to it, and `audit.faults` what went wrong."""

    def __init__(self, lab: EmulatedBench, folder: Path, seed: int, captures: int = 15) -> None:
        self.counts: Counter[str] = Counter()
        self.audit = Audit(folder / "served")
        self.fault_rate = 0.05  # for each capture that the receiver starts
        self._lab, self._folder, self._captures = lab, folder, captures
        self._moments, self._luck = random.Random(seed), random.Random(-seed - 1)
        self._left_on: set[str] = set()  # by the last kill, and not yet muted
        self._faults = FAULTS
        self._kept_off: set[str] = set()  # by someone else
        self._at_the_panel = ""  # whose output goes off during the next capture
        for port in lab.air.transmitters.values():
            port.set_output = partial(self._on_switch, port, port.set_output)
        self._listen, lab.air.listen = lab.air.listen, self._on_capture
        self._operation, lab.air.operation = lab.air.operation, self._on_command
        lab.write(folder / "bench.toml")

    def kill_once(self) -> None:
        """During start-up, or after a random number of captures: then at once, or in a write."""
        air, (moment,) = self._lab.air, self._moments.choices(("start", "write", "any"), (1, 1, 3))
        early = moment == "start"
        due = air.captures + self._moments.randint(1, 3 * self._captures)
        with self._service(watched=not early) as (process, served):
            if served:
                self._work_until(served, lambda: air.captures >= due)
            if moment == "write":
                self._work_until(served, self._is_writing, rest_s=0)
            else:
                time.sleep(self._moments.uniform(0, 1.0 if early else 0.1))
            process.kill()
        time.sleep(0.1)  # The emulators may still be reading its last commands.
        self._left_on = radiating(air)
        self.counts["kills"] += 1
        self.counts["kills with RF on"] += bool(self._left_on)
        self.counts["kills while writing"] += self._is_writing()
        self.audit.check_nothing_lost()

    @property
    def mutes(self) -> tuple[str, ...]:
        """A radio that takes one program at a time can be reached only through that program."""
        config = self._lab.config
        is_shared = all(config.instruments[name].driver != "soapy" for name in config.transmitters)
        return MUTES if is_shared else MUTES[:1]

    def mute_once(self, source: str) -> None:
        """It must hold through lost connections, and every other time through a restart too."""
        air, self._faults = self._lab.air, ("drop", "stall", "underflow")  # A reboot radiates.
        due = air.captures + self._moments.randint(10, 10 + self._captures)
        with self._service() as (process, served):
            self._work_until(served, lambda: air.captures >= due and self._is_in_mid_job(served))
            self._mute_from(source)
            self._wait_for_mute(served, source)
            if self._moments.random() < 0.5:
                self._unmute(served)
            process.kill()
        if self._kept_off:
            self.counts["restarts while muted"] += 1
            with self._service() as (process, served):
                self._wait_for_mute(served, f"{source} and a restart")
                self._unmute(served)
                process.kill()
        self._faults = FAULTS
        self.counts[f"mutes from {source}"] += 1
        self.audit.check_nothing_lost()

    def fill_disk(self, *, really: bool) -> None:
        """The job must fail for that reason, with the transmitters muted and the service alive."""
        limit = None if really else _FILE_LIMIT_BYTES
        with self._service(max_file_bytes=limit) as (process, served), ExitStack() as ballast:
            self._work_until(served, lambda: bool(radiating(self._lab.air)))
            served.submit(**CAMPAIGN, captures=self._captures)
            if really:
                ballast.enter_context(_filled(self._folder))
            wait_until(lambda: all(job.ended for job in served.client.overview().jobs))
            error = served.client.overview().jobs[-1].error
            self.audit.require("cannot write" in error or "space" in error, f"full disk: {error!r}")
            self._check_muted("a full disk")
            process.kill()
        self.counts["full disks"] += 1
        self.audit.check_nothing_lost()

    def finish(self) -> None:
        """Let every job complete, stop the service as systemd would, and judge all the runs."""
        with self._service() as (process, served):
            wait_until(lambda: not self._unfinished(served))
            jobs = served.client.overview().jobs
            self._check_muted("the last job")
            self.fault_rate = 0
            status, _ = process.finish(signal.SIGTERM)
        self.audit.require(status == 0, f"the service ended with status {status}")
        self._check_muted("the service")
        self.audit.check_nothing_lost()
        self.counts["jobs"] = len(jobs)
        self.counts["captures reported"] = sum(map(len, self.audit.reported.values()))
        self.counts["captures decoded"] = sum(map(self.audit.judge, jobs))

    @contextmanager
    def _service(self, *, watched: bool = True, max_file_bytes: int | None = None) -> Iterator:
        with ExitStack() as stack:
            bench = self._folder / "bench.toml"
            process = ServiceProcess(self._folder, bench, 0, max_file_bytes, _SYNC_S)
            stack.enter_context(process)
            served = process.ready() if watched else None
            if served:
                watcher = threading.Thread(target=self._watch, args=(served,))
                watcher.start()
                stack.callback(watcher.join)
                stack.callback(process.__exit__)
            yield process, served

    def _watch(self, served: Served) -> None:
        """Note all that the service reports as saved, until it is gone."""
        with suppress(HilError):
            while True:
                jobs = served.client.overview().jobs
                for job in [job for job in jobs if not job.ended][:1]:
                    for line in served.client.connection.lines(f"/jobs/{job.id}/events", 120):
                        self.audit.hear(job, line)
                time.sleep(0.05)

    def _work_until(
        self, served: Served, condition: Callable[[], bool], rest_s: float = 0.03
    ) -> None:
        def reached() -> bool:
            if len(self._unfinished(served)) < 2:
                served.submit(**CAMPAIGN, captures=self._captures)
            time.sleep(rest_s)
            return condition()

        wait_until(reached)

    def _unfinished(self, served: Served) -> list[Job]:
        """Failed jobs are resumed, as their owners would."""
        jobs = served.client.overview().jobs
        for job in jobs:
            if job.state == "failed":
                self.counts["jobs failed and resumed"] += 1
                print(f"  job {job.id}: {job.error}", file=sys.stderr)
                served.client.steer(job.id, "resume")
        return [job for job in jobs if job.state != "complete"]

    def _is_in_mid_job(self, served: Served) -> bool:
        """Between two jobs a service has the bench closed, and hears only from its own computer."""
        jobs = served.client.overview().jobs
        return any(job.state == "running" and 0 < job.saved <= job.captures / 2 for job in jobs)

    def _mute_from(self, source: str) -> None:
        config = self._lab.config
        if source == "a front panel":
            self._at_the_panel = self._moments.choice(config.transmitters)
            wait_until(lambda: self._kept_off)
            return
        if source == "another shell":
            command = [sys.executable, "-m", "hil", "mute", self._folder / "bench.toml"]
            elsewhere = os.environ | {"TMPDIR": str(self._folder)}
            done = subprocess.run(command, env=elsewhere, capture_output=True, text=True)
            self.audit.require(not done.returncode, f"hil mute failed: {done.stdout}")
        else:
            with mock.patch.object(silencing, "halt"):  # The file would lie on that computer.
                failures = list(filter(None, silencing.halt_bench(config).values()))
            self.audit.require(not failures, f"hil mute failed: {failures}")
        self._kept_off = set(config.transmitters)
        self._check_muted(f"a mute from {source}")

    def _wait_for_mute(self, served: Served, source: str) -> None:
        deadline = time.monotonic() + _NOTICING_S
        wait_until(lambda: served.client.overview().bench.muted or time.monotonic() > deadline)
        time.sleep(_WATCHING_S)
        self.audit.require(served.client.overview().bench.muted, f"it ran on after {source}")
        self._kept_off = set(self._lab.config.transmitters)
        self._check_muted(f"a mute from {source}")

    def _unmute(self, served: Served) -> None:
        self._kept_off, captures = set(), self._lab.air.captures
        served.client.set_muted(False)
        self._work_until(served, lambda: self._lab.air.captures > captures)

    def _on_switch(self, port: TxPort, set_output: Callable[[bool], None], on: bool) -> None:
        is_undone = on and port.name in self._kept_off
        self.audit.require(not is_undone, f"{port.name} was switched back on")
        set_output(on)

    def _is_writing(self) -> bool:
        return any(self._folder.glob("served/*/.*.unfinished"))

    def _on_capture(self, port: RxPort) -> None:
        self.audit.require(not self._left_on, f"a restart went on without muting {self._left_on}")
        self._listen(port)
        if self._luck.random() < self.fault_rate:
            kind, config = self._luck.choice(self._faults), self._lab.config
            streams = config.sync in ("closed-loop", "timed")
            if kind != "underflow" or streams:
                names = config.transmitters if kind == "underflow" else list(config.instruments)
                self._lab.air.inject(kind, self._luck.choice(names))
                self.counts[f"faults: {kind}"] += 1

    def _on_command(self, name: str) -> FaultKind | None:
        air, panel = self._lab.air, self._at_the_panel
        self._left_on &= radiating(air)
        # While a capture is under way, the bench has no reason of its own to switch anything.
        if panel in radiating(air) and air.receiver.block_samples and name == air.receiver.name:
            self._at_the_panel = ""
            create_instrument(panel, self._lab.config.instruments[panel]).mute()
            self._kept_off = {panel}
        return self._operation(name)

    def _check_muted(self, after: str) -> None:
        on = radiating(self._lab.air)
        self.audit.require(not on, f"{sorted(on)} transmitting after {after}")


@contextmanager
def _filled(folder: Path) -> Iterator[None]:
    ballast = folder / "ballast"
    with suppress(OSError), ballast.open("wb", buffering=0) as file:
        while True:
            file.write(bytes(1 << 16))
    try:
        yield
    finally:
        ballast.unlink()


def soak(bench: str, kills: int, mutes: int, seed: int, small_disk: Path | None) -> Soak:
    with (
        tempfile.TemporaryDirectory(dir=small_disk) as folder,
        emulate(impatient(load_bench(bench))) as lab,
    ):
        trial = Soak(lab, Path(folder), seed)
        sources = itertools.cycle(trial.mutes)
        for number in range(max(kills, mutes)):
            if number < kills:
                trial.kill_once()
            if number < mutes:
                trial.mute_once(next(sources))
            if number == kills // 2:
                trial.fill_disk(really=small_disk is not None)
        trial.finish()
    return trial


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition(". ")[0])
    parser.add_argument("--kills", type=int, default=36, help="shared among the benches")
    parser.add_argument("--mutes", type=int, default=36, help="likewise")
    parser.add_argument("--quick", action="store_true", help="one bench, and a few of each")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--bench", nargs="+", default=BENCHES, choices=BENCHES)
    parser.add_argument("--small-disk", type=Path, metavar="FOLDER")
    options = parser.parse_args()
    if options.quick:
        options.bench, options.kills, options.mutes = ["pluto-2r2t"], 2, 3
    if options.small_disk and shutil.disk_usage(options.small_disk).total > MAX_SMALL_DISK_BYTES:
        parser.error("--small-disk: it will be filled, so it must be a file system of 1 GB or less")
    total: Counter[str] = Counter()
    faults: list[str] = []
    for number, bench in enumerate(options.bench):
        kills, mutes = (
            len(range(number, count, len(options.bench)))
            for count in (options.kills, options.mutes)
        )
        trial = soak(bench, kills, mutes, options.seed + number, options.small_disk)
        print(
            f"{bench}: {dict(sorted(trial.counts.items()))}; worst {trial.audit.worst}", flush=True
        )
        total += trial.counts
        faults += [f"{bench}: {fault}" for fault in trial.audit.faults]
    print(f"in all: {dict(sorted(total.items()))}")
    print(
        "\n".join(faults)
        or "Nothing was lost, doubled, bad, left transmitting or switched back on."
    )
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
