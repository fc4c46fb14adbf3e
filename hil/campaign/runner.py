"""The one runner behind the command line, the terminal UI, the service and the Python API."""

import copy
import json
import os
import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from captures.store.records import to_json
from captures.store.writer import RunWriter
from hil.bench.session import Bench, open_bench
from hil.bench.signals import uninterrupted
from hil.campaign import events
from hil.campaign.cost import check_space
from hil.campaign.plan import Plan
from hil.campaign.provenance import check_folder, make_header
from hil.campaign.takers import DirectTaker, Taker
from hil.campaign.tally import Tally
from hil.sweep import Point
from instruments.errors import MutedError
from waveforms.errors import HilError, InputError

BeforePoint = Callable[[dict[str, Any]], Mapping[str, Any] | None]

# A simulated bench is reseeded this often, so resuming it exactly repeats at most this many takes.
CAPTURES_PER_SEED = 16


class Runner:
    """Records `plan` into `folder`. `pause`, `resume` and `stop` may come from any thread.

    `bench` is one that is already open: it keeps its own `on_note`, and is left open and muted.
    `before_point` gets each point's values while the transmitters are muted, and what it returns
    is stored with the captures. `on_event` is called on a thread of its own, so it may be slow.
    """

    def __init__(
        self,
        plan: Plan,
        folder: str | os.PathLike[str],
        *,
        resume: bool = False,
        bench: Bench | None = None,
        before_point: BeforePoint | None = None,
        on_event: events.Listener | None = None,
    ) -> None:
        if plan.campaign.user_keys and before_point is None:
            raise InputError(
                f"user_keys: nothing would set {', '.join(plan.campaign.user_keys)}: "
                "run this campaign from Python, with a before_point function"
            )
        if bench is not None and bench.config != plan.campaign.bench:
            raise InputError("the plan was checked for another bench than the open one")
        self.plan, self.folder = plan, Path(folder)
        self._resume, self._bench = resume, bench
        self._before_point, self._on_event = before_point, on_event
        self._writer: RunWriter | None = None
        self._control = threading.Condition()  # guards the four below
        self._taker: Taker | None = None
        self._paused = self._stopping = False
        self._disturbed = False  # muted by `pause` or `stop` since the last set-up

    def run(self) -> events.Stopped:
        """Record until done or stopped. A failure or an interrupt is reported, then raised."""
        with events.delivering(self._on_event) as self._emit:
            try:
                self._record()
            except KeyboardInterrupt:
                self._finish("interrupted")
                raise
            except BaseException as error:
                self._finish("failed", str(error) or type(error).__name__)
                raise
            return self._finish("complete" if self.saved == self.plan.captures else "stopped")

    def pause(self) -> None:
        """Mute now, and wait for `resume` or `stop`."""
        with self._control:
            self._paused = True
            self._disturb()

    def resume(self) -> None:
        with self._control:
            self._paused = False
            self._control.notify_all()

    def stop(self) -> None:
        """Mute now, and make `run` return with a run that can be resumed."""
        with self._control:
            self._stopping = True
            self._control.notify_all()
            self._disturb()

    @property
    def saved(self) -> int:
        """How many captures are on disk."""
        return len(self._writer.saved) if self._writer else 0

    def _disturb(self) -> None:
        self._disturbed = True
        if self._taker is not None:
            self._taker.mute()

    def _finish(self, status: events.Status, error: str = "") -> events.Stopped:
        last = events.Stopped(
            status=status, saved=self.saved, captures=self.plan.captures, error=error
        )
        self._emit(last)
        return last

    def _record(self) -> None:
        check_folder(self.plan, self.folder, resume=self._resume)
        # This unwinds in the safe order: mute, let go of the bench, then wait for the disk.
        with ExitStack() as stack:
            if not self.folder.exists():
                stack.callback(_remove_if_empty, self.folder)
            header = make_header(self.plan)
            writer = stack.enter_context(RunWriter(self.folder, header, resume=self._resume))
            self._writer, self._tally = writer, Tally(self.plan, writer.saved, self._emit)
            check_space(self.folder, self._tally.missing_bytes)
            self._announce(writer)
            if self.saved == self.plan.captures or self._stopping:
                return
            stack.callback(self._flush)
            config = self.plan.campaign.bench
            bench = self._bench or stack.enter_context(open_bench(config, self._note))
            identities = {name: asdict(identity) for name, identity in bench.identities.items()}
            writer.header = replace(writer.header, instruments=identities)
            taker = self._make_taker(bench)
            with self._control:
                self._taker = taker
            stack.push(lambda _, error, __: self._let_go(taker, error))
            for point in self.plan.points:
                self._record_point(point, taker, writer)

    def _make_taker(self, bench: Bench) -> Taker:
        return DirectTaker(bench, self.plan.campaign.frames)

    def _note(self, message: str, *, warning: bool = False) -> None:
        self._emit(events.Note(message=message, warning=warning))

    def _announce(self, writer: RunWriter) -> None:
        bench = self.plan.campaign.bench
        self._emit(
            events.Started(
                folder=str(self.folder),
                points=len(self.plan.points),
                captures=self.plan.captures,
                saved=self.saved,
                simulated=bench.in_process or bench.emulated,
            )
        )
        damage = [f"{error}: its captures are taken again" for error in writer.set_aside]
        for message in (*self.plan.warnings, *damage):
            self._note(message, warning=True)
        self._tally.report()

    def _let_go(self, taker: Taker, failure: BaseException | None) -> None:
        with self._control:
            self._taker = None
        try:
            with uninterrupted():
                taker.mute()
        except HilError as error:
            if failure is None:
                raise
            self._note(f"it may still be transmitting: {error}", warning=True)

    def _flush(self) -> None:
        assert self._writer is not None
        self._tally.saved(self._writer.flush())

    def _record_point(self, point: Point, taker: Taker, writer: RunWriter) -> None:
        indices = range(self.plan.campaign.captures)
        missing = deque(index for index in indices if (point.number, index) not in writer.saved)
        if not missing or not self._may_go_on(taker):
            return
        self._emit(events.PointStarted(point=point.number, values=point.values))
        extra = {"carrier_hz": self.plan.campaign.bench.carrier_hz} | self._call_user(point, taker)
        while missing and self._may_go_on(taker):
            try:
                self._take_stretch(point, missing, extra, taker, writer)
            except HilError as error:
                with self._control:
                    # Whatever a pause cuts short may fail in any way, and is simply done again.
                    if not self._disturbed and not isinstance(error, MutedError):
                        raise
                    # Someone else muted the bench. Only `resume` may undo that.
                    self._paused |= not self._disturbed
        if not self.plan.campaign.bench.in_process:
            self._flush()  # The next set-up may take long, or hang.

    def _call_user(self, point: Point, taker: Taker) -> dict[str, Any]:
        if self._before_point is None:
            return {}
        taker.mute()
        self._flush()
        returned = self._before_point(copy.deepcopy(point.values))
        if returned is not None and not isinstance(returned, Mapping):
            raise InputError(
                f"before_point must return a dict or None (got {type(returned).__name__})"
            )
        return {"user": json.loads(to_json(dict(returned)))} if returned else {}

    def _take_stretch(
        self,
        point: Point,
        missing: deque[int],
        extra: dict[str, Any],
        taker: Taker,
        writer: RunWriter,
    ) -> None:
        """Set up once, then take captures until disturbed or due for a new seed."""
        campaign = self.plan.campaign
        first, stop = missing[0], campaign.captures
        if campaign.bench.in_process:
            first -= first % CAPTURES_PER_SEED
            stop = first + CAPTURES_PER_SEED
        taker.set_up(point, point.seed(campaign.seed, first))
        for index in count(first):
            if not missing or missing[0] >= stop or self._disturbed:
                return
            phases = taker.take()
            if index != missing[0] or self._disturbed:
                continue
            place = {"point": point.number, "index": index, "values": point.values}
            placed = [replace(p, **place, metadata=p.metadata | extra) for p in phases]
            newly_saved = writer.add(*placed)
            missing.popleft()
            self._tally.took(point.number)
            self._tally.saved(newly_saved)

    def _may_go_on(self, taker: Taker) -> bool:
        """Sit out a pause. False once the run is to stop."""
        while True:
            with self._control:
                if self._stopping or not self._paused:
                    self._disturbed = False
                    return not self._stopping
            taker.mute()  # Again: a set-up under way may have undone the first one.
            self._flush()
            self._emit(events.Paused())
            with self._tally.off_the_clock(), self._control:
                self._control.wait_for(lambda: self._stopping or not self._paused)
                if not self._stopping:
                    self._emit(events.Resumed())


def new_run_folder(name: str, parent: Path = Path("runs")) -> Path:
    """A folder that does not exist yet, such as `runs/offsets-20260301-142530`."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(parent / name for name in names if not (parent / name).exists())


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
