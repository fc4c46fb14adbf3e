"""One capture as an analyser shows it: spectra, levels, channels, symbols and scores."""

from dataclasses import dataclass

import numpy as np

from captures.store.records import Capture
from hil.analysis.decoder import Decoder
from hil.analysis.schedule import Schedule
from hil.analysis.tally import Tally
from hil.receivers.sync.measure import Acquisition
from waveforms.arrays import ComplexArray, FloatArray
from waveforms.layout import Layout
from waveforms.metrics import spectrum_db
from waveforms.sequences import training

_CHANNEL_POINTS = 96
_BAND_EDGE_DB = 12


@dataclass(frozen=True, eq=False)
class Signals:
    """Spectra, levels and channels. What was not heard is NaN."""

    spectrum_hz: FloatArray
    spectrum_db: FloatArray  # (n_rx, n_bins)
    signal_db: FloatArray  # (n_rx,)
    noise_db: FloatArray  # (n_rx,)
    channel_hz: FloatArray
    channel_db: FloatArray  # (n_rx, n_tx, n_frequencies)

    @property
    def antennas(self) -> int:
        return len(self.spectrum_db)


@dataclass(frozen=True, eq=False)
class Picture(Signals):
    symbols: dict[str, ComplexArray]  # by receiver, (n_frames, n_symbols)
    tally: Tally


def picture_of_beginning(decoder: Decoder, capture: Capture, most_samples: int) -> Picture:
    """Of a capture that `prepared` gave: its first samples, and two periods at least."""
    assert capture.frame is not None
    recording, schedule, layout = capture.samples, Schedule.of(capture), capture.frame.waveform
    length = max(most_samples, 2 * layout.period_samples)
    if len(recording) > length:
        schedule = schedule.within(range(-length, length - layout.frame_samples))
    return take_picture(decoder, recording.read(0, length), schedule, recording.full_scale)


def take_picture(
    decoder: Decoder, samples: ComplexArray, schedule: Schedule | None, full_scale: float | None
) -> Picture:
    samples = np.atleast_2d(samples)
    seen = decoder.inspect(samples, schedule=schedule, full_scale=full_scale)
    found, layout = seen.found, seen.tally.layout
    frequencies_hz = np.linspace(*_band_hz(layout), _CHANNEL_POINTS)
    signal_db, noise_db = levels_db = np.full((2, len(samples)), np.nan)
    channel_db = np.full((len(samples), layout.transmitters, _CHANNEL_POINTS), np.nan)
    if len(found):
        powers = np.mean([found.antenna_signal_power, found.antenna_noise_power], axis=1)
        levels_db[:] = 10 * np.log10(np.where(powers > 0, powers, np.nan))
        heard = found.present[-1]
        channel_db[:, heard] = _response_db(found, frequencies_hz / layout.sample_rate_hz)[:, heard]
    spectrum = spectrum_db(samples, layout.sample_rate_hz)
    return Picture(
        *spectrum, signal_db, noise_db, frequencies_hz, channel_db, seen.symbols, seen.tally
    )


def _response_db(found: Acquisition, cycles_per_sample: FloatArray) -> FloatArray:
    """Each link's gain in the latest frame, against the strongest link's mean."""
    power = np.abs(found.estimate[-1:].frequency_response(cycles_per_sample)[0]) ** 2
    return 10 * np.log10(power / power.mean(axis=-1).max() + 1e-12)


def _band_hz(layout: Layout) -> tuple[float, float]:
    """The edges of the band in use. Outside it nothing is known of a channel."""
    if layout.scheme == "samples":
        frequencies_hz, power_db = spectrum_db(training(layout), layout.sample_rate_hz, 64)
        inside = frequencies_hz[(power_db > power_db.max() - _BAND_EDGE_DB).any(axis=0)]
        margin_hz = layout.sample_rate_hz / 64 * (-1 if len(inside) > 4 else 0.5)
        return inside[0] - margin_hz, inside[-1] + margin_hz
    low, high = layout.used_subcarriers[[0, -1]] if layout.is_ofdm else (0, 0)
    margin = 0.5 * (low == high)
    return (low - margin) * layout.spacing_hz, (high + margin) * layout.spacing_hz
