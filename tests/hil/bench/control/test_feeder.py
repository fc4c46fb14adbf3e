import numpy as np
import pytest

from hil.bench.buffers import delay, looped, offset
from hil.bench.control import feeder
from hil.bench.control.feeder import Timeline
from hil.bench.measurement.reference import band_noise
from instruments.protocols import TxCapabilities

PULSE = np.pad(np.hanning(31), (100, 269)).astype(np.complex64)[None]


def centres(timeline, n_blocks, block_samples=1024):
    """Where each pulse lies in the stream, to a small fraction of a sample."""
    first = timeline.position
    stream = np.concatenate([timeline.next_block(block_samples)[0].real for _ in range(n_blocks)])
    inner = stream[20:-20]
    peaks = 20 + np.flatnonzero(
        (inner > 0.9) & (inner > stream[19:-21]) & (inner >= stream[21:-19])
    )
    near = np.arange(-20, 21)
    return first + np.array([p + np.average(near, weights=stream[p + near]) for p in peaks])


@pytest.mark.parametrize("stretch", [0, 50e-6, -50e-6, 3e-3])
@pytest.mark.parametrize("block_samples", [128, 1024])
def test_frames_are_spaced_by_the_stretched_period(stretch, block_samples):
    timeline = Timeline(PULSE, 100)
    timeline.stretch = stretch
    found = centres(timeline, 65536 // block_samples, block_samples)
    assert found == pytest.approx(65 + 400 * (1 + stretch) * np.arange(len(found)), abs=0.02)
    assert len(found) >= 163


@pytest.mark.parametrize("shift", [0.3, -0.3, 7, -24.5, -26, 399, -1234.25])
def test_a_move_shifts_all_later_frames(shift):
    timeline = Timeline(PULSE, 100)
    centres(timeline, 3)
    timeline.move(shift)
    later = centres(timeline, 4)[1:]
    assert (later - 65 - shift + 200) % 400 == pytest.approx(200, abs=0.02)


def test_an_offset_in_the_samples_jumps_in_phase_only_in_the_silence(frame):
    turned = offset(frame.samples, frame.waveform, np.array([0, 1234.5]))
    active = slice(frame.waveform.training_start, None)
    rotation = turned[1, active] * frame.samples[1, active].conj()
    steps_hz = np.angle(rotation[1:] * rotation[:-1].conj()) / 2 / np.pi * 1e6
    assert steps_hz == pytest.approx(1234.5, abs=0.5)


def test_a_fractional_delay_never_passes_full_scale():
    square = np.repeat([1, -1, 1, -1], 8).astype(np.complex64)[None]
    assert np.abs(delay(square, np.array([0.5]))).max() <= 1


def test_a_loop_holds_whole_periods_in_a_length_that_the_instrument_takes():
    limits = TxCapabilities(1, (1, 1e9), None, (-50, 0), 1, 512, 10**6, granularity=16)
    assert np.array_equal(looped(np.arange(100)[None], limits)[0], np.arange(800) % 100)


def test_a_long_period_is_delayed_as_by_the_shift_theorem_with_no_more_work_than_a_block(
    monkeypatch,
):
    period = np.pad(0.2 * band_noise((2, 100_003), np.random.default_rng(1)), ((0, 0), (200, 0)))
    timeline, delayed, lengths = Timeline(period.astype(np.complex64), 200), feeder._delayed, []
    timeline.move(10 + 13 / 32)
    monkeypatch.setattr(
        feeder, "_delayed", lambda x, *rest: lengths.append(x.size) or delayed(x, *rest)
    )
    blocks = [timeline.next_block(5000)]
    assert 0 < sum(lengths) < 4 * 5000
    stream = np.hstack(blocks + [timeline.next_block(5000) for _ in range(40)])
    expected = delay(np.tile(period, 3), np.full(2, 10 + 13 / 32 - 100))[:, : stream.shape[1]]
    error = np.abs(stream - expected)[:, 200:] ** 2
    assert error.mean() < 1e-6 * 0.2**2 and error.max() < 0.2**2 / 100
