"""SCPI on the wire: messages, headers and parameters."""

import re
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from typing import BinaryIO

LONGEST_LINE = 1 << 21
LONGEST_BLOCK = 1 << 28

_HEADER = re.compile(rb"[ \t]*([^\s;]*)[ \t]*")
_PARAMETER = re.compile(rb"""[ \t]*(?:"([^"\n]*)"|'([^'\n]*)'|#([1-9])|([^,;"'\r\n]*))""")
_SEPARATOR = re.compile(rb"[ \t]*(,|;|\r?\n)")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d{1,2})?)\s*([A-Z]*)")
_UNITS = {
    "HZ": {"HZ": 0, "KHZ": 3, "MHZ": 6, "GHZ": 9},
    "V": {"V": 0, "VPP": 0, "MV": -3, "MVPP": -3},
}


class ScpiError(Exception):
    """Goes into the error queue."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(code, text)
        self.code, self.text = code, text


class Quoted(str):
    """A parameter that came in quotes."""


Parameter = str | bytes


@dataclass(frozen=True)
class Command:
    header: str  # from the root, in capitals, with its question mark
    parameters: tuple[Parameter, ...]


def read_line(stream: BinaryIO) -> bytes:
    if not (line := stream.readline(LONGEST_LINE)):
        raise EOFError
    return line


def read_counted(stream: BinaryIO, start: bytes, n_bytes: int) -> tuple[bytes, bytes]:
    """`n_bytes` of which `start` has been read already, and the rest of the line after them."""
    if n_bytes > LONGEST_BLOCK:
        raise EOFError
    data, rest = start[:n_bytes] + stream.read(max(0, n_bytes - len(start))), start[n_bytes:]
    if len(data) < n_bytes:
        raise EOFError
    return data, rest if rest.endswith(b"\n") else rest + read_line(stream)


def read_message(stream: BinaryIO) -> list[Command | ScpiError]:
    """The commands up to the next line feed outside a block. Bad syntax ends the list."""
    line, at, path = read_line(stream), 0, ""
    commands: list[Command | ScpiError] = []
    while True:
        match = _HEADER.match(line, at)
        assert match
        header, at = match[1].decode("latin-1").upper(), match.end()
        parameters: list[Parameter] = []
        separator = _SEPARATOR.match(line, at)
        while not (separator or parameters) or (separator and separator[1] == b","):
            try:
                parameter, line, at = _read_parameter(
                    stream, line, separator.end() if separator else at
                )
            except ScpiError as error:
                return [*commands, error]
            parameters.append(parameter)
            separator = _SEPARATOR.match(line, at)
        if separator is None:
            after_block = isinstance(parameters[-1], bytes)
            fault = (-161, "Invalid block data") if after_block else (-102, "Syntax error")
            return [*commands, ScpiError(*fault)]
        if header and not header.startswith("*"):
            # Without a leading colon, a header goes on from where the last one branched.
            header = header if header.startswith(":") else f"{path}:{header}"
            path = header.rpartition(":")[0]
        if header:
            commands.append(Command(header, tuple(parameters)))
        if separator[1] != b";":
            return commands
        at = separator.end()


def _read_parameter(stream: BinaryIO, line: bytes, at: int) -> tuple[Parameter, bytes, int]:
    match = _PARAMETER.match(line, at)
    assert match
    double, single, digits, bare = match.groups()
    if digits:
        start = match.end() + int(digits)
        if not (count := line[match.end() : start]).isdigit():
            raise ScpiError(-161, "Invalid block data")
        return *read_counted(stream, line[start:], int(count)), 0
    if bare is not None:
        return bare.decode("latin-1").strip(), line, match.end()
    return Quoted((double or single or b"").decode("latin-1")), line, match.end()


def short_form(keyword: str) -> str:
    return re.sub("[a-z]", "", keyword)


@cache
def header_pattern(spelling: str) -> re.Pattern[str]:
    """Match a header as manuals spell it: `[:SOURce#]:FREQuency[:CW]`.

    `#` stands for a channel's number and `~` for a 1. Both may be left out.
    """
    marks = {"[": "(?:", "]": ")?", "#": r"(?P<channel>\d?)", "~": "1?", "?": r"\?", "*": r"\*"}

    def translate(part: re.Match[str]) -> str:
        return marks.get(part[0]) or f"(?:{part[0].upper()}|{short_form(part[0])})"

    return re.compile(re.sub(r"[A-Za-z]+|[][#~?*]", translate, spelling))


def word(parameter: Parameter) -> str:
    if isinstance(parameter, bytes | Quoted):
        raise ScpiError(-104, "Data type error")
    return parameter.upper()


def quoted(parameter: Parameter) -> str:
    if not isinstance(parameter, Quoted):
        raise ScpiError(-104, "Data type error")
    return str(parameter)


def block(parameter: Parameter, item_bytes: int = 1) -> bytes:
    if not isinstance(parameter, bytes) or len(parameter) % item_bytes:
        raise ScpiError(-161, "Invalid block data")
    return parameter


def number(parameter: Parameter, unit: str = "") -> float:
    match = _NUMBER.fullmatch(word(parameter))
    if match is None:
        raise ScpiError(-104, "Data type error")
    exponents = {"": 0} | _UNITS.get(unit, {unit: 0})
    if match[2] not in exponents:
        raise ScpiError(-131, "Invalid suffix")
    return float(Decimal(match[1]).scaleb(exponents[match[2]]))
