import pytest

from hil.analysis.curves import Sweep, curves


@pytest.mark.parametrize(
    ("values", "label", "places"),
    [
        ([[0, 0], [0, 5]], "k of tx2", [0, 5]),
        ([[-1, 1], [-3, 3]], "spread of k", [2, 6]),
        ([[0, 4], [4, 0]], "k", [0, 1]),
        (["qpsk", "bpsk"], "k", [0, 1]),
    ],
)
def test_every_kind_of_swept_value_gets_its_own_place(values, label, places):
    abscissa = Sweep([{"k": value} for value in values]).abscissa("k")
    assert abscissa.label == label
    assert [abscissa.place({"k": value}) for value in values] == places


def test_a_point_with_missed_frames_is_never_drawn_as_error_free():
    row = {"point": {}, "receiver": "r", "ber": 0.0, "ber_with_missed": 0.05, "frames_missed": 1}
    assert curves([row], Sweep([{}]).abscissa(None), {}, "ber") == {"r": [(0, 0.05, "missed")]}
