"""The impairments of an ordinary room are survived or named, for every kind of frame."""

import csv
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import hil
from benchmarks import impairments as spoil
from benchmarks.false_findings import healthy_point
from benchmarks.impairments import Room, gaussian
from hil.receivers.registry import look_up
from hil.studies.config import Channel
from hil.studies.scenario import Scenario
from hil.studies.transmission import draw_labels, transmit
from waveforms.layout import Waveform

SFBC = {"scheme": "sfbc-ofdm", "modulation": "64qam"}
KINDS = {
    "sfbc": (SFBC, 1),
    "four transmitters": (SFBC | {"transmitters": 4, "data_symbols": 12}, 1),
    "stbc": ({"scheme": "stbc-ofdm", "modulation": "16qam", "cp": 16}, 1),
    "single carrier": ({"scheme": "stbc-single-carrier", "modulation": "16qam"}, 1),
    "two streams": ({"scheme": "multiplexed-ofdm", "modulation": "16qam"}, 3),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def room_of(kind, n_frames, snr_db=30):
    keys, n_rx = KINDS[kind]
    return Room.of(keys, snr_db, n_frames, n_rx, seed=len(kind))


@every_kind
@pytest.mark.parametrize(("impair", "level"), [(spoil.gain_swing, 200), (spoil.linewidth, 5)])
def test_joint_follows_links_that_move(kind, impair, level):
    room = room_of(kind, 3, snr_db=32)
    (row,) = room.replay(impair(room, level), "joint")
    assert (row["frames"], row["bit_errors"]) == (3, 0)
    assert row["evm_db"] < -25


def test_a_fade_in_the_training_does_not_pass_for_an_offset():
    """In three of these frames the training shows an offset over 1 kHz from the truth."""
    waveform = Waveform(scheme="sfbc-ofdm", modulation="16qam")
    channel = Channel.parse({"model": "rayleigh", "doppler_hz": 100})
    scenario = Scenario(waveform, 22, channel, (1500, 6100), knowledge="estimated")
    rng, some = np.random.default_rng([101, 16, 100]), slice(80, 140)
    sent = waveform.constellation.modulate(draw_labels(waveform, 520, rng))
    frames = transmit(scenario, sent, rng).frames[some]
    is_astray = np.abs(frames.estimate.cfo_per_sample * 1e6 - (1500, 6100)).max(axis=1) > 1000
    decided = waveform.constellation.nearest(look_up("joint").decode(frames))
    assert is_astray.sum() == 3
    assert np.mean(np.abs(decided - sent[some]) > 0.1, axis=1)[is_astray].max() < 0.1


@pytest.mark.parametrize("seed", [0, 3])
def test_a_frame_whose_wrong_decisions_hide_its_motion_is_followed_too(seed):
    """One frame of each looks still, and has over 150 errors if it is taken to be."""
    room = Room.of(SFBC | {"modulation": "16qam"}, 15, n_frames=40, seed=seed)
    (still,) = room.replay(room.samples, "joint")
    (moving,) = room.replay(spoil.linewidth(room, 10), "joint")
    assert moving["bit_errors"] < 2 * still["bit_errors"]


def test_pilots_hold_links_that_move_too_fast_for_decisions():
    pilots = {"pilot_subcarriers": list(range(-22, 23, 4)), "data_symbols": 40}
    pilots["pilot_values"] = [[1] * 12, [1, -1] * 6]
    rates = []
    for keys in ({"data_symbols": 40}, pilots):
        room = Room.of(SFBC | keys, 27, n_frames=4)
        rates.append(room.replay(spoil.linewidth(room, 40), "joint")[0]["ber"])
    assert rates[1] < rates[0] / 3, rates


def test_soft_output_comes_with_the_events_of_its_capture(caplog):
    room = room_of("sfbc", 8)
    samples = np.delete(room.samples[0], np.s_[room.at(5) : room.at(5) + 9])
    hil.decode(samples.astype(np.complex64), waveform=room.waveform)
    assert re.search(r"frame 5: .*\b9 samples", caplog.text)


@pytest.mark.parametrize(
    "impair", [partial(spoil.echo, late_samples=5, doppler_hz=80), partial(spoil.gain_swing, hz=20)]
)
def test_a_receiver_that_cannot_follow_the_links_is_told_that_they_move(impair):
    room = Room.of(SFBC | {"data_symbols": 150}, 32, n_frames=2)
    best, linear = room.replay(impair(room), "joint", "zf")
    assert best["bit_errors"] == 0
    assert linear["ber"] > 0.005
    assert "unexplained-evm" in linear["findings"]
    assert "unexplained-evm" not in best["findings"]


@pytest.mark.parametrize(("cp", "late"), [(80, 45), (80, 78), (48, 47), (128, 100)])
def test_every_echo_inside_the_prefix_is_used(cp, late):
    room = Room.of(SFBC | {"cp": cp, "data_symbols": 4}, 32, n_frames=2)
    (row,) = room.replay(spoil.echo(room, late))
    assert (row["bit_errors"], row["findings"]) == (0, [])


@pytest.mark.parametrize(("late", "gain"), [(60, 0.4), (300, 0.15), (900, 0.3), (1500, 0.3)])
def test_an_echo_beyond_the_prefix_is_named_however_late(late, gain):
    room = Room.of(SFBC, 30, n_frames=4)
    (row,) = room.replay(spoil.echo(room, late, gain), "zf")
    assert "beyond-prefix" in row["findings"]
    assert f"echo {late} samples late" in " ".join(row["notes"])


@every_kind
@pytest.mark.parametrize(
    ("impair", "db", "finding"),
    [
        (spoil.tone, 15, "interferer"),
        (spoil.tone, -18, "interferer"),
        (spoil.leakage, -15, "carrier-leakage"),
    ],
)
def test_tones_are_removed_and_named(kind, impair, db, finding):
    room = room_of(kind, 3)
    (clean,), (row,) = room.replay(room.samples, "zf"), room.replay(impair(room, db), "zf")
    assert (row["frames"], row["findings"]) == (3, [finding, *clean["findings"]])
    assert int(re.search(r"(\S+) dB", row["notes"][0])[1]) == pytest.approx(db, abs=1)
    assert row["evm_db"] < clean["evm_db"] + 0.5
    assert row["snr_db"] == pytest.approx(clean["snr_db"], abs=0.7)


def test_several_tones_and_leakage_are_removed_from_a_long_frame():
    room = Room.of(SFBC | {"data_symbols": 300}, 30, n_frames=2)
    tones = spoil.tone(room, 5, -201e3) + spoil.tone(room, -12, 440e3) + spoil.leakage(room, -20)
    (row,) = room.replay(tones - 2 * room.samples, "pic")
    assert set(row["findings"]) == {"interferer", "carrier-leakage"}
    assert row["evm_db"] < room.replay(room.samples, "pic")[0]["evm_db"] + 0.5


def test_a_tone_that_begins_in_a_later_capture_is_removed():
    room = room_of("sfbc", 2)
    captures = [
        each[0].astype(np.complex64) for each in (room.samples, spoil.tone(room, 6), room.samples)
    ]
    (row,) = hil.replay(captures, waveform=room.waveform, receivers="zf").as_json()["results"]
    assert (row["frames"], row["bit_errors"], row["findings"]) == (6, 0, ["interferer"])
    assert "1 of 3 captures" in row["notes"][0]


@every_kind
def test_the_receivers_image_is_measured_and_removed(kind):
    room = room_of(kind, 3)
    (clean,), (row,) = room.replay(room.samples, "zf"), room.replay(spoil.image(room, -20), "zf")
    assert clean["iq_image_db"] is None
    assert row["iq_image_db"] == pytest.approx(-20, abs=0.5)
    assert row["evm_db"] < clean["evm_db"] + 0.5


@pytest.mark.parametrize("rms_steps", [1.2, 3, 8, 20, 100])
def test_the_snr_counts_the_rounding_that_a_silence_hides(rms_steps):
    room = Room.of(SFBC, 33, n_frames=8)
    (row,) = room.replay(spoil.rounding(room, rms_steps), "zf")
    assert row["snr_db"] == pytest.approx(
        -10 * np.log10(10**-3.3 + 1 / (6 * rms_steps**2)), abs=0.7
    )
    assert ("too-few-bits" in row["findings"]) == (rms_steps < 10)
    assert "clipping" not in row["findings"]


def test_a_tail_that_rings_into_every_silence_leaves_the_snr_right():
    room = room_of("sfbc", 8, snr_db=25)
    samples = room.samples
    for frame in range(8):
        samples[:, room.at(frame) :][:, :52] += gaussian(np.random.default_rng(frame), (52,), -14)
    assert room.replay(samples, "zf")[0]["snr_db"] == pytest.approx(25, abs=1)


def test_a_converter_of_two_bits_is_not_told_to_lower_its_gain():
    room = Room.of(SFBC, 33, n_frames=4)
    counts = np.clip(spoil.rounding(room, 1.5).view(float), -2, 2).view(complex)
    (row,) = room.replay(counts, "zf")
    assert "too-few-bits" in row["findings"]
    assert "clipping" not in row["findings"]


@every_kind
@pytest.mark.parametrize("start", [3.0, 3.7])
def test_a_burst_is_named_and_leaves_the_snr_right(kind, start):
    room = room_of(kind, 8)
    samples, first = room.samples, room.at(start)
    samples[:, first : first + 150] += gaussian(np.random.default_rng(1), (len(samples), 150), 10)
    (row,) = room.replay(samples, "zf")
    assert row["snr_db"] == pytest.approx(room.replay(room.samples, "zf")[0]["snr_db"], abs=0.7)
    if start > 3:
        assert "outlier-frames" in row["findings"]
        assert "frame 3: most of the errors come from a burst" in row["notes"][0]


@every_kind
@pytest.mark.parametrize("lost", [1, 37, 500])
def test_lost_samples_are_named_with_their_frame_and_number(kind, lost):
    room = room_of(kind, 8)
    gone = room.at(5) - 1 - np.arange(lost)
    (row,) = room.replay(np.delete(room.samples, gone, axis=1), "zf")
    (note,) = (each for each in row["notes"] if "timing" in each)
    assert "lost-samples" in row["findings"]
    assert note.startswith("frame 5: ")
    assert f"by {lost} sample" in note


@every_kind
@pytest.mark.parametrize(
    ("which", "gain", "finding", "words"),
    [
        (slice(None), 0.5, "gain-step", "the level steps by -6.0 dB"),
        (slice(1, 2), 2, "gain-step", "transmitter 2 steps by +6.0 dB"),
        (slice(1, 2), 0, "missing-transmitter", "transmitter 2 stops"),
    ],
)
def test_a_step_in_level_is_named_with_its_frame_and_size(kind, which, gain, finding, words):
    room = room_of(kind, 9, snr_db=40)
    gains = np.ones(room.links.shape[1:])
    gains[which, room.at(4.7) :] = gain
    (row,) = room.replay(room.times(gains), "zf")
    assert finding in row["findings"]
    assert f"frame 5: {words}" in " ".join(row["notes"])


@pytest.mark.parametrize(
    ("told", "finding"),
    [({"modulation": "16qam"}, "unexplained-evm"), ({"active_subcarriers": 48}, "other-payload")],
)
def test_a_wrong_key_is_flagged(told, finding):
    room = Room.of({"scheme": "sfbc-ofdm", "active_subcarriers": 52}, 25, n_frames=3)
    (row,) = replace(room, waveform=room.waveform.replace(**told)).replay(room.samples, "zf")
    assert finding in row["findings"]


def test_an_overdriven_amplifier_is_flagged():
    room = Room.of(SFBC, 35, n_frames=3)
    (row,) = room.replay(spoil.compression(room, 2), "zf")
    assert "unexplained-evm" in row["findings"]


def test_healthy_points_have_no_finding():
    assert [healthy_point(seed)[1]["faults"] for seed in range(25)] == [[]] * 25


def test_frames_are_listed_on_request():
    room = Room.of(SFBC, 22, n_frames=5)
    assert "per_frame" not in room.replay(room.samples, "zf")[0]
    (row,) = room.replay(room.samples, "zf", per_frame=True)
    frames = row["per_frame"]
    assert [each["frame"] for each in frames] == list(range(5))
    assert 0 < row["bit_errors"] == sum(each["bit_errors"] for each in frames)
    mean_evm = np.mean([10 ** (each["evm_db"] / 10) for each in frames])
    assert 10 * np.log10(mean_evm) == pytest.approx(row["evm_db"], abs=0.01)


def test_the_command_writes_a_line_for_each_frame(cli, tmp_path):
    run = hil.run(waveform="sfbc", receivers="zf", captures=2, frames=3, out=tmp_path / "run").path
    cli("replay", run, "--per-frame").assert_refused("--json or --csv")
    assert cli("replay", run, "--per-frame", "--csv", tmp_path / "frames.csv").status == 0
    with (tmp_path / "frames.csv").open(newline="", encoding="utf-8-sig") as file:
        places = [(int(line["capture"]), int(line["frame"])) for line in csv.DictReader(file)]
    assert places == [(capture, frame) for capture in range(2) for frame in range(3)]


def test_the_command_warns_of_a_blind_spot_once_and_names_its_points(cli, tmp_path):
    (study := tmp_path / "study.toml").write_text(
        'max_bits = 2e4\n[waveform]\nscheme = "sfbc-ofdm"\n'
        "[sweep]\nsnr_db = 10\ncfo_hz = [[0, 0], [0, 15000], [0, 16000]]\n"
    )
    result = cli("simulate", study)
    text = " ".join(result.stderr.split())
    assert text.count("whole number of subcarriers") == 1
    assert re.search(r"at [^;]*15.?000[^;]*; [^;]*16.?000[^;]*: offsets about a whole", text), text
