"""What recorders state in the names of their files.

Only the patterns of known programs count: a number in any other name may mean anything.
"""

import re
from decimal import Decimal
from typing import NamedTuple

_NUMBER = r"\d{1,12}(?:[._]\d{1,9})?[kmg]?"
_PATTERNS = [
    re.compile(pattern, re.I | re.A)
    for pattern in (
        # gqrx_20260101_120000_915000000_1000000_fc.raw
        r"gqrx_\d{8}_\d{6}_(?P<carrier>\d{1,12})_(?P<rate>\d{1,12})_(?P<cf32>fc)[^a-z0-9]",
        # Universal Radio Hacker: HackRF-20260101_120000-433_92MHz-1MSps-1MHz.complex16s
        rf"(?:^|-)(?P<carrier>{_NUMBER})Hz-(?P<rate>{_NUMBER})Sps\b",
        # rtl_433: g001_433.92M_250k.cu8
        r"_(?P<carrier>\d{1,5}(?:\.\d{1,6})?M)_(?P<rate>\d{1,5}(?:\.\d{1,6})?k)\.c[usf]\d+$",
        # SDR#, HDSDR and SDRuno: SDRSharp_20260101_120000Z_915000000Hz_IQ.wav
        r"_\d{8}_\d{6}Z?_(?P<carrier>\d{1,12}k?)Hz[_.]",
        # SDR++: baseband_915000000Hz_12-00-00_01-01-2026.wav
        r"^baseband_(?P<carrier>\d{1,12})Hz_",
    )
]
_EXPONENTS = {"k": 3, "m": 6, "g": 9}


class Stated(NamedTuple):
    format: str | None = None
    sample_rate_hz: float | None = None
    carrier_hz: float | None = None


def stated_in_name(name: str) -> Stated:
    """
    >>> stated_in_name("g001_433.92M_250k.cu8")
    Stated(format=None, sample_rate_hz=250000.0, carrier_hz=433920000.0)
    """
    for pattern in _PATTERNS:
        if match := pattern.search(name):
            found = match.groupdict()
            format = "cf32" if found.get("cf32") else None
            return Stated(format, _hertz(found.get("rate")), _hertz(found.get("carrier")))
    return Stated()


def _hertz(text: str | None) -> float | None:
    if text is None:
        return None
    number = Decimal(text.lower().rstrip("kmg").replace("_", "."))
    return float(number.scaleb(_EXPONENTS.get(text[-1].lower(), 0))) or None
