"""The driver against every family's emulator, judged by what reaches the air."""

import io
import itertools
from dataclasses import replace

import numpy as np
import pytest

from instruments.emulators.scpi.server import GeneratorEmulator
from instruments.errors import MutedError, SettingRefusedError, StateLostError
from instruments.protocols import TriggeredTransmitter
from instruments.scpi.driver import Generator
from tests.instruments.scpi.rig import FAMILIES, SETTINGS, burst

MODELS = [model for dialect in Generator.dialects for model in dialect.models]
CLOSE = 1e-3  # amplitudes have four digits and powers two decimals

families = pytest.mark.parametrize("model", FAMILIES)


def test_every_model_has_an_emulator():
    assert set(MODELS) == {m for machine in GeneratorEmulator.machines for m in machine.models}


@pytest.mark.parametrize("model", MODELS)
def test_the_samples_come_out_at_the_level_and_rate_asked_for(rig, model):
    station = rig.add(model)
    driver = station.new_driver(model=None)
    assert isinstance(driver, TriggeredTransmitter)
    identity = driver.open()
    assert (identity.model, identity.address) == (model, station.address)
    assert identity.serial.endswith(station.machine.serial)
    assert identity.details.get("experimental", False) == model.startswith("SDG")

    read_back = driver.configure_tx(SETTINGS)
    assert not station.port.radiating
    assert read_back.level_dbm == pytest.approx((-10,), abs=0.01)
    assert read_back.carrier_hz == (915e6 if driver.tx_capabilities.carrier_hz else None)

    driver.play(burst())
    assert station.error(burst()) < CLOSE
    assert station.port.running
    assert station.port.sample_rate_hz == read_back.sample_rate_hz == 2e6
    assert station.port.carrier_hz == 915e6
    driver.check()


@families
def test_a_receiver_hears_a_tone_at_its_frequency_and_power(rig, model):
    station = rig.add(model).ready()
    station.driver.play(0.5 * np.exp(2j * np.pi * np.arange(1024) / 16)[np.newaxis])
    receiver = rig.air.rx_port("rx")
    receiver.sample_rate_hz, receiver.gain_db = 2e6, 45
    rig.air.advance(0.01)
    receiver.open(1024)
    heard = receiver.read() @ [1, 1j] / receiver.full_scale
    receiver.close()
    spectrum = np.abs(np.fft.fft(heard)) / 1024
    assert spectrum.argmax() == 64
    assert 20 * np.log10(spectrum[64]) == pytest.approx(-10 - 6.02 - 40 + 45, abs=0.05)


@families
def test_a_second_waveform_replaces_the_first(rig, model):
    station = rig.add(model).playing()
    for samples in (burst(seed=1), 0.3 * burst(2048, seed=2)):
        station.driver.play(samples)
        assert station.error(samples) < CLOSE
        assert station.port.sample_rate_hz == 2e6


@families
@pytest.mark.parametrize("shape", ["silent", "real", "constant", "positive"])
def test_degenerate_waveforms(rig, model, shape):
    samples = {
        "silent": np.zeros((1, 512), complex),
        "real": burst().real + 0j,
        "constant": np.full((1, 512), 0.6 - 0.8j),
        "positive": np.abs(burst()) * np.exp(0.5j),
    }[shape]
    station = rig.add(model).ready()
    station.driver.play(samples)
    assert station.error(samples) < CLOSE


@families
def test_samples_may_hold_line_feeds_quotes_and_braces(rig, model):
    codes = np.frombuffer(b"\n#;\"'}\r\n" * 128, "<i2") / 32767
    samples = (0.7 * codes[::-1] * 1j + codes)[np.newaxis]
    samples /= max(1, np.abs(samples).max())
    station = rig.add(model).ready()
    station.driver.play(samples)
    assert station.error(samples) < CLOSE


@families
def test_both_ends_of_the_level_range_can_be_played(rig, model):
    station = rig.add(model).playing()
    loads = station.port.loads
    for level_dbm in station.driver.tx_capabilities.level_dbm:
        assert station.driver.set_level([level_dbm]) == pytest.approx((level_dbm,), abs=0.01)
        assert station.error(burst(), level_dbm) < CLOSE
    assert station.port.loads == loads, "playback was restarted"
    station.driver.play(burst(seed=3) / 0.9)
    assert station.error(burst(seed=3) / 0.9, level_dbm) < CLOSE


@pytest.mark.parametrize(
    ("model", "heard"), [("N5182B", 0.456), ("SMW200A", 0.456), ("E4438C", 0.46)]
)
def test_the_carrier_keeps_its_last_digits(rig, model, heard):
    station = rig.add(model).playing()
    loads = station.port.loads
    read_back = station.driver.set_carrier(2400000123.456)
    assert read_back == station.port.carrier_hz == pytest.approx(2400000123 + heard, abs=1e-5)
    assert station.port.loads == loads
    station.driver.check()


@pytest.mark.parametrize("model", ["N5182B", "SMBV100B"])
def test_a_call_returns_only_once_the_output_has_settled(rig, model):
    station = rig.add(model).playing()
    assert not station.machine.settling
    station.driver.set_carrier(916e6)
    assert not station.machine.settling
    station.driver.set_level([-20])
    assert not station.machine.settling


@pytest.mark.parametrize(
    ("model", "ignored"),
    [
        ("N5182B", "RAD:ARB:WAV'"),
        ("N5182B", "RAD:ARB:STAT'"),
        ("SMBV100B", "BB:ARB:STAT'"),
        ("SDG2042X", "ARWV NAME"),
    ],
)
def test_the_output_stays_off_if_a_command_is_lost(rig, monkeypatch, model, ignored):
    station = rig.add(model).ready()
    execute = station.machine.execute
    monkeypatch.setattr(
        station.machine, "execute", lambda text: None if ignored in repr(text) else execute(text)
    )
    with pytest.raises(SettingRefusedError, match="reads back"):
        station.driver.play(burst())
    assert not station.port.radiating


@pytest.mark.parametrize("model", ["33522B", "SDG2042X"])
def test_a_baseband_generator_has_no_carrier(rig, model):
    with pytest.raises(SettingRefusedError, match="in the samples"):
        rig.add(model).ready().driver.set_carrier(915e6)


@families
def test_open_mute_and_close_all_silence_it(rig, model):
    station = rig.add(model).playing()
    station.driver.mute()
    assert not station.port.radiating
    station.driver.set_level([-20])
    station.driver.check()
    assert not station.port.radiating

    station.driver.play(burst())
    assert station.error(burst(), -20) < CLOSE
    station.new_driver().open()
    assert not station.port.radiating

    station.playing().driver.close()
    assert not station.port.radiating
    station.driver.close()


@families
def test_mute_needs_no_open(rig, model):
    station = rig.add(model).playing()
    station.new_driver().mute()
    assert not station.port.radiating


@families
@pytest.mark.parametrize("reference", ["internal", "external"])
def test_the_reference_is_the_one_in_the_bench_file(rig, model, reference):
    station = rig.add(model, reference=reference).playing()
    assert station.port.external_reference == (reference == "external")


@families
def test_a_missing_reference_cable_is_named(rig, model):
    station = rig.add(model, reference="external")
    station.machine.reference_cabled = False
    with pytest.raises(SettingRefusedError, match="reference"):
        station.ready()


@pytest.mark.parametrize("model", ["N5182B", "33522B"])
def test_check_notices_a_reference_cable_pulled_out(rig, model):
    station = rig.add(model, reference="external").playing()
    station.machine.reference_cabled = False
    with pytest.raises(StateLostError, match="ROSC"):
        station.driver.check()


@pytest.mark.parametrize(
    "models",
    [*itertools.product(FAMILIES, repeat=2), ("SMBV100A", "SMW200A"), ("E4438C", "SMBV100A")],
    ids="-".join,
)
def test_one_trigger_starts_leader_and_follower_together(rig, models):
    one, two = (rig.add(model, f"gen{index}").ready() for index, model in enumerate(models))
    for leader, follower in ((one, two), (two, one)):
        for station in (leader, follower):
            station.driver.mute()
        follower.driver.arm(burst(seed=1), leader=False)
        leader.driver.arm(burst(seed=2), leader=True)
        assert not leader.port.running
        assert not follower.port.running
        leader.driver.fire()
        assert leader.port.position == follower.port.position > 0
        assert follower.error(burst(seed=1)) < CLOSE
        assert leader.error(burst(seed=2)) < CLOSE
        leader.driver.check()
        follower.driver.check()


@families
def test_it_plays_freely_after_being_armed(rig, model):
    station = rig.add(model).ready()
    station.driver.arm(burst(), leader=False)
    station.driver.play(burst(seed=1))
    assert station.port.running
    assert station.error(burst(seed=1)) < CLOSE


def test_a_follower_started_by_a_leader_still_playing_is_caught(rig):
    leader, follower = rig.add("N5182B", "a").ready(), rig.add("SMBV100B", "b").ready()
    leader.driver.arm(burst(), leader=True)
    leader.driver.fire()
    with pytest.raises(SettingRefusedError, match="mute the leader"):
        follower.driver.arm(burst(), leader=False)
    assert not follower.port.radiating


def test_only_an_armed_leader_fires(rig):
    driver = rig.add("33522B").ready().driver
    driver.arm(burst(), leader=False)
    with pytest.raises(SettingRefusedError, match="not armed"):
        driver.fire()
    driver.arm(burst(), leader=True)
    driver.mute()
    with pytest.raises(MutedError):
        driver.fire()


@pytest.mark.parametrize(
    ("samples", "words"),
    [
        (burst(56), "from 60"),
        (burst(1022), "multiple of 4"),
        (burst()[0], r"\(1, n\)"),
        (np.vstack([burst(), burst()]), r"\(1, n\)"),
        (2 * burst(), "at most 1"),
        (burst() * np.nan, "nan"),
    ],
)
def test_bad_samples_are_refused_and_playback_goes_on(rig, samples, words):
    station = rig.add("N5182B").playing()
    with pytest.raises(SettingRefusedError, match=words):
        station.driver.play(samples)
    assert station.error(burst()) < CLOSE


@pytest.mark.parametrize(
    "change",
    [
        {"carrier_hz": 7e9},
        {"carrier_hz": None},
        {"sample_rate_hz": float("nan")},
        {"level_dbm": (30.0,)},
        {"level_dbm": (0.0, 0.0)},
    ],
)
def test_settings_out_of_range_are_refused(rig, change):
    with pytest.raises(SettingRefusedError, match="got"):
        rig.add("SMBV100B").ready(replace(SETTINGS, **change))


@families
def test_a_limit_set_too_high_is_caught_by_the_instrument(rig, model):
    station = rig.add(model, limits={"sample_rate_hz": [1e3, "2 GHz"]})
    with pytest.raises(SettingRefusedError, match=r"out of range|reads back as 75000000"):
        station.ready(replace(SETTINGS, sample_rate_hz=1.5e9))
    with pytest.raises(SettingRefusedError, match="configure_tx"):
        station.driver.play(burst())
    assert not station.port.radiating


def test_the_output_is_off_before_a_reset_and_after_one_that_switches_it_on(rig, monkeypatch):
    station = rig.add("N5182B").playing()
    execute, radiating = station.machine.execute, []

    def reset_to_on(message):
        reply = execute(message)
        if "*RST" in repr(message):
            radiating.append(station.port.radiating)  # the air has not been told yet
            station.machine.values["output", 1] = True
        return reply

    monkeypatch.setattr(station.machine, "execute", reset_to_on)
    station.driver.configure_tx(SETTINGS)
    assert radiating == [False]
    assert not station.port.radiating


# What a reset may leave, on an instrument whose owner has redefined its preset.
ODD_PRESETS = {
    "N5182B": (
        "OUTP:MOD 0;:RAD:ARB:TRIG:TYPE SING;:RAD:ARB:MPOL:MARK1 NEG;:ROSC:SOUR EXT",
        "RAD:ARB:TRIG:EXT:SOUR EPT2;SLOP NEG;DEL 1e-5;DEL:STAT ON",
    ),
    "SMBV100B": ("BB:FOFF 300;:POW:OFFS -30;:BB:ARB:SEQ SING",),
    "33522B": (
        "TRIG2:SLOP NEG;:SOUR1:BURS:MODE GAT;:SOUR2:VOLT:OFFS 1;:OUTP2:LOAD INF",
        "SOUR2:VOLT:UNIT VRMS;:OUTP:TRIG:SOUR CH2",
    ),
    "SDG2042X": ("C2:BSWV OFST,1",),
}


@families
@pytest.mark.parametrize("leads", [True, False])
def test_the_driver_does_not_rely_on_the_reset(rig, monkeypatch, model, leads):
    odd, other = rig.add(model, "odd"), rig.add("33522B", "other").ready()
    execute = odd.machine.execute

    def reset_oddly(message):
        reply = execute(message)
        if "*RST" in repr(message)[:40]:
            for line in ODD_PRESETS[model]:
                execute(odd.machine.read(io.BytesIO(f"{line}\n".encode())))
            assert not getattr(odd.machine, "errors", None)
            resets.append(message)
        return reply

    resets = []
    monkeypatch.setattr(odd.machine, "execute", reset_oddly)
    leader, follower = (odd.ready(), other) if leads else (other, odd.ready())
    assert resets
    follower.driver.arm(burst(), leader=False)
    leader.driver.arm(burst(), leader=True)
    leader.driver.fire()
    assert leader.port.position == follower.port.position > 0
    assert odd.error(burst()) < CLOSE
    assert (odd.port.carrier_hz, odd.port.external_reference) == (915e6, False)
