"""How a bench copes with Plutos: leakage, a radio that hears itself, USB, and what is left."""

import numpy as np
import pytest

from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.session import open_bench
from hil.bench.targets import Targets
from hil.campaign import events
from hil.campaign.plan import load_plan
from hil.campaign.runner import Runner
from tests.hil.bench.truth import make_frame, record, true_values
from tests.hil.campaign.helpers import SMALL
from tests.hil.service.helpers import radiating
from tests.instruments.libiio import needs_libiio

PLUTOS = load_bench("sim:two-plutos")
FAINT = SMALL | {"captures": 1, "sweep": {"cfo_hz": [[0, 3000]], "snr_db": [20, 2]}}


def true_leakage_to_noise(bench):
    """Each transmitter's, from the model's own figures."""
    air, loop = bench.rig.environment.air, bench.loop
    leaked_dbm = np.array([air.transmitters[name].leakage_dbm[0] for name in ("tx1", "tx2")])
    return 10 ** ((leaked_dbm + loop.steering.path_gain_db - loop.calibration.noise_dbfs) / 10)


@pytest.mark.parametrize("attenuation_db", [30, 40])
def test_leakage_is_measured_and_kept_out_of_the_snr(frame, attenuation_db):
    with open_bench(PLUTOS.replace(attenuation_db=attenuation_db)) as bench:
        bench.set_up(frame, Targets(cfo_hz=(-2000, 3000), snr_db=attenuation_db / -2 + 20))
        true, calibration = true_leakage_to_noise(bench), bench.calibration
        assert calibration.leakage_to_noise == pytest.approx(true.sum(), rel=0.3)
        captures = [bench.capture(20) for _ in range(2)]
    for capture in captures:
        assert capture.retakes == 0
        assert capture.measured.snr_db == pytest.approx(capture.target.snr_db, abs=0.4)
        seen_db = capture.metadata()["measured"]["leakage_db"]
        assert seen_db == pytest.approx(10 * np.log10(true.sum()), abs=1.5)
        assert seen_db > capture.target.snr_db, "or this test shows nothing"


def test_it_is_kept_out_of_the_snr_of_a_users_signal_too():
    signal = np.random.default_rng(0).normal(size=(2, 3000, 2)) @ [1, 1j]
    frame = make_frame("samples", samples_file=signal, transmitters=2, silence_samples=400)
    with open_bench(PLUTOS) as bench:
        bench.set_up(frame, Targets(cfo_hz=(-20e3, 30e3), snr_db=3))
        assert bench.capture(20).measured.snr_db == pytest.approx(3, abs=0.6)


def test_a_plan_that_needs_little_gain_is_told_how_much_attenuation_to_add(tmp_path):
    def warnings_of(attenuation_db):
        heard, plan = [], load_plan(FAINT, PLUTOS.replace(attenuation_db=attenuation_db))
        Runner(plan, tmp_path / str(attenuation_db), on_event=heard.append).run()
        return [each.message for each in heard if isinstance(each, events.Note) and each.warning]

    planned, measured = warnings_of(40)
    assert "SNR of 2 dB" in planned and "may reach" in planned and "add 15 dB" in planned
    assert "SNR of 2 dB" in measured and "measures" in measured and "add 15 dB" in measured
    assert not any("measures" in warning for warning in warnings_of(55))
    assert warnings_of(60) == []


def test_a_plan_that_usb_cannot_carry_is_warned_of():
    def warnings_of(bench, rate="30.72 MS/s"):
        waveform = SMALL["waveform"] | {"sample_rate_hz": rate}
        return load_plan(SMALL | {"waveform": waveform, "sweep": {}}, bench).warnings

    (warning,) = warnings_of(PLUTOS)
    assert all(words in warning for words in ("tx1, tx2", "USB", "4 MS/s", "stream_rate_hz"))
    fast = {"limits": {"stream_rate_hz": "31 MS/s"}}
    radios = {name: each.replace(**fast) for name, each in PLUTOS.instruments.items()}
    assert not warnings_of(PLUTOS.replace(instruments=radios))
    assert not warnings_of(PLUTOS, "4 MS/s") + warnings_of(load_bench("pluto-2r2t"))


@needs_libiio
@pytest.mark.parametrize("transmitters", [1, 2])
def test_a_radio_that_hears_itself_keeps_its_carrier_even_at_the_bands_edge(transmitters):
    config = load_bench("pluto-2r2t").replace(carrier_hz=325e6)
    frame, cfo_hz = make_frame(transmitters=transmitters), (-3000, 500)[:transmitters]
    with emulate(config) as lab, open_bench(lab.config) as bench:
        chip, tunings = lab.emulators["radio"].radio.chip, set()
        lab.air.on_step.append(lambda: chip.tx_lo.powerdown or tunings.add(chip.tx_lo.true_hz))
        bench.set_up(frame, Targets(cfo_hz, snr_db=25))
        capture = bench.capture()
    assert tunings == {chip.rx_lo.true_hz}
    assert tuple(capture.commanded.cfo_hz) == cfo_hz


@pytest.mark.parametrize("carrier_hz", [325e6, 3.8e9])
def test_separate_radios_put_into_the_samples_what_the_band_has_no_room_for(frame, carrier_hz):
    with open_bench(PLUTOS.replace(carrier_hz=carrier_hz)) as bench:
        record(air := bench.rig.environment.air)
        bench.set_up(frame, Targets((-40e3, 40e3), snr_db=25))
        capture = bench.capture()
        assert true_values(air, bench.config, frame, capture)[0] == pytest.approx(
            (-40e3, 40e3), abs=235
        )


@needs_libiio
def test_commands_say_that_the_oscillator_is_off_and_release_hands_the_radio_back(cli, tmp_path):
    with emulate(load_bench("pluto-2r2t")) as lab:
        lab.write(path := tmp_path / "bench.toml")
        for command in ("calibrate", "mute"):
            said = " ".join(cli(command, path).stderr.split())
            assert "radio: left with the transmit oscillator off" in said and "hil release" in said
        with open_bench(lab.config):
            assert "in use" in cli("release", path).stderr and not radiating(lab.air)
        assert "radio: released" in cli("release", path).stdout
        assert radiating(lab.air) == {"radio"}
    assert "None of these" in cli("release", "sim").stdout
    cli("release", "two-plutos").assert_refused("no address")
