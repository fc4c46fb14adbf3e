"""Only Linux has been run. These stand in for the other systems, as far as Linux can."""

import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

from captures.store.run import open_run
from hil.runtime import system
from hil.service.tokens import create_token, read_token
from tests.hil.campaign.helpers import write_campaign


def test_the_package_works_without_what_only_posix_has(tmp_path):
    campaign = write_campaign(tmp_path, min_errors=1, max_captures=4)  # with a worker process
    run, export, back = (tmp_path / name for name in ("run", "x.sigmf", "back"))
    commands = [
        ["run", campaign, "--out", run],
        ["run", campaign, "--out", run, "--resume"],
        ["export", run, "--out", export],
        ["import", export, "--out", back],
        ["replay", back],
    ]
    arguments = [json.dumps(list(map(str, command))) for command in commands]
    done = subprocess.run(
        [sys.executable, "-m", "tests.without_posix", *arguments],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert open_run(back).summary()["complete"]
    assert not list(run.glob(".lock*"))


def test_commands_to_paste_suit_the_shell(monkeypatch):
    assert system.command_line("hil", "my run") == "hil 'my run'"
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="win32"))
    assert system.command_line("hil", r"runs\a", r"C:\my run") == r'hil runs\a "C:\my run"'


def test_children_are_kept_from_ctrl_c_on_windows(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    assert system.own_process_group() == {"creationflags": 0x200}


def test_a_token_is_made_on_a_file_system_without_links(tmp_path, monkeypatch):
    def link(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", link)
    create_token(path := tmp_path / "token")
    assert (len(read_token(path)), list(tmp_path.iterdir())) == (43, [path])
