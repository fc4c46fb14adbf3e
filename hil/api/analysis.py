"""Replay, decode, simulate, find and report."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats.options import ReadOptions, with_chosen_antennas
from captures.recording import Recording
from captures.store import records
from captures.store.run import is_run, open_run
from hil.analysis import replay as replaying
from hil.analysis.jobs import prepared
from hil.analysis.results import Results as Nested
from hil.analysis.schedule import Schedule
from hil.api.results import Results, log_warnings
from hil.api.runs import Capture, Points, read_options
from hil.api.waveform import FilePath, Table, WaveformLike, model_of, with_model
from hil.receivers.plugins import DecodedFrames, UserReceiver
from hil.receivers.registry import ReceiverAlgorithm, adopt, choose_receivers
from hil.runtime.blas import one_blas_thread
from hil.runtime.parallel import Pool
from waveforms.errors import InputError
from waveforms.frames import build_frame

Receivers = str | UserReceiver | Iterable[str | UserReceiver]
Samples = FilePath | Capture | NDArray[Any]


def replay(
    source: Samples | Iterable[Capture],
    /,
    *,
    receivers: Receivers = (),
    waveform: WaveformLike | None = None,
    phase: str = records.FINAL,
    workers: int | None = None,
    scheduler: str | None = None,
    per_frame: bool = False,
    fresh: bool = False,
    **reading: Any,
) -> Results:
    """Decode a run, a recording, captures or an array blind, and count each receiver's errors.

    `waveform` says what was sent, where the source does not. `reading` is as for `read`.
    With `per_frame`, each row also lists its frames one by one. With `fresh`, results that are
    kept beside a run are neither read nor written.
    """
    chosen, options = _adopted(receivers), read_options(reading)
    sent = None if waveform is None else model_of(waveform)
    if isinstance(source, str | os.PathLike):
        nested = replaying.replay(
            Path(source).expanduser(),
            waveform=sent,
            receivers=chosen,
            options=options,
            phase=phase,
            workers=workers,
            scheduler=scheduler,
            per_frame=per_frame,
            fresh=fresh,
        )
        return _results(nested)
    loose = [source] if isinstance(source, Capture | np.ndarray) else source
    if not isinstance(loose, Iterable):
        raise InputError(
            f"replay: the source must be a path, captures or an array (got {source!r})"
        )
    cautions: list[str] = []
    # An iterator may give the same buffer again, filled anew.
    given = (_in_memory(each, options, copy=loose is source) for each in loose)
    picked = with_chosen_antennas(given, options, cautions)
    captures = map(Points().place, picked)
    with Pool(1 if workers is None else workers, scheduler) as pool:
        nested = replaying.replay_captures(captures, chosen, sent, pool, per_frame=per_frame)
    log_warnings(cautions)
    if not nested.rows:
        raise InputError(nested.warnings[-1] if nested.warnings else "replay: no captures given")
    return _results(nested)


def decode(
    source: Samples,
    /,
    *,
    receiver: str | UserReceiver | None = None,
    waveform: WaveformLike | None = None,
    **reading: Any,
) -> DecodedFrames:
    """One capture's soft symbols and their variances, with the estimate of each link.

    The receiver is blind and nothing is scored, so the waveform's payload does not matter.
    `reading` is as for `read`.
    """
    from captures.formats.reader import open_captures
    from hil.analysis.soft_output import decode_capture

    options, cautions = read_options(reading), list[str]()
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if is_run(path):
            run = open_run(path)
            listed, cautions = list(islice(run.captures(), 2)), run.warnings()
            listed = list(with_chosen_antennas(listed, options, cautions))
        else:
            _, listed, cautions = open_captures(path, options)
        if len(listed) != 1:
            fix = "pass each of hil.open_run(...).captures() in turn"
            raise InputError("decode takes one capture", source=str(path), fix=fix)
        record = listed[0]
    else:
        (record,) = with_chosen_antennas([_in_memory(source, options)], options, cautions)
    sent = None if waveform is None else build_frame(model_of(waveform))
    record = prepared(record, sent)
    assert record.frame is not None
    frame_format, samples = record.frame.format, record.samples
    wanted = _adopted(() if receiver is None else [receiver])
    (chosen,) = choose_receivers(wanted, frame_format.layout, samples.antennas)
    with one_blas_thread():
        decoded, notes = decode_capture(
            samples.read(), samples.full_scale, frame_format, chosen, Schedule.of(record)
        )
    log_warnings([*cautions, *notes])
    return decoded


def simulate(
    study: FilePath | Table | None = None,
    /,
    *,
    receivers: Receivers = (),
    workers: int | None = None,
    scheduler: str | None = None,
    **keys: Any,
) -> Results:
    """Monte-Carlo a study: a file, `keys` as in one, or a file with some of its keys replaced."""
    from hil.studies import config
    from hil.studies import simulate as simulating

    source: config.StudySource
    if study is None or isinstance(study, Mapping):
        source = with_model({**(study or {}), **keys})
    else:
        source = config.load_study(study).replace(**with_model(keys)) if keys else study
    chosen = _adopted(receivers)
    return _results(
        simulating.simulate(source, receivers=chosen, workers=workers, scheduler=scheduler)
    )


def find(
    source: Samples,
    references: Sequence[Samples] | NDArray[Any],
    /,
    *,
    max_cfo_hz: float | None = None,
    **reading: Any,
) -> list[dict[str, Any]]:
    """Find known waveforms, one for each transmitter. Gives the frames of `hil find --json`."""
    from captures.formats.reader import open_recording
    from hil.analysis.finding import find_in_file, find_in_recording

    ignored: list[str] = []

    def opened(samples: Samples, options: ReadOptions) -> Recording:
        if isinstance(samples, str | os.PathLike):
            return open_recording(Path(samples).expanduser(), options)
        (capture,) = with_chosen_antennas([_in_memory(samples, options)], options, ignored)
        return capture.samples

    is_single = isinstance(references, str | os.PathLike | Capture) or (
        isinstance(references, np.ndarray) and references.ndim == 1
    )
    listed: Any = [references] if is_single else references
    sent = [opened(each, ReadOptions()) for each in listed]
    if not sent:
        raise InputError("find: needs a reference for each transmitter (got none)")
    options = read_options(reading)
    if isinstance(source, str | os.PathLike):
        frames, cautions = find_in_file(Path(source).expanduser(), sent, options, max_cfo_hz)
    else:
        frames, cautions = find_in_recording(opened(source, options), sent, max_cfo_hz)
    log_warnings([*ignored, *cautions])
    return frames


def write_report(
    runs: FilePath | Iterable[FilePath],
    out: FilePath,
    /,
    *,
    receivers: Receivers = (),
    waveform: WaveformLike | None = None,
    title: str | None = None,
    plots: FilePath | None = None,
    simulation: bool = True,
    all_captures: bool = False,
    workers: int | None = None,
    **reading: Any,
) -> None:
    """Write what `hil report` does: one HTML page, and into the folder `plots` PDF and PNG."""
    from hil.report.request import Request
    from hil.report.write import write_report

    paths = [runs] if isinstance(runs, str | os.PathLike) else runs
    request = Request(
        receivers=_adopted(receivers),
        waveform=None if waveform is None else model_of(waveform),
        options=read_options(reading),
        simulation=simulation,
        all_captures=all_captures,
        workers=workers,
    )
    written = write_report(
        [Path(path).expanduser() for path in paths],
        Path(out).expanduser(),
        request,
        title=title,
        plots=None if plots is None else Path(plots).expanduser(),
    )
    log_warnings(written.warnings)


def _adopted(receivers: Receivers) -> list[str | ReceiverAlgorithm]:
    is_many = isinstance(receivers, Iterable) and not isinstance(receivers, str)
    listed: Any = receivers if is_many else [receivers]
    return adopt(list(listed))


def _in_memory(
    samples: Capture | NDArray[Any], options: ReadOptions, *, copy: bool = False
) -> records.Capture:
    if isinstance(samples, Capture):
        return samples._record
    if isinstance(samples, str | os.PathLike):
        raise InputError(f"{os.fspath(samples)}: replay takes one path at a time")
    return records.Capture(Recording.of(samples, options.sample_rate_hz, copy=copy))


def _results(nested: Nested) -> Results:
    log_warnings(nested.warnings)
    return Results(nested)
