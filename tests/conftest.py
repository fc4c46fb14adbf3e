import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from hil.cli.main import main
from hil.runtime.blas import ONE_THREAD_ENVIRONMENT

# Before numpy loads: the tests call below the layers that limit its threads.
os.environ.update(ONE_THREAD_ENVIRONMENT)
# A test that compares two replays must decode twice, and the pinned runs must stay as they are.
os.environ["HIL_FRESH"] = "1"

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def recordings():
    """The folder of real recordings, which are not part of this repository."""
    folder = os.environ.get("HIL_RECORDINGS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("HIL_RECORDINGS does not name the folder of recordings")
    return Path(folder)


@pytest.fixture
def keeping(monkeypatch):
    """Results are kept beside their runs, even in a checkout that is being edited."""
    monkeypatch.delenv("HIL_FRESH")
    monkeypatch.setattr("hil.runtime.code._IMPORTED_NS", 1 << 63)


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        assert self.status == 0, self.stderr
        return json.loads(self.stdout)

    def assert_refused(self, *words):
        """Bad input gets exit status 2 and one line that holds all of `words`."""
        assert self.status == 2, self.stderr
        assert len(self.stderr.strip().splitlines()) == 1, self.stderr
        assert all(word in self.stderr for word in words), self.stderr


@pytest.fixture
def cli(capsys):
    """Run the `hil` command in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
