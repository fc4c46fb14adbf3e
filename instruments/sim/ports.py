"""Where instruments plug into the air. Every call is thread-safe and takes no virtual time,
except `RxPort.read`. Ports take the values that an instrument really uses: refusing, rounding and
clamping are the instrument's job. Plain attributes may be assigned at any time.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from instruments.sim.medium import Medium
from instruments.sim.sources import Loop, Stream
from waveforms.arrays import ComplexArray

# A writer kept waiting this long in real time moves the clock itself, as the host must be idle.
IDLE_S = 1.0
_FIRST_GRACE_S = 0.3
_MAX_TRIGGER_SKEW_S, _MAX_PULSE_SKEW_S = 3e-6, 0.3e-6


class Port:
    def __init__(self, air: Medium, name: str) -> None:
        self._air = air
        self.name = name
        self.carrier_hz = air.carrier_hz  # a baseband generator leaves this alone
        self.sample_rate_hz = 1e6
        self.external_reference = False  # True: run from the reference that the bench shares
        self.reference_scale = 1.0  # a Pluto's boot `xo_correction` over the value written
        self.image_db = -math.inf  # its own I/Q image, where that is worse than the simulation's

    def speed(self, start_s: float, stop_s: float) -> float:
        """True frequency over nominal, for the carrier and the sample clock alike."""
        crystal = self._air.crystal(None if self.external_reference else self.name)
        return self.reference_scale * (1 + crystal.mean_error(start_s, stop_s))


class TxPort(Port):
    """The outputs of one instrument, which share a carrier and a sample clock."""

    def __init__(self, air: Medium, name: str, channels: int) -> None:
        super().__init__(air, name)
        self.level_dbm = [-math.inf] * channels  # of a sample of magnitude 1.0
        # Per channel, (offset_hz, amplitude): sent whenever there is no buffer, like a Pluto's DDS.
        self.tones: list[list[tuple[float, float]]] = [[] for _ in range(channels)]
        self.leakage_dbm = [-math.inf] * channels  # its own, on top of the simulation's
        self.pulled_hz = 0.0  # how far away an oscillator is that pulls at this one, if any
        self.underflow = False  # sticky: the instrument clears it
        self.source: Loop | Stream | None = None
        self.position = 0.0  # the sample of `source` that is leaving now
        self.armed = False
        self.loads = 0  # counts buffers, so that each one fades differently
        self._on = False
        self._start_s: float | None = None

    @property
    def radiating(self) -> bool:
        """Whether anything comes out, if only carrier leakage."""
        return self._on

    @property
    def running(self) -> bool:
        return self.source is not None and self.source.channels > 0 and not self.armed

    def set_output(self, on: bool) -> None:
        """The RF switch, or the LO's power. Playback goes on behind it."""
        with self._air.changed:
            self._on = on
            self._air.changed.notify_all()

    def play(self, samples: ComplexArray, *, armed: bool = False) -> None:
        """Loop (channels, n) from an arbitrary moment soon, or from the trigger if `armed`."""
        self._load(Loop(samples), armed=armed)

    def note_fade(self, start: int) -> None:
        """Let a new fade begin at this sample of the loop, or of all that the stream is given."""
        with self._air.changed:
            if self.source is not None:
                self.source.fade_starts.append(start)

    def trigger(self) -> None:
        """Start this port, if it is armed, after its own fixed skew."""
        with self._air.changed:
            if self.armed:
                skew_s = self._air.fixed_rng(self.name, "skew").uniform(0, _MAX_TRIGGER_SKEW_S)
                self.armed = False
                self.position = 0.0 if self._air.simulation.ideal else -skew_s * self.sample_rate_hz

    def open_stream(self, queue_blocks: int = 4, start_s: float | None = None) -> None:
        """It starts soon after its first block, or at `start_s` if that block is in time."""
        self._load(Stream(queue_blocks))
        self._start_s = start_s

    def has_room_within(self, real_s: float) -> bool:
        """Wait as `push` would, but only so long. The clock counts on the writer to come back."""
        with self._air.changed:
            stream = self.source
            if not isinstance(stream, Stream) or not stream.is_full(self.position):
                return True
            self._note_waiting(stream)
            return self._air.changed.wait_for(
                lambda: self.source is not stream or not stream.is_full(self.position), real_s
            )

    def push(self, block: ComplexArray) -> bool:
        """Queue (channels, n), waiting for room. False if the stream was stopped meanwhile.

        Hold no lock of the instrument's while calling this. With the output off it never waits.
        """
        block = np.asarray(block, dtype=np.complex64)
        with self._air.changed:
            stream = self.source
            if not isinstance(stream, Stream):
                return False
            while self.source is stream and self._on and stream.is_full(self.position):
                self._wait_for_room(stream, block.shape[1])
            stream.writer_waiting = False
            discarded = stream.is_full(self.position)
            if not stream.end and self._start_s is not None:
                self._start_on_time(self._start_s)
            if not discarded:
                stream.append(block, self.position)
                if (
                    stream.is_full(self.position)
                    and stream.end <= stream.queue_blocks * block.shape[1]
                ):
                    stream.grace_s = _FIRST_GRACE_S
            self._air.changed.notify_all()
        if discarded:
            time.sleep(0.001)  # keeps the writer from spinning
        return self.source is stream

    def stop(self) -> None:
        """Drop the buffer or the stream. Leakage and tones go on while the output is on."""
        self._load(None)

    def _start_on_time(self, start_s: float) -> None:
        air = self._air
        if start_s < air.now_s:
            self.underflow = True
            return
        start_s += air.fixed_rng(self.name, "skew").uniform(0, _MAX_PULSE_SKEW_S) * (
            not air.simulation.ideal
        )
        self.position = (air.now_s - start_s) * self.sample_rate_hz * self.speed(air.now_s, start_s)

    def _note_waiting(self, stream: Stream) -> None:
        if not stream.writer_waiting:
            # It has a thread of its own, then, and can be counted on.
            stream.writer_waiting, stream.grace_s = True, self._air.patience_s
            self._air.changed.notify_all()

    def _wait_for_room(self, stream: Stream, block_samples: int) -> None:
        self._note_waiting(stream)
        before_s = self._air.now_s
        if not self._air.changed.wait(IDLE_S) and self._air.now_s == before_s:
            self._air.idle(block_samples / self.sample_rate_hz)

    def _load(self, source: Loop | Stream | None, *, armed: bool = False) -> None:
        with self._air.changed:
            self.source, self.armed = source, armed
            self.loads += 1
            self.position = -self._air.start_latency_samples(self.sample_rate_hz) if source else 0.0
            self._air.changed.notify_all()


class RxPort(Port):
    """A receiver that fills a queue of blocks, and drops new samples when it is full.

    Its antennas share the carrier, the sample clock and the queue.
    """

    def __init__(self, air: Medium, name: str, on_open: Callable[["RxPort"], None]) -> None:
        super().__init__(air, name)
        self._on_open = on_open
        self.full_scale = 2048  # in counts
        # Of all antennas, or of each. Full scale is reached at minus this many dBm.
        self.gain_db: float | Sequence[float] = 0.0
        self.antennas: tuple[int, ...] = (0,)  # those being captured
        self.overflow = False  # sticky: the instrument clears it
        self.block_samples = 0  # 0 while closed
        self._capacity = 0
        self._pieces: deque[NDArray[np.int16]] = deque()
        self._queued = 0

    @property
    def room(self) -> int:
        return self._capacity - self._queued

    def antenna_gain_db(self, antenna: int) -> float:
        return self.gain_db[antenna] if isinstance(self.gain_db, Sequence) else self.gain_db

    def open(
        self, block_samples: int, queue_blocks: int = 4, antennas: Sequence[int] = (0,)
    ) -> None:
        """Start capturing now. Samples go stale in the queue as virtual time passes."""
        with self._air.changed:
            self.close()
            self.antennas = tuple(antennas)
            self._on_open(self)
            self.block_samples, self._capacity = block_samples, block_samples * queue_blocks

    def read(self) -> NDArray[np.int16]:
        """The oldest block, as (n, 2) or (antennas, n, 2). Lets time pass until there is one."""
        with self._air.clock_lock:
            while (missing := self.block_samples - self._queued) > 0:
                self._air.advance(missing / self.sample_rate_hz)
            with self._air.changed:
                if not self._pieces:  # closed meanwhile
                    return np.empty((0, 2), np.int16)
                queued = np.concatenate(self._pieces, axis=-2)
                block, rest = np.split(queued, [self.block_samples], axis=-2)
                self._pieces, self._queued = deque([rest]), rest.shape[-2]
                return block

    def close(self) -> None:
        with self._air.changed:
            self.block_samples = self._capacity = self._queued = 0
            self._pieces.clear()

    def store(self, iq: NDArray[np.int16]) -> None:
        self._pieces.append(iq)
        self._queued += iq.shape[-2]
