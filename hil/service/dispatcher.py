"""Own the bench, and take the queue's jobs through the runner one at a time."""

import logging
import threading
from contextlib import suppress
from functools import partial
from weakref import WeakValueDictionary

from captures.atomic import WriteError
from hil.bench.config import BenchConfig
from hil.bench.errors import HaltedError
from hil.bench.safety.mute import MuteState
from hil.bench.session import Bench
from hil.bench.silencing import mute_bench
from hil.campaign import events
from hil.campaign.runner import Runner
from hil.service.admission import Limits, admit, plan_for
from hil.service.errors import WrongStateError
from hil.service.feed import Feed, survey_run
from hil.service.jobs import JobQueue
from hil.service.messages import BenchState, Job, Status
from hil.service.spool import Spool
from instruments.errors import InstrumentError
from waveforms.errors import HilError

RETRY_S = 5.0

_log = logging.getLogger(__name__)


class Dispatcher:
    """`work` runs on one thread, and commands come from any other.

    A command first changes what is wanted, which the mute state enforces at once, and then brings
    the runner into line. Reading the state takes no lock, so a stalled instrument delays no reader.
    """

    def __init__(self, config: BenchConfig, name: str, spool: Spool, limits: Limits) -> None:
        self.config, self.name, self.limits = config, name, limits
        self.jobs = JobQueue(spool, limits.max_queue)
        self.closing = False
        self._spool = spool
        self._muted = spool.is_muted()
        self._problem = ""
        self._mute_state = MuteState(config, held=True)
        self._current: int | None = None
        self._bench: Bench | None = None
        self._runner: Runner | None = None
        self._feeds: WeakValueDictionary[int, Feed] = WeakValueDictionary()
        self._changed = threading.Condition()  # guards what is wanted; no instrument is used in it
        self._steering = threading.Lock()  # one command at a time reaches the instruments
        for job in self.jobs.unfinished():
            saved, _ = survey_run(self.jobs.folder(job.id), job)
            self.jobs.count(job.id, saved, job.captures, advanced=False)

    @property
    def _in_doubt(self) -> bool:
        """A transmitter could not be reached to mute it."""
        return self._mute_state.failure is not None

    def bench_state(self) -> BenchState:
        return BenchState(
            name=self.name,
            simulated=self.config.origin != "hardware",
            origin=self.config.origin,
            muted=self._muted,
            transmitting=bool(self._mute_state.live),
            problem=self._problem,
        )

    def status(self, job_id: int) -> Status:
        queue = [job.id for job in self.jobs.unfinished()]
        ahead = queue.index(job_id) if job_id in queue else 0
        return Status(job=self.jobs[job_id], jobs_ahead=ahead, bench=self.bench_state())

    def is_busy_with(self, job_id: int) -> bool:
        """A job that is cancelled goes on saving what it has taken, for a moment."""
        return self._current == job_id

    def feed(self, job_id: int) -> Feed:
        """A job's events. If no one has them in memory, they begin with what its run holds."""
        if (known := self._feeds.get(job_id)) is not None:
            return known
        job, feed = self.jobs[job_id], Feed()
        saved, finished = survey_run(self.jobs.folder(job_id), job)
        started = events.Started(
            folder=str(self.jobs.folder(job_id)),
            points=job.points,
            captures=job.captures,
            saved=saved,
            simulated=self.bench_state().simulated,
            origin=self.config.origin,
            min_errors=job.min_errors,
        )
        if saved:
            feed.add(started)
        for event in finished:
            feed.add(event)
        with self._changed:
            return self._feeds.setdefault(job_id, feed)

    def submit(self, body: bytes) -> Job:
        self.jobs.check_room()
        submission = admit(body, self.config, self.limits)
        with self._changed:
            self._changed.notify()
            return self.jobs.add(submission)

    def pause(self, job_id: int) -> None:
        with self._changed:
            self._require(job_id, "pause", "running", "paused")
            self.jobs.enter(job_id, "paused")
            self._enforce()
        self._steer()

    def resume(self, job_id: int) -> None:
        """Go on with a paused job, or queue one again that has ended."""
        with self._changed:
            self._changed.wait_for(
                lambda: not (self.jobs[job_id].ended and self.is_busy_with(job_id))
            )
            job = self.jobs[job_id]
            if job.state == "paused":
                self.jobs.enter(job_id, "running" if self.is_busy_with(job_id) else "queued")
            elif job.ended:
                self.jobs.requeue(job_id)
            self._enforce()
        self._steer()

    def cancel(self, job_id: int) -> None:
        with self._changed:
            self._require(job_id, "cancel", "queued", "running", "paused", "cancelled")
            self.jobs.enter(job_id, "cancelled")
            self._enforce()
        self._steer()

    def mute(self) -> None:
        """Silence the bench until `unmute`, across jobs and restarts. Raises if one is not sure."""
        with self._changed:
            self._muted = True
            self._enforce()
        try:
            self._steer(idle_too=True)
            _log.info("the bench is muted")
        finally:
            with self._changed:
                self._remember_mute()

    def unmute(self) -> None:
        with self._changed:
            self._spool.set_muted(False)
            self._muted = False
            self._enforce()
        _log.info("the bench is unmuted")
        self._steer()

    def close(self) -> None:
        """Mute, and make `work` return. The job under way goes on at the next start."""
        with self._changed:
            self.closing = True
            self._enforce()
        with suppress(InstrumentError):  # `work` tries again, and warns
            self._steer()

    def doubt(self, error: InstrumentError) -> None:
        """A transmitter may be on, so `work` keeps trying to mute it, and starts no job."""
        self._mute_state.note_failure(error.instrument, error)
        self._report(f"it may still be transmitting: {error}")

    def work(self) -> None:
        while not self.closing:
            if self._in_doubt:
                with suppress(InstrumentError):
                    self._steer(idle_too=True)
            with self._steering, self._changed:
                job = self._take_next()
            if job is not None:
                self._attend(job)
            with self._changed:
                if self._problem:
                    self._changed.wait_for(lambda: self.closing, RETRY_S)
                else:
                    self._changed.wait_for(lambda: self.closing or self._in_doubt or self._next())

    def _next(self) -> Job | None:
        first = next(iter(self.jobs.unfinished()), None)
        held = self._muted or self._in_doubt or self.closing
        return first if first and first.state == "queued" and not held else None

    def _take_next(self) -> Job | None:
        job = self._next()
        self._current = job.id if job else None
        if job is None and not self._in_doubt:
            self._problem = ""
        return job

    def _attend(self, job: Job) -> None:
        """Run a job. While the bench cannot be opened, that is not the job's fault: it waits."""
        feed, failure = self.feed(job.id), ""
        bench = Bench(
            self.config, lambda note: feed.add(events.Note(message=note)), self._mute_state
        )
        self._bench = bench
        try:
            if self._open(bench):
                self._record(job, bench, feed)
        except HaltedError:
            # It becomes the service's own mute, which holds the queue until someone undoes it.
            with self._changed, suppress(WriteError):
                self._muted = True
                self._mute_state.lift_halt()
                self._remember_mute()
        except Exception as error:
            if not isinstance(error, HilError):
                _log.exception("job %d met an unexpected error", job.id)
            failure = str(error) or type(error).__name__
        finally:
            with self._steering:
                runner, self._runner = self._runner, None
                bench.close()
                if unmuted := self._mute_state.failure:
                    self.doubt(unmuted)
                self._conclude(job, runner, failure)

    def _open(self, bench: Bench) -> bool:
        try:
            bench.open()
        except InstrumentError as error:
            self._report(str(error))
            return False
        self._problem = ""
        return True

    def _record(self, job: Job, bench: Bench, feed: Feed) -> None:
        with self._changed:
            if self.jobs[job.id].state == "queued":
                self.jobs.enter(job.id, "running")
        plan = plan_for(self.jobs.campaign(job.id), self.config)
        listener = partial(self._hear, job, feed)
        runner = Runner(plan, self.jobs.folder(job.id), resume=True, bench=bench, on_event=listener)
        with self._changed:
            self._runner = runner
            self._enforce()
        self._steer()
        runner.run()

    def _hear(self, job: Job, feed: Feed, event: events.Event) -> None:
        if isinstance(event, events.Stopped):
            return  # Clients learn of the end from the job's state, which outlasts this runner.
        if isinstance(event, events.Saved | events.Progress):
            advanced = isinstance(event, events.Saved)
            counts = event if isinstance(event, events.Progress) else self.jobs[job.id]
            with self._changed:
                self.jobs.count(job.id, counts.saved, counts.captures, advanced=advanced)
        feed.add(event)
        if isinstance(event, events.Started) and event.saved:
            for earlier in survey_run(self.jobs.folder(job.id), job)[1]:
                feed.add(earlier)

    def _conclude(self, job: Job, runner: Runner | None, failure: str) -> None:
        with self._changed:
            job = self.jobs[job.id]
            if job.state == "cancelled":
                self.jobs.enter(job.id, "cancelled")  # Again, with its final count.
            elif failure:
                self.jobs.enter(job.id, "failed", failure)
            elif runner and runner.complete:
                self.jobs.enter(job.id, "complete")
            elif job.state != "queued":
                self.jobs.enter(job.id, "paused" if job.state == "paused" else "queued")
            self._current = self._bench = None
            self._enforce()

    def _require(self, job_id: int, verb: str, *states: str) -> None:
        if (state := self.jobs[job_id].state) not in states:
            raise WrongStateError(f"cannot {verb} job {job_id}: it is {state}")

    def _may_transmit(self) -> bool:
        running = self._current is not None and self.jobs[self._current].state == "running"
        return running and not (self._muted or self.closing)

    def _enforce(self) -> None:
        if self._may_transmit():
            self._mute_state.release()
        else:
            self._mute_state.hold()
        self._changed.notify_all()

    def _steer(self, *, idle_too: bool = False) -> None:
        """Bring the runner into line with what is wanted. With none, `idle_too` mutes directly."""
        with self._steering:
            runner, bench = self._runner, self._bench
            if runner is None or self._current is None:
                if idle_too:
                    self._silence(bench)
            elif self.closing or self.jobs[self._current].state == "cancelled":
                runner.stop()
            elif self._may_transmit():
                runner.resume()
            else:
                runner.pause()

    def _silence(self, bench: Bench | None) -> None:
        doubted = self._in_doubt
        if bench is not None:
            bench.mute()
        elif error := silence(self.config, self._mute_state):
            with self._changed:
                self.doubt(error)
                self._changed.notify_all()
            raise error
        elif doubted:
            self._problem = ""
            _log.info("every transmitter is muted")

    def _remember_mute(self) -> None:
        try:
            self._spool.set_muted(self._muted)
        except WriteError as error:
            raise WriteError(f"muted, but a restart would undo it: {error}") from None

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            _log.warning("waiting for the bench: %s", problem)
        self._problem = problem


def silence(config: BenchConfig, mute_state: MuteState | None = None) -> InstrumentError | None:
    """Mute a bench that is not open. Returns the first failure."""
    return next(filter(None, mute_bench(config, mute_state).values()), None)
