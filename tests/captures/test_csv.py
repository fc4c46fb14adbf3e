import numpy as np
import pytest

from captures.formats.options import ReadOptions
from captures.formats.reader import open_recording
from waveforms.errors import InputError


def read(tmp_path, text, encoding="utf-8", **options):
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return open_recording(path, ReadOptions(**options))


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1.25\n2e3,4\n",
        "0.5, -1.25\r2e3, 4",
        "0,5;-1,25;\r\n2E+003;4;\r\n;;\r\n",
        '"0,5","-1,25"\n"2000","4"\n',
        "0,5 -1,25\n  2000   4\n",
        "sep=;\nBench 2, 14 March\n\nQ [V];I [V]\n-1.25;0.5\n\n4;2000\n",
        "# real imag\n0.5 \N{MINUS SIGN}1.25\n# pause\n2000 4\n",
        "time\tRe\tIm\tnote\ns\tV\tV\t\n0\t.5\t-1.25\tfirst\n1\t2000\t4.\t\n",
        ",in-phase,quadrature\n0,0.5,-1.25\n1,2000,4\n",
        "stamp,I,Q\n12:00:01,0.5,-1.25\n12:00:02,2000,4\n",
        " (5.0e-01-1.25e+00j)\n (2.0e+03+4.0e+00j)\n",
        "0.5 - 1.25i\n2000 + 4i\n",
    ],
)
def test_ways_to_save_the_same_samples(tmp_path, text):
    assert read(tmp_path, text).read().tolist() == [0.5 - 1.25j, 2000 + 4j]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_a_stated_rate(tmp_path, encoding):
    recording = read(tmp_path, "Sample rate (Hz);2,5e6\nI [\xb5V];Q [\xb5V]\n1;2\n3;4\n", encoding)
    assert (recording.read().tolist(), recording.sample_rate_hz) == ([1 + 2j, 3 + 4j], 2.5e6)


@pytest.mark.parametrize("names", ["Ch1_I,Ch2_Q,Ch2_I,Ch1_Q", "re left,im right,re right,im left"])
def test_i_and_q_pair_up_by_name_in_any_order(tmp_path, names):
    recording = read(tmp_path, f"{names}\n1,2,3,4\n5,6,7,8\n", channel="all")
    assert recording.read().tolist() == [[1 + 4j, 5 + 8j], [3 + 2j, 7 + 6j]]


def test_channels_and_precision(tmp_path):
    text = "Ch1_I,Ch1_Q,Ch2_I,Ch2_Q\n1,2,0.1,0.2\n3,4,,\n"
    assert read(tmp_path, text, channel=1).read_exactly().tolist() == [0.1 + 0.2j]
    assert read(tmp_path, text, channel=0).stored().dtype == np.float32


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("I,Q\n", "no rows of numbers"),
        ("1j,2j,3j,4j,5j\n", "one sample to a row"),
        ("1\n2\n3\n", "--iq real"),
        ("1,2,3\n4,5,6\n", "3 columns.*--iq"),
        ("magnitude,phase\n1,2\n3,4\n", "--iq"),
        ("".join(f"{n},{n % 2}\n" for n in range(9)), "--iq"),
        ("I1,Q1,I2,Q2\n1,2,3,4\n", "--channel"),
        ("I,Q\n0,5,1,5\n2,5,3,5\n", "names 2 columns but line 2 has 4"),
        ("1,oops\n3,4\n5,6\n", "line 1"),
        ("#N/A,2\n3,4\n5,6\n", "line 1"),
        ("I,Q\n#N/A,2\n3,4\n5,6\n", "line 2"),
        ("I,Q\n,2\n3,4\n5,6\n", "line 2"),
        ("1,2\n#DIV/0!,4\n5,6\n", "line 2"),
        ("1,2\n3,oops\n5,6\n", "line 2: 'oops'"),
        ("1,2\n3,4\n5\n", "line 3"),
        ("1,2\n3,\n5,6\n", "line 2"),
        ("1;2\n1,234;5\n", "line 2.*decimals or thousands"),
        ("1,5;2\n1.234;5\n", "decimals or thousands"),
        ("I;Q\n184;1.308\n-1.020;77\n", "line 2.*'1.308' may mark decimals or thousands"),
        ("184\t1.308\n-1.020\t77\n", "decimals or thousands"),
        ("2.184;1.308\n-1.020;7.077\n", "decimals or thousands"),
        ("1,2\nnan,4\n", "sample 1 is NaN"),
    ],
)
def test_what_is_unclear_or_broken_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text).read()
