"""A radio's settings: each is written, read back, and remembered so that a change is noticed."""

from collections.abc import Sequence
from typing import Any

from instruments.errors import OverriddenError, SettingRefusedError, StateLostError
from instruments.pluto.iio_connection import IioConnection
from instruments.pluto.models import MIN_TX_GAIN_DB
from instruments.protocols import Details

# The synthesiser's step is up to 4.8 Hz, and it reports even numbers only.
CARRIER_TOLERANCE_HZ = 6
_RATE_TOLERANCE_HZ = 2
_MAX_BANDWIDTH_HZ = {"tx": 40_000_000, "rx": 56_000_000}
_TONES_PER_CHANNEL = 4
# The I/Q loop takes a real-valued signal, such as BPSK, for an imbalance and distorts it.
_TRACKING = {"quadrature_tracking": 0, "rf_dc_tracking": 1, "bb_dc_tracking": 1}
# A halt is marked in the phase of a silent test tone, in thousandths of a degree.
_USUAL_PHASE, _HALTED_PHASE, _PHASE_TOLERANCE = 90_000, 135_000, 100
_SWITCHES = ("tx_lo_powerdown", "tx_hardwaregain_chan0", "tx_hardwaregain_chan1", "ensm_mode")
_POWER_SAVING = "if no one did that, the firmware is saving power: set its tx_power_save to no"
# The two oscillators pull at each other when close. The chip avoids that only if they are equal.
_PULLING_SPAN_HZ = 5e6
_BOOT_TX_GAIN_DB = -10.0


class State:
    """Names are those of `IioConnection.get`. Settings outlive a connection, and so does this."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._held: dict[str, Any] = {}
        self.may_have_restarted = False  # a connection was lost since the last `check` that passed
        self.requested_rate_hz = 0
        self._found: dict[str, Any] = {}  # what `restore` puts back, in this order

    def __getitem__(self, setting: str) -> Any:
        return self._held[setting]

    def apply(
        self, connection: IioConnection, setting: str, value: Any, tolerance: float = 0
    ) -> Any:
        """Write a setting and return it as read back."""
        self._held.pop(setting, None)
        connection.set(setting, value)
        actual = connection.get(setting)
        if actual != value and (isinstance(value, str) or abs(actual - value) > tolerance):
            cause = f"{setting} was set to {value} but reads back as {actual}"
            raise SettingRefusedError(self._name, cause)
        self._held[setting] = actual
        return actual

    def check(self, connection: IioConnection, *, switches_only: bool = False) -> None:
        """A restart breaks the connection, and changes more than whether the output is on."""
        if abs(connection.get("tone_phase") - _HALTED_PHASE) < _PHASE_TOLERANCE:
            raise OverriddenError(self._name, "`hil mute` has been run on it")
        changes = {
            setting: f"{setting} has changed from {held} to {actual}"
            for setting, held in list(self._held.items())
            if (setting in _SWITCHES or not switches_only)
            and (actual := connection.get(setting)) != held
        }
        if changes and switches_only:
            self.check(connection)
        elif changes:
            cause = changes[min(changes, key=lambda setting: setting not in _SWITCHES)]
            # A radio starts with its oscillator on, which is all that shows if nothing was set yet.
            was_off = self._held.get("tx_lo_powerdown") and "tx_lo_powerdown" in changes
            if self.may_have_restarted and (was_off or changes.keys() - _SWITCHES):
                raise StateLostError(self._name, cause, "it has restarted")
            raise OverriddenError(
                self._name,
                cause,
                _POWER_SAVING * (not was_off and [*changes] == ["tx_lo_powerdown"]),
            )
        self.may_have_restarted &= switches_only

    def mark_halted(self, connection: IioConnection, halted: bool) -> None:
        connection.set("tone_phase", _HALTED_PHASE if halted else _USUAL_PHASE)

    def silence(self, connection: IioConnection) -> None:
        """Without a buffer the radio still leaks its carrier, and sends its test tones."""
        try:
            self.set_gains(connection, ())
        except SettingRefusedError:
            if connection.get("ensm_mode") != "sleep":
                raise
            # Asleep, the chip refuses every setting. On alert it takes them, with both paths off.
            self.apply(connection, "ensm_mode", "alert")
            self.set_gains(connection, ())
        self.apply(connection, "tx_lo_powerdown", 1)
        connection.set("dds_scales", [0.0] * _TONES_PER_CHANNEL * connection.channels)

    def wake(self, connection: IioConnection) -> None:
        """Switch on both signal paths, which another program may have left off to save power."""
        if connection.get("ensm_mode") != "fdd":
            self.apply(connection, "ensm_mode", "fdd")
        self._held["ensm_mode"] = "fdd"

    def set_gains(self, connection: IioConnection, gains_db: Sequence[float]) -> list[float]:
        """Set the first transmit channels, and turn the others right down."""
        padded = [*gains_db, *[MIN_TX_GAIN_DB] * (connection.channels - len(gains_db))]
        read_back = [
            float(self.apply(connection, f"tx_hardwaregain_chan{channel}", gain_db))
            for channel, gain_db in enumerate(padded)
        ]
        return read_back[: len(gains_db)]

    def has_rate(self, connection: IioConnection, rate_hz: int) -> bool:
        held = self._held.get("sample_rate")
        return rate_hz == self.requested_rate_hz and connection.get("sample_rate") == held

    def set_rate(self, connection: IioConnection, rate_hz: int) -> None:
        """Start afresh at a new rate, which both directions share."""
        self._held = {key: held for key, held in self._held.items() if key in _SWITCHES}
        self.silence(connection)
        self.apply(connection, "sample_rate", rate_hz, _RATE_TOLERANCE_HZ)
        self.silence(connection)  # a new rate has been reported to reset the transmit gain
        self.requested_rate_hz = rate_hz

    def tune_tx(self, connection: IioConnection, carrier_hz: int) -> Details:
        self._borrow(connection, "rx_lo_powerdown", 0)  # The calibration listens to itself.
        was_automatic = connection.get("calib_mode") == "auto"
        self._borrow(connection, "calib_mode", "auto")
        self.apply(connection, "tx_lo", carrier_hz, CARRIER_TOLERANCE_HZ)
        details = self._open_path(connection, "tx", "dac_rate")
        if not was_automatic:  # Leakage and image may have been nulled for any other carrier.
            connection.set("calib_mode", "tx_quad")
        return {**details, "calib_mode": "auto", "calib_mode_found": self._found["calib_mode"]}

    def retune_tx(self, connection: IioConnection, carrier_hz: int) -> int:
        """Move the carrier, and stop the receiver's oscillator if it would pull at that."""
        actual_hz = self.apply(connection, "tx_lo", carrier_hz, CARRIER_TOLERANCE_HZ)
        if not self._held.get("rx_lo_powerdown"):
            apart_hz = abs(actual_hz - connection.get("rx_lo"))
            if 0 < apart_hz < _PULLING_SPAN_HZ:
                self._borrow(connection, "rx_lo_powerdown", 1)
        return actual_hz

    def start_receiver(self, connection: IioConnection) -> None:
        if self._held.get("rx_lo_powerdown"):
            self.apply(connection, "rx_lo_powerdown", 0)

    def tune_rx(self, connection: IioConnection, carrier_hz: int, antennas: int) -> Details:
        for channel in range(antennas):
            for setting in (f"gain_control_mode_chan{channel}", f"rx_hardwaregain_chan{channel}"):
                self._remember(connection, setting)
        self._borrow(connection, "rx_lo_powerdown", 0)
        self.apply(connection, "rx_lo", carrier_hz, CARRIER_TOLERANCE_HZ)
        # Each channel has a mode. Under automatic control, pyadi-iio skips a gain without a word.
        for channel in range(antennas):
            self.apply(connection, f"gain_control_mode_chan{channel}", "manual")
        for channel in range(antennas, connection.channels):
            self._release_rx_gain(channel)
        loops = {loop: bool(self._borrow(connection, loop, on)) for loop, on in _TRACKING.items()}
        return {**self._open_path(connection, "rx", "adc_rate"), **loops}

    def set_rx_gain(self, connection: IioConnection, gain_db: int, antennas: int) -> float:
        """Give every antenna in use the same gain. Returns it as read back."""
        for channel in range(antennas):
            self.apply(connection, f"rx_hardwaregain_chan{channel}", gain_db)
        return float(self["rx_hardwaregain_chan0"])

    def restore(self, connection: IioConnection) -> None:
        """Put back as it was found all that other software takes for granted, but the output."""
        found, self._found = self._found, {}
        low_db, high_db = connection.get("rx_gain_range")
        for setting, value in found.items():
            self._held.pop(setting, None)
            # pyadi-iio skips a gain under automatic control. The band may have other limits.
            is_gain = "hardwaregain" in setting
            connection.set(setting, min(max(value, low_db), high_db) if is_gain else value)

    def hand_back(self, connection: IioConnection) -> None:
        """The transmitter and the tracking loops as after power-on, which leaks the carrier."""
        self.silence(connection)
        self.wake(connection)
        self.mark_halted(connection, False)
        for loop in _TRACKING:
            self.apply(connection, loop, 1)
        for oscillator in ("rx_lo_powerdown", "tx_lo_powerdown"):
            self.apply(connection, oscillator, 0)
        self.set_gains(connection, [_BOOT_TX_GAIN_DB] * connection.channels)

    def _remember(self, connection: IioConnection, setting: str) -> None:
        if setting not in self._found:
            self._found[setting] = connection.get(setting)

    def _borrow(self, connection: IioConnection, setting: str, value: Any) -> Any:
        self._remember(connection, setting)
        return self.apply(connection, setting, value)

    def _release_rx_gain(self, channel: int) -> None:
        """Stop watching a channel that is not in use."""
        self._held.pop(f"gain_control_mode_chan{channel}", None)
        self._held.pop(f"rx_hardwaregain_chan{channel}", None)

    def _open_path(self, connection: IioConnection, direction: str, converter_rate: str) -> Details:
        """Undo what another program may have left in the signal's way, and set the filter."""
        for setting, value in (("loopback", 0), (converter_rate, self["sample_rate"])):
            self._held[setting] = connection.get(setting)
            if abs(self[setting] - value) > (_RATE_TOLERANCE_HZ if value else 0):
                self.apply(connection, setting, value)
        # The chip clamps this to less than it advertises, so any answer is taken and recorded.
        wanted_hz = min(self.requested_rate_hz, _MAX_BANDWIDTH_HZ[direction])
        bandwidth_hz = self.apply(connection, f"{direction}_rf_bandwidth", wanted_hz, wanted_hz)
        self._held["xo_correction"] = connection.get("xo_correction")
        return {
            "rf_bandwidth_hz": bandwidth_hz,
            "xo_correction_hz": self["xo_correction"],
            "temperature_c": connection.get("temperature_mc") / 1000,
        }
