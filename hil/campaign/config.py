"""The campaign file, with its waveform and its bench read into it."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hil.analysis.baseline import is_baseline
from hil.bench.config import Antennas, BenchConfig, load_bench
from hil.inputs.files import DEFAULT_WAVEFORM, PlanFile, load_waveform
from hil.inputs.sweep import KEYS, YIELDING_KEYS, Axes, read_sweep
from waveforms.errors import InputError
from waveforms.fading.model import ChannelModel
from waveforms.layout import Waveform
from waveforms.relay import Relay
from waveforms.settings import Settings, as_list, one_or_many, unwritten
from waveforms.units import Count

DEFAULT_BENCH = "sim"
LEVEL_KEY = "level_dbm"
RELAY_KEYS = {"protocol": "protocol", "relay_snr_db": "snr_db"}  # in the sweep, and in [relay]
CHANNEL_KEYS = tuple(ChannelModel.model_fields)
MAX_CAPTURES = 2_000_000
MAX_FRAMES = 1_000_000
# With `min_errors`, a point takes at most this many times `captures`, unless `max_captures` says.
DEFAULT_GROWTH = 20

Source = str | os.PathLike[str]


Names = Annotated[tuple[str, ...], one_or_many]


class Campaign(Settings):
    """What to record. It names no file, so `parse` is safe on data from someone else."""

    bench: BenchConfig
    waveform: Waveform
    receivers: Names = ()
    antennas: Antennas = Field(1, exclude_if=lambda antennas: antennas == 1)
    captures: Count = Field(5, ge=1, le=MAX_CAPTURES)
    min_errors: Count | None = Field(None, ge=1, exclude_if=lambda errors: errors is None)
    max_captures: Count | None = Field(
        default_factory=lambda k: DEFAULT_GROWTH * k["captures"] if k["min_errors"] else None,
        ge=1,
        le=MAX_CAPTURES,
        exclude_if=lambda captures: captures is None,
    )
    relay: Relay | None = None
    frames: Count = Field(default_factory=lambda k: 1 if k["relay"] else 10, ge=1, le=MAX_FRAMES)
    seed: Count = Field(1, ge=0)
    fresh_payloads: bool = unwritten(True)
    channel: ChannelModel | None = None
    # Sweep keys that only the runner's `before_point` acts on.
    user_keys: Names = ()
    sweep: Axes = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _read_sweep(cls, values: Any) -> Any:
        if not isinstance(values, Mapping) or "sweep" not in (values := _without_links(values)):
            return values
        names = as_list(values.get("user_keys", ()))
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError("must be a list of names", key="user_keys")
        built_in = {*KEYS, LEVEL_KEY, *RELAY_KEYS} - {*YIELDING_KEYS}
        if taken := [name for name in names if name in built_in]:
            raise InputError(
                f"{taken[0]!r} is a built-in key: choose another name", key="user_keys"
            )
        axes = read_sweep(values["sweep"], (LEVEL_KEY, *RELAY_KEYS, *CHANNEL_KEYS, *names))
        if values.get("relay") is None and (idle := [key for key in axes if key in RELAY_KEYS]):
            raise InputError("needs a [relay] table", key=f"sweep.{idle[0]}")
        return {**values, "sweep": axes}

    @model_validator(mode="before")
    @classmethod
    def _refuse_misplaced_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key in (*KEYS, *Waveform.model_fields, LEVEL_KEY):
                tables = ["[waveform]"] * (key in Waveform.model_fields)
                table = " or ".join(tables + ["[sweep]"] * (key in (*KEYS, LEVEL_KEY)))
                raise InputError(f"this key belongs under {table}", key=key)
            if key in CHANNEL_KEYS:
                raise InputError("this key belongs under [channel] or [sweep]", key=key)
        return values

    @model_validator(mode="after")
    def _check_stopping(self) -> Self:
        if self.min_errors is None and self.max_captures is not None:
            raise InputError(
                "it limits the search for min_errors, which is not set",
                key="max_captures",
                fix="set min_errors too, or use captures for a fixed number",
            )
        if self.min_errors and (self.max_captures or 0) < self.captures:
            raise InputError(
                f"must be at least captures, which is {self.captures} (got {self.max_captures})",
                key="max_captures",
            )
        return self

    @property
    def most_captures(self) -> int:
        """At one point."""
        return self.max_captures or self.captures

    @property
    def records_baseline(self) -> bool:
        return any(map(is_baseline, self.receivers))

    @property
    def channel_keys(self) -> list[str]:
        """The keys of `[channel]` that are swept. A user's own key may have one of their names."""
        return [key for key in CHANNEL_KEYS if key in self.sweep and key not in self.user_keys]

    @property
    def fades(self) -> bool:
        return self.channel is not None or bool(self.channel_keys)

    def as_stored(self) -> dict[str, Any]:
        """For a run or a queue, without the bench. Read it through `with_stored_defaults`."""
        data = self.as_data() | {"fresh_payloads": self.fresh_payloads}
        del data["bench"]
        return data

    def as_data(self) -> dict[str, Any]:
        """Self-contained JSON or TOML values, which `parse` turns back into this campaign."""
        data = self.model_dump(mode="json", exclude_none=True)
        # Keys left unset stay so: their defaults follow the keys that are swept.
        data["waveform"] = self.waveform.model_dump(mode="json", exclude_unset=True)
        return data


def with_stored_defaults(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 stored plans without this key, and sent one payload."""
    return {"fresh_payloads": False, **stored}


def _without_links(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """A study's `[channel]` may also hold delays and offsets, which a bench takes as targets."""
    table, sweep = values.get("channel"), values.get("sweep", {})
    if not (isinstance(table, Mapping) and isinstance(sweep, Mapping)):
        return values
    table = dict(table)
    if table.pop("random_cfo_cycles", 0):
        raise InputError(
            "a bench verifies offsets that hold still",
            key="channel.random_cfo_cycles",
            fix="sweep cfo_cycles instead",
        )
    if (delays := table.pop("delay_samples", None)) is not None and "delay_samples" not in sweep:
        sweep = {"delay_samples": [delays], **sweep}
    return {**values, "channel": table, "sweep": sweep}


def load_campaign(
    source: Source | Mapping[str, Any],
    bench: Source | BenchConfig | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Campaign:
    """Read a campaign file, or a table of its keys. `bench` takes the place of the one it names.

    Its waveform and bench may each be a preset's name, a path, a table or the model itself.
    """
    file = PlanFile(source, "campaign")
    file.values |= changes or {}
    if bench is not None:
        file.values["bench"] = bench if isinstance(bench, BenchConfig) else load_bench(bench)
    file.read_in("waveform", DEFAULT_WAVEFORM, load_waveform)
    file.read_in("bench", DEFAULT_BENCH, load_bench)
    return Campaign.parse(file.values, file.name)
