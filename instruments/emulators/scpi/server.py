"""A generator's raw SCPI socket on loopback, and the faults that a network instrument has."""

import contextlib
import re
import socket
import threading
from collections.abc import Callable
from typing import Any, BinaryIO, ClassVar

from instruments.config import InstrumentConfig
from instruments.emulators.scpi.machine import Machine
from instruments.emulators.scpi.mxg import Mxg
from instruments.emulators.scpi.rohde_schwarz import RohdeSchwarz
from instruments.emulators.scpi.siglent import Siglent
from instruments.emulators.scpi.trueform import Trueform
from instruments.sim.air import Air
from waveforms.errors import InputError

_ACCEPT_POLL_S = 0.2


class GeneratorEmulator:
    machines: ClassVar[tuple[type[Machine], ...]] = (Mxg, RohdeSchwarz, Trueform, Siglent)

    def __init__(self, name: str, config: InstrumentConfig, air: Air) -> None:
        known = {model: machine for machine in self.machines for model in machine.models}
        model = re.sub(
            r"[\s_-]", "", config.compatible_with or config.model or next(iter(known))
        ).upper()
        if model not in known:
            raise InputError(
                f"instruments.{name}.model: there is no emulator of {config.model!r}: "
                f"choose from {', '.join(known)}"
            )
        self.name, self._air = name, air
        self.machine = known[model](name, model, air)
        self.machine.badge = config.model if config.compatible_with and config.model else model
        self._lock = threading.Lock()  # one parser serves every connection
        self._listener: socket.socket | None = None
        self._connections: set[socket.socket] = set()
        self._deaf: set[socket.socket] = set()
        self._threads: list[threading.Thread] = []
        self._stopped = threading.Event()

    def start(self) -> str:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(_ACCEPT_POLL_S)
        address = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self._spawn(self._accept, self._listener)
        return address

    def stop(self) -> None:
        self._vanish()
        for thread in list(self._threads):
            thread.join()

    def stop_reading(self) -> None:
        """Let the present connections read one more message, so that long writes then block."""
        with self._lock:
            self._deaf |= self._connections

    def _spawn(self, target: Callable[[socket.socket], None], sock: socket.socket) -> None:
        thread = threading.Thread(target=target, args=(sock,), name=self.name, daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _accept(self, listener: socket.socket) -> None:
        with listener:
            while not self._stopped.is_set():
                with contextlib.suppress(OSError):
                    connection, _ = listener.accept()
                    with self._lock:
                        if self._stopped.is_set():
                            connection.close()
                            return
                        self._connections.add(connection)
                        self._spawn(self._serve, connection)

    def _serve(self, connection: socket.socket) -> None:
        try:
            with connection, connection.makefile("rb") as stream:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._converse(connection, stream)
        except (OSError, EOFError):
            pass
        finally:
            with self._lock:
                self._connections.discard(connection)

    def _converse(self, connection: socket.socket, stream: BinaryIO) -> None:
        stalled, late = False, b""
        while connection not in self._deaf:
            message = self.machine.read(stream)
            fault = self._air.operation(self.name)
            if fault in ("drop", "reboot", "vanish"):
                self._fail(fault)
                return
            stalled |= fault == "stall"
            reply = self._execute(message) or b""
            # A stalled reply comes when the client has given up and sent something else.
            if stalled and reply:
                reply, late, stalled = late, reply, False
            else:
                reply, late = late + reply, b""
            if reply:
                connection.sendall(reply)
        self._stopped.wait()

    def _execute(self, message: Any) -> bytes | None:
        with self._lock:
            reply = self.machine.execute(message)
            self.machine.refresh()
            return reply

    def _fail(self, fault: str) -> None:
        if fault != "drop":
            with self._lock:
                self.machine.boot()
                self.machine.refresh()
        if fault == "vanish":
            self._vanish()
        else:
            self._hang_up()

    def _vanish(self) -> None:
        self._stopped.set()
        if self._listener:
            with contextlib.suppress(OSError):
                self._listener.shutdown(socket.SHUT_RDWR)
        self._hang_up()

    def _hang_up(self) -> None:
        with self._lock:
            for connection in self._connections:
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
