import csv
import io

import pytest

from hil.analysis.results import Results, as_csv


def test_rows_of_different_shapes_share_their_columns():
    rows = [
        {"point": {"cp": 4}, "ber_ci95": [0, 1], "cfo_hz": [5], "flags": {}, "notes": ["a", "b"]},
        {"point": {"gain_db": [1, 2]}, "cfo_hz": [6, None], "user": {"xy": [7, 8]}},
    ]
    first, second = Results(rows).table()
    assert list(first) == list(second)
    assert list(first)[:3] == ["point_cp", "point_gain_db_tx1", "point_gain_db_tx2"]
    assert (first["ber_ci95_high"], first["notes"], first["user_xy_2"]) == (1, "a; b", None)
    assert (second["cfo_hz_tx1"], second["cfo_hz_tx2"], second["user_xy_2"]) == (6, None, 8)


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-1+1", "@SUM(1)", "\t=1", "\r=1", " =1"])
def test_text_never_becomes_a_formula(text):
    lines = csv.reader(io.StringIO(as_csv([{text: text, "db": -3.5}]).decode(), newline=""))
    assert list(lines) == [[f"'{text}", "db"], [f"'{text}", "-3.5"]]


def test_text_beyond_ascii_is_marked_for_excel():
    assert as_csv([{"name": 'µ, "x"'}]) == '\ufeffname\r\n"µ, ""x"""\r\n'.encode()


def test_a_bad_name_is_refused_before_the_work(cli, tmp_path):
    (recording := tmp_path / "iq.csv").write_text("1,2\n")
    cli("replay", recording, "--csv", recording).assert_refused("is being read")
    cli("simulate", "absent.toml", "--csv", "s.toml").assert_refused("must end in .csv")
    cli("run", "absent.toml", "--csv", tmp_path).assert_refused("is a folder")
    cli("run", "absent.toml", "--csv", recording / "r.csv").assert_refused("is a file")
    assert recording.read_text() == "1,2\n"
