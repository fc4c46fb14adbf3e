"""Whole benches through the real drivers and libraries."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.errors import BenchLockedError
from hil.bench.session import open_bench
from hil.bench.targets import Targets
from tests.hil.bench.truth import record, separate_radios, true_errors, true_values
from tests.instruments.libiio import needs_libiio

HARDWARE = ["two-plutos", "pluto-2r2t", "two-vsgs", "trueform"]
TRANSMIT_FOREVER = """
import sys
from hil.bench.config import load_bench
from hil.bench.measurement.probe import probe_frame
from hil.bench.session import open_bench
from hil.bench.targets import Targets

config = load_bench(sys.argv[1])
with open_bench(config) as bench:
    bench.set_up(probe_frame(config), Targets())
    print("transmitting", flush=True)
    while True:
        bench.capture()
"""


def radiating(air):
    return [name for name, port in air.transmitters.items() if port.radiating]


def check_bench(config, air, bench, frame):
    record(air)
    for targets in (Targets((0, 3000), snr_db=28), Targets((500, -7000), (0, -6), (0, 2.5), 15)):
        bench.set_up(frame, targets)
        capture = bench.capture()
        cfo_hz, delays = true_values(air, config, frame, capture)
        assert cfo_hz == pytest.approx(targets.cfo_hz, abs=30)
        assert delays - capture.target.delay_samples == pytest.approx(0, abs=0.3)
        assert capture.measured.snr_db == pytest.approx(targets.snr_db, abs=0.5)
        assert capture.retakes == 0


@needs_libiio
@pytest.mark.parametrize("name", HARDWARE)
def test_each_preset_meets_its_targets_through_the_wire(name, frame):
    with emulate(load_bench(name)) as lab:
        with open_bench(lab.config) as bench:
            assert radiating(lab.air) == []
            assert bench.config.origin == "emulated"
            check_bench(lab.config, lab.air, bench, frame)
        assert radiating(lab.air) == []


@pytest.mark.parametrize("name", [*HARDWARE, "two-usrps", "plutos-rtlsdr"])
def test_each_preset_meets_its_targets_in_process(name, frame):
    with open_bench(load_bench(f"sim:{name}")) as bench:
        check_bench(bench.config, bench.rig.environment.air, bench, frame)


@needs_libiio
@pytest.mark.parametrize(("n_tx", "seed"), [(2, 101), (2, 102), (4, 103)])
def test_free_running_plutos_stay_aligned(n_tx, seed):
    errors = true_errors(separate_radios(n_tx, "pluto", simulation={"seed": seed}), seconds=6)
    assert len(errors.cfo_subcarriers) >= 8
    assert np.max(errors.cfo_subcarriers) < 0.003
    assert np.max(errors.delay_samples) < 1


@needs_libiio
@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("two-plutos", signal.SIGINT),
        ("two-plutos", signal.SIGTERM),
        ("two-vsgs", signal.SIGHUP),
        ("two-vsgs", signal.SIGKILL),
    ],
)
def test_however_a_process_ends_the_bench_can_be_left_silent(name, number, tmp_path, cli):
    path = tmp_path / "bench.toml"
    with emulate(load_bench(name)) as lab:
        lab.write(path)
        with subprocess.Popen(
            [sys.executable, "-c", TRANSMIT_FOREVER, path],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as user:
            try:
                assert user.stdout.readline() == b"transmitting\n"
                assert radiating(lab.air) == ["tx1", "tx2"]
                with pytest.raises(BenchLockedError), open_bench(lab.config):
                    pass
                user.send_signal(number)
                assert user.wait(30) != -signal.SIGSEGV
            finally:
                user.kill()
        if number == signal.SIGKILL:
            assert radiating(lab.air) == ["tx1", "tx2"]
            assert "tx2: muted" in cli("mute", path).stdout
        assert radiating(lab.air) == []


@needs_libiio
def test_emulate_writes_a_bench_that_calibrates_and_stops_cleanly(tmp_path, cli):
    path = tmp_path / "new folder" / "bench.toml"
    command = [sys.executable, "-m", "hil", "emulate", "two-plutos", "--write-bench", path]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            while not path.exists() and server.poll() is None:
                time.sleep(0.05)
            found = cli("calibrate", path, "--json").json
            server.terminate()
            assert server.wait(30) == 0
        finally:
            server.kill()
    assert found["simulated"] and found["warnings"] == []
    for row in found["transmitters"]:
        assert 0.5 < abs(row["own_cfo_ppm"]) < 50
        assert row["loss_db"] == pytest.approx(40, abs=3)
        assert abs(row["cfo_hz"]) < 47 and abs(row["delay_samples"]) < 0.2
    outcome = cli("mute", path)
    assert outcome.status == 1 and "could not mute tx1, tx2, rx" in outcome.stderr


@needs_libiio
def test_mute_ignores_the_lock_but_warns_of_its_holder(tmp_path, cli, frame):
    with emulate(load_bench("pluto-2r2t")) as lab, open_bench(lab.config) as bench:
        lab.write(path := tmp_path / "bench.toml")
        bench.set_up(frame, Targets())
        outcome = cli("mute", path)
        assert (outcome.status, radiating(lab.air)) == (0, [])
        assert "another hil" in outcome.stderr


def test_emulate_never_overwrites_a_users_bench_file(tmp_path, cli):
    path = tmp_path / "mine.toml"
    path.write_text('sync = "shared"')
    cli("emulate", "two-plutos", "--write-bench", path).assert_refused("mine.toml", "exists")
    assert path.read_text() == 'sync = "shared"'
    cli("emulate", "sim", "--write-bench", tmp_path / "new.toml").assert_refused("no emulator")


def test_calibrate_shows_a_table(cli):
    outcome = cli("calibrate", "sim:two-plutos", "--waveform", "single-carrier")
    assert outcome.status == 0
    assert all(word in outcome.stdout for word in ("Simulated", "tx2", "ppm", "closed-loop"))


@needs_libiio
def test_calibrate_warns_when_the_stated_attenuation_is_not_there(tmp_path, cli):
    with emulate(load_bench("pluto-2r2t")) as lab:
        lab.write(path := tmp_path / "bench.toml")
        path.write_text(path.read_text().replace("40.0", "60.0"))
        assert "attenuation_db says 60" in cli("calibrate", path).stderr
