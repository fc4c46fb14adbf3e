"""What the air really did to a capture, worked out slowly and without the bench's own meter."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np
import scipy.signal

from hil.bench.config import BenchConfig
from hil.bench.emulate import emulate
from hil.bench.session import open_bench
from hil.bench.targets import Targets
from waveforms.frames import build_frame
from waveforms.layout import Waveform


def make_frame(scheme="sfbc-ofdm", **keys):
    return build_frame(Waveform(scheme=scheme, **keys))


def separate_radios(n_tx, driver="sim", sync="closed-loop", instrument=(), **keys):
    names = [f"tx{number}" for number in range(1, n_tx + 1)]
    instruments = {name: {"driver": driver, **dict(instrument)} for name in names}
    values = {
        "sync": sync,
        "transmitters": names,
        "receiver": "rx",
        "attenuation_db": 40,
        "receiver_gain_db": 45,
        "instruments": instruments | {"rx": {"driver": driver}},
    }
    return BenchConfig.parse(values | keys, "bench")


def record(air):
    air.truth = deque(maxlen=12)


def true_values(air, config, frame, capture):
    """Each transmitter's true offset in Hz, and its delay from the first in the first and last
    frames of the capture, as (2, n_tx).
    """
    layout = frame.waveform
    truth, _ = _locate(air, capture)
    cfo_hz, arrivals = [], []
    sent = sent_in(air, config, capture)
    for training, output, direct in zip(frame.format.training, config.outputs, sent, strict=False):
        span = layout.period_samples
        ends = [_arrival(part, training) for part in (direct[:span], direct[-span:])]
        arrivals.append([arrival for arrival, _ in ends])
        cfo_hz.append(np.mean(truth.cfo_hz[output[0]]) + ends[0][1] * layout.sample_rate_hz)
    arrivals = np.array(arrivals).T
    return np.array(cfo_hz), arrivals - arrivals[:, :1]


@dataclass
class Errors:
    """For each accepted capture, the worst transmitter's true error against the first."""

    cfo_subcarriers: list = field(default_factory=list)
    delay_samples: list = field(default_factory=list)
    retakes: int = 0


def true_errors(config, seconds, scheme="sfbc-ofdm", snr_db=20):
    """Run an emulated bench for some virtual time, with pauses and new targets now and then."""
    n_tx, rng = len(config.outputs), np.random.default_rng(config.simulation.seed)
    frame, errors = make_frame(scheme, transmitters=n_tx), Errors()
    spacing_hz = frame.waveform.sample_rate_hz / 64
    with emulate(config) as lab, open_bench(lab.config) as bench:
        record(lab.air)
        stop_s = None
        while stop_s is None or lab.air.now_s < stop_s:
            if len(errors.delay_samples) % 10 == 0:
                cfo_hz = rng.uniform(-0.5, 0.5, n_tx) * spacing_hz
                delays = rng.uniform(0, 4, n_tx)
                bench.set_up(frame, Targets(cfo_hz, delay_samples=delays, snr_db=snr_db))
                stop_s = stop_s or lab.air.now_s + seconds
            capture = bench.capture()
            true_cfo_hz, true_delays = true_values(lab.air, config, frame, capture)
            wrong_hz = true_cfo_hz - cfo_hz
            errors.cfo_subcarriers.append(np.abs(wrong_hz - wrong_hz[0]).max() / spacing_hz)
            errors.delay_samples.append(np.abs(true_delays - capture.target.relative_delays).max())
            errors.retakes += capture.retakes
            lab.air.advance(rng.uniform(0, 0.6))
    return errors


def sent_in(air, config, capture):
    """What each transmitter sent during a capture, as it arrived by the direct path."""
    truth, begin = _locate(air, capture)
    outputs = [output for output in config.outputs if output in truth.direct]
    return [np.concatenate(truth.direct[each])[begin:][: capture.iq.shape[-2]] for each in outputs]


def _locate(air, capture):
    """The record that holds this capture, and where. A radio's tracking loops may have added a
    constant and changed the odd count, but noise tells every other capture apart.
    """
    first = capture.iq.reshape(-1, *capture.iq.shape[-2:])[0]
    first = first * (air.receiver.full_scale / capture.full_scale)
    kept = first - first.mean(axis=0)
    for truth in reversed(air.truth):
        rendered = np.concatenate(truth.iq, axis=-2).astype(float)
        rendered = rendered.reshape(-1, *rendered.shape[-2:])[0]
        if len(rendered) >= len(kept):
            begin = np.argmax(scipy.signal.correlate(rendered, kept, "valid", method="fft"))
            if np.std(rendered[begin:][: len(kept)] - kept, axis=0).max() < 0.8:
                return truth, begin
    raise AssertionError("the air never delivered this capture")


def _arrival(direct, training):
    """The start of the training to 1/64 of a sample, and any offset that is in the samples."""
    steps = 64
    # Magnitudes ignore an offset, and the envelope of a noise-like training is sharp enough.
    envelope = np.abs(training) ** 2 - np.mean(np.abs(training) ** 2)
    start = int(np.argmax(scipy.signal.correlate(np.abs(direct) ** 2, envelope, "valid")))
    near = np.pad(direct, 32)[start : start + len(training) + 64]
    fine = scipy.signal.resample(near, steps * len(near))
    ticks = np.arange(-2 * steps, 2 * steps + 1)
    products = (
        fine[32 * steps + ticks[:, None] + steps * np.arange(len(training))] * training.conj()
    )
    padded = 1 << 16
    cycles = np.fft.fftfreq(padded)[np.argmax(np.abs(np.fft.fft(products[2 * steps], padded)))]
    turned = products * np.exp(-2j * np.pi * cycles * np.arange(len(training)))
    best = np.argmax(np.abs(turned.sum(axis=1)))
    half = len(training) // 2
    weights = np.abs(training) ** 2
    centres = [
        np.average(np.arange(len(training))[s], weights=weights[s])
        for s in (slice(half), slice(half, None))
    ]
    turn = np.angle(turned[best, half:].sum() * turned[best, :half].sum().conj())
    return start + ticks[best] / steps, cycles + turn / (2 * np.pi * (centres[1] - centres[0]))
