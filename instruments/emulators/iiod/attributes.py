"""The attributes that a Pluto shows, as text, and what writing each one does."""

import errno
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from instruments.emulators.iiod.chip import GAIN_MODES, Synthesiser, refusal, within
from instruments.emulators.iiod.cores import ALIGN_BYTES, Core
from instruments.emulators.iiod.radio import Radio

PHY, DAC, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"


class Key(NamedTuple):
    device: str
    kind: str  # "INPUT" or "OUTPUT" with a channel; otherwise "", "DEBUG" or "BUFFER"
    channel: str
    name: str


def _read_only(_: str) -> None:
    raise refusal(errno.EACCES)


@dataclass(frozen=True)
class Attribute:
    read: Callable[[], object]
    write: Callable[[str], None] = _read_only


Group = dict[str, Attribute]


def attributes(radio: Radio) -> dict[Key, Attribute]:
    return {
        Key(device, kind, channel, name): (
            _while_awake(radio, attribute) if device == PHY and channel else attribute
        )
        for device, kind, channel, group in _groups(radio)
        for name, attribute in group.items()
    }


def _while_awake(radio: Radio, attribute: Attribute) -> Attribute:
    def write(text: str) -> None:
        if radio.chip.state == "sleep":
            raise refusal()
        attribute.write(text)

    return Attribute(attribute.read, write)


def _groups(radio: Radio) -> Iterator[tuple[str, str, str, Group]]:
    yield PHY, "", "", _device(radio)
    yield PHY, "DEBUG", "", {"loopback": _loopback(radio)}
    yield PHY, "INPUT", "out", {"voltage_filter_fir_en": _fir_switch(radio)}
    yield PHY, "INPUT", "temp0", {"input": Attribute(lambda: 35250)}
    yield PHY, "OUTPUT", "altvoltage0", _rx_oscillator(radio)
    yield PHY, "OUTPUT", "altvoltage1", _tx_oscillator(radio)
    for index in range(radio.channels):
        yield PHY, "INPUT", f"voltage{index}", _path(radio, "rx") | _receiver(radio, index)
        yield PHY, "OUTPUT", f"voltage{index}", _path(radio, "tx") | _transmitter(radio, index)
    yield "xadc", "INPUT", "temp0", {"raw": Attribute(lambda: 2650)}
    for device, kind, core in ((DAC, "OUTPUT", radio.tx), (ADC, "INPUT", radio.rx)):
        registers = Attribute(core.read_register, core.write_register)
        yield device, "DEBUG", "", {"direct_reg_access": registers}
        yield device, "BUFFER", "", {"length_align_bytes": Attribute(lambda: ALIGN_BYTES)}
        for index in range(2 * radio.channels):
            yield device, kind, f"voltage{index}", _converter(radio, core)
    for index in range(4 * radio.channels):
        yield DAC, "OUTPUT", f"altvoltage{index}", _tone(radio, index)


def _device(radio: Radio) -> Group:
    def fir_summary() -> str:
        shape = f"{radio.chip.fir_taps},{radio.chip.fir_factor}"
        return f"FIR Rx: {shape} Tx: {shape}"

    def calib_mode() -> str:
        return radio.chip.calib_mode.replace("tx_quad", "tx_quad 21")  # with the last phase found

    return {
        "calib_mode": Attribute(calib_mode, lambda text: radio.chip.set_calib_mode(text)),
        "ensm_mode": Attribute(lambda: radio.chip.state, lambda text: radio.chip.set_state(text)),
        "filter_fir_config": Attribute(fir_summary, lambda text: radio.chip.load_fir(text)),
        "tx_path_rates": Attribute(lambda: radio.chip.tx_path_rates),
        "xo_correction": Attribute(
            lambda: radio.chip.xo_hz, lambda text: radio.chip.set_xo(_whole(text))
        ),
        "xo_correction_available": Attribute(lambda: _span(radio.chip.xo_range_hz)),
    }


def _loopback(radio: Radio) -> Attribute:
    return Attribute(lambda: radio.chip.loopback, lambda t: radio.chip.set_loopback(_whole(t)))


def _fir_switch(radio: Radio) -> Attribute:
    return Attribute(lambda: int(radio.chip.fir_on), lambda t: radio.chip.enable_fir(_switch(t)))


def _rx_oscillator(radio: Radio) -> Group:
    return _oscillator(
        lambda: radio.chip.rx_lo,
        lambda carrier_hz: radio.chip.tune_rx(carrier_hz),
        lambda down: setattr(radio.chip.rx_lo, "powerdown", down),
    )


def _tx_oscillator(radio: Radio) -> Group:
    return _oscillator(lambda: radio.chip.tx_lo, radio.tune_tx, radio.power_down_tx)


def _oscillator(
    lo: Callable[[], Synthesiser], tune: Callable[[int], None], power_down: Callable[[bool], None]
) -> Group:
    return {
        "frequency": Attribute(lambda: lo().reported_hz, lambda text: tune(_whole(text))),
        "frequency_available": Attribute(lambda: _span(lo().range_hz)),
        "powerdown": Attribute(lambda: int(lo().powerdown), lambda text: power_down(_switch(text))),
    }


def _path(radio: Radio, direction: str) -> Group:
    advertised_hz = (200_000, 56_000_000 if direction == "rx" else 40_000_000)
    return {
        "sampling_frequency": Attribute(
            lambda: radio.chip.reported_rate_hz,
            lambda text: radio.chip.set_rate(int(_number(text))),
        ),
        "sampling_frequency_available": Attribute(lambda: _span(radio.chip.rate_range_hz)),
        "rf_bandwidth": Attribute(
            lambda: radio.chip.bandwidth_hz[direction],
            lambda text: radio.chip.set_bandwidth(direction, _whole(text)),
        ),
        "rf_bandwidth_available": Attribute(lambda: _span(advertised_hz)),
    }


def _receiver(radio: Radio, channel: int) -> Group:
    def tracking(loop: str) -> Attribute:
        return Attribute(
            lambda: int(radio.chip.tracking[loop]),
            lambda text: radio.chip.tracking.update({loop: _switch(text)}),
        )

    return {
        "gain_control_mode": Attribute(
            lambda: radio.chip.gain_mode[channel],
            lambda text: radio.chip.set_gain_mode(channel, text),
        ),
        "gain_control_mode_available": Attribute(lambda: " ".join(GAIN_MODES)),
        "hardwaregain": Attribute(
            lambda: f"{radio.chip.rx_gain_db[channel]:.6f} dB",
            lambda text: radio.chip.set_rx_gain(channel, _number(text)),
        ),
        "hardwaregain_available": Attribute(lambda: _span(radio.chip.rx_gain_range_db)),
        "rssi": Attribute(lambda: f"{radio.rssi_db[channel]:.2f} dB"),
    } | {f"{loop}_tracking_en": tracking(loop) for loop in radio.chip.tracking}


def _transmitter(radio: Radio, channel: int) -> Group:
    return {
        "hardwaregain": Attribute(
            lambda: f"{radio.chip.tx_gain_db[channel]:.6f} dB",
            lambda text: radio.chip.set_tx_gain(channel, _number(text)),
        ),
        "hardwaregain_available": Attribute(lambda: "[-89.750000 0.250000 0.000000]"),
    }


def _converter(radio: Radio, core: Core) -> Group:
    def rate_hz(divider: int) -> int:
        return radio.chip.reported_rate_hz // divider

    def set_rate(text: str) -> None:
        if _whole(text) not in (rate_hz(1), rate_hz(8)):
            raise refusal()
        core.divider = 1 if _whole(text) == rate_hz(1) else 8

    return {
        "sampling_frequency": Attribute(lambda: rate_hz(core.divider), set_rate),
        "sampling_frequency_available": Attribute(lambda: f"{rate_hz(1)} {rate_hz(8)} "),
    }


def _tone(radio: Radio, index: int) -> Group:
    core = radio.tx

    def set_scale(text: str) -> None:
        within(_number(text), 0, 1)
        core.tones[index].scale = _number(text)

    def set_frequency(text: str) -> None:
        within(_whole(text), 0, radio.chip.rate_hz / 2)
        core.tones[index].frequency = _whole(text)

    def set_phase(text: str) -> None:
        within(_whole(text), 0, 360_000)
        core.tones[index].phase = _whole(text)

    return {
        "phase": Attribute(lambda: core.tones[index].phase, set_phase),
        "raw": Attribute(lambda: int(core.tones_on), lambda text: core.select_tones(_switch(text))),
        "scale": Attribute(lambda: f"{core.tones[index].scale:.6f}", set_scale),
        "frequency": Attribute(lambda: core.tones[index].frequency, set_frequency),
    }


def _span(limits: tuple[int, int]) -> str:
    return f"[{limits[0]} 1 {limits[1]}]"


def _whole(text: str) -> int:
    return int(_matching(r"\d{1,12}", text))


def _number(text: str) -> float:
    """The kernel reads plain decimals only: no exponents, no NaN."""
    return float(_matching(r"-?\d{1,12}(\.\d*)?", text))


def _switch(text: str) -> bool:
    return _matching("[01]", text) == "1"


def _matching(pattern: str, text: str) -> str:
    if not re.fullmatch(pattern, text.strip()):
        raise refusal()
    return text.strip()
