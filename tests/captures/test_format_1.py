"""A run in capture format 1 must open, and give the same results, in every later version.

`format_1_run` was recorded on the simulated bench. It is never to be recorded again.
"""

import hashlib
from pathlib import Path

import numpy as np
import pytest

from captures.store.run import open_run

RUN = Path(__file__).parent / "format_1_run"


def digest(array):
    return hashlib.sha256(array.tobytes()).hexdigest()[:16]


def test_it_opens_whole():
    run = open_run(RUN)
    captures = list(run.captures(verify=True))
    assert run.summary()["complete"]
    assert run.header.campaign["sweep"] == {"snr_db": [5, 25]}
    assert run.header.instruments["rx"]["maker"] == "hil-bench"
    assert [capture.key for capture in captures] == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert digest(np.concatenate([c.samples.stored() for c in captures])) == "2e1f4491a4fb8476"
    last = captures[-1]
    assert (last.values, last.frames, last.flags) == ({"snr_db": 25}, 2, ())
    assert (last.samples.sample_rate_hz, last.samples.full_scale) == (1e6, 1)
    assert last.metadata["commanded"]["level_dbm"] == [-32.74, -34.39]
    assert (last.frame.waveform.scheme, last.frame.waveform.period_samples) == ("sfbc-ofdm", 768)
    assert digest(last.frame.samples) == "0c35519c2e7aa3cc"
    assert digest(last.frame.bits) == "1779e86d7f4ccdb4"


def test_it_replays_to_the_same_result(cli):
    noisy, clean = cli("replay", RUN, "--json").json["results"]
    for row in (noisy, clean):
        assert (row["frames"], row["frames_missed"], row["bits"]) == (4, 0, 1536)
    assert clean["bit_errors"] == 0
    assert clean["snr_db"] == pytest.approx(25, abs=0.5)
    # A better channel estimate may move a few decisions at 5 dB.
    assert noisy["bit_errors"] == pytest.approx(40, abs=10)
