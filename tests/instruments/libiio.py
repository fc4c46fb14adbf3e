"""`needs_libiio` marks a test, a parameter or a module (`pytestmark`) that talks IIOD.

Without a usable libiio such tests are skipped with the reason. Where CI is set they run, and fail.
"""

import os

import pytest

from instruments.errors import InstrumentError
from instruments.pluto.library import load_libraries


def libiio_mark():
    try:
        load_libraries("the Pluto driver")
    except InstrumentError as error:
        return pytest.mark.skipif(not os.environ.get("CI"), reason=str(error))
    return pytest.mark.skipif(False, reason="")


needs_libiio = libiio_mark()
