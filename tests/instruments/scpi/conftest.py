import contextlib

import pytest

from tests.instruments.scpi.rig import Rig


@pytest.fixture
def rig():
    with contextlib.ExitStack() as exits:
        yield Rig(exits)
