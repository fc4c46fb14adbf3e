"""Read runs and recordings as arrays."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats.options import ReadOptions
from captures.store import records
from captures.store import run as store
from hil.analysis.results import describe_point
from hil.analysis.schedule import Schedule
from hil.api.results import log_warnings
from hil.api.waveform import FilePath, Waveform, facade_of
from waveforms.arrays import ComplexArray, IntArray
from waveforms.errors import InputError
from waveforms.layout import Layout


class Capture:
    """Received samples, and what is known of how they were taken."""

    def __init__(self, _record: records.Capture, _source: dict[str, Any] | None = None) -> None:
        self._record = _record
        self._source = _source or {}  # the fields of a run's header that say which bench took it

    @cached_property
    def samples(self) -> ComplexArray:
        """complex64 (n,), or (antennas, n) for several, read when first asked for.

        A bench's converter clips at 1 in I or Q.
        """
        return self._record.samples.read()

    @property
    def sample_rate_hz(self) -> float | None:
        """None if the file does not say."""
        return self._record.samples.sample_rate_hz

    @property
    def waveform(self) -> Waveform | None:
        """What was sent, if that is known."""
        return facade_of(self._record.frame.waveform) if self._record.frame else None

    @property
    def bits(self) -> IntArray | None:
        """The payload of each frame, as (frames, n_bits), if the capture came from a bench."""
        record, schedule = self._record, Schedule.of(self._record)
        if record.frame is None or schedule.n_frames is None:
            return None
        if schedule.payloads is None:
            return np.tile(record.frame.bits, (schedule.n_frames, 1))
        return np.unpackbits(schedule.payloads, axis=1, count=record.frame.waveform.n_bits)

    @property
    def arrays(self) -> dict[str, NDArray[Any]]:
        """As stored, where the frames differ: `frame_starts`, `taps` and the like."""
        return dict(self._record.arrays)

    @property
    def point(self) -> dict[str, Any]:
        """The swept values, such as `{"snr_db": 20, "cfo_hz": [0, 3000]}`."""
        return copy.deepcopy(self._record.values)

    @property
    def flags(self) -> tuple[str, ...]:
        """What was wrong with it, such as `clipped`. A good capture has none."""
        return self._record.flags

    @property
    def metadata(self) -> dict[str, Any]:
        """As stored: from a bench, `target`, `commanded`, `measured`, `settings` and `user`."""
        return copy.deepcopy(self._record.metadata)

    def __repr__(self) -> str:
        samples = self._record.samples
        antennas = f" from {samples.antennas} antennas" * (samples.antennas > 1)
        return f"<Capture of {len(samples)} samples{antennas} at {self._record.values}>"


class Run:
    """A recorded run. It serves wherever a path does."""

    def __init__(self, _path: Path) -> None:
        self._path = _path

    @property
    def path(self) -> Path:
        return self._path

    def info(self) -> dict[str, Any]:
        """What `hil info --json` prints, with checksums verified."""
        return store.open_run(self._path).summary()

    def captures(self, phase: str = records.FINAL) -> Iterator[Capture]:
        """In the order they were saved. Damage, strangers and repeats are left out, and logged."""
        run = store.open_run(self._path)
        source = {"bench": run.header.bench, "instruments": run.header.instruments}
        try:
            yield from (Capture(record, source) for record in run.captures(phase, verify=True))
        finally:
            log_warnings(run.warnings())

    def __fspath__(self) -> str:
        return str(self._path)

    def __repr__(self) -> str:
        return f"<Run {self._path}>"


def open_run(path: FilePath) -> Run:
    """A run's folder, one of its parts, or a merged run."""
    return Run(store.open_run(Path(path).expanduser()).path)


def read(path: FilePath, *, start: int = 0, stop: int | None = None, **reading: Any) -> Capture:
    """The samples from `start` up to `stop` of any readable recording.

    `reading` is for files that do not say enough: `sample_rate_hz`, `format`, `variable`,
    `channel`, `iq`, `num_channels` and `skip_bytes`, as the flags of `hil import`. With
    `channel="all"` or `channel=[0, 1]`, those channels are the antennas.
    """
    from captures.formats.reader import open_recording

    recording = open_recording(Path(path).expanduser(), read_options(reading))
    log_warnings(f"{path}: {caution}" for caution in recording.details.get("cautions", ()))
    span = range(len(recording))[start:stop]
    if not span:
        raise InputError(f"{path}: none of its {len(recording)} samples lie in [{start}:{stop}]")
    return Capture(records.Capture(recording.window(span.start, span.stop)))


def read_options(reading: dict[str, Any]) -> ReadOptions:
    return ReadOptions.parse(reading, "reading a recording")


class Points:
    """Numbers loose captures as a campaign would: equal values make one point."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[int, Layout | None]] = {}
        self._counts: Counter[int] = Counter()

    def __len__(self) -> int:
        return len(self._known)

    def place(self, record: records.Capture) -> records.Capture:
        name = describe_point(dict(sorted(record.values.items())))
        sent = record.frame.waveform if record.frame else None
        number, first_sent = self._known.setdefault(name, (len(self._known), sent))
        if sent != first_sent:
            raise InputError(
                f"two waveforms would share one point ({name or 'no values'}): give transmit "
                'the key that differs, as in transmit(waveform, modulation="16qam"), or give '
                "add a value that tells them apart"
            )
        self._counts[number] += 1
        return replace(record, point=number, index=self._counts[number] - 1, phase=records.FINAL)
