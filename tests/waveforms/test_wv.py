import numpy as np
import pytest

from waveforms.errors import InputError
from waveforms.wv import encode_wv, level_offsets_db, wv_counts


def test_known_file():
    counts = np.array([[16384, 8192], [-16384, 0], [8192, -8192], [0, 16384]], np.int16)
    assert encode_wv(counts, 1e6) == (
        b"{TYPE: SMU-WV,0}{CLOCK: 1000000}{LEVEL OFFS: 6.3006,5.0512}{SAMPLES: 4}{WAVEFORM-17:#"
        + bytes.fromhex("0040 0020 00c0 0000 0020 00e0 0000 0040")
        + b"}"
    )


def test_full_scale_is_a_vector_magnitude():
    assert wv_counts(np.array([1, -1j, 0.25j])).tolist() == [[32767, 0], [0, -32767], [0, 8192]]
    for beyond in (0.8 + 0.8j, complex("nan")):
        with pytest.raises(InputError, match="magnitudes up to 1"):
            wv_counts(np.array([beyond]))


def test_silence_has_finite_levels():
    assert level_offsets_db(np.zeros((8, 2), np.int16)) == (0, 0)
