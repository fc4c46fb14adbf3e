"""Send a batch of random frames through a scenario, and prepare what the receivers are given."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hil.receivers.batch import Frames
from hil.receivers.estimation.estimate import Estimate, Impairments
from hil.receivers.estimation.projection import Search, estimate_links
from hil.receivers.estimation.references import References
from hil.receivers.models.ofdm import OfdmModel
from hil.receivers.packets import decode_packets
from hil.receivers.registry import RECEIVERS
from hil.receivers.score import Sent
from hil.receivers.sync.scan import MAX_CFO_PER_SAMPLE
from hil.studies.scenario import Scenario
from waveforms import relay, sequences
from waveforms.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from waveforms.batches import modulate_after
from waveforms.channel import add_noise
from waveforms.fading.multipath import Fades
from waveforms.frames import FrameFormat
from waveforms.layout import Waveform
from waveforms.phasors import phasor

# The simulated radios have no DC and share one sample clock.
IDEAL_RADIOS = Impairments(dc=False, clock_error_ppm=0)
# An amplifying relay's gains act as a filter that rings on both sides, for this many echo delays.
_AMPLIFIER_RINGING = 4
# What a silent relay's link is told to be. With exact zeros a frame could have no model at all.
_SILENT_GAIN = 1e-6


@dataclass(frozen=True, eq=False)
class Links:
    """The truth: taps (n_frames, n_rx, n_tx, n_lags), and offsets (n_tx,) or (n_frames, n_tx).

    If the fades move, `taps` are those in the middle of the data.
    """

    fades: Fades
    taps: ComplexArray
    cfo_per_sample: FloatArray


@dataclass(frozen=True, eq=False)
class Reception:
    """`frames` is for the receivers, and the rest for scoring."""

    frames: Frames
    links: Links
    signal_power: FloatArray  # (n_frames,) while data is sent: the mean over the antennas
    is_sending: BoolArray | None = None  # (n_frames, n_tx), if they are relays


class _AmplifiedFrames(Frames):
    """The destination also knows the relays' gains, (n_frames, n_relays, source subcarriers)."""

    def __init__(self, frames: Frames, gains: FloatArray) -> None:
        super().__init__(frames.format, frames.samples, frames.origin, frames.estimate)
        self._gains = gains

    def model(self) -> OfdmModel:
        model = OfdmModel(self.layout, self.samples, self.origin, self.estimate)
        model.response[..., : model.cells.n_data] *= self._gains[:, None]
        return model


@lru_cache(maxsize=16)
def frame_format(waveform: Waveform) -> FrameFormat:
    return FrameFormat(waveform.layout, sequences.training(waveform))


def draw_payloads(waveform: Waveform, n_frames: int, rng: np.random.Generator) -> Sent:
    """A payload of its own for each frame, or the user's in all."""
    if (given := waveform.given_bits()) is not None:
        return Sent.of(waveform, given[None]).repeated(n_frames)
    n_values = n_frames * (waveform.n_bits if waveform.is_coded else waveform.n_symbols)
    octets = rng.bit_generator.random_raw(-(-n_values // 8)).view(np.uint8)[:n_values]
    rows = octets.reshape(n_frames, -1)
    if waveform.is_coded:
        return Sent.of(waveform, rows >> 7)
    return Sent(rows >> (8 - waveform.constellation.bits_per_symbol))


def draw_labels(waveform: Waveform, n_frames: int, rng: np.random.Generator) -> IntArray:
    """The labels of such payloads' symbols, as (n_frames, n_symbols)."""
    return draw_payloads(waveform, n_frames, rng).labels


def draw_links(scenario: Scenario, n_frames: int, rng: np.random.Generator) -> Links:
    shape = (n_frames, scenario.waveform.transmitters)
    fades = scenario.multipath.draw((n_frames, scenario.antennas), rng)
    cfo_per_sample = scenario.cfo_per_sample
    if scenario.random_cfo_per_sample:
        cfo_per_sample = cfo_per_sample + scenario.random_cfo_per_sample * rng.uniform(-1, 1, shape)
    return Links(fades, fades.taps_at(_middle_of_data(scenario.waveform)), cfo_per_sample)


def transmit(scenario: Scenario, symbols: ComplexArray, rng: np.random.Generator) -> Reception:
    """Carry (n_frames, n_symbols) to the destination, through the relays if there are any."""
    waveform = scenario.waveform
    links = draw_links(scenario, len(symbols), rng)
    relayed = _first_phase(scenario, symbols, rng) if scenario.relay else None
    if relayed:
        gains = np.where(relayed.is_sending, 1, _SILENT_GAIN).astype(np.float32)
        links = replace(links, taps=links.taps * gains[:, None, :, None])

    first_sample, lead = _before_data(scenario, relayed)
    n_silent = searched_lags(scenario).stop - scenario.n_lags
    if relayed:
        sent = np.pad(relayed.data, [(0, 0), (0, 0), (lead.shape[-1], n_silent)])
        sent[..., : lead.shape[-1]] = lead
    else:
        sent = modulate_after(waveform, lead, symbols, n_silent)
    samples = links.fades.propagate(sent, links.cfo_per_sample, first_sample)
    steady = samples[..., _steady_data(scenario, lead.shape[-1])]
    signal_power = np.vecdot(steady, steady).real.mean(axis=1) / steady.shape[-1]
    add_noise(samples, scenario.noise_power, rng)

    if scenario.knowledge == "perfect":
        estimate = _tell(scenario, links, rng)
    else:
        training = samples[..., -first_sample : waveform.training_samples - first_sample]
        estimate = estimate_links(training, search_for(scenario)).estimate
    if scenario.common_offset:
        estimate = _with_front_end(estimate, removes=scenario.common_offset == "removed")
    frames = Frames(frame_format(waveform), samples, -first_sample, estimate)
    if relayed and relayed.gains is not None and scenario.knowledge == "perfect":
        frames = _AmplifiedFrames(frames, relayed.gains)
    return Reception(frames, links, signal_power, relayed.is_sending if relayed else None)


def wrapped(cfo_per_sample: FloatArray) -> FloatArray:
    """Offsets a whole cycle a sample apart are the same offset."""
    return cfo_per_sample - np.rint(cfo_per_sample)


def _before_data(scenario: Scenario, relayed: relay.Forwarded | None) -> tuple[int, ComplexArray]:
    """When the simulated samples begin, against the training, and what is sent until the data."""
    waveform = scenario.waveform
    training = frame_format(waveform).training
    if scenario.knowledge == "perfect":
        # All that matters of the training is its echo in the data.
        first_sample = max(waveform.training_samples + 1 - scenario.n_lags, 0)
        return first_sample, training[:, first_sample:]
    if relayed:
        training = relayed.training(training)
    first_sample = searched_lags(scenario).start
    silence = np.zeros((*training.shape[:-1], -first_sample), np.complex64)
    return first_sample, np.concatenate([silence, training], axis=-1)


def searched_lags(scenario: Scenario) -> range:
    """The estimator tries every lag that the prefix is meant for, or the channel's if more."""
    waveform = scenario.waveform
    if scenario.knowledge == "perfect":
        return range(scenario.n_lags)
    spare = waveform.long_cp_delay_spread_samples if waveform.transmitters > 1 else None
    designed = waveform.delay_spread_samples if spare is None else spare
    amplifies = scenario.relay is not None and scenario.relay.protocol == "af"
    echo_samples = scenario.channel.path_delays_samples(waveform.sample_rate_hz).max()
    ringing = math.ceil(_AMPLIFIER_RINGING * echo_samples) * amplifies
    most = int(min(waveform.training_samples // 4, waveform.ambiguity.max_delay_samples))
    ringing, designed = min(ringing, most), min(designed, most)
    return range(-ringing, max(scenario.n_lags + ringing, designed + 1))


def search_for(scenario: Scenario) -> Search:
    """As wide in frequency as the bench's, and over half the symbol rate for a single carrier."""
    waveform = scenario.waveform
    whole_range = 0 if waveform.is_ofdm else 0.5 / waveform.samples_per_symbol
    wanted = max(MAX_CFO_PER_SAMPLE, whole_range, scenario.largest_cfo_per_sample)
    max_cfo_per_sample = min(wanted, waveform.ambiguity.max_cfo_per_sample, 0.5)
    return _search(waveform, searched_lags(scenario), max_cfo_per_sample)


@lru_cache(maxsize=16)
def _search(waveform: Waveform, lags: range, max_cfo_per_sample: float) -> Search:
    references = References(frame_format(waveform).training, lags)
    return Search(references, max_cfo_per_sample, lags, len(lags), IDEAL_RADIOS, all_present=True)


def _tell(scenario: Scenario, links: Links, rng: np.random.Generator) -> Estimate:
    """The truth as an estimate."""
    waveform, taps, cfo_per_sample = scenario.waveform, links.taps, links.cfo_per_sample
    noise_power = np.full(taps.shape[:2], scenario.noise_power)
    if scenario.relay and scenario.relay.protocol == "af":
        relay_noise = _noise_on_subcarrier(scenario.first_phase())
        received = waveform.rms**2 * np.sum(np.abs(taps) ** 2, axis=(2, 3))
        noise_power += received * relay_noise / (1 + relay_noise)
    if scenario.cfo_error_hz:
        shape = len(taps), waveform.transmitters
        error = rng.uniform(-1, 1, shape) * scenario.cfo_error_hz / waveform.sample_rate_hz
        # The channel is still known, so each link's phase is right in the middle of the data.
        middle = _middle_of_data(waveform)
        taps, cfo_per_sample = (
            taps * phasor(-error * middle)[:, None, :, None],
            cfo_per_sample + error,
        )
    return Estimate.known(taps, cfo_per_sample, noise_power, waveform.rms)


def _with_front_end(estimate: Estimate, *, removes: bool) -> Estimate:
    """The common offset is the mean of the links' offsets, weighted by their power."""
    power = estimate.power
    common = np.sum(power * estimate.cfo_per_sample, axis=1) / (power.sum(axis=1) + 1e-300)
    return replace(estimate, common_cfo_per_sample=common * removes)


def _first_phase(
    scenario: Scenario, symbols: ComplexArray, rng: np.random.Generator
) -> relay.Forwarded:
    """Each relay hears the source through a channel of its own, and works out what it sends."""
    assert scenario.relay is not None
    hop, n_relays = scenario.first_phase(), scenario.waveform.transmitters
    shape = (len(symbols), n_relays, -1)
    frames = transmit(hop, np.repeat(symbols, n_relays, axis=0), rng).frames
    checks = scenario.relay.protocol == "df" and hop.waveform.is_coded
    soft = RECEIVERS["conventional"].detect(frames, checks)
    equalised = soft.mean
    gains = relay.source_gains(hop.waveform, frames.estimate.taps[:, 0, 0], frames.estimate.lags)
    if checks:
        equalised, gains = relay.checked(hop.waveform, decode_packets(hop.waveform, soft), gains)
    return relay.forward(
        scenario.waveform,
        scenario.relay.protocol,
        equalised.reshape(shape),
        gains.reshape(shape),
        heard_power=1 + _noise_on_subcarrier(hop),
    )


def _middle_of_data(waveform: Waveform) -> float:
    return waveform.training_samples + waveform.data_samples / 2


def _noise_on_subcarrier(scenario: Scenario) -> float:
    return scenario.noise_power / scenario.waveform.symbol_gain**2


def _steady_data(scenario: Scenario, first: int) -> slice:
    """The data as it arrives, without the rise and fall of a shaped pulse."""
    waveform = scenario.waveform
    n_samples = waveform.data_symbols * waveform.symbol_samples
    first += (waveform.data_samples - n_samples) // 2
    return slice(first, first + n_samples)
