"""The service as a process that is killed, and on instruments behind the real drivers."""

import json
import signal
import subprocess
import sys

import pytest

from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.errors import BenchLockedError
from hil.bench.session import open_bench
from hil.service import dispatcher
from hil.service.errors import ServiceUnreachableError, error_of, status_of
from instruments.errors import AddressError
from tests.hil.campaign.helpers import Hil, posix_only, samples_of, wait_until, write_campaign
from tests.hil.service.helpers import ServiceProcess, impatient, radiating, service_in
from tests.instruments.libiio import needs_libiio
from waveforms.errors import HilError


@posix_only
def test_two_clients_get_the_results_of_local_runs_through_a_kill(cli, tmp_path):
    folders = tmp_path / "first", tmp_path / "second"
    for folder in folders:
        folder.mkdir()
    campaigns = write_campaign(folders[0], captures=60), write_campaign(folders[1], seed=2)
    expected = [cli("run", each, "--out", each.parent / "run", "--json").json for each in campaigns]
    with ServiceProcess(tmp_path) as service:
        served = service.ready()
        served.client.set_muted(True)
        clients = [
            Hil(campaign.parent, "submit", campaign, "--wait", "--json", *served.options)
            for campaign in campaigns
        ]
        with clients[0]:
            clients[0].wait_until(lambda: served.client.overview().jobs)
            with clients[1]:
                clients[1].wait_until(lambda: len(served.client.overview().jobs) == 2)
                served.client.set_muted(False)
                wait_until(lambda: served.job(1).saved)
                service.kill()
                assert 0 < len(samples_of(served.runs / "job-0001-campaign")) < 120
                logs = [folder / "output.txt" for folder in folders]
                wait_until(lambda: all("lost the service" in log.read_text() for log in logs))
                with ServiceProcess(tmp_path, port=served.port):
                    endings = [client.finish() for client in clients]
    for number, (campaign, (status, output)) in enumerate(zip(campaigns, endings, strict=True), 1):
        assert status == 0, output
        printed = json.JSONDecoder().raw_decode(output[output.index("{\n") :])[0]
        assert printed == expected[number - 1]
        remote = served.runs / f"job-000{number}-campaign"
        assert samples_of(remote) == samples_of(campaign.parent / "run")


@posix_only
@needs_libiio
def test_after_a_kill_it_mutes_before_all_else_and_a_signal_mutes_too(tmp_path):
    bench = tmp_path / "bench.toml"
    with emulate(load_bench("pluto-2r2t")) as lab:
        lab.write(bench)
        with ServiceProcess(tmp_path, bench) as service:
            served = service.ready()
            with pytest.raises(BenchLockedError), open_bench(lab.config):
                pass
            served.submit(captures=10_000)
            wait_until(lambda: served.job(1).saved)
            service.kill()
        assert radiating(lab.air)
        served.token_file.chmod(0o644)
        with ServiceProcess(tmp_path, bench) as service:
            status, output = service.finish()
        assert status == 2 and "chmod" in output and not radiating(lab.air)
        served.token_file.chmod(0o600)
        with ServiceProcess(tmp_path, bench) as service:
            service.ready()
            service.wait_until(lambda: radiating(lab.air))
            status, output = service.finish(signal.SIGTERM)
        assert status == 0 and "Traceback" not in output and not radiating(lab.air)


@needs_libiio
def test_jobs_wait_for_a_bench_that_is_late_and_a_mute_that_fails_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatcher, "RETRY_S", 0.05)
    with emulate(impatient(load_bench("two-vsgs"))) as lab:
        operation, down = lab.air.operation, {"tx2"}
        lab.air.operation = lambda name: "drop" if name in down else operation(name)
        with service_in(tmp_path, lab.config) as served:
            job, state = served.submit(captures=10_000), served.client.bench()
            assert "tx2" in state.problem and state.transmitting
            assert served.job(job).state == "queued"
            down.clear()
            wait_until(lambda: radiating(lab.air) == {"tx1", "tx2"})
            down.add("tx2")
            with pytest.raises(HilError, match="tx2"):
                served.client.set_muted(True)
            assert "tx1" not in radiating(lab.air) and served.client.bench().transmitting
            down.clear()
            wait_until(lambda: not radiating(lab.air) and not served.client.bench().transmitting)


def test_a_bench_without_addresses_is_refused(tmp_path):
    with pytest.raises(AddressError), service_in(tmp_path, load_bench("two-vsgs")):
        pass


def test_the_client_needs_neither_the_extra_nor_numpy(idle):
    script = (
        "import sys; sys.modules.update(fastapi=None, uvicorn=None, starlette=None, numpy=None)\n"
        "from hil.cli.main import main; main()"
    )
    command = [sys.executable, "-c", script, "jobs", "--json", *map(str, idle.options)]
    assert json.loads(subprocess.check_output(command, timeout=120))["jobs"] == []


def test_a_replay_that_dies_is_reported_and_one_cut_short_is_asked_for_again(real_scorer, tmp_path):
    def ask():
        answer = real_scorer.results(tmp_path, ["part-000000.h5"], None)
        wait_until(lambda: real_scorer._process)
        return answer

    answer = ask()
    real_scorer._process.kill()
    assert "replay died" in str(answer.exception(120))
    answer = ask()
    real_scorer.stop()
    error = answer.exception(120)
    assert isinstance(error_of(status_of(error), str(error)), ServiceUnreachableError)
