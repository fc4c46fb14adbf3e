"""Benches of radios behind SoapySDR, and the timed start."""

import pytest

from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.session import open_bench
from hil.bench.targets import Targets
from hil.bench.variation.cycle import Draw, Variation
from instruments.errors import InstrumentError
from tests.hil.bench.truth import record, true_values
from tests.hil.service.helpers import radiating
from tests.instruments.libsoapy import needs_soapy

pytestmark = needs_soapy

USRPS = load_bench("two-usrps")
TARGETS = Targets((500, -7000), delay_samples=(0, 2.5), snr_db=25)


def assert_on_target(lab, frame, capture):
    cfo_hz, delays = true_values(lab.air, lab.config, frame, capture)
    assert cfo_hz == pytest.approx(TARGETS.cfo_hz, abs=47)
    assert delays - TARGETS.delay_samples == pytest.approx(0, abs=0.3)


def test_timed_radios_start_together_and_are_never_retuned(frame):
    with emulate(USRPS) as lab, open_bench(lab.config) as bench:
        record(lab.air)
        bench.set_up(frame, TARGETS)
        assert abs(bench.loop.steering.skew_samples[1]) < 0.5
        assert {port.carrier_hz for port in lab.air.transmitters.values()} == {915e6}
        lab.air.inject("underflow", "usrp2")
        capture = bench.capture()
        assert capture.retakes
        assert_on_target(lab, frame, capture)


def test_a_missing_pulse_is_named(frame):
    with emulate(USRPS) as lab, open_bench(lab.config) as bench:
        lab.emulators["usrp2"].radio.pulse_cabled = False
        with pytest.raises(InstrumentError, match=r"usrp2: .*PPS cable"):
            bench.set_up(frame, TARGETS)
        assert not radiating(lab.air)


def test_without_those_cables_they_run_in_the_closed_loop(frame):
    free = {name: each.replace(reference="internal") for name, each in USRPS.instruments.items()}
    config = USRPS.replace(sync="closed-loop", instruments=free)
    with emulate(config) as lab, open_bench(lab.config) as bench:
        record(lab.air)
        bench.set_up(frame, TARGETS)
        assert_on_target(lab, frame, bench.capture())


def test_one_b210_is_streamed_to_and_receives_on_two_antennas(frame):
    radio = USRPS.instruments["usrp1"].replace(model="B210", channels=2, reference="internal")
    config = USRPS.replace(sync="shared", transmitters="usrp1", instruments={"usrp1": radio})
    with emulate(config) as lab, open_bench(lab.config) as bench:
        record(lab.air)
        bench.set_up(frame, TARGETS, antennas=2, variation=Variation(True))
        lab.air.inject("underflow", "usrp1")
        assert "underflow" in bench.capture(strict=False).flags
        capture = bench.capture(draw=Draw(1))
        assert capture.iq.shape[0] == 2 and capture.retakes == 0
        assert_on_target(lab, frame, capture)


def test_calibration_does_not_rest_on_a_capture_that_lost_samples(frame, monkeypatch):
    with open_bench(load_bench("sim")) as bench:
        capture, spoilt = bench.receiver.capture, iter([True])

        def lose_half(n_samples):
            raw = capture(n_samples)
            if overflow := next(spoilt, False):
                raw.iq[: n_samples // 2] = 0
            return type(raw)(raw.iq, raw.full_scale, overflow)

        monkeypatch.setattr(bench.receiver, "capture", lose_half)
        bench.set_up(frame, Targets())
        noise_dbfs = bench.calibration.noise_dbfs
        bench.forget_calibration()
        bench.set_up(frame, Targets())
        assert bench.calibration.noise_dbfs == pytest.approx(noise_dbfs, abs=0.2)
