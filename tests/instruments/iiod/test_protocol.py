"""The emulator on the wire, through a plain socket. None of this needs libiio."""

import socket
import threading
from errno import EACCES, EBADF, EBUSY, EINVAL, ENODEV, ENOENT, ENOMEM, EOPNOTSUPP
from xml.etree import ElementTree

import pytest

from tests.instruments.pluto.lab import Lab

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
RX, TX = f"{PHY} INPUT voltage0", f"{PHY} OUTPUT voltage0"
RX_LO, TX_LO = f"{PHY} OUTPUT altvoltage0 frequency", f"{PHY} OUTPUT altvoltage1 frequency"
FIR_ON = f"{PHY} INPUT out voltage_filter_fir_en"


class Client:
    def __init__(self, lab, name="radio", **keys):
        lab.emulate(name, **keys)
        _, host, port = lab.configs[name].address.split(":")
        self.socket = lab.enter_context(socket.create_connection((host, int(port)), 10))
        self.input = lab.enter_context(self.socket.makefile("rb"))

    def ask(self, line, payload=b""):
        self.socket.sendall(line.encode() + b"\r\n" + payload)
        return int(self.input.readline())

    def read(self, path):
        value = self.input.read(self.ask(f"READ {path}") + 1)
        assert value.endswith(b"\0\n")
        return value[:-2].decode()

    def write(self, path, value):
        """0, or the error number."""
        payload = f"{value}\0".encode()
        reply = self.ask(f"WRITE {path} {len(payload)}", payload)
        return 0 if reply == len(payload) else -reply


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture
def client(lab):
    return Client(lab)


def test_the_greeting(client):
    xml = client.input.read(client.ask("PRINT") + 1)
    devices = {node.get("name"): node.get("id") for node in ElementTree.fromstring(xml)}
    assert (devices["ad9361-phy"], devices["cf-ad9361-lpc"]) == (PHY, ADC)
    assert client.ask("TIMEOUT 2500") == 0
    client.socket.sendall(b"VERSION\r\n\r\nEXIT\r\n")
    assert client.input.read() == b"0.24.emulate\n"


@pytest.mark.parametrize(
    ("line", "error"),
    [
        *((line, EINVAL) for line in ("BINARY", "ZPRINT", "READ", "TIMEOUT soon", "\N{SNOWMAN}")),
        ("READ ad9361-phy xo_correction", ENODEV),
        (f"READ {PHY} nothing", ENOENT),
        (f"READ {PHY} OUTPUT voltage1 hardwaregain", ENOENT),
        (f"GETTRIG {ADC}", ENOENT),
        (f"READBUF {ADC} 64", EBADF),
        (f"WRITEBUF {DAC} 64", EBADF),
        (f"CLOSE {DAC}", EBADF),
        (f"OPEN {DAC} 64 0000000f", EINVAL),
        (f"OPEN {DAC} 1 00000003", EINVAL),
        (f"OPEN {PHY} 64 00000003", EINVAL),
        (f"OPEN {ADC} {2**24 + 2} 00000003", ENOMEM),
        (f"SET {ADC} BUFFERS_COUNT 0", EINVAL),
    ],
)
def test_a_bad_command_gets_an_error_and_the_connection_goes_on(client, line, error):
    assert client.ask(line) == -error
    assert client.read(TX_LO) == "2450000000"


@pytest.mark.parametrize(
    ("path", "value", "outcome"),
    [
        (TX_LO, 915_000_100, "915000098"),
        (TX_LO, 324_999_999, EINVAL),
        (RX_LO, 3_800_000_001, EINVAL),
        (TX_LO, "915000000.0", EINVAL),
        (f"{TX} hardwaregain", -30.4, "-30.250000 dB"),
        (f"{TX} hardwaregain", -89.75, "-89.750000 dB"),
        (f"{TX} hardwaregain", -90, EINVAL),
        (f"{TX} hardwaregain", 0.25, EINVAL),
        (f"{TX} hardwaregain", "nan", EINVAL),
        (f"{RX} hardwaregain", 20, EOPNOTSUPP),
        (f"{RX} gain_control_mode", "auto", EINVAL),
        (f"{RX} rf_bandwidth", 56_000_000, "20000000"),
        (f"{TX} rf_bandwidth", 1000, "200000"),
        (f"{RX} sampling_frequency", 1_000_000, EINVAL),
        (f"{RX} sampling_frequency", 61_440_001, EINVAL),
        (f"{RX} rssi", 1, EACCES),
        (FIR_ON, 1, EINVAL),
        (f"{PHY} filter_fir_config", "1,1", EINVAL),
        (f"{PHY} xo_correction", 40_010_000, EINVAL),
    ],
)
def test_a_value_is_refused_rounded_or_clamped(client, path, value, outcome):
    before = client.read(path)
    error = client.write(path, value)
    assert (error or client.read(path)) == outcome
    assert not error or client.read(path) == before


@pytest.mark.parametrize(
    ("carrier_hz", "step_hz"), [(434e6, 0.596), (915e6, 1.192), (2.4e9, 2.384), (3.5e9, 4.768)]
)
def test_the_synthesiser_moves_in_steps(lab, client, carrier_hz, step_hz):
    for wanted_hz in range(int(carrier_hz), int(carrier_hz) + 20):
        client.write(TX_LO, wanted_hz)
        reported_hz, true_hz = int(client.read(TX_LO)), lab.port("radio").carrier_hz
        assert reported_hz % 2 == 0
        assert abs(reported_hz - wanted_hz) <= 5
        assert abs(true_hz - wanted_hz) <= 1 + step_hz / 2


def test_a_far_retune_takes_time(lab, client):
    client.write(TX_LO, 2_400_000_000)
    assert lab.air.now_s < 0.01
    client.write(TX_LO, 915_000_000)
    assert lab.air.now_s > 0.1


def test_receive_gain_follows_the_band(client):
    client.write(f"{RX} gain_control_mode", "manual")
    assert client.write(f"{RX} hardwaregain", 72) == EINVAL
    client.write(f"{RX} hardwaregain", -20)
    assert client.read(f"{RX} hardwaregain") == "-3.000000 dB"
    client.write(RX_LO, 915_000_000)
    assert client.read(f"{RX} hardwaregain") == "-1.000000 dB"
    assert client.read(f"{RX} hardwaregain_available") == "[-1 1 73]"


def test_low_rates_need_the_filter_and_a_new_rate_resets_the_gain(client):
    table = "RX 3 GAIN -6 DEC 4\nTX 3 GAIN 0 INT 4\n" + "1,1\n" * 128
    assert client.write(f"{PHY} filter_fir_config", table) == client.write(FIR_ON, 1) == 0
    assert client.write(f"{RX} sampling_frequency", 520_832) == EINVAL
    assert client.write(f"{TX} hardwaregain", -80) == 0
    assert client.write(f"{RX} sampling_frequency", 1_000_000) == 0
    assert client.read(f"{TX} hardwaregain") == "-10.000000 dB"
    assert client.read(f"{TX} sampling_frequency") in ("999999", "1000000")
    assert client.write(FIR_ON, 0) == EINVAL


def test_two_channels_halve_the_highest_rate_and_move_the_ids(lab):
    client = Client(lab, channels=2)
    assert client.write("iio:device1 INPUT voltage1 sampling_frequency", 30_720_001) == EINVAL
    assert client.ask(f"READ {PHY} xo_correction") == -ENOENT


def test_a_larger_correction_lowers_every_frequency(lab, client):
    client.write(f"{PHY} xo_correction", int(client.read(f"{PHY} xo_correction")) + 40)
    for port in (lab.port("radio"), lab.radio("radio").rx.port):
        assert port.speed(0, 0) == pytest.approx(1 - 1e-6, abs=1e-9)


def test_a_buffer_has_one_owner_until_its_connection_goes(lab, client):
    assert client.ask(f"OPEN {DAC} 2 00000003 CYCLIC") == 0
    assert client.ask(f"WRITEBUF {DAC} 8", b"\x00\x40\x00\xc0" * 2) == 0
    assert client.input.readline() == b"8\n"
    assert lab.port("radio").source.samples.tolist() == [[0.5 - 0.5j] * 2]
    other = Client(lab)
    assert other.ask(f"OPEN {DAC} 2 00000003 CYCLIC") == -EBUSY
    assert other.ask(f"SET {DAC} BUFFERS_COUNT 2") == -EBUSY
    client.socket.shutdown(socket.SHUT_RDWR)
    with lab.air.changed:
        assert lab.air.changed.wait_for(lambda: lab.port("radio").source is None, 10)
    assert lab.port("radio").radiating


def test_a_larger_rssi_is_a_weaker_signal(lab, client):
    def rssi_db():
        assert client.ask(f"OPEN {ADC} 64 00000003") == 0
        assert client.ask(f"READBUF {ADC} 256") == 256
        assert client.input.read(9 + 256).startswith(b"00000003\n")
        assert client.ask(f"CLOSE {ADC}") == 0
        return float(client.read(f"{RX} rssi").split()[0])

    quiet_db = rssi_db()
    client.write(TX_LO, 2_400_000_000)
    client.write(f"{DAC} OUTPUT altvoltage0 scale", 0.1)
    assert rssi_db() < quiet_db - 10


@pytest.mark.parametrize(("fault", "gain"), [("drop", "-50"), ("reboot", "-10")])
def test_a_fault_closes_every_connection(lab, client, fault, gain):
    other = Client(lab)
    other.write(f"{TX} hardwaregain", -50)
    lab.air.inject(fault, "radio")
    client.socket.sendall(b"VERSION\r\n")
    assert client.input.read() == other.input.read() == b""
    assert Client(lab).read(f"{TX} hardwaregain") == f"{gain}.000000 dB"


def test_stopping_ends_every_thread_even_with_a_reply_withheld():
    before = set(threading.enumerate())
    with Lab() as lab:
        client = Client(lab)
        assert client.ask("TIMEOUT 1") == 0
        lab.air.inject("stall", "radio")
        client.socket.sendall(b"VERSION\r\n")
        lab.emulators["radio"].stop()
        assert set(threading.enumerate()) <= before
