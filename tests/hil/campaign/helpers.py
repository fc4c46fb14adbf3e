import subprocess
import sys
import time

import tomli_w

from captures.store.run import open_run
from hil.campaign.plan import load_plan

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
    assert not run.damaged
    assert len(found) == len(captures)
    return found


def start_hil(*arguments, prelude=""):
    """Run the command in a process of its own, after the Python statements in `prelude`."""
    script = f"{prelude}\nimport sys\nfrom hil.cli.main import main\nmain(sys.argv[1:])"
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def wait_until(condition, process=None):
    deadline = time.monotonic() + 120
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)
