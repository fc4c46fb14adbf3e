"""The outcome of one check."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Check:
    expected: str
    measured: str
    ok: bool
    meaning: str  # for campaigns on this bench
    values: dict[str, Any] = field(default_factory=dict)  # the numbers behind `measured`


class NotApplicableError(Exception):
    """This bench has nothing for a check to measure. The message says why."""
