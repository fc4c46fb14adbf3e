"""`needs_soapy` marks a test that goes through libSoapySDR, as `needs_libiio` does for IIOD."""

import os

import pytest

from instruments.errors import InstrumentError
from instruments.soapy.forwarder import built_module


def soapy_mark():
    try:
        built_module("the soapy driver")
    except InstrumentError as error:
        return pytest.mark.skipif(not os.environ.get("CI"), reason=str(error))
    return pytest.mark.skipif(False, reason="")


needs_soapy = soapy_mark()
