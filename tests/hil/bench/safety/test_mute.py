import _thread
import subprocess
import sys
import threading

import pytest

from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.safety.at_once import at_once
from hil.bench.safety.mute import MuteState
from hil.bench.session import open_bench
from hil.bench.silencing import mute_bench
from hil.bench.targets import Targets
from instruments.errors import InstrumentError, MutedError, UnreachableError
from tests.hil.bench.truth import separate_radios
from tests.hil.service.helpers import radiating
from tests.instruments.libiio import needs_libiio

SIM = load_bench("sim")


def test_no_set_up_undoes_a_held_mute(frame):
    state = MuteState(SIM, held=True)
    with open_bench(SIM, mute_state=state) as bench:
        with pytest.raises(MutedError):
            bench.set_up(frame, Targets())
        state.release()
        assert state.muted and not state.live
        bench.set_up(frame, Targets())
        assert not state.muted and state.live == ["tx"]


def test_a_mute_that_did_not_arrive_is_remembered_until_one_does(frame):
    state = MuteState(SIM)
    with open_bench(SIM, mute_state=state) as bench:
        bench.set_up(frame, Targets())
        bench.rig.environment.air.inject("vanish", "tx")
        with pytest.raises(UnreachableError):
            bench.capture()
    assert state.live == ["tx"] and state.failure.instrument == "tx"
    mute_bench(SIM, state)
    assert (state.live, state.failure) == ([], None)


AFTER_THE_MAIN_THREAD = """
import os, sys, threading
import hil

def work():
    with hil.open_bench(sys.argv[1]) as bench:
        bench.transmit({"scheme": "sfbc-ofdm"})
        ready.set()
        threading.main_thread().join()
        try:
            bench.mute()
        except BaseException:
            os._exit(1)
        os._exit(0)  # or closing would mute

ready = threading.Event()
threading.Thread(target=work).start()
ready.wait(100)
"""


@needs_libiio
def test_a_thread_can_mute_after_the_main_thread_has_ended(tmp_path):
    with emulate(load_bench("two-vsgs")) as lab:
        lab.write(path := tmp_path / "bench.toml")
        done = subprocess.run([sys.executable, "-c", AFTER_THE_MAIN_THREAD, path], timeout=120)
        assert lab.air.captures and (done.returncode, radiating(lab.air)) == (0, set())


@needs_libiio
@pytest.mark.parametrize("refusal", [RuntimeError, MemoryError])
def test_muting_needs_no_new_thread_even_to_reconnect(frame, monkeypatch, refusal):
    start = threading.Thread.start

    def refuse(*_):
        raise refusal

    with emulate(load_bench("two-vsgs")) as lab, open_bench(lab.config) as bench:
        bench.set_up(frame, Targets())
        lab.air.inject("drop", "tx2")
        monkeypatch.setattr(_thread, "start_new_thread", refuse)
        # The emulators stand for other machines, and keep their threads.
        monkeypatch.setattr(
            threading.Thread, "start", lambda self: (refuse if self.name == "visa" else start)(self)
        )
        bench.mute()
        assert not radiating(lab.air)


def test_a_dead_instrument_delays_no_other():
    others_done, done = threading.Barrier(3, timeout=30), []
    at_once(lambda name: done.append((name, others_done.wait())), "abc")
    assert sorted(name for name, _ in done) == ["a", "b", "c"]


@pytest.mark.parametrize("error", [MemoryError, OSError])
def test_whatever_one_driver_raises_the_others_are_muted(frame, monkeypatch, error):
    with open_bench(separate_radios(2)) as bench:
        bench.set_up(frame, Targets())
        air, mute, failures = bench.rig.environment.air, bench.instruments["tx1"].mute, [error]

        def fail_once():
            if failures:
                raise failures.pop()
            mute()

        monkeypatch.setattr(bench.instruments["tx1"], "mute", fail_once)
        if error is MemoryError:
            bench.mute()
            assert not radiating(air)
        else:
            with pytest.raises(InstrumentError, match=r"tx1: .*OSError"):
                bench.mute()
            assert radiating(air) == {"tx1"} and bench.transmitting
