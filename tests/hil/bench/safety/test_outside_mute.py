"""Someone else mutes: from a front panel, from another computer, or from another shell."""

import itertools
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from hil.bench import silencing
from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.errors import BenchLockedError, HaltedError
from hil.bench.safety import locks
from hil.bench.session import open_bench
from hil.bench.silencing import mute_bench
from hil.bench.targets import Targets
from hil.bench.variation.cycle import Draw, Variation
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from instruments.registry import create_instrument
from tests.hil.campaign.helpers import SMALL, after_captures, samples_of, wait_until
from tests.hil.service.helpers import radiating
from tests.instruments.libiio import needs_libiio
from tests.instruments.libsoapy import needs_soapy

pytestmark = needs_libiio


@contextmanager
def transmitting(preset, frame):
    with emulate(load_bench(preset)) as lab, open_bench(lab.config) as bench:
        bench.set_up(frame, Targets(), variation=Variation(True))
        yield lab, bench


def switch_off(lab, name):
    """As a hand on the front panel does: one output goes off, and nothing else changes."""
    create_instrument(name, lab.config.instruments[name]).mute()


def forbid_switching_on(lab, monkeypatch, *names):
    """Returns a list that gets the name of each of these outputs that comes on again."""
    switched_on = []
    for name in names:
        port = lab.air.transmitters[name]

        def set_output(on, port=port, usual=port.set_output):
            switched_on.extend([port.name] * bool(on))
            usual(on)

        monkeypatch.setattr(port, "set_output", set_output)
    return switched_on


@pytest.mark.parametrize(
    ("preset", "name"),
    [
        ("two-vsgs", "tx1"),
        ("trueform", "tx2"),
        ("two-plutos", "tx2"),
        ("pluto-2r2t", "radio"),
        pytest.param("two-usrps", "usrp2", marks=needs_soapy),
    ],
)
def test_an_output_that_someone_switched_off_stops_a_campaign_which_can_resume(
    preset, name, tmp_path, monkeypatch
):
    campaign, watched = SMALL | {"sweep": {"snr_db": [20]}}, []

    def interfere():
        switch_off(lab, name)
        watched.append(forbid_switching_on(lab, monkeypatch, name))

    with emulate(load_bench(preset)) as lab:
        with open_bench(lab.config) as bench, pytest.raises(HaltedError, match=name):
            after_captures(bench, 2, interfere)
            Runner(load_plan(campaign, lab.config), tmp_path, bench=bench).run()
        assert watched == [[]] and not radiating(lab.air)
        assert len(samples_of(tmp_path)) == 2
        resumed = Runner(load_plan(campaign, lab.config), tmp_path, resume=True).run()
    assert resumed.status == "complete"


@pytest.mark.parametrize("preset", ["two-vsgs", "two-plutos"])
@pytest.mark.parametrize("dropped", ["tx1", "tx2"])
def test_mending_a_lost_connection_does_not_undo_it(preset, dropped, frame):
    with transmitting(preset, frame) as (lab, bench):
        switch_off(lab, "tx2")
        lab.air.inject("drop", dropped)
        with pytest.raises(HaltedError, match="tx2"):
            bench.capture()
        assert not radiating(lab.air)


def test_nor_does_a_change_of_frame_or_of_level(frame):
    with transmitting("trueform", frame) as (lab, bench):
        switch_off(lab, "tx1")
        with pytest.raises(HaltedError):
            bench.set_up(frame, Targets())
    with transmitting("pluto-2r2t", frame) as (lab, bench):
        lab.emulators["radio"].radio.chip.tx_gain_db = [-89.75] * 2
        with pytest.raises(HaltedError, match="hardwaregain"):
            bench.retarget(Targets(snr_db=10))


@pytest.mark.parametrize("preset", ["two-vsgs", "pluto-2r2t"])
def test_a_halt_from_another_computer_holds_though_the_outputs_were_off(preset, frame, monkeypatch):
    with transmitting(preset, frame) as (lab, bench):
        bench.mute()
        assert not any(mute_bench(lab.config, how="halt").values())
        switched_on = forbid_switching_on(lab, monkeypatch, *lab.config.transmitters)
        for _ in range(2):
            with pytest.raises(HaltedError):
                bench.set_up(frame, Targets())
        assert not switched_on


@pytest.mark.parametrize(("preset", "step"), [("two-vsgs", 47), ("pluto-2r2t", 13)])
def test_a_halt_from_another_computer_holds_wherever_it_lands(preset, step, frame, monkeypatch):
    with emulate(load_bench(preset)) as lab:
        calibration, operation, landed = None, lab.air.operation, 0
        for command in itertools.count(0, step):
            with open_bench(lab.config) as bench, monkeypatch.context() as patch:
                bench.calibration, counter = calibration, itertools.count()
                bench.set_up(frame, Targets(), variation=Variation(True))
                calibration = bench.calibration

                def halt_on_the_way(name, counter=counter, command=command):
                    if next(counter) == command:
                        mute_bench(lab.config, how="halt")
                    return operation(name)

                patch.setattr(lab.air, "operation", halt_on_the_way)
                try:
                    bench.capture(2, draw=Draw(1))
                    if next(counter) <= command:
                        break
                    bench.capture(2, draw=Draw(2))
                except HaltedError:
                    landed += not radiating(lab.air)
    assert landed == command // step >= 4


def test_locks_and_halts_do_not_depend_on_the_environment(tmp_path):
    elsewhere = os.environ | dict.fromkeys(["TMPDIR", "TEMP", "TMP", "HOME"], str(tmp_path))
    script = "import hil.bench.safety.locks as locks; print(locks._FOLDER)"
    found = subprocess.check_output([sys.executable, "-c", script], env=elsewhere, text=True)
    assert found.strip() == str(locks._FOLDER)


def test_a_bench_whose_thread_is_elsewhere_obeys_the_halt_file(frame):
    with transmitting("pluto-2r2t", frame) as (lab, _):
        with pytest.raises(BenchLockedError), open_bench(lab.config):
            pass
        locks.halt(lab.config)
        wait_until(lambda: not radiating(lab.air))


def test_hil_mute_needs_no_disk(cli, tmp_path, frame, monkeypatch):
    def full(config):
        raise OSError("No space left on device")

    monkeypatch.setattr(silencing, "halt", full)
    with transmitting("pluto-2r2t", frame) as (lab, bench):
        lab.write(tmp_path / "bench.toml")
        assert cli("mute", tmp_path / "bench.toml").status == 0
        with pytest.raises(HaltedError):
            bench.capture()
