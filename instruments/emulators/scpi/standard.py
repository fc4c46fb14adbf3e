"""An instrument that follows SCPI: a tree of settings, common commands and an error queue."""

import inspect
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, ClassVar, Literal, TypeVar

from instruments.emulators.scpi import syntax
from instruments.emulators.scpi.machine import Machine
from instruments.emulators.scpi.syntax import Command, Parameter, ScpiError

Handler = TypeVar("Handler", bound=Callable[..., Any])

OUT_OF_RANGE = (-222, "Data out of range")
ILLEGAL_VALUE = (-224, "Illegal parameter value")
NO_SUCH_FILE = (-256, "File name not found")


@dataclass(frozen=True)
class Setting:
    """A switch if its preset is a bool, a choice if it has `choices`, or else a number."""

    spelling: str
    preset: bool | float | str
    choices: str = ""  # separated by blanks
    span: tuple[float, float] = (0, 0)
    decimals: int = 6
    unit: str = ""
    effect: Literal["restart", "reshape"] | None = None  # on playback
    outlives_reset: bool = False
    settles: bool = False  # the hardware is still moving when the next command is read


def command(*spellings: str) -> Callable[[Handler], Handler]:
    """Mark a method as the handler of some headers. It takes the channel, then the parameters."""

    def mark(handler: Handler) -> Handler:
        vars(handler)["spellings"] = spellings
        return handler

    return mark


def conflict(detail: str) -> ScpiError:
    return ScpiError(-221, f"Settings conflict; {detail}")


class StandardMachine(Machine):
    queue_depth: ClassVar[int]
    code_format: ClassVar[str] = "+d"
    number_format: ClassVar[str]
    clamps: ClassVar[bool]  # whether a number out of range is taken as the nearest limit
    channels = 1

    @abstractmethod
    def describe(self) -> dict[str, Setting]:
        """This model's settings, by the names that `self[name]` reads them under."""

    @abstractmethod
    def identity(self) -> str: ...

    def admit(self, name: str, channel: int, value: Any) -> Any:
        """The value to store. Raise `ScpiError` to refuse it."""
        return value

    def busy(self) -> bool:
        """Whether `*OPC?` would be kept waiting."""
        return False

    def __getitem__(self, key: str | tuple[str, int]) -> Any:
        return self.values[(key, 1) if isinstance(key, str) else key]

    def boot(self) -> None:
        self.settings = self.describe()
        self.errors: deque[ScpiError] = deque()
        self.settling = False  # until someone waits for it
        self.values: dict[tuple[str, int], Any] = {}
        self._routes = list(self._list_routes())
        self._resolved: dict[str, tuple[Callable[..., Any], inspect.Signature]] = {}
        self.reset(1)

    def read(self, stream: BinaryIO) -> list[Command | ScpiError]:
        return syntax.read_message(stream)

    def execute(self, message: list[Command | ScpiError]) -> bytes | None:
        replies = []
        for item in message:
            try:
                if isinstance(item, ScpiError):
                    raise item
                if (reply := self._dispatch(item)) is not None:
                    replies.append(reply)
            except ScpiError as error:
                self.report(error.code, error.text)
                if -200 < error.code <= -100:  # the parser has lost its place
                    break
        return ";".join(replies).encode("latin-1") + b"\n" if replies else None

    def report(self, code: int, text: str) -> None:
        if len(self.errors) < self.queue_depth:
            self.errors.append(ScpiError(code, text))
        else:
            self.errors[-1] = ScpiError(-350, "Queue overflow")

    @command("*RST")
    def reset(self, _: int) -> None:
        for name, setting in self.settings.items():
            for channel in range(1, self.channels + 1):
                if not (setting.outlives_reset and (name, channel) in self.values):
                    self.values[name, channel] = setting.preset
        self.restart_due = True

    @command("*IDN?")
    def identify(self, _: int) -> str:
        return self.identity()

    @command("*CLS")
    def clear_status(self, _: int) -> None:
        self.errors.clear()

    @command("*OPC?")
    def complete(self, _: int) -> str | None:
        self.settling = False
        return None if self.busy() else "1"

    @command("*WAI", "*OPC")
    def carry_on(self, _: int) -> None:
        self.settling = False

    @command("*ESE", "*SRE")
    def enable_status(self, _: int, mask: Parameter) -> None:
        syntax.number(mask)

    @command("*STB?")
    def status_byte(self, _: int) -> str:
        return format(4 if self.errors else 0, self.code_format)

    @command("*TRG")
    def trigger(self, _: int) -> None:
        if not self.bus_trigger():
            raise ScpiError(-211, "Trigger ignored")

    @command(":SYSTem:ERRor[:NEXT]?")
    def next_error(self, _: int) -> str:
        error = self.errors.popleft() if self.errors else ScpiError(0, "No error")
        return f'{error.code:{self.code_format}},"{error.text}"'

    def _list_routes(self) -> Iterator[tuple[str, Callable[..., Any]]]:
        for base in type(self).__mro__:
            for name, member in vars(base).items():
                for spelling in getattr(member, "spellings", ()):
                    yield spelling, getattr(self, name)
        for name, setting in self.settings.items():
            yield setting.spelling, partial(self._set, name)
            yield f"{setting.spelling}?", partial(self._get, name)

    def _dispatch(self, item: Command) -> str | None:
        if item.header not in self._resolved:
            self._resolved[item.header] = self._resolve(item.header)
        handler, signature = self._resolved[item.header]
        try:
            signature.bind(*item.parameters)
        except TypeError as error:
            if "missing" in str(error):
                raise ScpiError(-109, "Missing parameter") from None
            raise ScpiError(-108, "Parameter not allowed") from None
        return handler(*item.parameters)

    def _resolve(self, header: str) -> tuple[Callable[..., Any], inspect.Signature]:
        for spelling, handler in self._routes:
            if match := syntax.header_pattern(spelling).fullmatch(header):
                channel = int(match.groupdict().get("channel") or 1)
                if not 1 <= channel <= self.channels:
                    raise ScpiError(-114, "Header suffix out of range")
                return partial(handler, channel), inspect.signature(partial(handler, channel))
        raise ScpiError(-113, "Undefined header")

    def _get(self, name: str, channel: int) -> str:
        value = self[name, channel]
        if isinstance(value, bool):
            return str(int(value))
        return value if isinstance(value, str) else format(value, self.number_format)

    def _set(self, name: str, channel: int, parameter: Parameter) -> None:
        setting = self.settings[name]
        self.values[name, channel] = self.admit(name, channel, self._parse(setting, parameter))
        self.settling |= setting.settles
        self.restart_due |= setting.effect == "restart"
        self.reshape_due |= setting.effect == "reshape"

    def _parse(self, setting: Setting, parameter: Parameter) -> bool | float | str:
        text = syntax.word(parameter)
        if isinstance(setting.preset, bool):
            if text not in ("ON", "OFF", "1", "0"):
                raise ScpiError(*ILLEGAL_VALUE)
            return text in ("ON", "1")
        for choice in setting.choices.split():
            if text in (choice.upper(), syntax.short_form(choice)):
                return 9.9e37 if choice == "INFinity" else syntax.short_form(choice)
        if isinstance(setting.preset, str):
            raise ScpiError(*ILLEGAL_VALUE)
        value, (lowest, highest) = syntax.number(parameter, setting.unit), setting.span
        value = round(value, setting.decimals)
        if not lowest <= value <= highest:
            if not self.clamps:
                raise ScpiError(*OUT_OF_RANGE)
            self.report(*OUT_OF_RANGE)
        return min(max(value, lowest), highest)
