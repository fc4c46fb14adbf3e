"""What `joint` loses in moving Rayleigh fades, against its own detector told the true channel.

    python -m benchmarks.tracking [--symbols 16 500] [--doppler 10 30 100] [--share 1] [--quick]

Two transmitters send Alamouti's code over OFDM in 16-QAM at 1 MS/s. Both receivers get the same
fades, payloads and noise, near the SNR for a bit error rate of 1e-3. The informed one also gets
them 1.5 dB weaker, which gives the slope that turns the ratio of errors into decibels. With
`--gnuradio` the fades come from GNU Radio's model, which needs Debian's `gnuradio` package.
"""

import argparse
import itertools
import subprocess
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from hil.receivers.batch import Frames
from hil.receivers.detection.exact import joint
from hil.receivers.estimation.estimate import Estimate
from hil.receivers.estimation.projection import estimate_links
from hil.receivers.estimation.tracking import Track
from hil.receivers.registry import look_up
from hil.receivers.score import score
from hil.runtime.blas import one_blas_thread
from hil.studies.config import Channel
from hil.studies.scenario import Scenario
from hil.studies.transmission import draw_labels, frame_format, search_for, transmit
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.batches import modulate_after
from waveforms.channel import add_noise
from waveforms.layout import Waveform

SNR_DB, MARGIN_DB = 22.0, 1.5
_SYMBOLS = 100_000
_BATCH_SYMBOLS = 12_500


TapsAt = Callable[[float], ComplexArray]
Air = Callable[[Scenario, ComplexArray, np.random.Generator], tuple[Frames, TapsAt]]


def own_air(
    scenario: Scenario, symbols: ComplexArray, rng: np.random.Generator
) -> tuple[Frames, TapsAt]:
    reception = transmit(scenario, symbols, rng)
    return reception.frames, reception.links.fades.taps_at


def gnuradio_air(
    scenario: Scenario, symbols: ComplexArray, rng: np.random.Generator
) -> tuple[Frames, TapsAt]:
    """The frames follow one another through each link's own run of the model."""
    waveform, form = scenario.waveform, frame_format(scenario.waveform)
    sent = modulate_after(waveform, form.training, symbols, waveform.cp)
    doppler = scenario.channel.doppler_hz / waveform.sample_rate_hz
    runs = [_gnuradio_gains(doppler, sent[:, 0].size, int(rng.integers(1 << 30))) for _ in sent[0]]
    gains = np.reshape(runs, (len(runs), len(sent), -1)).swapaxes(0, 1) / np.sqrt(len(runs))
    carriers = np.exp(2j * np.pi * np.outer(scenario.cfo_per_sample, np.arange(sent.shape[-1])))
    samples = np.sum(sent * gains * carriers, axis=1, keepdims=True).astype(np.complex64, order="C")
    add_noise(samples, scenario.noise_power, rng)
    found = estimate_links(samples[..., : waveform.training_samples], search_for(scenario))
    return Frames(form, samples, 0, found.estimate), lambda n: gains[:, None, :, int(n), None]


@lru_cache(maxsize=2)
def _gnuradio_gains(doppler_per_sample: float, n_samples: int, seed: int) -> ComplexArray:
    # GNU Radio lives in the system's Python, not in a virtual environment.
    script, values = (
        Path(__file__).with_name("gnuradio_fades.py"),
        (doppler_per_sample, n_samples, seed),
    )
    output = subprocess.check_output(["/usr/bin/python3", script, *map(str, values)])
    return np.frombuffer(output, np.complex64)


def informed(frames: Frames, taps_at: TapsAt, scenario: Scenario) -> ComplexArray:
    """Each block is detected with the true taps in its middle."""
    layout, parts = frames.layout, []
    for block in range(layout.n_blocks):
        taps = taps_at(layout.training_samples + (block + 0.5) * layout.block_samples)
        estimate = Estimate.known(taps, scenario.cfo_per_sample, scenario.noise_power, layout.rms)
        model = Frames(frames.format, frames.samples, frames.origin, estimate).model()
        group = model.group(range(block, block + 1), Track(estimate))
        parts.append(joint(group, False).own(group).mean)
    return np.concatenate(parts, axis=1)


def frame_rates(
    waveform: Waveform, doppler_hz: float, n_frames: int, seed: int, air: Air
) -> FloatArray:
    """Each frame's bit error rate: blind, informed, and informed with less signal."""
    channel = Channel.parse({"model": "rayleigh", "doppler_hz": doppler_hz})
    constellation, errors = waveform.constellation, []
    for snr_db in (SNR_DB, SNR_DB - MARGIN_DB):
        scenario = Scenario(waveform, snr_db, channel, (1500, 6100), knowledge="estimated")
        rng = np.random.default_rng([seed, waveform.data_symbols, int(doppler_hz)])
        labels = draw_labels(waveform, n_frames, rng)
        frames, taps_at = air(scenario, constellation.modulate(labels), rng)
        found = [look_up("joint").decode(frames)] if snr_db == SNR_DB else []
        found.append(informed(frames, taps_at, scenario))
        errors += [score(each, labels, constellation).errors[0] for each in found]
    return np.array(errors) / waveform.n_bits


def loss_db(rates: FloatArray) -> float:
    blind, told, weaker = np.log(rates.mean(axis=1) + 1e-12)
    return float(MARGIN_DB * (blind - told) / (weaker - told))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--symbols", type=int, nargs="+", default=[16, 500])
    parser.add_argument("--doppler", type=float, nargs="+", default=[10, 30, 100])
    parser.add_argument("--share", type=float, default=1, help="of the usual number of frames")
    parser.add_argument("--quick", action="store_const", dest="share", const=0.125)
    parser.add_argument("--gnuradio", action="store_true", help="use its fading model")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    air = gnuradio_air if arguments.gnuradio else own_air
    print("symbols  Doppler Hz  frames  joint     informed  loss dB (90 % interval)")
    for n_symbols, doppler_hz in itertools.product(arguments.symbols, arguments.doppler):
        waveform = Waveform(scheme="sfbc-ofdm", modulation="16qam", data_symbols=n_symbols)
        n_batches = max(round(arguments.share * _SYMBOLS / _BATCH_SYMBOLS), 1)
        batches = [
            frame_rates(waveform, doppler_hz, max(_BATCH_SYMBOLS // (n_symbols + 8), 1), seed, air)
            for seed in range(n_batches)
        ]
        rates = np.concatenate(batches, axis=1)
        resampled = [loss_db(rng.choice(rates, rates.shape[1], axis=1)) for _ in range(400)]
        low, high = np.percentile(resampled, [5, 95])
        print(
            f"{n_symbols:7}  {doppler_hz:10g}  {rates.shape[1]:6}  {rates[0].mean():.2e}  "
            f"{rates[1].mean():.2e}  {loss_db(rates):.2f} ({low:.2f} to {high:.2f})",
            flush=True,
        )


if __name__ == "__main__":
    with one_blas_thread():
        main()
