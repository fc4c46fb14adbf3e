import json
import random
import shlex
import signal
import sys
import time

import pytest

from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from tests.hil.campaign.helpers import samples_of, start_hil, wait_until, write_campaign

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

# Parts of a few captures, so that a short run is caught in the middle of writing one.
SMALL_PARTS = "import captures.store.writer as w; w.PART_CAPTURES = 3"


def parts(folder):
    return len(list(folder.glob("part-*.h5")))


def test_a_campaign_is_recorded_replayed_and_never_overwritten(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    campaign = write_campaign(tmp_path, receivers=["conventional", "pic"])
    outcome = cli("run", campaign, "--json")
    assert [(row["point"], row["receiver"], row["frames"]) for row in outcome.json["results"]] == [
        ({"cfo_hz": [0, cfo_hz], "snr_db": 12}, receiver, 6)
        for cfo_hz in (0, 500)
        for receiver in ("conventional", "pic")
    ]
    assert "ETA" in outcome.stderr
    (folder,) = (tmp_path / "runs").iterdir()
    assert cli("info", folder, "--json").json["complete"]
    before = samples_of(folder)
    cli("run", campaign, "--out", folder).assert_refused("never overwritten")
    cli("run", campaign, "--out", folder, "--dry-run").assert_refused("never overwritten")
    cli("run", campaign, "--resume").assert_refused("--out")
    assert cli("run", campaign, "--out", folder, "--resume", "--json").json == outcome.json
    changed = write_campaign(tmp_path, frames=3)
    cli("run", changed, "--out", folder, "--resume").assert_refused("frames was 2 and is now 3")
    assert samples_of(folder) == before


def test_a_bench_without_addresses_is_refused_and_leaves_no_folder(cli, tmp_path):
    outcome = cli("run", write_campaign(tmp_path), "--out", tmp_path / "r", "--bench", "two-vsgs")
    assert outcome.status == 2 and "address" in outcome.stderr
    assert not (tmp_path / "r").exists()


@posix_only
def test_a_run_killed_at_random_moments_ends_with_the_samples_of_an_unbroken_one(cli, tmp_path):
    campaign, folder, rng = (
        write_campaign(tmp_path, captures=70),
        tmp_path / "run",
        random.Random(1),
    )
    arguments = ["run", campaign, "--out", folder, "--resume", "--json"]
    counts = []
    for _ in range(4):
        before = parts(folder)
        with start_hil(*arguments, prelude=SMALL_PARTS) as process:
            try:
                wait_until(lambda before=before: parts(folder) > before, process)
                time.sleep(rng.uniform(0, 0.08))
            finally:
                process.kill()
        counts.append(len(samples_of(folder)))
    assert 0 < counts[0] < 140
    whole = cli("run", campaign, "--out", tmp_path / "whole", "--json").json
    assert cli(*arguments).json == whole
    assert samples_of(folder) == samples_of(tmp_path / "whole")
    assert sum(row["bit_errors"] for row in whole["results"]) > 0


@posix_only
def test_a_full_disk_stops_the_run_with_every_saved_capture_intact(tmp_path):
    """The kernel refuses the larger parts of the second point, halfway through the file."""
    campaign = write_campaign(tmp_path, sweep={"data_symbols": [4, 200]})
    limit = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (200_000, 200_000))"
    prelude = f"{SMALL_PARTS}; {limit}"
    with start_hil("run", campaign, "--out", tmp_path / "run", prelude=prelude) as process:
        _, stderr = process.communicate(timeout=120)
    assert process.returncode == 1
    assert "cannot write" in stderr and "3 of 6 captures are saved" in stderr
    assert "Traceback" not in stderr
    assert len(samples_of(tmp_path / "run")) == 3
    Runner(load_plan(campaign), tmp_path / "run", resume=True).run()
    Runner(load_plan(campaign), tmp_path / "whole").run()
    assert samples_of(tmp_path / "run") == samples_of(tmp_path / "whole")


@posix_only
def test_ctrl_c_says_how_to_resume(cli, tmp_path):
    campaign, folder = write_campaign(tmp_path, captures=100_000), tmp_path / "my run"
    prelude = f"{SMALL_PARTS}; import signal as s; s.signal(s.SIGINT, s.default_int_handler)"
    with start_hil("run", campaign, "--out", folder, "--json", prelude=prelude) as process:
        try:
            wait_until(lambda: parts(folder), process)
            process.send_signal(signal.SIGINT)
            stdout, stderr = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, stdout) == (1, "")
    assert f"{len(samples_of(folder))} of 200000 captures are saved" in stderr
    command = shlex.split(stderr.partition("To continue: ")[2])
    assert json.loads(cli(*command[1:], "--dry-run", "--json").stdout)["points"] == 2
    assert "--resume" in command
