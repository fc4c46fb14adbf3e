"""Drive a bench by hand."""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import Any

from pydantic import Field

from hil.api.runs import Capture
from hil.api.waveform import FilePath, Table, WaveformLike, model_of
from hil.bench import session
from hil.bench.checks import check_antennas
from hil.bench.config import Antennas, load_bench
from hil.bench.rig import Rig
from hil.bench.variation.cycle import Draw, Variation
from hil.campaign.config import LEVEL_KEY, MAX_FRAMES
from hil.campaign.strategies import as_capture, targets_of
from hil.inputs.sweep import PER_TRANSMITTER_KEYS, Point, expand, read_sweep
from waveforms.errors import HilError, InputError, error_context
from waveforms.fading.model import ChannelModel
from waveforms.frames import Frame, build_frame
from waveforms.settings import Settings
from waveforms.units import Count


class _Length(Settings):
    frames: Count = Field(ge=1, le=MAX_FRAMES)


class _Varied(Settings):
    channel: ChannelModel | None
    fresh_payloads: bool


class _Opening(Settings):
    antennas: Antennas


class Bench:
    """An open bench. One thread uses it, except that any thread may call `mute`."""

    def __init__(self, _session: session.Bench, _antennas: int = 1) -> None:
        self._session, self._antennas = _session, _antennas
        self._playing: tuple[Frame, Point] | None = None
        self._is_open, self._path_may_have_changed = True, False
        self._numbers = count()

    @property
    def simulated(self) -> bool:
        """True for simulated instruments and for emulators alike."""
        return self._session.config.origin != "hardware"

    def transmit(
        self,
        waveform: WaveformLike,
        /,
        *,
        channel: Table | None = None,
        fresh_payloads: bool = False,
        **point: Any,
    ) -> None:
        """Send `waveform` until told otherwise, calibrating first if need be.

        `point` has one value for any keys of a sweep: `snr_db=20, cfo_hz=[0, 3000]`. `channel` and
        `fresh_payloads` are as in a campaign, except that by default every frame is the one that
        the waveform builds.
        """
        bench, self._playing = self._open(), None
        model = model_of(waveform)
        values = one_value_each(point, "transmit", [LEVEL_KEY])
        with error_context(source="transmit"):
            (wanted,) = expand({key: [value] for key, value in values.items()}, model, name="")
        frame = build_frame(wanted.waveform)
        varied = _Varied.parse({"channel": channel, "fresh_payloads": fresh_payloads}, "transmit")
        variation = Variation(varied.fresh_payloads, varied.channel)
        if self._path_may_have_changed:
            self._path_may_have_changed = False
            bench.forget_calibration()
        bench.set_up(frame, targets_of(wanted), self._antennas, variation)
        self._playing = frame, wanted
        if caution := bench.new_caution():
            logging.getLogger(__name__).warning(caution)

    def capture(self, frames: int = 10) -> Capture:
        """So many whole frames, taken again until they are within the bench's tolerances."""
        bench, playing = self._open(), self._playing
        if playing is None:
            raise HilError("the bench is silent: call transmit before capture")
        frames = _Length.parse({"frames": frames}, "capture").frames
        frame, point = playing
        draw = Draw(point.seed(next(self._numbers)))
        record = as_capture(bench.capture(frames, draw=draw), frame=frame, values=point.values)
        metadata = record.metadata | {"carrier_hz": bench.config.carrier_hz}
        return Capture(replace(record, metadata=metadata), bench.provenance())

    def mute(self) -> None:
        """Silence every transmitter. Do so before changing the path: `transmit` calibrates anew."""
        self._playing, self._path_may_have_changed = None, True
        if self._is_open:
            self._session.mute()

    def _open(self) -> session.Bench:
        if not self._is_open:
            raise HilError("the bench is closed: use it inside its `with` block")
        return self._session


@contextmanager
def open_bench(bench: FilePath = "sim", *, antennas: int = 1) -> Iterator[Bench]:
    """Open a preset or a bench file in a `with` block. However that ends, the bench is muted.

    It receives on its first `antennas` antennas, as does a campaign that states no other number.
    """
    config, antennas = (
        load_bench(bench),
        _Opening.parse({"antennas": antennas}, "open_bench").antennas,
    )
    with error_context(source="open_bench"):
        check_antennas(Rig(config), antennas)
    with session.open_bench(config) as opened:
        facade = Bench(opened, antennas)
        try:
            yield facade
        finally:
            facade._is_open = False


def one_value_each(values: Table, caller: str, extra_keys: Collection[str]) -> dict[str, Any]:
    """Read `values` as a sweep reads its own, so that a loop by hand stores the same points."""
    table = {key: [each] if key in PER_TRANSMITTER_KEYS else each for key, each in values.items()}
    with error_context(source=caller):
        axes = read_sweep(table, extra_keys, name="")
    if several := [key for key, axis in axes.items() if len(axis) > 1]:
        raise InputError("takes one value for each key, not a sweep", source=caller, key=several[0])
    return {key: axis[0] for key, axis in axes.items()}
