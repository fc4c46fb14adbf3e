"""The words for what took a capture. Every command, page and message uses these."""

from typing import Literal

Origin = Literal["hardware", "emulated", "simulated"]
"""Instruments; real drivers that talk to a model of them; or a model alone."""
