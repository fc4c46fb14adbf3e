"""What a service turns down. The `idle` fixture checks at the end that none of it left a trace."""

import socket
import stat

import pytest

from hil.bench.config import load_bench
from hil.receivers import plugins
from hil.service import routes
from hil.service.connection import Connection
from hil.service.messages import MAX_BODY_BYTES
from hil.service.tokens import create_token, read_token
from tests.hil.campaign.helpers import SMALL, posix_only, write_campaign
from tests.hil.service.helpers import service_in
from waveforms.errors import InputError

TOKEN = "abcdefgh" * 5
SIM = load_bench("sim").model_dump(mode="json", exclude_none=True)


def token_file(folder, content=None, mode=0o600):
    path = folder / "token"
    path.write_bytes(TOKEN.encode() if content is None else content)
    path.chmod(mode)
    return path


def test_the_routes_are_kept_for_good():
    assert {(*route.methods, route.path) for route in routes._router.routes} == {
        ("GET", "/v1/bench"),
        ("PUT", "/v1/mute"),
        ("DELETE", "/v1/mute"),
        ("GET", "/v1/jobs"),
        ("POST", "/v1/jobs"),
        ("GET", "/v1/jobs/{job_id}"),
        ("POST", "/v1/jobs/{job_id}/{command}"),
        ("GET", "/v1/jobs/{job_id}/events"),
        ("GET", "/v1/jobs/{job_id}/results"),
        ("GET", "/v1/jobs/{job_id}/parts/{number}"),
    }


def test_every_request_needs_the_token(idle):
    right = idle.authorization
    known = [(*route.methods, route.path) for route in routes._router.routes]
    for method, path in [*known, ("GET", "/"), ("GET", "/openapi.json")]:
        path = path.format(job_id=1, command="cancel", number=0)
        for wrong in ("", "Bearer ", f"Bearer {TOKEN}", right[:-1], right + "x", "Bearer é"):
            status, answer = idle.request(method, path, {"campaign": SMALL}, wrong)
            assert status == 401 and "token" in answer["error"]
    assert not idle.client.bench().muted


def test_the_command_reports_a_wrong_token(idle, cli, tmp_path):
    options = "--connect", idle.address, "--token-file", token_file(tmp_path)
    cli("submit", write_campaign(tmp_path), *options).assert_refused("token is missing or wrong")


@pytest.mark.parametrize(
    "name", ["../up", "/tmp/run", "a/../../b", "..", "a\\b", "C:x", ".queue", "", "a\0b", "x" * 49]
)
def test_a_name_is_never_a_path(idle, name):
    status, answer = idle.request("POST", "/v1/jobs", {"campaign": SMALL, "name": name})
    assert status == 400 and "not a path" in answer["error"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"waveform": "../waveform.toml"}, "reads no path"),
        ({"bench": "two-plutos"}, "its own bench"),
        ({"bench": "../bench.toml"}, "its own bench"),
        ({"bench": SIM | {"attenuation_db": 90}}, "power limit"),
        ({"sweep": {"level_dbm": [30]}}, "level_dbm: on this bench"),
        ({"sweep": {"attenuation_db": [90]}}, "unknown key"),
        ({"out": "../run"}, "unknown key 'out'"),
        ({"receivers": ["my_module:decode"]}, "not built in"),
        ({"receivers": "mine.py"}, "not built in"),
        ({"receivers": [{"a": 1}]}, "not built in"),
        ({"receivers": ["joint"] * 65}, "limit of 64"),
        ({"user_keys": ["angle"]}, "no user code"),
        ({"captures": 900_000}, "limit of 1 h"),
        ({"captures": 3000, "frames": 100}, "limit of 1 GB"),
        ({"sweep": {"snr_db": {"start": 0, "stop": 9, "count": 10**9}}}, "limit of 10000"),
        ({"sweep": {"payload_seed": list(range(1001))}}, "1001 waveforms"),
        ({"sweep": {"payload_seed": list(range(99)), "data_symbols": 9000}}, "99 waveforms"),
    ],
)
def test_a_plan_is_data_within_limits(idle, change, words):
    status, answer = idle.request("POST", "/v1/jobs", {"campaign": SMALL | change})
    assert status == 400 and words in answer["error"]


def test_an_installed_receiver_is_not_even_loaded(idle, monkeypatch):
    loaded = []
    monkeypatch.setattr(plugins, "installed", lambda: {"theirs": None})
    monkeypatch.setattr(plugins, "load_installed", loaded.append)
    status, _ = idle.request("POST", "/v1/jobs", {"campaign": SMALL | {"receivers": ["theirs"]}})
    assert (status, loaded) == (400, [])


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"\xff{",
        b"[]",
        b"[" * 100_000,
        b'{"campaign": 1}',
        b'{"campaign": {"seed": NaN}}',
        b'{"campaign": {"\\ud800": 1}}',
        b'{"campaign": {"waveform": null}}',
        b'{"campaign": {}, "out": "/tmp/run"}',
        b'{"campaign": {}, "owner": "\\u001b[2J"}',
    ],
    ids=lambda body: repr(body[:40]),
)
def test_a_malformed_request_gets_a_message(idle, body):
    status, answer = idle.request("POST", "/v1/jobs", body)
    assert status == 400 and answer["error"]


def test_a_body_is_limited_whether_or_not_its_length_is_declared(idle):
    body = b" " * MAX_BODY_BYTES + b"{}"
    assert idle.request("POST", "/v1/jobs", body)[0] == 413
    assert idle.request("POST", "/v1/jobs", iter([body[:999], body[999:]]))[0] == 413


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        ("/v1/jobs/1", 404),
        ("/v1/jobs/1/events", 404),
        ("/v1/jobs/1/parts/..%2F..%2Ftoken", 404),
        ("/v1/jobs/1/parts/../../../token", 404),
        ("/v1/jobs/1/parts/token", 400),
        ("/v2/jobs", 404),
    ],
)
def test_only_numbers_name_jobs_and_parts(idle, path, expected):
    status, answer = idle.request("GET", path)
    assert status == expected and answer["error"]


def test_the_commands_refuse_in_one_line(idle, cli, tmp_path):
    campaign = write_campaign(tmp_path)
    cli("submit", campaign, "--name", "../x", *idle.options).assert_refused("not a path")
    cli("cancel", 7, *idle.options).assert_refused("no job 7")
    cli("jobs", 7, "--wait", *idle.options).assert_refused("no job 7")
    cli("jobs", "--resume", *idle.options).assert_refused("job's number")
    other = write_campaign(tmp_path, bench="two-plutos")
    cli("submit", other, *idle.options).assert_refused(str(other), "its own bench")


def test_the_queue_is_limited_until_a_job_ends(cli, tmp_path):
    with service_in(tmp_path, max_queue=2) as served:
        served.client.set_muted(True)
        first, _ = served.submit(), served.submit()
        assert served.request("POST", "/v1/jobs", {"campaign": SMALL})[0] == 429
        served.client.steer(first, "cancel")
        served.submit()
        outcome = cli("jobs", first, "--resume", *served.options)
        assert outcome.status == 1 and "queue is full" in outcome.stderr


@posix_only
def test_a_token_is_created_once_for_its_owner_alone(tmp_path):
    paths = tmp_path / "new" / "token", tmp_path / "other"
    for path in paths:
        create_token(path)
    first = read_token(paths[0])
    create_token(paths[0])
    assert read_token(paths[0]) == first != read_token(paths[1])
    assert stat.S_IMODE(paths[0].stat().st_mode) == 0o600
    assert list(paths[0].parent.iterdir()) == [paths[0]]


@posix_only
@pytest.mark.parametrize("mode", [0o644, 0o604, 0o602, 0o660])
def test_a_loose_token_file_is_refused_at_both_ends(idle, cli, tmp_path, mode):
    path = token_file(tmp_path, mode=mode)
    cli("jobs", "--connect", idle.address, "--token-file", path).assert_refused("chmod")
    with pytest.raises(InputError, match="chmod"), service_in(tmp_path):
        pass


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_token_may_be_shared_with_a_group_and_saved_by_any_editor(tmp_path, encoding):
    assert read_token(token_file(tmp_path, f" {TOKEN}\r\n".encode(encoding), 0o640)) == TOKEN


@pytest.mark.parametrize("content", ["", "secret", f"{TOKEN}\n{TOKEN}", "é" * 40])
def test_a_weak_or_garbled_token_is_refused(tmp_path, content):
    with pytest.raises(InputError, match="not a token"):
        read_token(token_file(tmp_path, content.encode()))


@pytest.mark.parametrize("given", ["5000", " 127.0.0.1:5000", "http://127.0.0.1:5000/"])
def test_the_ways_to_write_an_address(tmp_path, given):
    assert Connection(given, token_file(tmp_path)).address == "127.0.0.1:5000"


@pytest.mark.parametrize("given", ["127.0.0.1:x", "99999", "https://127.0.0.1:5", "a..b:5", ":5"])
def test_a_bad_address_is_refused_unsent(tmp_path, given):
    with pytest.raises(InputError, match="HOST:PORT"):
        Connection(given, token_file(tmp_path))


def test_a_missing_service_and_a_taken_port_are_explained(cli, tmp_path):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        port, token = held.getsockname()[1], token_file(tmp_path)
        outcome = cli("jobs", "--connect", f"127.0.0.1:{port}", "--token-file", token)
        assert outcome.status == 1 and "no service answers" in outcome.stderr
        held.listen()
        with pytest.raises(Exception, match="cannot listen"), service_in(tmp_path, port=port):
            pass
