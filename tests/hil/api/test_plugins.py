import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import hil
from hil.receivers import plugins

EXAMPLE = Path(hil.__file__).parents[1] / "examples" / "own_receiver.py"
least_squares = runpy.run_path(EXAMPLE)["least_squares"]

SFBC = {"scheme": "sfbc-ofdm", "fft_size": 32, "data_symbols": 2, "training_symbols": 8}
SWEEP = {"cfo_hz": [[-2000, 7000]], "delay_samples": [[0, 2]], "snr_db": 30}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("plugins") / "run"
    return hil.run(waveform=SFBC, sweep=SWEEP, captures=1, frames=4, out=out)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A distribution on the path, as pip would leave it."""
    shutil.copy(EXAMPLE, tmp_path / "lab_receivers.py")
    (info := tmp_path / "lab-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[hil_bench.receivers]\nLab_LS = lab_receivers:least_squares\n"
        "broken = lab_receivers:absent\njoint = lab_receivers:absent\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    plugins.installed.cache_clear()
    yield
    plugins.installed.cache_clear()


def test_the_documented_model_decodes_a_run(run):
    theirs, mine, ours = hil.replay(run, receivers=["conventional", least_squares, "joint"])
    assert mine["receiver"] == "least_squares"
    assert mine["bit_errors"] == ours["bit_errors"] == 0
    assert mine["evm_db"] < -22 < -15 < theirs["evm_db"]


@pytest.mark.parametrize("knowledge", ["perfect", "estimated"])
@pytest.mark.parametrize(
    "waveform",
    [SFBC, SFBC | {"scheme": "stbc-ofdm"}, {"scheme": "stbc-single-carrier", "data_symbols": 16}],
    ids=lambda keys: keys["scheme"],
)
def test_the_documented_model_holds_in_studies(waveform, knowledge):
    keys = {"waveform": waveform, "knowledge": knowledge, "channel": {"model": "awgn"}}
    (row,) = hil.simulate(keys, sweep=SWEEP, receivers=least_squares, max_bits=300)
    assert row["bit_errors"] == 0
    assert row["evm_db"] < -18


def test_a_receiver_sees_no_payload_and_cannot_spoil_the_next(run):
    seen = []

    class Vandal:
        name = "vandal"

        def __call__(self, frames):
            seen.append(frames)
            for array in (frames.samples, frames.taps, frames.cfo_hz, frames.noise_power):
                array[...] = 0
            return np.zeros((len(frames.samples), frames.layout.n_symbols))

    assert hil.replay(run, receivers=[Vandal(), "joint"])[1] == hil.replay(run)[0]
    layout = seen[0].layout
    assert not hasattr(layout, "payload_seed")
    assert not hasattr(layout._format.layout, "payload_seed")
    assert not layout.training.flags.writeable
    assert not layout.constellation.flags.writeable


def test_a_receiver_reaches_the_workers(run):
    here = hil.replay(run, receivers=least_squares)
    assert hil.replay(run, receivers=least_squares, workers=2)[:] == here[:]


def test_bad_receivers_are_explained(run):
    def joint(frames):
        return frames.samples

    with pytest.raises(hil.InputError, match="the name 'joint' is taken"):
        hil.replay(run, receivers=joint)
    with pytest.raises(hil.InputError, match="is taken"):
        hil.replay(run, receivers=[lambda frames: 0, lambda frames: 1])
    with pytest.raises(hil.InputError, match="a name, a function or a callable object"):
        hil.replay(run, receivers=[3])
    for wrong in (lambda frames: frames.samples, lambda frames: None, lambda frames: "text"):
        with pytest.raises(hil.HilError, match="must give"):
            hil.replay(run, receivers=wrong)


def test_an_installed_receiver_has_a_name_everywhere(installed, run, cli, tmp_path):
    keys = 'waveform = "w.toml"\nreceivers = ["lab-ls", "joint"]\n'
    (tmp_path / "w.toml").write_text("".join(f"{key} = {each!r}\n" for key, each in SFBC.items()))
    (tmp_path / "c.toml").write_text(keys + "captures = 1\nframes = 1")
    (tmp_path / "s.toml").write_text(keys + "max_bits = 100")
    for arguments in (
        ("replay", run.path, "--receiver", "LAB_LS", "--receiver", "joint"),
        ("run", tmp_path / "c.toml", "--out", tmp_path / "run"),
        ("simulate", tmp_path / "s.toml"),
    ):
        rows = cli(*arguments, "--json", "--csv", tmp_path / f"{arguments[0]}.csv").json["results"]
        assert [row["receiver"] for row in rows] == ["lab-ls", "joint"]
        assert rows[0]["ber"] < 0.05
        assert "lab-ls" in (tmp_path / f"{arguments[0]}.csv").read_text()
    assert "lab_receivers" in cli("presets", "--json").json["receivers"]["lab-ls"]
    cli("replay", run.path, "--receiver", "lab-l").assert_refused("did you mean 'lab-ls'")
    broken = cli("replay", run.path, "--receiver", "broken")
    assert (broken.status, "cannot load lab_receivers:absent" in broken.stderr) == (1, True)
