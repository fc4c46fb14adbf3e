import numpy as np
import pytest

from waveforms.batches import modulate_after
from waveforms.frames import modulate
from waveforms.layout import Waveform

PILOTS = {"pilot_subcarriers": [-5, 0], "pilot_values": [[1, -1j], [-1, 1]]}


@pytest.mark.parametrize(
    "keys",
    [
        {"scheme": "sfbc-ofdm", "transmitters": 3},
        {"scheme": "stbc-ofdm", "transmitters": 4, "fft_size": 24, "cp": 77},
        {"scheme": "stbc-ofdm", "fft_size": 8, "cp": 0, "active_subcarriers": 2},
        {"scheme": "multiplexed-ofdm", "fft_size": 32, "active_subcarriers": 8, **PILOTS},
        {"scheme": "stbc-ofdm", "spreading": "dft", **PILOTS},
        {"scheme": "stbc-single-carrier"},
    ],
)
def test_a_batch_is_what_each_frame_would_be(keys):
    layout, rng = Waveform(data_symbols=12, modulation="16qam", **keys), np.random.default_rng(1)
    symbols = rng.choice(layout.constellation.points, (7, layout.n_symbols))
    lead = rng.normal(size=(layout.transmitters, 5))
    for sent, own in zip(modulate_after(layout, lead, symbols, 3), symbols, strict=True):
        expected = np.pad(np.hstack([lead, modulate(layout, own)]), [(0, 0), (0, 3)])
        np.testing.assert_allclose(sent, expected, atol=1e-6)
