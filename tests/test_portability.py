"""Only Linux has been run. These stand in for the other systems, as far as Linux can."""

import ctypes.util
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from captures.store.run import open_run
from hil.bench.safety import signals
from hil.runtime import system
from hil.service.tokens import create_token, read_token
from instruments.errors import LibraryMissingError
from instruments.pluto import library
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


@pytest.mark.parametrize(
    ("platform", "failure", "advice"),
    [("win32", TypeError(), "libiio.dll on PATH"), ("darwin", AttributeError(), "DYLD_LIBRARY")],
)
def test_a_missing_libiio_gets_its_systems_advice(monkeypatch, platform, failure, advice):
    monkeypatch.setattr(library, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(library, "importlib", Mock(import_module=Mock(side_effect=failure)))
    monkeypatch.setattr(ctypes.util, "find_library", find := Mock(return_value=None))
    with pytest.raises(LibraryMissingError, match=advice):
        library.libiio_version()
    find.assert_called_once_with("libiio.dll" if platform == "win32" else "iio")


def test_closing_a_windows_console_leaves_time_to_mute(monkeypatch):
    """Windows calls the handler in a thread of its own, and ends the process when it returns."""
    windows, muted = Mock(WINFUNCTYPE=lambda *_: lambda function: function), threading.Event()
    monkeypatch.setattr(signals, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(signals, "ctypes", windows)
    monkeypatch.setattr(signals, "time", SimpleNamespace(sleep=muted.wait))
    monkeypatch.setattr(signals, "outlast_console", signals.outlast_console.__wrapped__)
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGTERM, raising=False)
    with ThreadPoolExecutor(1) as console, signals.raising_on_signals():
        handler, _ = windows.windll.kernel32.SetConsoleCtrlHandler.call_args.args
        assert handler(0) is False  # Ctrl-C is left to Python.
        may_close = threading.Event()
        ending = console.submit(lambda: may_close.wait() and handler(2) and muted.is_set())
        with pytest.raises(signals.Terminated):
            may_close.set()
            while not ending.done():
                time.sleep(0.01)
        muted.set()
    assert ending.result()


def test_a_token_is_made_on_a_file_system_without_links(tmp_path, monkeypatch):
    def link(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", link)
    create_token(path := tmp_path / "token")
    assert (len(read_token(path)), list(tmp_path.iterdir())) == (43, [path])
