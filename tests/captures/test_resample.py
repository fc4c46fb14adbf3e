import numpy as np
import pytest

from captures.recording import Recording
from captures.resample import resampled
from waveforms.errors import InputError

RATES_HZ = [2e6, 2.4e6, 0.64e6, 30.72e6, 1.0002e6]


def tone(frequency_hz, rate_hz, length):
    return np.exp(2j * np.pi * frequency_hz * np.arange(length) / rate_hz)


@pytest.mark.parametrize("source_hz", RATES_HZ)
def test_a_tone_at_the_band_edge_keeps_its_level_and_phase(source_hz):
    frequency_hz = -0.44 * min(source_hz, 1e6)
    source = Recording.of(tone(frequency_hz, source_hz, int(source_hz / 200)), source_hz)
    view = resampled(source, 1e6)
    assert (len(view), view.sample_rate_hz) == (5000, 1e6)
    whole = view.read()
    assert np.abs(whole - tone(frequency_hz, 1e6, 5000))[50:-50].max() < 1e-3
    for start, stop in ((0, 7), (1234, 2001), (4990, 5000), (9, 9)):
        np.testing.assert_allclose(view.read(start, stop), whole[start:stop], atol=1e-6)


def test_what_would_alias_is_removed():
    view = resampled(Recording.of(tone(0.56e6, 4e6, 8000), 4e6), 1e6)
    assert np.abs(view.read(50, 1950)).max() < 2e-4


def test_the_same_or_no_rate_changes_nothing():
    samples = tone(1e5, 1e6, 100)
    for rate_hz in (None, 1e6):
        view = resampled(Recording.of(samples, rate_hz), 1e6)
        assert np.array_equal(view.read_exactly(), samples)


def test_a_rate_in_the_wrong_unit_is_refused():
    with pytest.raises(InputError, match="--sample-rate"):
        resampled(Recording.of([1j], 20), 1e6)
