"""The driver through the real libSoapySDR, on what the contract does not cover."""

import _thread
import threading
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from instruments.config import InstrumentConfig
from instruments.emulators.soapy.server import SoapyEmulator
from instruments.errors import (
    BusyError,
    InstrumentTimeoutError,
    LibraryMissingError,
    MutedError,
    OverriddenError,
    SettingRefusedError,
    StateLostError,
    UnreachableError,
    WrongModelError,
)
from instruments.protocols import RxSettings, TxSettings
from instruments.registry import create_instrument
from instruments.sim.air import Air
from instruments.sim.config import Simulation
from instruments.soapy import clocks, device
from tests.instruments.libsoapy import needs_soapy

pytestmark = needs_soapy

TX, RX = TxSettings(1e6, 915e6, (-20.0,)), RxSettings(1e6, 915e6, 40)
TONE = 0.5 * np.exp(2j * np.pi * np.arange(4096) / 8)[None]
B200 = {"model": "B200", "limits": {"output_dbm": 20}}
PLAIN = {"limits": {"output_dbm": 10}}


class Lab(ExitStack):
    def __init__(self):
        super().__init__()
        self.air, self.radios, self.configs = Air(Simulation(channel="awgn")), {}, {}

    def emulate(self, name="usrp", **keys):
        config = InstrumentConfig(driver="soapy", **keys)
        emulator = SoapyEmulator(name, config, self.air)
        self.configs[name] = config.replace(address=emulator.start())
        self.callback(emulator.stop)
        self.radios[name] = emulator.radio
        return emulator.radio

    def driver(self, name="usrp", **keys):
        driver = create_instrument(name, self.configs[name].replace(**keys))
        self.callback(driver.close)
        return driver

    def ready(self, name="usrp", **keys):
        self.emulate(name, **keys)
        driver = self.driver(name)
        driver.open()
        driver.configure_rx(RX)
        if "limits" in keys:
            driver.configure_tx(TX)
        return driver

    @property
    def radiating(self):
        return any(port.radiating for port in self.air.transmitters.values())


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


def test_a_radio_that_only_receives_has_its_transmitter_turned_down(lab):
    lab.ready(model="B210")
    assert lab.radios["usrp"].gain_db[0] == [{"PGA": 0}] * 2


def test_muting_ends_the_burst_and_needs_no_new_thread(lab, monkeypatch):
    radio = lab.ready(**B200)
    radio.play(TONE)
    lab.air.advance(0.01)
    monkeypatch.setattr(_thread, "start_new_thread", None)
    monkeypatch.setattr(threading.Thread, "start", None)
    radio.mute()
    monkeypatch.undo()
    assert not lab.radiating and lab.radios["usrp"].gain_db[0][0] == {"PGA": 0}


def test_the_end_of_one_burst_is_not_taken_for_that_of_the_next(lab):
    radio = lab.ready(**B200 | {"model": "B210", "channels": 2})
    radio.configure_tx(replace(TX, level_dbm=(-20, -20)))
    for _ in range(2):
        radio.play(TONE.repeat(2, axis=0))
        radio.mute()
        assert not lab.radiating


@pytest.mark.parametrize(("channels", "antennas"), [(2, 1), (1, 2)])
def test_a_b210_has_as_many_streams_each_way_whatever_is_asked(lab, channels, antennas):
    radio = lab.ready(**B200 | {"model": "B210", "channels": channels})
    radio.configure_rx(replace(RX, antennas=antennas))
    radio.configure_tx(replace(TX, level_dbm=(-20, -60)[:channels]))
    radio.play(TONE.repeat(channels, axis=0))
    capture = radio.capture(1000)
    assert capture.antennas == antennas
    assert 20 * np.log10(np.abs(capture.samples).mean()) == pytest.approx(-26, abs=0.3)


def test_a_radio_that_stalled_is_still_muted(lab):
    radio = lab.ready(**B200)
    radio.play(TONE)
    lab.air.inject("stall", "usrp")
    with pytest.raises(UnreachableError, match="timeout"):
        radio.set_level([-30])
    assert lab.radiating
    radio.mute()
    assert not lab.radiating


def test_closing_under_a_capture_in_another_thread_is_an_error_and_no_crash(lab):
    radio, errors = lab.ready(**B200), []

    def capture_for_ever():
        try:
            while True:
                radio.capture(200_000)
        except (UnreachableError, SettingRefusedError) as error:
            errors.append(error)

    started = threading.Event()
    lab.air.on_step.append(lambda: lab.air.captures and started.set())
    (thread := threading.Thread(target=capture_for_ever)).start()
    started.wait(10)
    radio.close()
    thread.join(10)
    assert errors


@pytest.mark.parametrize("keys", [B200, PLAIN], ids=["timed", "plain"])
def test_a_capture_has_no_transient_and_no_stale_samples(lab, keys):
    tx, rx = lab.ready("tx", **B200), lab.ready("rx", **keys)
    tx.play(TONE)
    for level_dbm in (-10, -25):
        tx.set_level([level_dbm])
        envelope_db = 20 * np.log10(np.abs(rx.capture(40_001).samples))
        assert np.abs(envelope_db - (level_dbm - 6)).max() < 1.5


@pytest.mark.parametrize("how", ["reported", "unreported"])
def test_lost_samples_are_flagged_by_the_code_or_by_the_timestamps(lab, how):
    radio = lab.ready(**B200)
    lab.radios["usrp"].rx.lose_samples = how
    capture = radio.capture(100_000)
    assert capture.overflow and capture.iq.shape == (100_000, 2) and capture.iq[-99:].any()
    assert not radio.capture(100_000).overflow


def test_a_late_capture_is_asked_for_earlier(lab):
    radio = lab.ready(**B200)
    lab.radios["usrp"].rx.latency_s = 0.05
    assert not radio.capture(1000).overflow


def test_a_receiver_that_gives_nothing_times_out(lab):
    radio = lab.ready(model="RTL-SDR", timeout_s=0.1)
    lab.radios["usrp"].rx.start = lambda *_: None
    with pytest.raises(InstrumentTimeoutError):
        radio.capture(1000)


@pytest.mark.parametrize("model", ["B210", "RTL-SDR"])
def test_an_overflow_can_be_provoked_and_leaves_no_trace(lab, model):
    radio = lab.ready(model=model)
    assert radio.provoke_overflow() and not radio.capture(1000).overflow


@pytest.mark.parametrize(("lead_ms", "is_late"), [(100, False), (-1, True)])
def test_a_timed_stream_starts_on_time_or_counts_as_an_underflow(lab, lead_ms, is_late):
    radio = lab.ready(**B200)
    radio.prepare_start()
    due_s, due_ns = lab.air.now_s, lab.radios["usrp"].clock_ns(lab.air.now_s)
    radio.start_stream_at(4096, due_ns + lead_ms * 10**6)
    radio.write(TONE)
    port = lab.air.transmitters["usrp"]
    on_time = (lab.air.now_s - due_s) * 1e6 - lead_ms * 1000
    assert (port.position != pytest.approx(on_time, abs=0.01)) == is_late
    lab.air.patience_s = 0.01
    assert radio.underflowed() == is_late


def test_a_queue_that_is_longer_than_stated_is_refused(lab):
    radio = lab.ready(model="B200", limits={"output_dbm": 20, "queue_samples": 20_000})
    radio.play(TONE)
    with pytest.raises(SettingRefusedError, match="queue_samples"):
        radio.underflowed()


def test_ports_and_stages_are_set_and_read_back(lab):
    emulated = lab.emulate(**PLAIN)
    options = {"tx_gains_db": {"AMP": 14}, "rx_gains_db": {"LNA": 16}, "rx_antenna": "SPARE"}
    radio = lab.driver(options=options | {"bandwidth_hz": "1.5 MHz"})
    radio.open()
    details = radio.configure_rx(replace(RX, gain_db=7)).details
    assert details == {"antenna": "SPARE", "bandwidth_hz": 1.5e6}
    assert radio.configure_tx(replace(TX, level_dbm=(-20.5,))).level_dbm == (-21,)
    radio.play(TONE)
    assert emulated.gain_db[0][0] == {"VGA": 30, "AMP": 14}
    assert emulated.gain_db[1][0] == {"LNA": 16, "VGA": 7}
    with pytest.raises(SettingRefusedError, match="cannot receive while it transmits"):
        radio.capture(100)
    radio.mute()
    assert emulated.gain_db[0][0] == {"VGA": 0, "AMP": 0}
    emulated.gain_db[1][0]["VGA"] = 8
    with pytest.raises(StateLostError, match="rx GainElement has changed from 7"):
        radio.check()


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"options": {"tx_antenna": "RX2"}}, SettingRefusedError, "choose from OUT, SPARE"),
        ({"options": {"rx_gains_db": {"IF": 3}}}, SettingRefusedError, "they are LNA, VGA"),
        ({"reference": "external"}, SettingRefusedError, "no such input"),
        ({"model": "B200"}, WrongModelError, "is a Plain"),
        ({"channels": 2}, WrongModelError, "1 transmit channels"),
    ],
)
def test_what_a_radio_lacks_is_named_and_the_radio_is_let_go(lab, keys, error, message):
    lab.emulate(**PLAIN)
    with pytest.raises(error, match=message):
        lab.driver(**keys).open()
    lab.driver().open()


def test_another_radio_than_the_one_named_is_refused(lab):
    serial = lab.emulate(**B200).serial
    address = lab.configs["usrp"].address
    with pytest.raises(WrongModelError, match=serial):
        lab.driver(address=f"{address},serial=31A92F7").open()
    assert lab.driver(address=f"{address},serial={serial.lower()}").open().serial == serial


def test_a_rate_that_the_radio_rounds_is_refused(lab):
    radio = lab.ready(**PLAIN)
    with pytest.raises(SettingRefusedError, match=r"reads back as 3030303.*master clock"):
        radio.configure_tx(replace(TX, sample_rate_hz=3e6))


def test_a_reference_that_is_missing_or_lost_is_named(lab, monkeypatch):
    monkeypatch.setattr(clocks, "_LOCK_PAUSE_S", 0)
    radio = lab.ready(**B200, reference="external")
    assert lab.air.transmitters["usrp"].external_reference
    lab.radios["usrp"].reference_cabled = False
    with pytest.raises(StateLostError, match="lock"):
        radio.check()
    with pytest.raises(SettingRefusedError, match="10 MHz cable"):
        radio.open()


def test_a_second_user_in_this_program_can_only_mute_and_that_holds(lab):
    radio, other = lab.ready(**B200), lab.driver()
    radio.start_stream(4096)
    radio.write(TONE)
    with pytest.raises(BusyError):
        other.open()
    other.mute()
    assert not lab.radiating
    with pytest.raises(MutedError):
        radio.write(TONE)
    with pytest.raises(OverriddenError):
        radio.play(TONE)


def test_a_missing_module_is_named(lab, monkeypatch):
    lab.ready(**B200)  # Once one module has been loaded by hand, the library loads no others.
    monkeypatch.setattr(device, "_load_modules", lambda *_: None)
    with pytest.raises(LibraryMissingError, match=r"soapysdr0\.8-module-absent"):
        lab.driver(address="driver=absent,serial=1").open()
