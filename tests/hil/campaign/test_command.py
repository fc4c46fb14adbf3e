import random
import signal
import time

from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from tests.hil.campaign.helpers import (
    Hil,
    assert_resumable,
    count_parts,
    posix_only,
    samples_of,
    write_campaign,
)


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
    campaign = write_campaign(tmp_path, captures=70, sweep={"snr_db": [6, 9]})
    folder, rng = tmp_path / "run", random.Random(1)
    arguments = ["run", campaign, "--out", folder, "--resume", "--json"]
    for _ in range(8):
        wanted = count_parts(folder) + rng.randint(1, 3)
        with Hil(tmp_path, *arguments) as hil:
            hil.wait_until(lambda wanted=wanted: count_parts(folder) >= wanted)
            time.sleep(rng.uniform(0, 0.02))
            assert hil.finish(signal.SIGKILL)[0] == -signal.SIGKILL
        if len(samples_of(folder)) > 100:
            break
    assert 0 < len(samples_of(folder)) < 140
    whole = cli("run", campaign, "--out", tmp_path / "whole", "--json").json
    assert cli(*arguments).json == whole
    assert samples_of(folder) == samples_of(tmp_path / "whole")
    assert all(row["bit_errors"] for row in whole["results"])


@posix_only
def test_a_full_disk_stops_the_run_with_every_saved_capture_intact(tmp_path):
    """The kernel refuses the larger parts of the second point, halfway through the file."""
    campaign, folder = write_campaign(tmp_path, sweep={"data_symbols": [4, 200]}), tmp_path / "run"
    with Hil(tmp_path, "run", campaign, "--out", folder, max_file_bytes=200_000) as hil:
        status, output = hil.finish()
    assert status == 1 and "cannot write" in output
    assert assert_resumable(output, folder)
    assert 0 < len(samples_of(folder)) <= 3
    Runner(load_plan(campaign), folder, resume=True).run()
    Runner(load_plan(campaign), tmp_path / "whole").run()
    assert samples_of(folder) == samples_of(tmp_path / "whole")


@posix_only
def test_ctrl_c_says_how_to_resume(cli, tmp_path):
    campaign, folder = write_campaign(tmp_path, captures=10_000), tmp_path / "my run"
    with Hil(tmp_path, "run", campaign, "--out", folder) as hil:
        hil.wait_until(lambda: count_parts(folder))
        status, output = hil.finish(signal.SIGINT)
    assert status == 1 and "stopped by Ctrl-C" in output
    command = assert_resumable(output, folder)
    assert command == ["run", str(campaign), "--out", str(folder), "--resume"]
    assert cli(*command, "--dry-run").status == 0
