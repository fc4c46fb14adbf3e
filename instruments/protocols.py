"""What a bench needs from an instrument. Drivers and simulated instruments both provide it.

Samples to send are complex, shaped (channels, n), with a magnitude of at most 1.0. A channel is
one complex signal: a baseband generator whose two outputs are I and Q has one.

A level is the power in dBm of a constant sample of magnitude 1.0, so it is also the highest peak
that any waveform reaches. Drivers convert it to their own gain, RMS power or voltage.

A receiver's antennas are its inputs, which share one oscillator and one sample clock. Captures from
one antenna are shaped (n, 2), and from several (antennas, n, 2).

Calls block and raise `instruments.errors.InstrumentError`. One thread makes them, except that
`write` has a thread of its own and `mute` may come from any.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import ComplexArray

Range = tuple[float, float]
Details = Mapping[str, str | int | float | bool]


@dataclass(frozen=True)
class Identity:
    maker: str
    model: str
    serial: str
    firmware: str
    address: str
    details: Details = field(default_factory=dict)


@dataclass(frozen=True)
class TxCapabilities:
    channels: int
    sample_rate_hz: Range
    carrier_hz: Range | None  # None: baseband outputs, which feed an external modulator
    level_dbm: Range
    level_step_db: float
    min_samples: int
    max_samples: int
    granularity: int = 1  # a buffer's length is a multiple of this
    surge_dbm: float | None = None  # what may come out whatever the level, as at start-up
    trigger: bool = False  # can `arm` and `fire`
    stream_blocks: int = 0  # blocks queued behind `write`; 0 if it cannot stream
    # The highest rate that its link to the computer sustains, and what to call that link.
    stream_limit: tuple[float, str] | None = None
    leakage_dbm: float | None = None  # the carrier that leaks however low the level is
    derating: tuple[float, float] = (0.0, 0.0)  # up to this rate, the top level is so many dB less
    tunes_with_receiver: bool = False  # its own receiver hears it without any offset
    retunes: bool = True  # False: `set_carrier` may disturb playback, so the bench avoids it
    loops: bool = True  # False: `play` is a stream in disguise, so the bench streams instead
    held_samples: int = 0  # the most that it queues beyond `stream_blocks`
    timed: bool = False  # can `start_stream_at`

    def levels_at(self, sample_rate_hz: float) -> Range:
        """The lowest and highest level at one sample rate."""
        (lowest, highest), (up_to_hz, loss_db) = self.level_dbm, self.derating
        return lowest, highest - loss_db * (0 < sample_rate_hz <= up_to_hz)


@dataclass(frozen=True)
class RxCapabilities:
    sample_rate_hz: Range
    carrier_hz: Range
    gain_db: Range
    max_samples: int  # in one capture, over all the antennas in use
    max_input_dbm: float  # more than this does damage
    antennas: int = 1  # the most that it can receive on at once
    full_scale_dbm: float = 0.0  # roughly what reaches full scale at a gain of 0 dB
    converter_bits: int = 12
    more_antennas: str = ""  # how to get more, if there is a way


@dataclass(frozen=True)
class TxSettings:
    sample_rate_hz: float
    carrier_hz: float | None  # None for a baseband generator
    level_dbm: tuple[float, ...]  # one for each channel in use
    details: Details = field(default_factory=dict)  # read-back only, in the instrument's terms


@dataclass(frozen=True)
class RxSettings:
    sample_rate_hz: float
    carrier_hz: float
    gain_db: float  # of every antenna
    details: Details = field(default_factory=dict)  # read-back only, in the instrument's terms
    antennas: int = 1  # how many to receive on, from the first


@dataclass(frozen=True)
class RawCapture:
    """Contiguous samples, all taken after `capture` was called."""

    iq: NDArray[np.int16]  # (n, 2) or (antennas, n, 2), in converter counts
    full_scale: int  # counts run from -full_scale to full_scale - 1
    overflow: bool = False  # samples may be missing inside this capture

    @property
    def antennas(self) -> int:
        return len(self.iq) if self.iq.ndim == 3 else 1

    @property
    def clipped(self) -> bool:
        return bool(self.iq.max() >= self.full_scale - 1 or self.iq.min() <= -self.full_scale)

    @property
    def samples(self) -> ComplexArray:
        """The same samples as complex64, (n,) or (antennas, n), with full scale 1.0."""
        scaled = np.ascontiguousarray(self.iq, dtype=np.float32) / np.float32(self.full_scale)
        return scaled.view(np.complex64)[..., 0]


class Instrument(Protocol):
    """Creating one does no I/O, needs no address and imports no vendor library."""

    name: str

    def open(self) -> Identity:
        """Connect, check the model and mute. If already open, drop that connection first."""

    def close(self) -> None:
        """Mute if it can be reached, then let go. Never raises; harmless when not open."""

    def mute(self) -> None:
        """Silence every output and end any playback or stream, until one is started again.

        Safe from any thread while another call is blocked. If it has no working connection
        it makes a new one, and raises only if the instrument cannot be reached at all.
        """

    def ping(self) -> None:
        """Make one cheap round trip."""

    def check(self) -> None:
        """Read the settings afresh. Raise `StateLostError` if they are not as last set.

        That is an `OverriddenError`, unless a restart explains the change.
        """


@runtime_checkable
class SharedInstrument(Instrument, Protocol):
    """One that other programs, or a hand on its front panel, can reach while a bench uses it."""

    def check_control(self) -> None:
        """Like `check`, but over a new connection if need be, and harmless when not open.

        A bench asks this before it mutes for reasons of its own, which would hide another's mute.
        """

    def halt(self) -> None:
        """Mute, and make a harmless change that any other user's `check` will notice.

        An output that its user has off for a moment would otherwise keep no trace of the mute.
        """


@runtime_checkable
class ParkedInstrument(Instrument, Protocol):
    """One that muting leaves in a state which other software does not expect, and does not undo."""

    parked: str  # that state, in a few words

    def hand_back(self) -> None:
        """Connect, put it as it is after power-on, and let go without muting."""


@runtime_checkable
class Transmitter(Instrument, Protocol):
    @property
    def tx_capabilities(self) -> TxCapabilities:
        """From the model's table before `open`; from the instrument, where it tells, after."""

    def configure_tx(self, settings: TxSettings) -> TxSettings:
        """Mute, apply `settings` and return them as read back. They outlast `mute`."""

    def set_carrier(self, carrier_hz: float) -> float:
        """Retune without disturbing playback. Returns the value read back."""

    def set_level(self, level_dbm: Sequence[float]) -> tuple[float, ...]:
        """Change levels without disturbing playback, or unmuting. Returns them as read back."""

    def play(self, samples: ComplexArray) -> None:
        """Switch the output on and repeat `samples`, in place of whatever was playing."""


@runtime_checkable
class TriggeredTransmitter(Transmitter, Protocol):
    def arm(self, samples: ComplexArray, *, leader: bool) -> None:
        """Like `play`, but wait: the leader for `fire`, the others for the leader's pulse.

        Mute the leader before arming the others: it may pulse once a period while it plays.
        """

    def fire(self) -> None:
        """Start the leader, and through the trigger cable every other armed instrument."""


@runtime_checkable
class StreamingTransmitter(Transmitter, Protocol):
    def start_stream(self, block_samples: int) -> None:
        """Switch the output on, ready for `write`. `mute` ends the stream."""

    def write(self, block: ComplexArray) -> None:
        """Queue (channels, block_samples), waiting for room. Raises `MutedError` after `mute`.

        It must not share a lock with the other calls: they go on while it waits.
        """

    def underflowed(self) -> bool:
        """Whether the stream has run dry since the last time this was asked."""


@runtime_checkable
class TimedTransmitter(StreamingTransmitter, Protocol):
    """One with a clock, and an input for a pulse per second that the bench shares."""

    def prepare_start(self) -> None:
        """Do now, without sending, all of a start that is slow or that may disturb its clock."""

    def clock_ns(self) -> tuple[int, int]:
        """Its clock now, and as it was at the latest pulse. Radios' clocks need not agree."""

    def start_stream_at(self, block_samples: int, time_ns: int) -> None:
        """Like `start_stream`, but the first sample leaves then. Being late counts as underflow."""


@runtime_checkable
class Receiver(Instrument, Protocol):
    @property
    def rx_capabilities(self) -> RxCapabilities:
        """From the model's table before `open`; from the instrument, where it tells, after."""

    def configure_rx(self, settings: RxSettings) -> RxSettings:
        """Apply `settings`, with manual gain, and return them as read back."""

    def capture(self, n_samples: int) -> RawCapture:
        """Exactly `n_samples` fresh samples from each antenna, up to `max_samples` in all."""


@runtime_checkable
class QueueingReceiver(Receiver, Protocol):
    def provoke_overflow(self) -> bool:
        """Leave samples unread until some must be lost. Returns whether the radio said so."""
