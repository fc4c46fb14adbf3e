"""An instrument's settings: each one is sent, checked for errors, read back and remembered."""

import math
import re
from collections.abc import Collection

from instruments.errors import OverriddenError, SettingRefusedError, StateLostError
from instruments.scpi.visa_connection import VisaConnection

Value = bool | float | str

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_DEEPEST_ERROR_QUEUE = 100
_SLOW_STEP_TIMEOUTS = 4  # a reset or a change of waveform takes this many times longer


class Panel:
    def __init__(self, link: VisaConnection) -> None:
        self.link = link
        self.held: dict[str, str] = {}  # by header, the reply that the instrument last gave
        self.may_have_restarted = False  # a connection was lost since the last `verify` that passed

    def send(self, command: str, *, slow: bool = False) -> None:
        """Send a command and raise if it queued an error. `slow` first waits for it to finish."""
        self.link.write(command)
        if slow:
            self.wait()
        self._raise_errors(command)

    def upload(self, command: str, data: bytes) -> None:
        """Send `data` after `command` as a counted block, and wait until it is stored."""
        count = str(len(data))
        self.link.write(f"{command}#{len(count)}{count}", data)
        self.wait(len(data))
        self._raise_errors(f"{command}<{count} bytes>")

    def wait(self, n_bytes: int = 0) -> None:
        """Wait until earlier commands, which carried `n_bytes`, have taken effect."""
        patience_s = _SLOW_STEP_TIMEOUTS * self.link.timeout_s + self.link.transfer_s(n_bytes)
        self.link.query("*OPC?", patience_s)

    def set(self, header: str, value: bool | str, *, fix: str = "") -> None:
        """Set a switch or a choice. Give a choice in its short form, as it is read back."""
        self.held.pop(header, None)
        self.send(self.command(header, value))
        self.expect(header, value, fix=fix)

    def set_number(self, header: str, value: float, tolerance: float = 0.0) -> float:
        """Set a number, and return it as read back."""
        self.held.pop(header, None)
        self.send(self.command(header, value))
        return _number(self.expect(header, value, tolerance))

    def expect(self, header: str, value: Value, tolerance: float = 0.0, *, fix: str = "") -> str:
        """Read a setting that must be `value`, and hold the instrument to it from now on."""
        reply = self.read(header)
        if not _agrees(reply, value, tolerance):
            cause = f"{header} reads back as {reply[:60]}, not {_text(value)}"
            raise SettingRefusedError(self.link.name, cause, fix)
        self.held[header] = reply
        return reply

    def verify(self, switches: Collection[str] = ()) -> None:
        """Read every setting afresh, and raise if one has changed or an error has come up.

        A restart breaks the connection, and changes more than the output's `switches`.
        """
        changes = {
            header: (held, reply)
            for header, held in list(self.held.items())
            if (reply := self.read(header)) != held
        }
        if changes:
            header = min(changes, key=lambda header: header not in switches)
            held, reply = changes[header]
            cause = f"{header} has changed from {held} to {reply[:60]}"
            if self.may_have_restarted and changes.keys() - switches:
                raise StateLostError(self.link.name, cause, "it has restarted")
            raise OverriddenError(self.link.name, cause)
        self.may_have_restarted = False
        if errors := self.errors():
            raise StateLostError(self.link.name, f"it reports {errors[0]}")

    def command(self, header: str, value: Value) -> str:
        return f"{header} {_text(value)}"

    def read(self, header: str) -> str:
        return self.link.query(f"{header}?").strip("\"'")

    def errors(self) -> list[str]:
        """Empty the error queue. Codes differ between models, so only zero has a meaning."""
        errors: list[str] = []
        while len(errors) < _DEEPEST_ERROR_QUEUE:
            reply = self.link.query("SYST:ERR?")
            if _number(reply) == 0:
                break
            errors.append(reply[:200])
        return errors

    def _raise_errors(self, command: str) -> None:
        if errors := self.errors():
            raise SettingRefusedError(self.link.name, f"{command} gave {' and '.join(errors[:3])}")


def _text(value: Value) -> str:
    if isinstance(value, bool):
        return "ON" if value else "OFF"
    # Fifteen digits: the usual six would turn 2400000123.456 Hz into 2.4 GHz.
    return value if isinstance(value, str) else f"{value:.15g}"


def _number(reply: str) -> float:
    """The number that a reply starts with, or NaN."""
    match = _NUMBER.match(reply)
    return float(match[0]) if match else math.nan


def _agrees(reply: str, value: Value, tolerance: float) -> bool:
    if isinstance(value, bool):
        return reply.upper() == _text(value) or _number(reply) == value
    if isinstance(value, str):
        return reply.upper() == value.upper()
    return abs(_number(reply) - value) <= tolerance
