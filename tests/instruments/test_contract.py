"""One set of promises, kept by in-process instruments and by real drivers on emulators alike."""

import pkgutil
import threading
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
import pytest

from instruments.config import InstrumentConfig
from instruments.errors import MutedError, SettingRefusedError, TransientError, UnreachableError
from instruments.protocols import Receiver, RxSettings, Transmitter, TxSettings
from instruments.registry import create_instrument
from instruments.sim.air import Air
from instruments.sim.config import Simulation
from instruments.sim.radio import SimRadio
from tests.instruments.libiio import needs_libiio
from tests.instruments.libsoapy import needs_soapy

RATE_HZ, CARRIER_HZ, LEVEL_DBM, LENGTH = 1e6, 915e6, -12.0, 1024
RX = RxSettings(RATE_HZ, CARRIER_HZ, 40)  # its gain makes up for the path, so dBFS equals dBm
CONFIGS = {
    "sim": {"driver": "sim", "channels": 2},
    "pluto": {"driver": "pluto"},
    "pluto-2r2t": {"driver": "pluto", "channels": 2},
    "mxg": {"driver": "scpi", "model": "N5182B"},
    "smbv": {"driver": "scpi", "model": "SMBV100B"},
    "trueform": {"driver": "scpi", "model": "33522B"},
    "sdg": {"driver": "scpi", "model": "SDG2042X"},
    "soapy-b200": {"driver": "soapy", "model": "B200", "limits": {"output_dbm": 20}},
    "soapy-b210": {"driver": "soapy", "model": "B210", "channels": 2, "limits": {"output_dbm": 20}},
    "soapy-generic": {"driver": "soapy", "limits": {"output_dbm": 10}},
}
RECEIVE_ONLY = {"soapy-rtlsdr": {"driver": "soapy", "model": "RTL-SDR"}}
LIBRARIES = {"pluto": [needs_libiio], "soapy": [needs_soapy]}


def only(*names):
    """Run a test on these instruments, in process and through the wire."""
    cases = [pytest.param((name, False), id=name) for name in names]
    cases += [
        pytest.param((name, True), id=f"{name}-wire", marks=LIBRARIES.get(name[:5], []))
        for name in names
        if name != "sim"
    ]
    return pytest.mark.parametrize("lab", cases, indirect=True)


transmitters = only(*CONFIGS)
with_carrier = only("sim", "pluto", "mxg", "smbv", "soapy-b200")
triggered = only("sim", "mxg", "smbv", "trueform")
RADIOS = ("sim", "pluto", "pluto-2r2t", "soapy-b200", "soapy-b210", "soapy-generic")
streaming, receivers = only(*RADIOS), only(*RADIOS, *RECEIVE_ONLY)
with_antennas = only("sim", "pluto-2r2t", "soapy-b210")


@dataclass
class Lab:
    """The instrument under test, and a plain simulated one to hear it or to be heard."""

    air: Air
    device: object
    other: SimRadio
    channels: int

    @property
    def settings(self):
        carrier_hz = CARRIER_HZ if self.device.tx_capabilities.carrier_hz else None
        return TxSettings(RATE_HZ, carrier_hz, (LEVEL_DBM,) * self.channels)

    @property
    def radiating(self):
        return self.air.transmitters["device"].radiating

    def tones(self, cycles=0.125, amplitude=0.5):
        """Channel k carries a tone at (k + 1) times `cycles` per sample."""
        turns = np.outer(np.arange(1, self.channels + 1), cycles * np.arange(LENGTH))
        return (amplitude * np.exp(2j * np.pi * turns)).astype(np.complex64)

    def play(self):
        self.device.configure_tx(self.settings)
        self.device.play(self.tones())

    def hear(self, cycles=0.125):
        return line_db(self.other.capture(4096).samples, cycles)


def line_db(samples, cycles):
    turned = samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples)))
    return 20 * np.log10(abs(turned.mean()))


@pytest.fixture
def lab(request):
    name, wire = request.param
    air, config = (
        Air(Simulation(channel="awgn")),
        InstrumentConfig(**(CONFIGS | RECEIVE_ONLY)[name]),
    )
    model = create_instrument("device", config)
    with ExitStack() as stack:
        if wire:
            emulator = pkgutil.resolve_name(model.emulator)("device", config, air)
            device = create_instrument("device", config.replace(address=emulator.start()))
            stack.callback(emulator.stop)
        else:
            device = SimRadio("device", config, air, like=model)
        stack.callback(device.close)
        other = SimRadio("other", InstrumentConfig(driver="sim"), air)
        device.open()
        other.open()
        other.configure_rx(RX)
        yield Lab(air, device, other, config.channels)


@transmitters
def test_it_is_silent_until_it_plays_and_after_mute_and_close(lab):
    assert isinstance(lab.device, Transmitter)
    assert not lab.radiating
    lab.device.configure_tx(lab.settings)
    lab.device.set_level(lab.settings.level_dbm)
    assert not lab.radiating
    for silence in (lab.device.mute, lab.device.close):
        lab.device.play(lab.tones())
        assert lab.hear() == pytest.approx(LEVEL_DBM - 6.02, abs=0.2)
        silence()
        assert not lab.radiating
    lab.device.close()


@transmitters
def test_opening_again_mutes_and_names_the_instrument(lab):
    lab.play()
    identity = lab.device.open()
    assert identity.maker and identity.model and identity.address
    assert not lab.radiating


@transmitters
def test_settings_are_read_back(lab):
    actual = lab.device.configure_tx(lab.settings)
    assert actual.sample_rate_hz == pytest.approx(RATE_HZ, abs=1)
    assert actual.carrier_hz == pytest.approx(lab.settings.carrier_hz, abs=5)
    assert actual.level_dbm == pytest.approx(lab.settings.level_dbm, abs=0.05)
    lab.device.check()


@transmitters
def test_a_level_is_that_of_full_scale_whatever_the_waveform(lab):
    lab.device.configure_tx(lab.settings)
    for amplitude in (1.0, 0.1):
        lab.device.play(lab.tones(amplitude=amplitude))
        for channel in range(1, lab.channels + 1):
            expected_db = LEVEL_DBM + 20 * np.log10(amplitude)
            assert lab.hear(0.125 * channel) == pytest.approx(expected_db, abs=0.2)
        assert lab.hear(-0.125) < expected_db - 40, "I and Q are swapped or unequal"


@transmitters
def test_changing_the_level_does_not_restart_playback(lab):
    lab.play()
    before_s, position = lab.air.now_s, lab.air.transmitters["device"].position
    assert lab.device.set_level([-25.0] * lab.channels)[0] == pytest.approx(-25, abs=0.05)
    assert lab.hear() == pytest.approx(-31.02, abs=0.2)
    moved = lab.air.transmitters["device"].position - position
    assert moved == pytest.approx((lab.air.now_s - before_s) * RATE_HZ, abs=1)


@with_carrier
def test_the_carrier_moves_the_signal_upwards_while_it_plays(lab):
    lab.play()
    assert lab.device.set_carrier(CARRIER_HZ + 31250) == pytest.approx(CARRIER_HZ + 31250, abs=5)
    assert lab.hear(0.15625) == pytest.approx(LEVEL_DBM - 6.02, abs=0.2)


@transmitters
def test_what_is_out_of_range_is_refused_and_nothing_is_sent(lab):
    limits = lab.device.tx_capabilities
    for change in (
        {"sample_rate_hz": 2 * limits.sample_rate_hz[1]},
        {"level_dbm": (limits.level_dbm[1] + 3,) * lab.channels},
    ):
        with pytest.raises(SettingRefusedError, match="device"):
            lab.device.configure_tx(replace(lab.settings, **change))
    lab.device.configure_tx(lab.settings)
    for amplitude in (1.5, np.nan):
        with pytest.raises(SettingRefusedError):
            lab.device.play(lab.tones(amplitude=amplitude))
    assert not lab.radiating


@triggered
def test_an_armed_instrument_waits_for_its_trigger(lab):
    lab.device.configure_tx(lab.settings)
    for leader, fire in ((True, lab.device.fire), (False, lab.air.pulse_trigger)):
        lab.device.arm(lab.tones(), leader=leader)
        lab.device.ping()
        assert lab.hear() < -70
        fire()
        lab.device.ping()
        assert lab.hear() == pytest.approx(LEVEL_DBM - 6.02, abs=0.2)


@triggered
def test_the_leader_starts_the_others(lab):
    lab.device.configure_tx(lab.settings)
    lab.other.configure_tx(TxSettings(RATE_HZ, CARRIER_HZ, (LEVEL_DBM,)))
    lab.other.arm(lab.tones(-0.25)[:1], leader=False)
    lab.device.arm(lab.tones(), leader=True)
    assert lab.hear(-0.25) < -70
    lab.device.fire()
    assert lab.hear(-0.25) == pytest.approx(LEVEL_DBM - 6.02, abs=0.2)


@streaming
def test_a_stream_is_unbroken_reports_underflow_and_ends_with_mute(lab):
    lab.device.configure_tx(lab.settings)
    lab.device.start_stream(LENGTH)
    lab.device.write(lab.tones())
    ended = []

    def feed():
        try:
            while True:
                lab.device.write(lab.tones())
        except MutedError as error:
            ended.append(error)

    feeder = threading.Thread(target=feed, daemon=True)
    feeder.start()
    lab.device.underflowed()
    samples = lab.other.capture(20 * LENGTH).samples
    assert line_db(samples, 0.125) == pytest.approx(LEVEL_DBM - 6.02, abs=0.1)
    assert not lab.device.underflowed()
    lab.air.inject("underflow", "device")
    assert [lab.device.underflowed() for _ in range(2)] == [True, False]
    lab.device.mute()
    feeder.join(10)
    assert ended and not lab.radiating


@receivers
def test_captures_are_fresh_exact_in_length_and_flag_clipping(lab):
    assert isinstance(lab.device, Receiver)
    gain_db = RX.gain_db + lab.device.rx_capabilities.full_scale_dbm
    assert lab.device.configure_rx(replace(RX, gain_db=gain_db)).gain_db == gain_db
    lab.other.configure_tx(TxSettings(RATE_HZ, CARRIER_HZ, (LEVEL_DBM,)))
    floor_db = -70 + 6 * (12 - lab.device.rx_capabilities.converter_bits)
    assert line_db(lab.device.capture(1001).samples, 0.125) < floor_db
    lab.air.advance(1)
    lab.other.play(lab.tones()[:1])
    capture = lab.device.capture(1001)
    assert (capture.iq.shape, capture.iq.dtype) == ((1001, 2), np.int16)
    assert line_db(capture.samples, 0.125) == pytest.approx(LEVEL_DBM - 6.02, abs=0.1)
    assert not capture.clipped and not capture.overflow
    lab.other.set_level([10.0])
    assert lab.device.capture(1001).clipped


@with_antennas
def test_two_antennas_come_in_order_on_an_axis_of_their_own(lab):
    lab.other.configure_tx(TxSettings(RATE_HZ, CARRIER_HZ, (LEVEL_DBM,)))
    lab.other.play(lab.tones()[:1])
    assert lab.device.configure_rx(replace(RX, antennas=2)).antennas == 2
    lab.device.check()
    capture = lab.device.capture(1001)
    assert (capture.antennas, capture.iq.shape, capture.iq.dtype) == (2, (2, 1001, 2), np.int16)
    for samples in capture.samples:
        assert line_db(samples, 0.125) == pytest.approx(LEVEL_DBM - 6.02, abs=0.1)
    assert abs(np.angle(np.vdot(*capture.samples))) > 1, "one is a copy of the other"

    lab.air.inject("dead-antenna", "device", antenna=0)
    first, second = lab.device.capture(1001).samples
    assert line_db(first, 0.125) < -70 < line_db(second, 0.125)
    lab.other.set_level([10.0])
    assert lab.device.capture(1001).clipped

    assert lab.device.configure_rx(RX).antennas == 1
    alone = lab.device.capture(1001)
    assert alone.iq.shape == (1001, 2)
    assert line_db(alone.samples, 0.125) < -70


@receivers
def test_antennas_that_it_lacks_are_refused_and_those_it_has_share_its_memory(lab):
    limits = lab.device.rx_capabilities
    for antennas in (0, limits.antennas + 1):
        with pytest.raises(SettingRefusedError, match=r"device: .*antennas"):
            lab.device.configure_rx(replace(RX, antennas=antennas))
    lab.device.configure_rx(replace(RX, antennas=limits.antennas))
    assert lab.device.capture(16).antennas == limits.antennas
    with pytest.raises(SettingRefusedError):
        lab.device.capture(limits.max_samples // limits.antennas + 1)


@transmitters
@pytest.mark.parametrize("fault", ["drop", "reboot"])
def test_a_fault_is_reported_and_opening_again_cures_it(lab, fault):
    lab.play()
    lab.air.inject(fault, "device")
    with pytest.raises(TransientError, match="device"):
        lab.device.check()
    lab.device.mute()
    assert not lab.radiating
    lab.device.open()
    lab.play()
    assert lab.hear() == pytest.approx(LEVEL_DBM - 6.02, abs=0.2)


@only("sim", "pluto", "mxg", "soapy-b200")
def test_an_instrument_that_is_gone_cannot_be_muted_but_can_be_closed(lab):
    lab.play()
    lab.air.inject("vanish", "device")
    with pytest.raises(TransientError):
        lab.device.ping()
    with pytest.raises(UnreachableError):
        lab.device.mute()
    lab.device.close()
