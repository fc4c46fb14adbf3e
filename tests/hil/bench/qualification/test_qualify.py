import json

import numpy as np
import pytest

from hil.bench.config import load_bench
from hil.bench.emulate import emulate
from hil.bench.errors import HaltedError
from hil.bench.qualification import report
from hil.bench.qualification.check import Check
from hil.bench.qualification.run import CHECKS, Qualification, qualify
from hil.bench.session import open_bench
from hil.bench.silencing import mute_bench
from hil.bench.targets import Targets
from instruments.pluto import converters
from tests.hil.bench.qualification import flaws
from tests.hil.service.helpers import radiating
from tests.instruments.libiio import needs_libiio


def with_instruments(config, **keys):
    changed = {name: config.instruments[name].replace(**keys) for name in config.transmitters}
    return config.replace(instruments=config.instruments | changed)


PLUTOS = with_instruments(load_bench("two-plutos"), limits={"stream_rate_hz": 2e6})
ONE_TRANSMITTER = PLUTOS.replace(
    transmitters="tx2", instruments={name: PLUTOS.instruments[name] for name in ("tx2", "rx")}
)
FLAWED = [
    ("mute", flaws.oscillator_never_stops),
    ("drift", flaws.warming_up),
    ("linearity", flaws.attenuator_with_a_kink),
    ("leakage,image", flaws.never_calibrates),
    ("image", flaws.receiver_with_an_image),
    ("evm-floor", flaws.compresses),
    ("retuning", flaws.retuning_loses_samples),
    ("retuning", flaws.coarse_synthesiser),
    ("trigger-skew", flaws.trigger_jitters),
    ("overflow-flag", flaws.flag_is_dead),
    ("overflow-flag", flaws.flag_is_stuck),
    ("overflow-flag", flaws.loses_samples_unflagged),
    ("streaming", flaws.slow_link),
    ("streaming", flaws.slow_link_unflagged),
]


def test_every_check_has_a_flaw():
    assert {name for names, _ in FLAWED for name in names.split(",")} == set(CHECKS)


@needs_libiio
@pytest.mark.parametrize(("names", "flaw"), FLAWED, ids=[flaw.__name__ for _, flaw in FLAWED])
def test_a_check_fails_on_its_flaw(names, flaw, monkeypatch):
    # The driver distrusts a flag that is read late, and an emulator on a busy computer is slow.
    monkeypatch.setattr(converters, "_QUEUE_MARGIN_S", -np.inf)
    several = {"trigger-skew": load_bench("two-vsgs"), "retuning": PLUTOS, "drift": PLUTOS}
    with emulate(several.get(names, ONE_TRANSMITTER)) as lab:
        flaw(lab)
        found = qualify(lab.config, names.split(","), seconds=0.25)
    assert [name for name, check in found.checks.items() if not check.ok] == names.split(",")
    assert all(check.values for check in found.checks.values()), "it broke down instead"


@needs_libiio
def test_a_sound_bench_passes_within_its_power_limit_and_gives_the_emulators_figures(cli, tmp_path):
    with emulate(with_instruments(PLUTOS, max_level_dbm=-15)) as lab:
        ports, levels = lab.air.transmitters.values(), [-np.inf]
        lab.air.on_step.append(lambda: levels.extend(p.level_dbm[0] for p in ports if p.running))
        lab.write(bench := tmp_path / "bench.toml")
        outcome = cli("qualify", bench, "--json", "--seconds", 0.25, "--out", tmp_path / "q.json")
        assert not radiating(lab.air)
    assert -16 < max(levels) < -14.9
    text, found = (tmp_path / "q.json").read_text(), outcome.json
    assert json.loads(text) == found and found["ok"] and found["simulated"]
    assert "127.0.0.1" not in text and lab.emulators["rx"].radio.serial not in text
    assert [each["name"] for each in found["skipped"]] == ["trigger-skew"]
    for check in found["checks"]:
        assert check["ok"] is True and check["expected"] and check["measured"] and check["meaning"]
    checks = {check["name"]: check for check in found["checks"]}
    leaked, images = checks["leakage"]["values"]["tx1"], checks["image"]["values"]["tx1"]
    floor_dbc = -65 - np.array(leaked["level_dbm"])
    expected_dbc = 10 * np.log10(10 ** (floor_dbc / 10) + 10**-4.4)
    assert leaked["against_full_scale_db"] == pytest.approx(expected_dbc, abs=2)
    assert images["image_dbc"][-1] == pytest.approx(-50, abs=2)
    assert images["receiver_image_dbc"][-1] == pytest.approx(-40, abs=0.5)
    assert checks["evm-floor"]["values"]["tx1"]["floor_db"] == pytest.approx(-39.5, abs=1)
    assert "add 15 dB" in checks["leakage"]["meaning"]


def test_a_sound_trigger_passes_and_the_command_says_what_it_means(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = cli("qualify", "sim:trueform", "--only", "Trigger-Skew, retuning")
    assert outcome.status == 0 and "taken out of the samples" in outcome.stdout
    assert "skipped retuning" in outcome.stdout and "simulated" in outcome.stderr
    assert len(list(tmp_path.glob("qualification-*.json"))) == 1


@needs_libiio
def test_the_cure_for_a_bad_retune_works(frame):
    with emulate(with_instruments(PLUTOS, retune=False)) as lab, open_bench(lab.config) as bench:
        flaws.retuning_loses_samples(lab)
        for cfo_hz in (3000, -5000):
            bench.set_up(frame, Targets((0, cfo_hz), snr_db=25))
            capture = bench.capture()
            assert capture.retakes == 0
            assert capture.measured.cfo_hz == pytest.approx((0, cfo_hz), abs=47)


@needs_libiio
def test_someone_elses_mute_ends_it():
    def mute_once(name, _):
        if name == "signal":
            mute_bench(lab.config, how="halt")

    with emulate(PLUTOS) as lab, pytest.raises(HaltedError):
        qualify(lab.config, on_outcome=mute_once)


def test_a_lost_connection_fails_one_check_and_a_lost_signal_skips_them_all(cli, tmp_path):
    def faulty(**fault):
        return load_bench("sim:two-plutos").replace(simulation={"faults": [fault]})

    found = qualify(faulty(kind="drop", instrument="tx1", at_capture=10), ["mute", "image"])
    assert [check.ok for check in found.checks.values()] == [True, False, True]
    found = qualify(faulty(kind="dead-antenna", instrument="rx", antenna=0, at_capture=1))
    assert not found.ok and list(found.skipped) == list(CHECKS)


@pytest.mark.parametrize(
    ("address", "secret"),
    [
        ("ip:lab-pluto.example.edu:30431", "LAB-pluto.example.edu"),
        ("ip:radio7", "10.1.2.3"),
        ("TCPIP::mxg-3::5025::SOCKET", "mxg-3"),
        ("USB0::0x0957::0x1F01::MY5305::INSTR", "MY5305"),
        ("driver=uhd, type=b200, serial=31A92F7", "31A92F7"),
    ],
)
def test_an_error_that_quotes_an_address_is_reported_without_it(address, secret):
    radios = PLUTOS.instruments | {"rx": PLUTOS.instruments["rx"].replace(address=address)}
    config = PLUTOS.replace(instruments=radios, description="Room 4")
    failed = Check("", f"rx: cannot connect to {address} (no route to {secret}).", False, "uhd")
    document = report.as_document(config, Qualification({"mute": failed}))
    text = json.dumps(document)
    assert secret.lower() not in text.lower() and "Room" not in text
    assert "cannot connect to (hidden)" in text and document["checks"][0]["meaning"] == "uhd"


def test_bad_input_is_refused_before_anything_is_sent(cli, tmp_path):
    (mine := tmp_path / "mine.json").write_text("{}")
    out = ("--out", tmp_path / "q.json")
    cli("qualify", "sim", "--out", mine).assert_refused("mine.json", "exists")
    cli("qualify", "sim", "--out", tmp_path).assert_refused("exists")
    cli("qualify", "sim", "--only", "drif", *out).assert_refused("'drift'")
    cli("qualify", "sim", "--seconds", "nan", *out).assert_refused("--seconds")
    assert list(tmp_path.iterdir()) == [mine]
