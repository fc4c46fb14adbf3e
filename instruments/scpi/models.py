"""Which generator is it: the one that a bench file names, and the one that answers."""

import re
from collections.abc import Iterable

from instruments.errors import WrongModelError
from instruments.protocols import Identity
from instruments.scpi.dialect import Dialect
from instruments.scpi.visa_connection import VisaConnection
from waveforms.errors import InputError
from waveforms.settings import suggest

_SIBLING = "if it takes the commands of a known model, name that as compatible_with"


class Catalogue:
    def __init__(self, dialects: Iterable[type[Dialect]]) -> None:
        self.dialects = {model: dialect for dialect in dialects for model in dialect.models}
        self.siblings: dict[str, str] = {}  # for a model that is not known, the one it is driven as

    def add_sibling(self, model: str | None, known: str, source: str) -> None:
        sibling = self.require(known, f"{source}.compatible_with")
        if not model or self.find(model) not in (None, sibling):
            cause = f"{model} is known, and needs none" if model else "also give the model"
            raise InputError(f"{source}.compatible_with: {cause}")
        if not self.find(model):
            self.siblings[model], self.dialects[model] = sibling, self.dialects[sibling]

    def driven_as(self, model: str) -> str:
        return self.siblings.get(model, model)

    def find(self, text: str) -> str | None:
        """A model's name as its table spells it."""
        return next((model for model in self.dialects if _squash(model) == _squash(text)), None)

    def require(self, text: str, source: str) -> str:
        if model := self.find(text):
            return model
        hint = suggest(text, map(str.lower, self.dialects))
        hint = re.sub(r"\w*\d\w*", lambda word: self.find(word[0]) or word[0], hint)
        also = f"; {_SIBLING}" * source.endswith(".model")
        raise InputError(f"{source}: unknown model {text[:40]!r}: {hint}{also}")

    def identify(self, link: VisaConnection, expected: str | None) -> Identity:
        """Ask `*IDN?`, and refuse any instrument but a known generator of the expected model."""
        reply = link.query("*IDN?")
        maker, found, serial, firmware = (*map(str.strip, reply.split(",", 3)), "", "", "")[:4]
        model = self.find(found)
        if model is None:
            raise WrongModelError(
                link.name,
                f"{link.address} is {reply[:80]!r}, which is not a known generator",
                f"check the address; the known models are {', '.join(self.dialects)}; {_SIBLING}",
            )
        if expected not in (None, model):
            raise WrongModelError(
                link.name,
                f"{link.address} is a {model}, not a {expected}",
                "correct the address or the model in the bench file",
            )
        details: dict[str, str | bool] = {}
        if self.dialects[model].experimental:
            details["experimental"] = True
        if model in self.siblings:
            details["compatible_with"] = self.siblings[model]
        return Identity(maker, model, serial, firmware, link.address, details)


def _squash(text: str) -> str:
    return re.sub(r"[\s_-]", "", text.upper())
