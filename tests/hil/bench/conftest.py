import pytest

from tests.hil.bench.truth import make_frame


@pytest.fixture(scope="session")
def frame():
    return make_frame()
