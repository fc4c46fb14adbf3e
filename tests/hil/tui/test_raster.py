import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from hil.tui.widgets.raster import Axis, Figure, Series, draw


def drawn(figure, columns, rows):
    return ["".join(text for text, _ in line) for line in draw(figure, columns, rows).lines()]


@pytest.mark.parametrize("rows", [9, 12, 15, 23, 40])
def test_marks_lie_level_with_the_labels_of_their_values(rows):
    series = Series([0, 10, 20], [-1, -3, -5], glyphs="abc")
    lines = drawn(Figure(Axis(0, 20), Axis(-5, 0, log=True), [series]), 50, rows)
    for glyph, decade, x in zip("abc", ("1e-1", "1e-3", "1e-5"), ("0", "10", "20"), strict=True):
        (line,) = (line for line in lines if glyph in line[4:])
        column = line.index(glyph, 4)
        assert line.startswith(decade)
        assert lines[-2][column] == "┬"
        assert x in lines[-1][column - 1 : column + 2].split()


def test_a_constellation_has_i_to_the_right_and_q_upwards():
    reach = Axis(-1.5, 1.5)
    lines = drawn(Figure(reach, reach, [Series([1], [1], style="dots")], square=True), 25, 13)
    ((row, column),) = [
        (row, column)
        for row, line in enumerate(lines)
        for column, each in enumerate(line)
        if ord(each) >> 8 == 0x28
    ]
    assert (row, column) == (2, 20)
    assert lines[row][12] == lines[6][column] == "1"


@given(
    st.integers(0, 90),
    st.integers(0, 30),
    st.lists(st.floats(-1e6, 1e6) | st.just(np.nan), max_size=8),
    st.floats(1e-3, 1e9),
    st.booleans(),
)
@example(0, 5, [], 1.0, False)
def test_any_data_fill_exactly_any_size(columns, rows, values, reach, square):
    series = Series(np.linspace(-reach, reach, len(values)), values, glyphs="o" * len(values))
    axis = Axis(-reach, reach)
    lines = drawn(Figure(axis, axis, [series], square=square), columns, rows)
    assert [len(line) for line in lines] == [max(columns, 1)] * rows
