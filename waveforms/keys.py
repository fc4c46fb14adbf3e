"""The keys of a waveform file, but for the payload's, and their defaults."""

import math
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field, model_validator

from waveforms.codes import (
    MAX_TRANSMITTERS,
    orthogonal_code,
)
from waveforms.given import GivenArray
from waveforms.settings import Settings, any_spelling, unwritten
from waveforms.subcarriers import (
    MAX_FFT_SIZE,
    PilotValues,
    Subcarriers,
)
from waveforms.units import Count, Decibels, Hertz, Number

Scheme = Literal["stbc-ofdm", "sfbc-ofdm", "stbc-single-carrier", "multiplexed-ofdm", "samples"]
Modulation = Literal["bpsk", "qpsk", "16qam", "64qam"]
Coding = Literal[
    "none", "conv-1/2", "conv-2/3", "conv-3/4", "ldpc-1/2", "ldpc-2/3", "ldpc-3/4", "ldpc-5/6"
]
Spreading = Literal["none", "dft"]

ARRAY_KEYS = ("samples_file", "training_file", "payload_file")
MIN_TRAINING_SAMPLES, MAX_TRAINING_SAMPLES = 16, 1 << 16
# With less training than this for each transmitter, too few taps fit for a bench to align them.
ALIGNING_SAMPLES = 36

_Keys = dict[str, Any]


def _default_active_subcarriers(keys: _Keys) -> int:
    if keys.get("data_subcarriers"):
        return len({*keys["data_subcarriers"], *(keys.get("pilot_subcarriers") or ())})
    step = max(2, orthogonal_code(keys["transmitters"]).n_cells)
    return int(max(step, keys["fft_size"] * 3 // 4 // step * step))


def _default_cp(keys: _Keys) -> int:
    repeats = keys["transmitters"] - 1 if keys.get("scheme") == "stbc-ofdm" else 0
    return int(repeats * keys["fft_size"] + keys["fft_size"] // 4)


def _is_single_carrier(keys: _Keys) -> bool:
    return keys.get("scheme") == "stbc-single-carrier"


def _default_training_symbols(keys: _Keys) -> int:
    """Enough samples for each transmitter's taps; long prefixes bring them in fewer symbols."""
    n_tx = keys["transmitters"]
    if _is_single_carrier(keys):
        return int(max(64, 32 * n_tx, 64 * n_tx / keys["samples_per_symbol"]))
    symbol_samples = keys["fft_size"] + keys["cp"]
    wanted_samples = max(2.5 * keys["fft_size"], ALIGNING_SAMPLES) * n_tx
    wanted = max(4, math.ceil(wanted_samples / symbol_samples))
    return int(max(1, min(wanted, MAX_TRAINING_SAMPLES // symbol_samples)))


class FrameKeys(Settings):
    """Each key by itself. `Layout` checks them together."""

    scheme: Annotated[Scheme, any_spelling(*get_args(Scheme))]
    samples_file: GivenArray | None = unwritten(None)
    transmitters: Count = Field(2, ge=1, le=MAX_TRANSMITTERS)
    modulation: Annotated[Modulation, any_spelling(*get_args(Modulation))] = "qpsk"
    coding: Annotated[Coding, any_spelling(*get_args(Coding))] = unwritten("none")
    spreading: Annotated[Spreading, any_spelling(*get_args(Spreading))] = unwritten("none")
    sample_rate_hz: Hertz = Field(1e6, ge=1, le=1e11)
    fft_size: Count = Field(64, ge=8, le=MAX_FFT_SIZE)
    data_subcarriers: Subcarriers | None = unwritten(None)
    pilot_subcarriers: Subcarriers | None = unwritten(None)
    pilot_values: PilotValues | None = unwritten(None)
    active_subcarriers: Count = Field(default_factory=_default_active_subcarriers, ge=1)
    cp: Count = Field(default_factory=_default_cp, ge=0)
    data_symbols: Count = Field(
        default_factory=lambda k: 256 if _is_single_carrier(k) else 16, ge=1
    )
    samples_per_symbol: Count = Field(4, ge=1, le=16)
    training_symbols: Count = Field(default_factory=_default_training_symbols, ge=0)
    training_file: GivenArray | None = unwritten(None)
    rolloff: Number = Field(0.35, ge=0.1, le=1)
    silence_samples: Count = Field(default_factory=lambda k: max(128, k["fft_size"]), ge=0)
    headroom_db: Decibels = Field(14.0, ge=0, le=60)

    @model_validator(mode="before")
    @classmethod
    def _count_signals(cls, keys: Any) -> Any:
        """A user's signal says how many transmitters there are."""
        if not isinstance(keys, dict) or str(keys.get("scheme")).strip().lower() != "samples":
            return keys
        try:
            signal = GivenArray.parse(keys.get("samples_file"))
        except ValueError:
            return keys  # The key's own check says why.
        n_rows = len(np.atleast_2d(signal.values))
        counted = {"transmitters": n_rows} if n_rows <= MAX_TRANSMITTERS else {}
        return counted | keys | {"samples_file": signal}
