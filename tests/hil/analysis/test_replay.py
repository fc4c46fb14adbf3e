"""From `hil build`, through a channel written separately, to `hil replay`."""

import numpy as np
import pytest
import tomli_w
from scipy.special import erfc

from captures.recording import Recording
from captures.store.records import Capture, RunHeader
from captures.store.writer import RunWriter
from hil.analysis import jobs
from hil.analysis.decoder import Decoder
from hil.analysis.replay import replay, replay_captures
from hil.receivers.registry import ReceiverAlgorithm
from tests.hil.radio import noise, transmit
from waveforms.errors import HilError
from waveforms.frames import build_frame
from waveforms.layout import Waveform

UNKIND = {"echoes": [(0, 1), (3.4, 0.3)], "dc": 0.2, "bits": 12, "snr_db": 25}
DELAYS, PPM = np.array([0.3, 1.6, 2.4, 4.1]), np.array([50, -30, 20, -50])
SFBC = build_frame(Waveform(scheme="sfbc-ofdm", data_symbols=4))


@pytest.fixture
def over_the_air(cli, tmp_path):
    """Build, transmit and save. Returns a function that replays the recording."""

    def send(keys, cfo_hz, change=lambda samples: samples, **channel):
        n_tx, waveform = len(cfo_hz), tmp_path / "waveform.toml"
        keys = keys | {"transmitters": n_tx}
        waveform.write_text(tomli_w.dumps(keys))
        assert cli("build", waveform, "--out", tmp_path / "tx").status == 0
        periods = np.array([np.load(tmp_path / "tx" / f"tx{i + 1}.npy") for i in range(n_tx)])
        channel = UNKIND | {"delays": DELAYS[:n_tx], "ppm": PPM[:n_tx]} | channel
        np.save(tmp_path / "rx.npy", change(transmit(periods, cfo_hz=cfo_hz, **channel)))

        def receive(*receivers, **changed_keys):
            waveform.write_text(tomli_w.dumps(keys | changed_keys))
            flags = [word for name in receivers for word in ("--receiver", name)]
            outcome = cli("replay", tmp_path / "rx.npy", "--waveform", waveform, *flags, "--json")
            return outcome.json["results"]

        return receive

    return send


@pytest.mark.parametrize(
    ("scheme", "cfo_hz", "receivers"),
    [
        ("stbc-ofdm", [31e3, 39e3], ["long-cp", "zf", "joint"]),
        ("stbc-ofdm", [-21e3, 33e3], ["long-cp", "joint"]),
        ("stbc-ofdm", [31e3, 35e3, 27e3, 38.5e3], ["long-cp", "zf", "joint"]),
        ("sfbc-ofdm", [-44e3, -38e3], ["pic", "zf", "joint"]),
        ("sfbc-ofdm", [31e3, 35e3, 28e3, 38.5e3], ["pic", "zf", "joint"]),
        ("stbc-single-carrier", [-21e3, 33e3], ["zf", "joint"]),
        ("stbc-single-carrier", [31e3, 35e3, -28e3, 8e3], ["zf", "joint"]),
    ],
)
def test_built_frames_decode_blind_through_an_unkind_channel(
    over_the_air, scheme, cfo_hz, receivers
):
    receive = over_the_air({"scheme": scheme}, cfo_hz, n_frames=6)
    ordinary, *rows = receive("conventional", *receivers)
    assert ordinary["ber"] > 2e-3
    for row in rows:
        assert (row["frames"], row["frames_missed"], row["notes"]) == (6, 0, [])
        assert row["ber"] < 1e-3
        assert row["snr_db"] == pytest.approx(25, abs=1)

    (row,) = receive(receivers[0], payload_seed=2)
    assert row["ber"] == pytest.approx(0.5, abs=0.06)
    assert row["cfo_hz"] == pytest.approx(cfo_hz, abs=15)
    assert "payload_seed" in row["notes"][0]


@pytest.mark.parametrize(
    ("keys", "receiver"),
    [
        ({"scheme": "stbc-ofdm", "data_symbols": 400}, "long-cp"),
        ({"scheme": "sfbc-ofdm", "data_symbols": 300}, "pic"),
        ({"scheme": "stbc-single-carrier", "data_symbols": 2000}, "zf"),
    ],
)
def test_tracking_holds_16qam_through_long_frames_and_phase_noise(over_the_air, keys, receiver):
    def wander(samples):
        phase_rad = 5e-4 * np.random.default_rng(1).normal(size=len(samples)).cumsum()
        return samples * np.exp(1j * phase_rad) + 80

    channel = {"n_frames": 1, "snr_db": 28, "ppm": [50, 20], "delays": [0, 0.4], "dc": 0}
    receive = over_the_air(keys | {"modulation": "16qam"}, [31e3, 32e3], wander, **channel)
    assert [row["ber"] < 1e-4 for row in receive(receiver, "joint")] == [True, True]


def test_blind_decoding_in_white_noise_is_within_half_a_decibel_of_the_closed_form():
    frame = build_frame(Waveform(scheme="sfbc-ofdm", transmitters=1, training_symbols=8))
    samples = transmit(frame.samples, cfo_hz=[0], snr_db=6, n_frames=100)
    (row,) = Decoder(frame, ["conventional"]).inspect(samples).tally.rows({})
    best, worst = (erfc(np.sqrt(10 ** (db / 10) * 64 / 48 / 2)) / 2 for db in (6.1, 5.5))
    assert best < row["ber"] < worst


FINDINGS = {
    "no signal": "no-signal",
    "not of this waveform": "other-signal",
    "clipping": "clipping",
    "transmitter 2 is missing": "missing-transmitter",
    "delay beyond the prefix": "beyond-prefix",
    "I and Q are swapped": "swapped-iq",
    "an integer apart": "blind-spot",
}


def clip(samples):
    return np.clip(samples.view(np.float32), -150, 150).view(np.complex64)


@pytest.mark.parametrize(
    ("seen", "scheme", "arguments"),
    [
        ("no signal", "sfbc-ofdm", {"change": lambda x: noise(np.random.default_rng(1), len(x))}),
        ("not of this waveform", "sfbc-ofdm", {"change": lambda x: x[::-1]}),
        ("clipping", "sfbc-ofdm", {"change": clip}),
        ("transmitter 2 is missing", "sfbc-ofdm", {"gains": [1, 0]}),
        ("delay beyond the prefix", "sfbc-ofdm", {"delays": [0, 40]}),
        ("delay beyond the prefix", "sfbc-ofdm", {"echoes": [(0, 1), (30, 0.7)]}),
        ("delay beyond the prefix", "stbc-ofdm", {"delays": [0, 110]}),
        ("I and Q are swapped", "stbc-ofdm", {"change": lambda x: x.imag + 1j * x.real}),
        ("an integer apart", "stbc-ofdm", {"cfo_hz": [5000, 5000 + 15_625]}),
    ],
)
def test_a_failure_says_what_was_seen(over_the_air, seen, scheme, arguments):
    receive = over_the_air({"scheme": scheme}, **{"cfo_hz": [0, 1000]} | arguments)
    (row,) = receive("long-cp" if scheme == "stbc-ofdm" else "pic")
    assert [seen in note for note in row["notes"]] == [True]
    assert row["findings"] == [FINDINGS[seen]]


def test_a_lost_frame_is_counted(over_the_air):
    def blank_one(samples):
        samples[2100:3700] = 0
        return samples

    (row,) = over_the_air({"scheme": "sfbc-ofdm"}, [0, 0], blank_one)("pic")
    assert (row["frames"], row["frames_missed"], row["ber"]) == (3, 1, 0)
    assert row["ber_with_missed"] == 0.5 / 4


@pytest.mark.parametrize(
    ("samples", "cause"),
    [([], "empty"), (np.ones(500), "too short"), (np.full(9000, np.nan), "NaN")],
)
def test_a_useless_capture_is_refused(cli, tmp_path, samples, cause):
    np.save(tmp_path / "rx.npy", np.array(samples, np.complex64))
    cli("replay", tmp_path / "rx.npy", "--waveform", "sfbc").assert_refused("rx.npy", cause)


def test_a_recording_needs_its_waveform(cli, tmp_path):
    np.save(tmp_path / "rx.npy", SFBC.samples[0])
    cli("replay", tmp_path / "rx.npy").assert_refused("rx.npy", "--waveform")


def test_a_long_recording_loses_and_repeats_no_frame_between_its_jobs(monkeypatch):
    samples = transmit(SFBC.samples, cfo_hz=[0, 2e3], n_frames=40, lead=0)
    samples[20 * 768 : 23 * 768] = 0
    monkeypatch.setattr(jobs, "_JOB_SAMPLES", 21 * 768 + 128)
    monkeypatch.setattr(jobs, "_PIECE_SAMPLES", 4000)
    (row,) = replay_captures([Capture(Recording.of(samples, 1e6), frame=SFBC)], ["pic"])
    assert (row["captures"], row["frames"], row["frames_missed"], row["ber"]) == (1, 37, 3, 0)


@pytest.fixture
def run(tmp_path):
    """Three points in a part each. The last capture lacks one of its frames."""
    with RunWriter(tmp_path / "run", RunHeader(6, "plan", {"receivers": ["pic", "zf"]})) as writer:
        for point, snr_db in enumerate([3, 6, 20]):
            for index in range(2):
                n_frames = 3 - (point == 2 and index == 1)
                samples = transmit(
                    SFBC.samples, cfo_hz=[0, 2e3], snr_db=snr_db, n_frames=n_frames, seed=index
                )
                writer.add(
                    Capture(Recording.of(samples, 1e6), point, index, {"snr_db": snr_db}, SFBC, 3)
                )
            writer.flush()
    return tmp_path / "run"


def test_a_run_gives_a_row_per_point_and_planned_receiver_with_any_number_of_workers(cli, run):
    rows = cli("replay", run, "--json").json["results"]
    assert [(row["point"]["snr_db"], row["receiver"]) for row in rows] == [
        (snr_db, name) for snr_db in (3, 6, 20) for name in ("pic", "zf")
    ]
    assert [row["frames_missed"] for row in rows] == [0, 0, 0, 0, 1, 1]
    assert rows[0]["bit_errors"] > rows[2]["bit_errors"] > rows[4]["bit_errors"]
    assert cli("replay", run, "--workers", 2, "--json").json["results"] == rows
    assert "5 frames and 1 missed" in cli("replay", run).stdout


def test_a_flipped_bit_is_reported_by_its_part_and_the_others_replay(cli, run):
    part = sorted(run.glob("*.h5"))[1]
    content = bytearray(part.read_bytes())
    content[-5000] ^= 1
    part.write_bytes(content)
    outcome = cli("replay", run, "--receiver", "pic", "--json")
    assert [row["point"]["snr_db"] for row in outcome.json["results"]] == [3, 20]
    assert part.name in outcome.stderr
    cli("replay", part).assert_refused(part.name)


def test_a_receiver_that_gives_the_wrong_shape_is_named(run):
    with pytest.raises(HilError, match=r"'mine' must give finite symbols of shape \(6, 192\)"):
        replay(run, receivers=[ReceiverAlgorithm.of("mine", lambda frames: np.zeros(3))])
