"""A waveform as the texts of a form: which keys apply, and how lists and files are typed."""

import json
import re
from collections.abc import Mapping
from typing import Any

from hil.inputs.files import load_waveform
from hil.panel.held_arrays import file_names, split_names
from waveforms.errors import InputError
from waveforms.frames import Frame, build_frame
from waveforms.given import GivenArray
from waveforms.keys import ARRAY_KEYS
from waveforms.layout import Waveform

LIST_KEYS = ("data_subcarriers", "pilot_subcarriers", "pilot_values")
_SHAPING_KEYS = ("samples_per_symbol", "rolloff")
_OFDM_KEYS = ("fft_size", "active_subcarriers", "cp", "spreading", *LIST_KEYS)
_DATA_KEYS = ("modulation", "coding", "data_symbols", "payload_seed", "payload_file")
_HINTS = dict.fromkeys(ARRAY_KEYS, "a file") | dict.fromkeys(LIST_KEYS, "a list")


def idle_keys(scheme: str) -> tuple[str, ...]:
    """Those that change nothing in this scheme. Before a signal, the OFDM keys shape a training."""
    if scheme == "samples":
        return (*_SHAPING_KEYS, *_DATA_KEYS, *LIST_KEYS, "spreading")
    return ("samples_file", *(_OFDM_KEYS if scheme == "stbc-single-carrier" else _SHAPING_KEYS))


def text_of(waveform: Waveform, key: str) -> str:
    """A key's value as it is typed. An array that is in no file gets a label in its place."""
    value = getattr(waveform, key)
    if value is None:
        return ""
    if isinstance(value, GivenArray):
        return ", ".join(file_names(value)) or repr(value)
    if key in LIST_KEYS:
        value = waveform.model_dump(mode="json", include={key})[key]
        return json.dumps(value)[1:-1].replace('"', "")
    return str(value).removesuffix(".0")


def placeholder(waveform: Waveform, key: str) -> str:
    """What a blank field stands for, or else what may be typed there."""
    if key == "training_symbols" and waveform.training_file is not None:
        return "not used"
    if key == "payload_seed" and waveform.payload_file is not None:
        return "not used"
    return _HINTS.get(key) or text_of(waveform, key)


def draft_frame(fields: Mapping[str, str], opened: Waveform | None = None) -> Frame:
    """A field left blank takes its default. An array's label stands for that of `opened`."""
    given: dict[str, Any] = {key: text.strip() for key, text in fields.items() if text.strip()}
    for key, text in given.items():
        if key in LIST_KEYS:
            given[key] = _read_list(key, text)
        elif key in ARRAY_KEYS:
            array = getattr(opened, key, None)
            given[key] = array if array and text == repr(array) else split_names(text)
    return build_frame(load_waveform(given))


def _read_list(key: str, text: str) -> Any:
    """`1, -1`, `[1, -1]` or `[1, 1j], [1, -1]`. The waveform reads each value from its text."""
    bare = text.replace('"', "").rstrip(", ")
    quoted = re.sub(r"[^\[\],\s][^\[\],]*", lambda value: json.dumps(value[0].strip()), bare)
    try:
        values = json.loads(f"[{quoted}]")
    except (ValueError, RecursionError):
        raise InputError("must be values with commas between them", key=key) from None
    return values[0] if len(values) == 1 and isinstance(values[0], list) else values
