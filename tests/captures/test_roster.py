"""A run counts its own captures, once each, whatever has been copied into its folder."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from captures.store.records import Capture, RunHeader
from captures.store.roster import Roster
from captures.store.run import open_run, part_path
from captures.store.writer import RunWriter, write_run
from tests.captures.helpers import capture, counts, flip, record


def keys_of(run):
    return [each.key for each in run.captures()]


def numbered(*numbers):
    return [divmod(number, 3) for number in numbers]


@pytest.fixture
def folder(tmp_path):
    """Three parts of two captures each."""
    return record(tmp_path / "run")


@pytest.fixture
def other(tmp_path):
    """The same plan again, so that its parts differ only in when their run began."""
    return record(tmp_path / "other", flags=("stranger",))


@pytest.mark.parametrize(
    ("place", "kept"),
    [(0, [2, 3, 4, 5]), (1, [0, 1, 4, 5]), (2, [0, 1, 2, 3]), (3, [0, 1, 2, 3, 4, 5])],
)
def test_a_stranger_is_named_wherever_it_lies(folder, other, place, kept):
    started_utc = open_run(folder).header.started_utc
    shutil.copy(part_path(other, min(place, 2)), stranger := part_path(folder, place))
    run = open_run(folder)
    assert run.header.started_utc == started_utc
    assert keys_of(run) == numbered(*kept)
    (warning,) = run.warnings()
    assert warning.startswith(f"{stranger}: it is left out, because it belongs to another run")
    summary = run.summary()
    assert (summary["complete"], summary["captures"], summary["flags"]) == (False, len(kept), {})
    assert [each["part"] for each in summary["left_out"]] == [stranger.name]


def test_in_a_tie_the_first_part_says_which_run_it_is(tmp_path, other):
    shutil.copy(part_path(other, 2), part_path(record(tmp_path / "short", 2), 1))
    assert keys_of(open_run(tmp_path / "short")) == numbered(0, 1)


def test_damaged_ends_do_not_let_a_stranger_in(folder, other):
    shutil.copy(part_path(other, 0), part_path(folder, 3))
    shutil.copy(part_path(other, 1), part_path(folder, 4))
    for number in (0, 4):
        flip(part_path(folder, number), 600)
    run = open_run(folder)
    assert keys_of(run) == numbered(2, 3, 4, 5)
    assert (len(run.damaged), list(run.left_out)) == (2, [part_path(folder, 3)])


def test_a_copy_of_a_part_counts_once_however_often_the_run_is_read(folder):
    shutil.copy(part_path(folder, 1), copy := part_path(folder, 7))
    run = open_run(folder)
    assert keys_of(run) == keys_of(run) == numbered(*range(6))
    assert run.warnings() == [
        f"{copy}: it repeats capture 2 of point 0 and 1 more: repeats are left out"
    ]
    assert run.summary()["samples"] == 3000


def test_repeats_inside_a_merged_run_are_left_out_and_phases_are_not(tmp_path):
    merged = [capture(0), capture(0, phase="direct"), capture(1), capture(0, flags=("again",))]
    write_run(tmp_path, RunHeader(2), merged)
    run = open_run(tmp_path)
    assert [(each.index, each.phase, each.flags) for each in run.captures(None)] == [
        (0, "final", ()),
        (0, "direct", ()),
        (1, "final", ()),
    ]
    assert len(run.warnings()) == 1


def test_resuming_sets_them_aside_and_takes_what_is_missing(folder, other):
    for _ in range(2):  # The second time, the names for what is set aside are taken.
        shutil.copy(part_path(other, 1), part_path(folder, 1))
        shutil.copy(part_path(folder, 0), part_path(folder, 9))
        with RunWriter(folder, RunHeader(6, "plan"), resume=True) as writer:
            for number in range(6):
                if divmod(number, 3) not in writer.saved:
                    writer.add(capture(number))
        assert len(writer.set_aside) == 2
    run = open_run(folder)
    assert (run.summary()["complete"], run.summary()["flags"]) == (True, {})
    for each in run.captures():
        assert np.array_equal(each.samples.stored(), counts(3 * each.point + each.index))
    assert len(list(folder.glob("*.left-out"))) == 4


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(-2, 6), st.sampled_from("ab"))))
def test_the_roster_agrees_with_a_set(places):
    samples = capture(0, 1).samples
    listed = [Capture(samples, point, index, phase=phase) for point, index, phase in places]
    new, repeats = Roster().admit(listed)
    assert [(*each.key, each.phase) for each in new] == list(dict.fromkeys(places))
    assert (repeats is None) == (len(new) == len(places))
