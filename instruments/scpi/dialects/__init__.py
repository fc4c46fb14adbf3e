"""One module for each family of generators. A new one is found by being here."""

import importlib
import pkgutil
from functools import cache

from instruments.scpi.dialect import Dialect


@cache
def built_in_dialects() -> tuple[type[Dialect], ...]:
    modules = [
        importlib.import_module(found.name)
        for found in pkgutil.iter_modules(__path__, f"{__name__}.")
    ]
    return tuple(
        member
        for module in modules
        for member in vars(module).values()
        if isinstance(member, type)
        and issubclass(member, Dialect)
        and member.__module__ == module.__name__
        and hasattr(member, "models")
    )
