import shutil

import pytest

from hil.service.fetching import fetch_run
from hil.service.messages import JobDetail
from tests.hil.campaign.helpers import samples_of
from waveforms.errors import HilError


@pytest.fixture
def part(served):
    """The last part of job 1, which is complete."""
    job = served.until(served.submit(), "complete")
    served.until_idle()
    return max((served.runs / job.run).iterdir())


def test_a_run_is_copied_exactly_and_never_over_anything(served, part, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("fetch", 1, *served.options).status == 0
    assert samples_of(tmp_path / "runs" / "job-1") == samples_of(part.parent)
    (tmp_path / "link").symlink_to(tmp_path / "nowhere")
    for taken in ("runs/job-1", "token", "link", "."):
        cli("fetch", 1, "--out", taken, *served.options).assert_refused("never overwritten")
    served.client.set_muted(True)
    cli("fetch", served.submit(), *served.options).assert_refused("job 2 is queued")


def test_a_flipped_bit_is_named_and_resuming_cures_it(served, part, cli, tmp_path):
    before, out = samples_of(part.parent), tmp_path / "here" / "copy"
    results = served.client.results(1, point=1)
    content = bytearray(part.read_bytes())
    content[-100] ^= 1
    part.write_bytes(content)
    outcome = cli("fetch", 1, "--out", out, *served.options)
    assert outcome.status == 1 and f"{part.name} is damaged" in outcome.stderr
    assert not list(out.parent.iterdir())
    served.client.steer(1, "resume")
    served.until(1, "complete")
    fetch_run(served.client, 1, out)
    assert samples_of(out) == before
    assert served.client.results(1, point=1) == results


def test_a_run_that_was_removed_from_the_service_is_reported(served, part, cli, tmp_path):
    shutil.rmtree(part.parent)
    cli("fetch", 1, "--out", tmp_path / "copy", *served.options).assert_refused("no captures")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda job: job["parts"][0].update(number="../../elsewhere"), "not a hil service"),
        (lambda job: job["parts"][0].update(bytes=10), "did not arrive as listed"),
        (lambda job: job["parts"][0].update(bytes=10**7), "did not arrive as listed"),
        (lambda job: job["parts"][0].update(bytes=10**18), "not enough disk space"),
        (lambda job: job.update(saved=7), "6 of its 7 captures"),
    ],
)
def test_a_listing_that_is_wrong_leaves_nothing(served, part, tmp_path, change, words):
    listing = served.client.detail(1).model_dump(mode="json")
    change(listing)
    served.client.detail = lambda job_id: served.client.connection.parse(JobDetail, listing)
    (tmp_path / "here").mkdir()
    with pytest.raises(HilError, match=words):
        fetch_run(served.client, 1, tmp_path / "here" / "copy")
    assert not list((tmp_path / "here").iterdir())


def test_a_link_among_the_parts_is_not_served(served, part):
    part.with_name("part-000005.h5").symlink_to(served.token_file)
    assert served.request("GET", "/v1/jobs/1/parts/5")[0] == 404
