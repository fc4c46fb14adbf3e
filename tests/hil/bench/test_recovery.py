"""Faults in mid-campaign, on in-process instruments and through the wire."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.errors import FLAGS
from hil.bench.session import open_bench
from hil.bench.targets import Targets
from instruments.errors import TransientError
from instruments.sim.config import Fault, Simulation
from tests.hil.bench.truth import record, true_values
from tests.instruments.libiio import needs_libiio

TARGETS = Targets(cfo_hz=(0, 3000), snr_db=25)
BENCHES = [
    "sim:two-plutos",
    pytest.param("two-plutos", marks=needs_libiio),
    pytest.param("two-vsgs", marks=needs_libiio),
]


@contextmanager
def running(name, notes=None, **keys):
    """An open bench and its air. Replies time out quickly, as the tests stall some."""
    config = load_bench(name).replace(**keys)
    instruments = {key: each.replace(timeout_s=1.5) for key, each in config.instruments.items()}
    config, on_note = config.replace(instruments=instruments), getattr(notes, "append", None)
    if config.origin == "simulated":
        with open_bench(config, on_note) as bench:
            yield bench, bench.rig.environment.air
    else:
        with emulate(config) as lab, open_bench(lab.config, on_note) as bench:
            yield bench, lab.air


def assert_good(bench, air, frame, capture):
    cfo_hz, delays = true_values(air, bench.config, frame, capture)
    assert capture.flags == ()
    assert abs(cfo_hz[1] - cfo_hz[0] - 3000) < 47
    assert np.abs(delays).max() < 1
    assert capture.measured.snr_db == pytest.approx(25, abs=1)


def inject_at_next_capture(air, kind, instrument):
    fault = Fault(kind=kind, instrument=instrument, at_capture=air.captures + 1)
    air.simulation = air.simulation.replace(faults=[fault])


@pytest.mark.parametrize("name", BENCHES)
def test_each_fault_ends_in_a_retry_and_a_good_capture(name, frame):
    notes = []
    with running(name, notes) as (bench, air):
        record(air)
        bench.set_up(frame, TARGETS)
        faults = [("drop", "tx2"), ("drop", "rx"), ("reboot", "tx1"), ("reboot", "rx")]
        faults += [("stall", "tx2")] + [("underflow", "tx1")] * ("plutos" in name)
        for kind, instrument in faults:
            notes.clear()
            inject_at_next_capture(air, kind, instrument)
            assert_good(bench, air, frame, bench.capture())
            assert notes[0].startswith("retake" if kind == "underflow" else "reconnecting"), kind
    assert not any(port.radiating for port in air.transmitters.values())


@pytest.mark.parametrize("name", BENCHES)
def test_an_instrument_that_is_gone_stops_the_bench_with_the_others_muted(name, frame, caplog):
    with running(name) as (bench, air):
        bench.set_up(frame, TARGETS)
        inject_at_next_capture(air, "vanish", "tx1")
        with pytest.raises(TransientError, match="tx1"):
            bench.capture()
        assert not air.transmitters["tx2"].radiating
        assert bench.transmitting, "tx1 could not be muted, so nobody knows"
    assert "tx1 may still be transmitting" in caplog.text


@pytest.mark.parametrize("kind", ["drop", "reboot", "underflow"])
@pytest.mark.parametrize("at_capture", [1, 3, 6, 8])
def test_faults_during_calibration_and_alignment_are_survived(kind, at_capture, frame):
    fault = Fault(kind=kind, instrument="tx1", at_capture=at_capture)
    with running("sim:two-plutos", simulation=Simulation(faults=[fault])) as (bench, air):
        record(air)
        bench.set_up(frame, TARGETS)
        assert_good(bench, air, frame, bench.capture())
        assert air.captures > at_capture


@pytest.mark.parametrize("flag", ["overflow", "clipped"])
def test_a_capture_that_is_flawed_only_by_its_flag_is_taken_again(flag, frame, monkeypatch):
    notes = []
    with running("sim", notes) as (bench, _):
        bench.set_up(frame, TARGETS)
        capture, flawed = bench.receiver.capture, iter([True, True])

        def spoil(n_samples):
            raw = capture(n_samples)
            if next(flawed, False):
                raw.iq[0, 0] += (flag == "clipped") * (raw.full_scale - 1 - raw.iq[0, 0])
                return replace(raw, overflow=flag == "overflow")
            return raw

        monkeypatch.setattr(bench.receiver, "capture", spoil)
        assert bench.capture(strict=False).flags == (flag,)
        kept = bench.capture()
    assert (kept.flags, kept.retakes) == ((), 1)
    assert notes[-1] == f"retake: {FLAGS[flag]}"
