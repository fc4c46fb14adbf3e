from contextlib import closing

import pytest

from hil.service import following, scorer
from tests.hil.service.helpers import service_in


@pytest.fixture(autouse=True)
def quick(request, monkeypatch):
    """Replay in this process, which has the kernels loaded. The real processes do not."""
    if "real_scorer" not in request.fixturenames:
        monkeypatch.setattr(scorer.Scorer, "_exchange", lambda self, line: scorer.answer(line))
    monkeypatch.setattr(following, "RECONNECT_S", 0.05)


@pytest.fixture
def real_scorer():
    with closing(scorer.Scorer()) as real:
        yield real


@pytest.fixture
def served(tmp_path):
    with service_in(tmp_path) as service:
        yield service


@pytest.fixture(scope="module")
def idle(tmp_path_factory):
    """One service for the tests whose requests are all refused."""
    with service_in(tmp_path_factory.mktemp("idle"), max_hours=1, max_gb=1) as service:
        yield service
        assert not service.client.overview().jobs
        assert [path.name for path in service.runs.iterdir()] == [".queue"]
