"""Tables as oscilloscopes and analysers save them: with settings, units and a column of times."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from captures.formats.options import ReadOptions
from captures.formats.reader import open_recording
from tests.captures.samples import PAIRS, SIGNAL
from waveforms.errors import InputError


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("scope") / "a.csv"

    def read_text(text, **options):
        path.write_text(text, encoding="utf-8")
        return open_recording(path, ReadOptions(**options))

    return read_text


def rows(pattern, step=4e-9, first=-1e-7):
    return "".join(
        pattern.format(n=n, t=first + n * step, i=i, q=q) + "\n" for n, (i, q) in enumerate(PAIRS)
    )


TIMED = rows("{t:.7e},{i},{q}")
BESIDE = ["Record Length,40", "Sample Interval,4e-9", "Trigger Point,20", *[","] * 37]
LAYOUTS = {
    "units": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t:.7e},{i},{q},"), "1,2"),
    "increment": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-7,4e-9\n" + rows("{n},{i},{q},"),
        "1,2",
    ),
    "increment and a further column": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-7,4e-9,\n" + rows("{n},{i},{q},,,ok"),
        "1,2",
    ),
    "numbers as names": ("x-axis,1,2\nsecond,Volt,Volt\n" + TIMED, "1,2"),
    "settings": (
        "Model,M\nSample Interval,4e-9,4e-9\nScale,0.5,0.5\nGain,1,2,3,4\n\nTIME,CH1,CH2\n" + TIMED,
        "1,2",
    ),
    "settings with units": ("Sample Rate,250 MSa/s\nN,CH1,CH2\n" + rows("{n},{i},{q}"), "1,2"),
    "a unit in its own cell": ("Sample Rate,250,MHz\nN,CH1,CH2\n" + rows("{n},{i},{q}"), "1,2"),
    "settings beside": (
        "".join(f"{a},,{b}\n" for a, b in zip(BESIDE, TIMED.split(), strict=True)),
        "4,5",
    ),
    "nanoseconds": ("Time;A;B\n(ns);(V);(V)\n" + rows("{t:.0f};{i};{q}", 4, -100), "1,2"),
    "an index and a time": ("nr,time [\xb5s],a,b\n" + rows("{n},{t:.3f},{i},{q}", 4e-3, 0), "2,3"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_hint_names_the_signals_and_the_rate_is_found(read, name):
    text, iq = LAYOUTS[name]
    with pytest.raises(InputError, match=f"as in --iq {iq} "):
        read(text)
    recording = read(text, iq=iq)
    assert np.array_equal(recording.read(), SIGNAL)
    assert (recording.sample_rate_hz, recording.details.get("cautions")) == (250e6, None)


def test_a_vector_signal_analyser(read):
    settings = "InputZoom\tTRUE\nInputCenter\t915000000\nXDelta\t0.000001\nXUnit\tSec\nY\n"
    recording = read(settings + rows("{i}\t{q}\t"))
    assert np.array_equal(recording.read(), SIGNAL)
    assert (recording.sample_rate_hz, recording.details["carrier_hz"]) == (1e6, 915e6)
    spectrum = read(settings.replace("Sec", "Hz") + rows("{i}\t{q}"))
    assert (spectrum.sample_rate_hz, "not in time" in spectrum.details["doubts"][0]) == (None, True)


@given(
    rate_hz=st.sampled_from([48e3, 44.1e3, 1e6, 2.5e6, 30.72e6, 61.44e6, 5e9, 1e9 / 3]),
    before=st.integers(0, 40),
    digits=st.integers(6, 15),
)
def test_rounded_times_give_the_round_rate(read, rate_hz, before, digits):
    table = rows(f"{{t:.{digits}e}},{{i}},{{q}}", 1 / rate_hz, -before / rate_hz)
    assert read("t (s),I,Q\n" + table).sample_rate_hz == pytest.approx(rate_hz, rel=1e-13)


def test_times_that_do_not_give_a_rate_for_certain(read):
    lines = TIMED.splitlines(keepends=True)
    for broken in (lines[:9] + lines[10:], lines[:9] * 2):
        recording = read("t (s),I,Q\n" + "".join(broken))
        assert recording.sample_rate_hz is None
        assert "unevenly at line 11" in recording.details["cautions"][0]
    assert "as seconds, they give 250 MS/s" in read("time,I,Q\n" + TIMED).details["cautions"][0]
    assert "cautions" not in read("time,I,Q\n" + TIMED, sample_rate_hz=1e6).details
    assert "times give 250" in read("fs,1e6\nt (s),I,Q\n" + TIMED).details["cautions"][0]
    assert read("time,I,Q\n" + rows("{n},{i},{q}")).sample_rate_hz is None
    for pattern in ("{t:.7f},{i},{q}", "{t:.7e} s,{i},{q}"):
        assert "give a rate" in read("t (s),I,Q\n" + rows(pattern)).details["cautions"][0]
    assert read("x,I,Q\n" + TIMED).sample_rate_hz is None
    assert read("fs;48.000\nI;Q\n1;2\n").sample_rate_hz is None


def test_time_that_is_taken_for_i_is_doubted(read):
    assert "only rises" in read(LAYOUTS["units"][0], iq="0,1").details["doubts"][0]
    signals = read(LAYOUTS["units"][0], iq="real", channel="all")
    assert (signals.antennas, "left out" in signals.details["cautions"][0]) == (2, True)


@pytest.mark.parametrize(
    "text", ["1.308;0.500\n2.400;1.020\n", "1.308;2000\n2.400;3\n", "1.308,2.400\n3.125,1.020\n"]
)
def test_points_that_can_only_be_decimal(read, text):
    assert read(text).read_exactly()[0].real == 1.308
