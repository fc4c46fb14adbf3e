"""Intervals and `few-fades`: on made-up error counts, and on replays of the coverage benchmark."""

import pickle

import numpy as np
import pytest
from scipy import signal, special, stats

from benchmarks import coverage
from hil.analysis import jobs
from hil.analysis.dependence import FrameFacts
from hil.analysis.replay import replay_captures
from hil.analysis.results import describe_interval, describe_rate
from hil.analysis.schedule import Schedule
from hil.analysis.tally import Tally
from hil.receivers.score import FrameScores, Score
from hil.runtime.parallel import Pool
from hil.studies.theory import bit_error_rate

LAYOUT = coverage.WAVEFORM.layout
BITS, RAYLEIGH = LAYOUT.n_bits, "1-tap Rayleigh fading"


def tally_of(errors, *, channel=None, fades=None, gains=None, captures=None):
    """Frames with fresh payloads and these numbers of errors, as a decoder would add them."""
    rng, errors = np.random.default_rng(int(np.sum(errors))), np.asarray(errors)
    n, total, squared, most = len(errors), int(errors.sum()), int(errors @ errors), errors.max()
    counts = (total, squared)
    score = Score(n, n * BITS, *counts, n * BITS, *counts, int(np.sum(errors > 0)))
    score += Score(most_bit_errors=most, most_symbol_errors=most)
    wrong = np.zeros((n, LAYOUT.n_symbols), np.uint8)
    keys = rng.bit_generator.random_raw(2 * n)
    gains = np.ones(n) if gains is None else gains
    facts = FrameFacts(
        keys[:n],
        None if fades is None else keys[n:][fades],
        np.zeros(n, int) if captures is None else captures,
        np.column_stack([gains, np.zeros(n)]),
    )
    tally = Tally(LAYOUT, {"r": Score()})
    tally.add_capture(Schedule(channel=channel))
    tally.add_scores(
        {"r": FrameScores(score, np.array([errors, errors, errors > 0]), wrong, 0.0 * errors)},
        facts,
    )
    return tally


def row_of(errors, **facts):
    return tally_of(errors, **facts).rows({})[0]


def errors_in(rng, power, snr_db):
    """QPSK through each frame's channel."""
    return rng.binomial(BITS, special.erfc(np.sqrt(power * 10 ** (snr_db / 10) / 2)) / 2)


def judged(rows, truth):
    """The shares that cover and that warn, and the median width over the ideal one."""
    low, high = np.transpose([row["ber_ci95"] for row in rows])
    ideal = 3.92 * np.std([row["ber"] for row in rows])
    warns = np.mean(["few-fades" in row["findings"] for row in rows])
    return np.mean((low <= truth) & (truth <= high)), warns, np.median(high - low) / ideal


@pytest.mark.parametrize(
    ("snr_db", "n_fades", "repeats", "warns", "widest"),
    [(10, 1000, 1, 0, 1.25), (20, 100, 1, 1, 20), (5, 60, 20, 0, 1.4), (10, 5, 100, 1, 20)],
)
def test_intervals_rest_on_the_fades_and_cover_the_closed_form(
    snr_db, n_fades, repeats, warns, widest
):
    rng, fades, rows = np.random.default_rng(1), np.tile(np.arange(n_fades), repeats), []
    for _ in range(200):
        errors = errors_in(rng, rng.gamma(2, 1 / 2, n_fades)[fades], snr_db)
        rows.append(row_of(errors, channel=RAYLEIGH, fades=fades))
    covered, warned, width = judged(rows, bit_error_rate(LAYOUT.constellation, snr_db, 2))
    assert covered >= 0.92 and warned == pytest.approx(warns, abs=0.02) and width < widest


def test_slow_fading_is_seen_in_the_gains_and_many_coherence_times_need_no_warning():
    rng, rows = np.random.default_rng(1), []
    for _ in range(150):
        white = rng.normal(size=(2200, 2)) @ [1, 1j] * np.sqrt((1 - 0.9**2) / 2)
        gains = np.abs(signal.lfilter([1], [1, -0.9], white)[200:])
        rows.append(row_of(errors_in(rng, gains**2, 10), gains=gains))
    covered, warned, width = judged(rows, bit_error_rate(LAYOUT.constellation, 10, 1))
    assert covered >= 0.9 and warned < 0.1 and width < 1.4


def test_captures_that_differ_widen_the_interval():
    rng, captures = np.random.default_rng(1), np.repeat(np.arange(12), 100)
    rows = [
        row_of(rng.poisson(rng.gamma(25, 1 / 25, 12)[captures]), captures=captures)
        for _ in range(150)
    ]
    covered, warned, width = judged(rows, 1 / BITS)
    assert covered >= 0.9 and warned == 0 and width < 1.4


@pytest.mark.parametrize("n_frames", [1, 2, 5, 100])
@pytest.mark.parametrize("rate", [1e-4, 1e-2])
def test_white_noise_is_never_doubted(n_frames, rate):
    rng = np.random.default_rng(1)
    rows = [row_of(rng.binomial(BITS, rate, n_frames)) for _ in range(100)]
    covered, warned, _ = judged(rows, rate)
    assert covered >= 0.92 and warned == 0


def test_a_fading_channel_that_stood_still_is_one_fade():
    row = row_of(np.zeros(400, int), channel=RAYLEIGH)
    assert row["ber_ci95"][1] > 0.5 and "1 independent fade;" in row["notes"][0]
    assert describe_interval(row).endswith("?")


def test_a_missed_frame_is_a_frame_error_and_counts_in_the_rate_that_is_shown():
    tally = tally_of([1, *[0] * 45, 2, *[0] * 50, 1])
    tally.add_missed([1, 1])
    (row,) = tally.rows({})
    assert (row["frame_errors"], row["fer"], row["raw_ber"]) == (5, 0.05, 4 / (98 * BITS))
    assert row["fer_ci95"] == pytest.approx([*stats.binomtest(5, 100).proportion_ci()], rel=0.03)
    low, high = row["ber_with_missed_ci95"]
    assert row["ber_ci95"][1] < low < row["ber_with_missed"] < high
    assert (describe_rate(row), describe_interval(row)) == ("1.0e-02", f"{low:.1e} to {high:.1e}")


def test_frames_that_were_missed_together_are_one_event():
    apart, together = tally_of([0] * 80), tally_of([0] * 80)
    apart.add_missed([1] * 20)
    together.add_missed([20])
    assert together.rows({})[0]["fer_ci95"][0] < 0.02 < 0.12 < apart.rows({})[0]["fer_ci95"][0]


def test_a_tally_stops_growing_and_still_counts_every_fade():
    total, sizes = tally_of([0]), []
    for seed in range(1, 41):
        errors = np.arange(2000) < seed
        total.merge(tally_of(errors.astype(int), channel=RAYLEIGH, fades=np.arange(2000)))
        sizes.append(len(pickle.dumps(total)))
    assert max(sizes[20:]) < 1.2 * max(sizes[:5])
    assert total.dependence.fades.frames_each == 1


# The truths are the benchmark's, from its long runs.
@pytest.mark.parametrize(
    ("name", "truth", "warns"),
    [
        ("white-noise-one-payload", 6.52e-3, 0),
        ("interference", 8.04e-4, 0),
        ("interference-one-payload", 8.04e-4, 1),
        ("fades-few-errors", 2.08e-4, 1),
        ("slow-fades", 1.75e-3, 1),
    ],
)
def test_replays_cover_the_rate_of_a_long_run(name, truth, warns):
    figures = coverage.measure(coverage.CASES[name], 20, truth)
    assert figures["covers"] >= 0.9
    assert figures["few-fades"] == pytest.approx(warns, abs=0.1 * warns)


def test_workers_change_no_interval(monkeypatch):
    monkeypatch.setattr(jobs, "_JOB_SAMPLES", 40_000)
    captures = list(coverage.captures(coverage.CASES["fades-looped"], 1))
    with Pool(2) as pool:
        assert replay_captures(captures, ["pic"], pool=pool) == replay_captures(captures, ["pic"])
