"""Samples to and from the radio's converters."""

import time

import numpy as np

from instruments.errors import SettingRefusedError, TransientError
from instruments.pluto.iio_connection import ADC, IioConnection
from instruments.pluto.models import BUFFER_GRANULARITY, KERNEL_BLOCKS, MIN_BUFFER_SAMPLES
from instruments.protocols import RawCapture
from waveforms.arrays import ComplexArray

ADC_FULL_SCALE = 2048
_DAC_PEAK = 2047
_DAC_SHIFT = 4  # the converter takes the top 12 of 16 bits
_MAX_MAGNITUDE = 1.0001  # allows rounding errors too small to reach the next count
_OVERFLOW = 4
# Half of what the kernel has for blocks; the rest is left for transmitting.
_QUEUE_BUDGET_SAMPLES = 1 << 25
_QUEUE_MARGIN_S = 0.05
_PROVOKING_SAMPLES, _PROVOKING_TRIES = 1024, 20


def dac_bytes(name: str, samples: ComplexArray) -> bytearray:
    """(channels, n) samples as the radio takes them. A cast alone would wrap or truncate."""
    peak = np.abs(samples).max()
    if not peak <= _MAX_MAGNITUDE:
        cause = f"samples must be finite, with a magnitude of at most 1 (got {peak:.5g})"
        raise SettingRefusedError(name, cause)
    interleaved = np.ascontiguousarray(samples.T, dtype=np.complex64)
    scaled = interleaved.view(np.float32).ravel() * np.float32(_DAC_PEAK)
    data = bytearray(2 * scaled.size)
    counts = np.frombuffer(data, dtype="<i2")
    counts[:] = np.rint(scaled, out=scaled)
    counts <<= _DAC_SHIFT
    return data


def allow_for_block(connection: IioConnection, timeout_s: float, block_s: float) -> None:
    """Lengthen the timeout if the radio, which waits half of it, might give up on a block."""
    if block_s > connection.timeout_s / 4:
        connection.set_timeout(timeout_s + 4 * block_s)


def capture(
    connection: IioConnection, n_samples: int, antennas: int, sample_rate_hz: float
) -> RawCapture:
    """The first block of a new buffer: any later one may be stale, or follow a gap.

    Antennas share that buffer, and so its instants. libiio lays the enabled channels out in order
    of scan index, so each instant is I1 Q1 I2 Q2, as little-endian 16-bit words.
    """
    length = max(MIN_BUFFER_SAMPLES, n_samples + -n_samples % BUFFER_GRANULARITY)
    blocks = max(1, min(KERNEL_BLOCKS, _QUEUE_BUDGET_SAMPLES // (antennas * length)))
    connection.claim(ADC, blocks)
    started = time.monotonic()
    buffer = connection.open_buffer(ADC, antennas, length)
    try:
        connection.clear_flag(ADC, _OVERFLOW)
        words = np.frombuffer(buffer.fetch(), dtype="<i2")
        overflowed = connection.take_flag(ADC, _OVERFLOW)
        elapsed_s = time.monotonic() - started
    finally:
        buffer.close(orderly=connection.usable)
    if len(words) != 2 * antennas * length:
        cause = f"the radio sent {len(words) // (2 * antennas)} of {length} samples"
        raise TransientError(connection.name, cause)
    by_antenna = words.reshape(length, antennas, 2)[:n_samples].swapaxes(0, 1)
    iq = np.ascontiguousarray(by_antenna[0] if antennas == 1 else by_antenna)
    # The flag also rises, harmlessly, once the queue behind our block has had time to fill.
    queue_had_room = elapsed_s + _QUEUE_MARGIN_S < blocks * length / sample_rate_hz
    return RawCapture(iq, ADC_FULL_SCALE, overflow=overflowed and queue_had_room)


def provoke_overflow(connection: IioConnection) -> bool:
    """Open a queue that fills within milliseconds at any rate, and read nothing from it."""
    connection.claim(ADC, KERNEL_BLOCKS)
    buffer = connection.open_buffer(ADC, 1, _PROVOKING_SAMPLES)
    try:
        buffer.fetch()
        connection.clear_flag(ADC, _OVERFLOW)
        for _ in range(_PROVOKING_TRIES):
            time.sleep(0.005)
            if connection.take_flag(ADC, _OVERFLOW):
                return True
        return False
    finally:
        buffer.close(orderly=connection.usable)
