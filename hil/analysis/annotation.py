"""Say where the frames of a run's captures are, for the annotations of an export."""

from collections.abc import Callable, Iterator

from captures.store.records import Capture
from hil.analysis.schedule import Schedule
from hil.receivers.sync.acquire import Acquirer
from waveforms.frames import Frame

_SEARCH_SAMPLES = 1 << 22


class FrameMarker:
    """Keeps its lock from capture to capture as a replay does, since a search is what costs."""

    def __init__(self, on_progress: Callable[[int], None] | None = None) -> None:
        self._on_progress = on_progress or (lambda n_samples: None)
        self._locks: dict[str, tuple[int, Frame, Acquirer]] = {}  # by phase

    def __call__(self, capture: Capture) -> Iterator[tuple[int, int]]:
        """Each frame's first sample and length: from its training to the end of its data."""
        if capture.frame is None:
            self._on_progress(len(capture.samples))
            return
        length, end = capture.frame.waveform.frame_samples, 0
        for arrival in self._arrivals(capture, capture.frame):
            first = max(round(arrival), 0)
            if first >= end - length // 2:  # Blocks overlap, so a frame may be found twice.
                end = min(first + length, len(capture.samples))
                yield first, end - first

    def _arrivals(self, capture: Capture, frame: Frame) -> Iterator[float]:
        recording = capture.samples
        schedule = Schedule.of(capture) if "frame_starts" in capture.arrays else Schedule()
        if schedule.is_faded and schedule.starts is not None:  # A deep fade would hide its frame.
            yield from schedule.starts.tolist()
            self._on_progress(len(recording))
            return
        acquirer, length = self._acquirer(capture, frame), frame.waveform.frame_samples
        for start, stop in recording.spans(max(_SEARCH_SAMPLES, 4 * length)):
            if located := acquirer.locate(recording.read(start, stop + 2 * length)):
                yield from (start + acquirer.arrival_samples(located)).tolist()
            self._on_progress(stop - start)

    def _acquirer(self, capture: Capture, frame: Frame) -> Acquirer:
        lock = self._locks.get(capture.phase)
        if lock is None or lock[0] != capture.point or lock[1] is not frame:
            lock = self._locks[capture.phase] = capture.point, frame, Acquirer(frame.format)
        return lock[2]
