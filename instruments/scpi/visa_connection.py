"""One VISA session in which no call can hang.

pyvisa-py's writes ignore the timeout, so every call runs in another thread while the caller keeps
the time. After any failure the session is dropped: a late reply would answer the next query.
"""

import contextlib
import os
import reprlib
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from instruments.errors import (
    AddressError,
    InstrumentError,
    InstrumentTimeoutError,
    LibraryMissingError,
    UnreachableError,
)
from instruments.scpi.worker import Worker

T = TypeVar("T")

_ADDRESS_FORMS = 'write "TCPIP::HOST::5025::SOCKET", or "TCPIP::HOST::INSTR" for VXI-11'
_CHUNK_BYTES = 1 << 18
_SLOWEST_BYTES_PER_S = 200e3  # GPIB
_POLL_S = 0.02
_MANAGER_LOCK = threading.Lock()


class VisaConnection:
    def __init__(self, name: str, address: str | None, timeout_s: float) -> None:
        """Check the address. Nothing is contacted until `connect`."""
        self.name, self.timeout_s = name, timeout_s
        self.address = _checked_address(name, address)
        self.dropped = False
        self._worker = Worker()
        self._resource: Any = None
        self._socket: socket.socket | None = None

    def connect(self) -> None:
        """Open the session. A refused connection only shows in the first exchange."""
        self._watch(self._open, "connecting", self.timeout_s)

    def drop(self) -> None:
        """End the session from any thread, and with it any call that is waiting."""
        self.dropped = True
        self._worker.retire()
        if self._socket:
            with contextlib.suppress(OSError):
                # Discard what is still unsent, which could switch an output on later.
                linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
                self._socket.shutdown(socket.SHUT_RDWR)
            self._close()
        elif self._resource:
            # Other transports say goodbye to the instrument, which may not be listening.
            closer = Worker()
            closer.submit(self._close).wait(1.0)
            closer.retire()

    def write(self, command: str, data: bytes = b"") -> None:
        """Send one command, with `data` straight after its text."""
        message = self._encode(command) + data + b"\n"
        # Other transports end the message with each write, so they must have it whole.
        size = _CHUNK_BYTES if self._socket else len(message)
        for start in range(0, len(message), size):
            chunk = message[start : start + size]
            patience_s = self.timeout_s + (0 if self._socket else self.transfer_s(len(chunk)))
            self._watch(partial(self._write, chunk, patience_s), f"sending {command}", patience_s)

    def query(self, command: str, patience_s: float | None = None) -> str:
        """One line of reply, with anything unprintable replaced."""
        message, patience_s = self._encode(command) + b"\n", patience_s or self.timeout_s

        def ask() -> bytes:
            self._write(message, patience_s)
            return self._resource.read_bytes(1 << 16, break_on_termchar=True)

        reply = self._watch(ask, f"waiting for the reply to {command}", patience_s)
        return "".join(chr(code) if 32 <= code < 127 else "?" for code in reply.strip())

    def read(self, n_bytes: int) -> bytes:
        """Exactly `n_bytes` of a binary reply."""
        patience_s = self.timeout_s + self.transfer_s(n_bytes)
        return self._watch(lambda: self._resource.read_bytes(n_bytes), "reading data", patience_s)

    @staticmethod
    def transfer_s(n_bytes: int) -> float:
        return n_bytes / _SLOWEST_BYTES_PER_S

    def _encode(self, command: str) -> bytes:
        if not (command.isascii() and command.isprintable()) or ";" in command:
            raise InstrumentError(self.name, f"{reprlib.repr(command)} is not one SCPI command")
        return command.encode("ascii")

    def _open(self) -> None:
        import pyvisa

        try:
            # The manager is shared by the whole process: closing it would end every session.
            with _MANAGER_LOCK:
                manager = pyvisa.ResourceManager(os.environ.get("PYVISA_LIBRARY") or "@py")
        except (ValueError, OSError) as error:
            raise LibraryMissingError(
                self.name, _one_line(error), "install pyvisa-py, or correct PYVISA_LIBRARY"
            ) from error
        try:
            self._resource = manager.open_resource(
                self.address, open_timeout=round(1000 * self.timeout_s), read_termination="\n"
            )
        except ValueError as error:  # how pyvisa-py asks for PyUSB, pyserial or a GPIB library
            if "install" not in str(error):
                raise
            raise LibraryMissingError(self.name, _one_line(error)) from error
        self._socket = _raw_socket(self._resource)
        if self._socket:
            # Otherwise a command and the query after it take 45 ms. VISA's own attribute fails.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not self.address.upper().endswith("SOCKET"):
            # Here the parser outlives a session, and would take commands for the rest of a block.
            with contextlib.suppress(pyvisa.VisaIOError):  # not every transport can
                self._resource.clear()
        if self.dropped:
            self._close()

    def _close(self) -> None:
        with contextlib.suppress(Exception):
            self._resource.close()

    def _write(self, message: bytes, patience_s: float) -> None:
        self._resource.timeout = 1000 * (patience_s + 1)  # the watchdog comes first
        if self._resource.write_raw(message) != len(message):
            raise OSError("the message was cut short")

    def _watch(self, call: Callable[[], T], doing: str, patience_s: float) -> T:
        try:
            return self._wait_for(call, patience_s)
        except BaseException as error:  # Ctrl-C leaves a reply in flight too
            self.drop()
            if isinstance(error, InstrumentError) or not isinstance(error, Exception):
                raise
            raise self._explain(error, doing, patience_s) from error

    def _wait_for(self, call: Callable[[], T], patience_s: float) -> T:
        if self.dropped:
            raise ConnectionError("the connection was dropped")
        deadline = time.monotonic() + patience_s
        job = self._worker.submit(call)
        while not job.wait(_POLL_S):
            if self.dropped or self._peer_has_closed():
                raise ConnectionError("the connection was closed")
            if time.monotonic() > deadline:
                raise TimeoutError
        return job.result()

    def _peer_has_closed(self) -> bool:
        """pyvisa-py would spin until its timeout, and then report a slow instrument."""
        if self._socket is None or not hasattr(socket, "MSG_DONTWAIT"):
            return False
        try:
            return self._socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT) == b""
        except BlockingIOError:
            return False

    def _explain(self, error: Exception, doing: str, patience_s: float) -> InstrumentError:
        timed_out = isinstance(error, TimeoutError) or "VI_ERROR_TMO" in str(error)
        if timed_out and self._resource:
            return InstrumentTimeoutError(
                self.name,
                f"gave up after {patience_s:.3g} s of {doing}",
                "look for an error on its display, or raise timeout_s",
            )
        return UnreachableError(
            self.name,
            f"cannot reach {self.address} ({_one_line(error) or 'no answer'})",
            "check its power, the network cable and the address",
        )


def _raw_socket(resource: Any) -> socket.socket | None:
    """The socket under a pyvisa-py SOCKET session. VISA has no way to interrupt a write."""
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    interface = getattr(session, "interface", None)
    return interface if isinstance(interface, socket.socket) else None


def _checked_address(name: str, address: str | None) -> str:
    if not address:
        raise AddressError(name, "the bench file gives no address", _ADDRESS_FORMS)
    try:
        from pyvisa import rname
    except ImportError as error:
        raise LibraryMissingError(
            name, "PyVISA is not installed", "pip install pyvisa pyvisa-py"
        ) from error
    try:
        parsed = rname.parse_resource_name(address)
        valid = address.isascii() and address.isprintable() and " " not in address
        if isinstance(parsed, rname.TCPIPSocket):
            valid = valid and 0 < int(parsed.port) < 65536
        if isinstance(parsed, rname.TCPIPInstr):  # a misspelt SOCKET address parses as this
            valid = valid and not parsed.lan_device_name.isdigit()
    except (ValueError, IndexError):
        valid = False
    if not valid:
        raise AddressError(name, f"{address[:80]!r} is not a VISA address", _ADDRESS_FORMS)
    return address


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())
