import multiprocessing
import os
import re
import shlex
import signal
import sys
import time
from contextlib import redirect_stderr, redirect_stdout

import pytest
import tomli_w

from captures.store import writer
from captures.store.run import open_run
from hil.campaign.plan import load_plan
from hil.cli.main import main

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

SMALL = {
    "waveform": {"scheme": "sfbc-ofdm", "data_symbols": 4, "training_symbols": 8},
    "receivers": ["conventional"],
    "captures": 3,
    "frames": 2,
    "sweep": {"cfo_hz": [[0, 0], [0, 500]], "snr_db": [12]},
}


def small_plan(**changes):
    return load_plan(SMALL | changes)


def write_campaign(folder, **changes):
    path = folder / "campaign.toml"
    path.write_text(tomli_w.dumps(SMALL | changes))
    return path


def samples_of(folder):
    """Every stored sample, by key and phase. Nothing may be damaged or stored twice."""
    run = open_run(folder)
    captures = list(run.captures(None, verify=True))
    found = {(*c.key, c.phase): c.samples.stored().tobytes() for c in captures}
    assert not run.warnings()
    assert len(found) == len(captures)
    return found


class Hil:
    """The command in a process of its own, with parts of three captures so that it is often
    caught writing one. It is forked from a server that has done the slow imports.
    """

    def __init__(self, folder, *arguments, max_file_bytes=None):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "hil.campaign.runner", "hil.cli.main"])
        self._log = folder / "output.txt"
        options = [str(argument) for argument in arguments], self._log, max_file_bytes
        self._process = context.Process(target=_run_command, args=options)

    def __enter__(self):
        self._process.start()
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.join()

    def wait_until(self, condition):
        wait_until(lambda: condition() or not self._process.is_alive())
        assert self._process.is_alive(), self._log.read_text()

    def finish(self, signal_number=None):
        """The exit status and all that was printed."""
        if signal_number:
            os.kill(self._process.pid, signal_number)
        self._process.join(120)
        return self._process.exitcode, self._log.read_text()


def _run_command(arguments, log, max_file_bytes):
    import resource

    if max_file_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (max_file_bytes, max_file_bytes))
    # A test runner may have been started with these ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    writer.PART_CAPTURES = 3
    with log.open("w") as file, redirect_stdout(file), redirect_stderr(file):
        main(arguments)


def assert_resumable(output, folder):
    """What was reported as saved is there. Returns the arguments of the command to resume."""
    reported = int(re.search(r"(\d+) of \d+ captures are saved", output)[1])
    assert reported <= len(samples_of(folder)) <= reported + 3
    assert "Traceback" not in output
    return shlex.split(output.partition("To continue: hil ")[2])


def count_parts(folder):
    return len(list(folder.glob("part-*.h5")))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def after_captures(bench, count, action):
    """Call `action` from within the runner, as its capture number `count` ends."""
    capture, calls = bench.capture, []

    def counted(*arguments, **options):
        calls.append(capture(*arguments, **options))
        if len(calls) == count:
            action()
        return calls[-1]

    bench.capture = counted
