"""The one runner behind the command line, the terminal UI, the service and the Python API."""

import copy
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from itertools import count, islice
from pathlib import Path
from typing import Any

from captures.store.writer import RunWriter
from hil.bench.safety.signals import uninterrupted
from hil.bench.session import Bench, open_bench
from hil.campaign import events
from hil.campaign.config import Campaign
from hil.campaign.cost import caution_of_space, check_space
from hil.campaign.enough import DecoderError
from hil.campaign.keeper import Keeper
from hil.campaign.plan import Plan
from hil.campaign.provenance import check_folder, make_header
from hil.campaign.relaying import RelayStrategy
from hil.campaign.strategies import CaptureStrategy, DirectStrategy, targets_of
from hil.inputs.sweep import Point
from instruments.errors import MutedError
from waveforms.errors import HilError, InputError, error_context
from waveforms.json_values import to_json_values
from waveforms.layout import Waveform

BeforePoint = Callable[[dict[str, Any]], Mapping[str, Any] | None]

# A simulated bench is reseeded for each batch, so an exact resume repeats only part of one.
# Relays hear a batch before they forward it.
BATCH_CAPTURES = 16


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
        self._within_reach: set[Waveform] = set()
        self._control = threading.Condition()  # guards the four below
        self._in_use: Bench | None = None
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
            return self._finish("complete" if self.complete else "stopped")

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

    @property
    def captures(self) -> int:
        """The most that the run can come to. It falls as points reach `min_errors`."""
        return self._keeper.counter.captures if self._writer else self.plan.captures

    @property
    def complete(self) -> bool:
        return self.saved == self.captures

    def _disturb(self) -> None:
        self._disturbed = True
        if self._in_use is not None:
            self._in_use.mute()

    def _finish(self, status: events.Status, error: str = "") -> events.Stopped:
        last = events.Stopped(status=status, saved=self.saved, captures=self.captures, error=error)
        self._emit(last)
        return last

    def _record(self) -> None:
        self.plan = check_folder(self.plan, self.folder, resume=self._resume)
        # This unwinds in the safe order: mute, let go of the bench, then wait for the disk.
        with ExitStack() as stack:
            if not self.folder.exists():
                stack.callback(_remove_if_empty, self.folder)
            header = make_header(self.plan)
            writer = stack.enter_context(RunWriter(self.folder, header, resume=self._resume))
            self._keeper = keeper = Keeper(self.plan, writer, self._emit)
            self._writer = writer
            check_space(self.folder, keeper.counter.least_bytes)
            self._announce(writer)
            stack.callback(keeper.finish)
            if self.complete or self._stopping:
                return
            stack.callback(keeper.flush)
            keeper.start_decoder(stack)
            config = self.plan.campaign.bench
            bench = self._bench or stack.enter_context(open_bench(config, self._note))
            writer.header = replace(writer.header, **bench.provenance())
            with self._control:
                self._in_use = bench
            stack.push(lambda _, error, __: self._let_go(bench, error))
            self._strategy = _strategy_for(self.plan.campaign, bench)
            for point in self.plan.points:
                self._record_point(point, bench)

    def _note(self, message: str, *, warning: bool = False) -> None:
        self._emit(events.Note(message=message, warning=warning))

    def _announce(self, writer: RunWriter) -> None:
        self._emit(
            events.Started(
                folder=str(self.folder),
                points=len(self.plan.points),
                captures=self.captures,
                saved=self.saved,
                simulated=self.plan.campaign.bench.origin != "hardware",
                origin=self.plan.campaign.bench.origin,
                min_errors=self.plan.campaign.min_errors,
            )
        )
        room = caution_of_space(self.folder, self._keeper.counter.most_bytes)
        for message in (*self.plan.warnings, *writer.set_aside, *room):
            self._note(message, warning=True)
        self._keeper.counter.report()

    def _let_go(self, bench: Bench, failure: BaseException | None) -> None:
        with self._control:
            self._in_use = None
        try:
            with uninterrupted():
                bench.mute()
        except HilError as error:
            if failure is None:
                raise
            self._note(f"it may still be transmitting: {error}", warning=True)

    def _record_point(self, point: Point, bench: Bench) -> None:
        keeper = self._keeper
        if not self._stopping:
            keeper.begin(point.number)
        if not keeper.point_is_open or not self._may_go_on(bench):
            return
        self._emit(events.PointStarted(point=point.number, values=point.values))
        extra = {"carrier_hz": self.plan.campaign.bench.carrier_hz} | self._call_user(point, bench)
        while keeper.point_is_open and self._may_go_on(bench):
            try:
                if keeper.missing:
                    self._take_batch(point, extra, bench)
                else:  # A pause came while the decoder was catching up.
                    keeper.wait_for_decoder(lambda: not self._disturbed)
            except DecoderError as error:
                raise DecoderError(f"at {point}: {error}" if point.values else str(error)) from None
            except HilError as error:
                with self._control:
                    # Whatever a pause cuts short may fail in any way, and is simply done again.
                    if not self._disturbed and not isinstance(error, MutedError):
                        raise
                    # Someone else muted the bench. Only `resume` may undo that.
                    self._paused |= not self._disturbed
        if self.plan.campaign.bench.origin != "simulated":
            self._keeper.flush()  # The next set-up may take long, or hang.

    def _call_user(self, point: Point, bench: Bench) -> dict[str, Any]:
        if self._before_point is None:
            return {}
        bench.rig.check_control()  # while someone else's mute still shows
        bench.mute()
        self._keeper.flush()
        returned = self._before_point(copy.deepcopy(point.values))
        bench.forget_calibration()  # The user's code may have changed the path.
        if returned is not None and not isinstance(returned, Mapping):
            raise InputError(
                f"before_point must return a dict or None (got {type(returned).__name__})"
            )
        return {"user": to_json_values(returned)} if returned else {}

    def _take_batch(self, point: Point, extra: dict[str, Any], bench: Bench) -> None:
        """Set up once, then take the next batch of captures, unless disturbed."""
        campaign, missing = self.plan.campaign, self._keeper.missing
        if campaign.bench.origin == "simulated":
            first = missing[0] - missing[0] % BATCH_CAPTURES
            batch = list(range(first, min(first + BATCH_CAPTURES, campaign.most_captures)))
        else:
            batch = list(islice(missing, BATCH_CAPTURES if campaign.relay else None))
        self._strategy.set_up(point, point.seed(campaign.seed, batch[0]), batch)
        self._check_reach(point)
        if caution := bench.new_caution(self.plan.lowest_snr_db):
            self._note(caution, warning=True)
        for index in batch:
            if not missing or self._disturbed:
                return
            phases = self._strategy.take()
            if index != missing[0] or self._disturbed:
                continue
            place: dict[str, Any] = {"point": point.number, "index": index, "values": point.values}
            placed = [replace(phase, **place, metadata=phase.metadata | extra) for phase in phases]
            self._keeper.add(placed)
            self._keeper.wait_for_decoder(lambda: self._is_on_air(bench))

    def _is_on_air(self, bench: Bench) -> bool:
        bench.mute_state.refuse_if_muted()  # or the next point's set-up would undo someone's mute
        return not self._disturbed

    def _check_reach(self, point: Point) -> None:
        """Fail now, not hours in, if a later point of this waveform needs an impossible level."""
        bench = self._in_use
        path_changes = self._before_point or self.plan.campaign.relay
        if bench is None or path_changes or point.waveform in self._within_reach:
            return
        self._within_reach.add(point.waveform)
        for later in self.plan.by_waveform[point.waveform]:
            if later.number > point.number:
                with error_context(f"at {later}", kind=HilError):
                    bench.check_reach(targets_of(later))

    def _may_go_on(self, bench: Bench) -> bool:
        """Sit out a pause. False once the run is to stop."""
        while True:
            with self._control:
                if self._stopping or not self._paused:
                    self._disturbed = False
                    return not self._stopping
            bench.mute()  # Again: a set-up under way may have undone the first one.
            self._keeper.flush()
            self._emit(events.Paused())
            with self._keeper.counter.off_the_clock(), self._control:
                self._control.wait_for(lambda: self._stopping or not self._paused)
                if not self._stopping:
                    self._emit(events.Resumed())


def new_run_folder(name: str, parent: Path = Path("runs")) -> Path:
    """A folder that does not exist yet, such as `runs/offsets-20260301-142530`."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(parent / name for name in names if not (parent / name).exists())


def _strategy_for(campaign: Campaign, bench: Bench) -> CaptureStrategy:
    if campaign.relay:
        return RelayStrategy(bench, campaign)
    return DirectStrategy(bench, campaign)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
