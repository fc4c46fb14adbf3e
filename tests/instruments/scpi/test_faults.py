"""Lost connections, stalls, reboots, and muting while another thread is busy."""

import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import pyvisa

from instruments.errors import (
    InstrumentError,
    InstrumentTimeoutError,
    MutedError,
    OverriddenError,
    SettingRefusedError,
    StateLostError,
    TransientError,
    UnreachableError,
    WrongModelError,
)
from instruments.scpi.visa_connection import VisaConnection
from instruments.scpi.worker import Job
from tests.instruments.scpi.rig import FAMILIES, SETTINGS, burst

families = pytest.mark.parametrize("model", FAMILIES)
# A test that relied on this running out would hang for all to see.
FOR_EVER_S = 600
# Long enough for a busy computer's emulator to meet its fault before the driver gives up.
BRIEF_S = 0.4
MORE_THAN_SOCKETS_HOLD = np.zeros((1, 3_000_000), np.complex64)


def fail_at(rig, monkeypatch, count, action):
    """Call `action` as the emulator takes up its `count`th message from now."""
    operation, seen = rig.air.operation, iter(range(1, 10**9))

    def counted(name):
        if next(seen) == count:
            action()
        return operation(name)

    monkeypatch.setattr(rig.air, "operation", counted)


def before_upload(station):
    """How many messages `play` sends first: it verifies each setting and the errors, and mutes."""
    return len(station.driver._dialect.panel.held) + 1 + 5


@families
def test_a_dropped_connection_is_noticed_at_once_and_made_anew(rig, model):
    station = rig.add(model, timeout_s=FOR_EVER_S).playing()
    rig.air.inject("drop", "gen")
    with pytest.raises(UnreachableError):
        station.driver.ping()
    station.driver.check()
    assert station.error(burst()) < 1e-3


@families
def test_a_late_reply_never_answers_the_next_query(rig, model):
    station = rig.add(model).playing()
    station.driver._link.timeout_s = BRIEF_S
    rig.air.inject("stall", "gen")
    with pytest.raises(InstrumentTimeoutError, match=r"\*IDN\?"):
        station.driver.ping()
    station.driver.check()


def test_the_emulator_does_answer_the_next_query_with_a_late_reply(rig):
    visa = rig.add("N5182B").visa
    visa.timeout = 50
    rig.air.inject("stall", "gen")
    with pytest.raises(pyvisa.VisaIOError):
        visa.query("*IDN?")
    visa.timeout = 5000
    assert "N5182B" in visa.query("FREQ?")


@families
def test_after_a_reboot_nothing_plays_until_it_is_configured_again(rig, model):
    station = rig.add(model, reference="external").playing()
    rig.air.inject("reboot", "gen")
    with pytest.raises(UnreachableError):
        station.driver.check()
    with pytest.raises(StateLostError, match="restarted"):
        station.driver.check()
    with pytest.raises(StateLostError):
        station.driver.play(burst())
    assert not station.port.radiating
    assert station.playing().error(burst()) < 1e-3


def test_an_instrument_that_has_gone_is_unreachable_and_closes_quietly(rig):
    station = rig.add("N5182B").playing()
    rig.air.inject("vanish", "gen")
    for call in (station.driver.ping, station.driver.mute, station.new_driver().open):
        with pytest.raises(UnreachableError, match="cannot reach"):
            call()
    station.driver.close()


@families
@pytest.mark.parametrize("fault", ["drop", "stall"])
def test_mute_gets_through_a_fault(rig, model, fault):
    station = rig.add(model).playing()
    station.driver._link.timeout_s = BRIEF_S if fault == "stall" else FOR_EVER_S
    rig.air.inject(fault, "gen")
    station.driver.mute()
    assert not station.port.radiating
    station.driver.check()


@families
def test_a_drop_anywhere_in_play_leaves_a_driver_that_recovers(rig, monkeypatch, model):
    station = rig.add(model).ready()
    for count in range(1, 1000, 13):
        with monkeypatch.context() as patch:
            fail_at(rig, patch, count, lambda: rig.air.inject("drop", "gen"))
            try:
                station.driver.play(burst(seed=count))
                break
            except TransientError:
                station.driver.mute()
                assert not station.port.radiating
    assert count > 13
    assert station.error(burst(seed=count)) < 1e-3


def test_a_write_that_ignores_the_timeout_is_given_up(rig, monkeypatch):
    station = rig.add("N5182B").ready()

    def stop_reading():
        station.emulator.stop_reading()
        station.driver._link.timeout_s = 0.1

    fail_at(rig, monkeypatch, before_upload(station), stop_reading)
    with pytest.raises(InstrumentTimeoutError, match="sending MMEM:DATA"):
        station.driver.play(MORE_THAN_SOCKETS_HOLD)
    station.driver.play(burst())
    assert station.error(burst()) < 1e-3


@pytest.mark.parametrize("stuck", ["reading", "writing"])
def test_mute_cuts_short_a_call_that_is_stuck_in_another_thread(rig, monkeypatch, stuck):
    station = rig.add("N5182B", timeout_s=FOR_EVER_S).playing()
    reached = threading.Event()

    def stick():
        station.emulator.stop_reading()
        reached.set()

    fail_at(rig, monkeypatch, 1 if stuck == "reading" else before_upload(station), stick)
    with ThreadPoolExecutor(1) as pool:
        if stuck == "reading":
            call = pool.submit(station.driver.check)
        else:
            call = pool.submit(station.driver.play, MORE_THAN_SOCKETS_HOLD)
        assert reached.wait(60)
        station.driver.mute()
        assert not station.port.radiating
        assert isinstance(call.exception(60), MutedError)


def test_a_mute_during_an_upload_keeps_the_output_off(rig, monkeypatch):
    station = rig.add("SMBV100B").ready()
    switched = []
    monkeypatch.setattr(station.port, "set_output", switched.append)
    muter = threading.Thread(target=station.driver.mute)

    def mute_meanwhile():
        muter.start()
        muter.join(0.05)

    fail_at(rig, monkeypatch, before_upload(station) + 1, mute_meanwhile)
    with pytest.raises(MutedError):
        station.driver.play(burst())
    muter.join()
    assert switched
    assert not any(switched)


def test_an_interrupted_query_does_not_confuse_the_mute(rig, monkeypatch):
    station = rig.add("N5182B").playing()

    def interrupt(job, seconds):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Job, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        station.driver.ping()
    station.driver.mute()
    assert not station.port.radiating


def test_mute_works_while_the_interpreter_exits(rig):
    station = rig.add("N5182B")
    script = f"""
import atexit, numpy
from instruments.config import InstrumentConfig
from instruments.protocols import TxSettings
from instruments.scpi.driver import Generator
driver = Generator("gen", InstrumentConfig(driver="scpi", address={station.address!r}))
atexit.register(driver.close)  # runs after PyVISA has closed every session
driver.open()
driver.configure_tx(TxSettings(1e6, 915e6, (-10,)))
driver.play(numpy.ones((1, 64), complex))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, b"")
    assert station.machine.selected
    assert not station.port.radiating


def test_closing_one_generator_leaves_the_others_open(rig):
    one, two = rig.add("N5182B", "a").ready(), rig.add("33522B", "b").ready()
    link = two.driver._link
    one.driver.close()
    two.driver.ping()
    assert two.driver._link is link


def test_small_packets_are_not_held_back(rig):
    link = rig.add("N5182B").ready().driver._link
    assert link._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_a_session_with_no_socket_to_hand_works_too(rig, monkeypatch):
    """As over VXI-11, USB or a vendor's VISA."""
    monkeypatch.setattr("instruments.scpi.visa_connection._raw_socket", lambda resource: None)
    station = rig.add("SMBV100B").playing()
    assert station.error(burst()) < 1e-3
    station.driver.close()
    assert not station.port.radiating


@pytest.mark.parametrize("text", ["FREQ 1;OUTP ON", "FREQ 1\nOUTP ON", "FREQ 1\N{MICRO SIGN}"])
def test_only_one_plain_command_is_sent_at_a_time(rig, text):
    station = rig.add("N5182B")
    link = VisaConnection("gen", station.address, 5)
    rig.exits.callback(link.drop)
    link.connect()
    with pytest.raises(InstrumentError, match="not one SCPI command"):
        link.write(text)
    assert link.query("OUTP?") == "0"


@pytest.mark.parametrize(
    ("model", "command"),
    [
        ("N5182B", "FREQ 916 MHz"),
        ("SMBV100B", "POW 0"),
        ("33522B", "SOUR2:VOLT 3"),
        ("SDG2042X", "C2:BSWV FRQ,100"),
    ],
)
def test_check_notices_a_hand_on_the_front_panel(rig, model, command):
    station = rig.add(model).playing()
    assert station.tell(command) == []
    with pytest.raises(OverriddenError, match="has changed"):
        station.driver.check()


def test_old_errors_are_not_blamed_on_the_driver_but_new_ones_are_reported(rig):
    station = rig.add("N5182B")
    station.machine.report(-113, "Undefined header")
    station.playing()
    station.machine.report(501, "Unlevelled")
    with pytest.raises(StateLostError, match="Unlevelled"):
        station.driver.check()


def test_an_output_that_will_not_switch_off_is_reported(rig, monkeypatch):
    station = rig.add("33522B").playing()
    admit = station.machine.admit

    def stuck_on(name, channel, value):
        return True if (name, channel) == ("output", 1) else admit(name, channel, value)

    monkeypatch.setattr(station.machine, "admit", stuck_on)
    with pytest.raises(SettingRefusedError, match="by hand"):
        station.driver.mute()
    assert not station.machine["output", 2]


def test_calls_on_a_closed_driver_are_refused(rig):
    with pytest.raises(UnreachableError, match="not open"):
        rig.add("N5182B").driver.configure_tx(SETTINGS)


def test_setting_up_again_forgets_what_the_reset_undid(rig):
    station = rig.add("33522B").playing()
    station.driver.configure_tx(SETTINGS)
    station.driver.check()


def test_i_is_switched_off_again_if_q_will_not_come_on(rig, monkeypatch):
    station = rig.add("33522B").ready()
    admit = station.machine.admit

    def stuck_off(name, channel, value):
        return False if (name, channel) == ("output", 2) else admit(name, channel, value)

    monkeypatch.setattr(station.machine, "admit", stuck_off)
    with pytest.raises(SettingRefusedError, match="OUTP2"):
        station.driver.play(burst())
    assert not station.port.radiating


def test_the_error_that_a_lost_connection_leaves_is_not_held_against_the_next(rig):
    station = rig.add("N5182B").playing()
    rig.air.inject("drop", "gen")
    with pytest.raises(UnreachableError):
        station.driver.ping()
    station.machine.report(-410, "Query INTERRUPTED")
    station.driver.check()


def test_mute_lets_go_of_the_right_instrument_and_of_a_wrong_one(rig, monkeypatch):
    links, connect = [], VisaConnection.connect
    monkeypatch.setattr(VisaConnection, "connect", lambda link: (links.append(link), connect(link)))
    station = rig.add("N5182B")
    station.driver.mute()
    with pytest.raises(WrongModelError):
        station.new_driver(model="SMBV100B").mute()
    assert [link.dropped for link in links] == [True, True]
