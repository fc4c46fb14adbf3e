"""Every key of every file, with its type, values, bounds and default."""

import importlib
import itertools
import json
import pkgutil
import re
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import pytest
import tomli_w
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import hil
from tests.released.lines import bounds, requires
from tests.released.product import CAMPAIGN, document

# A model is known by a few of its keys, so that it may move and change its name.
_MODELS = {
    "waveform": {"scheme", "payload_seed"},
    "bench": {"sync", "instruments"},
    "campaign": {"captures", "user_keys"},
    "study": {"knowledge", "max_bits"},
    "pluto limits": {"output_dbm", "max_input_dbm"},
    "scpi limits": {"granularity", "amplitude_vpp"},
    "reading": {"variable", "iq"},
}
# The soapy driver's limits came later, and have the Pluto's keys beside this one.
_LATER_KEY = "queue_samples"
_TAKES = {bool: ["booleans"], int: ["integers"], float: ["integers", "numbers"], str: ["text"]}
_COMPARISONS = {">=": "ge", ">": "gt", "<=": "le", "<": "lt"}
_SCHEMES = ("stbc-ofdm", "sfbc-ofdm", "stbc-single-carrier")
_FOLLOWING = ("active_subcarriers", "cp", "data_symbols", "training_symbols", "silence_samples")
_SWEEPS = [
    {"snr_db": 12},
    {"snr_db": "12 dB"},
    {"snr_db": {"start": 10, "stop": 20, "step": 5}},
    {"snr_db": [{"start": 10, "stop": 20, "count": 3}, 30]},
    {"level_dbm": ["-40 dBm", -45]},
    {"cfo_hz": [[0, "3 kHz"]]},
    {"cfo_subcarriers": {"start": [0, 0], "stop": [0, 0.2], "count": 2}},
    {"gain_db": [[0, -3]], "delay_samples": [[0, 1.5]]},
    {"modulation": ["16-QAM", "BPSK"], "sample_rate_hz": "2 MS/s"},
]


def lines(folder):
    models = _find_models()
    for name, model in models.items():
        yield from _table(name, model, {model: name for name, model in models.items()})
    yield from _following_defaults()
    yield from _sweeps(folder)


def _find_models():
    for package in map(importlib.import_module, ("waveforms", "instruments", "captures", "hil")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__") and not module.name.startswith("hil.tui."):
                importlib.import_module(module.name)
    known = {model for model in _subclasses(BaseModel) if _LATER_KEY not in model.model_fields}
    found = {}
    for name, keys in _MODELS.items():
        fitting = [model for model in known if keys <= set(model.model_fields)]
        bases = [model for model in fitting if not set(model.__mro__[1:]) & set(fitting)]
        assert len(bases) == 1, f"one model should hold the keys of a {name}: found {bases}"
        found[name] = bases[0]
    return found


def _subclasses(cls):
    for each in cls.__subclasses__():
        if each.__module__.partition(".")[0] in ("waveforms", "instruments", "captures", "hil"):
            yield each
        yield from _subclasses(each)


def _table(path, model, named):
    keys = {field.alias or key: field for key, field in model.model_fields.items()}
    yield requires(path, [key for key, field in keys.items() if field.is_required()])
    for key, field in keys.items():
        subject = f"{path}.{key}"
        yield f"{subject} is a key"
        yield from _type(subject, field.annotation, field.metadata, named)
        if not (
            field.is_required() or field.default_factory or isinstance(field.default, BaseModel)
        ):
            default = field.default
            default = float(default) if type(default) is int else default  # 1 and 1.0 are alike
            yield f"{subject} = {json.dumps(default).removesuffix('.0')}"


def _type(subject, kind, rules, named):
    origin, inner = get_origin(kind), get_args(kind)
    if origin is Annotated:
        yield from _type(subject, inner[0], [*rules, *inner[1:]], named)
    elif origin in (Union, UnionType):
        for each in inner:
            yield from _type(subject, each, rules, named) if each is not NoneType else ()
    elif origin is Literal:
        yield from (f"{subject} takes {json.dumps(value)}" for value in inner)
    elif origin in (tuple, list, Sequence):
        for each in inner:
            yield from _type(f"{subject}[]", each, [], named)
    elif origin in (dict, Mapping):
        yield from _type(f"{subject}.*", inner[1], [], named)
    elif kind in named:
        yield f"{subject} takes a {named[kind]}"
    elif isinstance(kind, type) and issubclass(kind, BaseModel):
        yield from _table(subject, kind, named)
    elif kind in _TAKES:
        yield from (f"{subject} takes {words}" for words in _TAKES[kind])
        for rule in rules:
            for each in rule.metadata if isinstance(rule, FieldInfo) else [rule]:
                limits = {sign: getattr(each, name, None) for sign, name in _COMPARISONS.items()}
                yield from bounds(subject, limits)


def _following_defaults():
    """The defaults that depend on other keys."""
    for scheme, transmitters, fft_size in itertools.product(_SCHEMES, (1, 2, 4, 8), (64, 256)):
        waveform = hil.Waveform(scheme=scheme, transmitters=transmitters, fft_size=fft_size)
        values = ", ".join(f"{key} = {getattr(waveform, key)}" for key in _FOLLOWING)
        yield f"waveform {scheme}, {transmitters} transmitters, fft_size {fft_size}: {values}"


def _sweeps(folder):
    """A sweep's keys are in no model, but the refusal of an unknown one lists them."""
    for name, call in {"campaign": hil.run, "study": hil.simulate}.items():
        with pytest.raises(hil.InputError, match="choose from") as refusal:
            call(sweep={"?": 1})
        for key in re.findall(r"\w+", str(refusal.value).partition("choose from")[2]):
            yield f"{name}.sweep.{key} is a key"
    path = folder / "campaign.toml"
    for sweep in _SWEEPS:
        path.write_text(tomli_w.dumps(CAMPAIGN | {"sweep": sweep}))
        points = document("run", path, "--dry-run", "--out", folder / "run")["values"]
        yield f"sweep {json.dumps(sweep)} gives {json.dumps(points)}"
    for keys in ({}, {"relay": {}}):
        path.write_text(tomli_w.dumps({"waveform": "sfbc", **keys}))
        plan = document("run", path, "--dry-run", "--out", folder / "run")
        counts = f"{plan['frames']} frames in {plan['captures']} captures"
        yield f"campaign {json.dumps(keys)} takes {counts}"
