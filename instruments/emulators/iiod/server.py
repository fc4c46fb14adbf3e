"""An emulated Pluto on a loopback port."""

import socket
import threading

from instruments.config import InstrumentConfig
from instruments.emulators.iiod.connection import Connection
from instruments.emulators.iiod.context import Context
from instruments.emulators.iiod.radio import Radio
from instruments.emulators.loopback import JOIN_S, LoopbackListener
from instruments.sim.air import Air


class PlutoEmulator:
    def __init__(self, name: str, config: InstrumentConfig, air: Air) -> None:
        self.radio = Radio(name, config, air)
        self.context = Context(self.radio)
        self._lock = threading.Lock()
        self._connections: dict[Connection, threading.Thread] = {}
        self._listener = LoopbackListener(self._welcome)

    def start(self) -> str:
        return f"ip:127.0.0.1:{self._listener.start()}"

    def stop(self) -> None:
        self._listener.stop()
        for thread in self._hang_up():
            thread.join(JOIN_S)

    def occupy(self) -> None:
        """Hold the transmit buffer as another program would, until the next reboot."""
        self.radio.tx.open(object(), n_samples=1024, mask=0x3, cyclic=True)

    def fail(self, fault: str, spared: Connection | None = None) -> None:
        """Act out a "drop", a "reboot" or a "vanish"."""
        if fault == "vanish":
            self._listener.stop()
        if fault == "reboot":
            self.radio.boot()
        self._hang_up(spared)

    def _welcome(self, client: socket.socket) -> None:
        connection = Connection(client, self.context, self.fail)
        thread = threading.Thread(target=self._serve, args=(connection,), daemon=True)
        with self._lock:
            self._connections[connection] = thread
            thread.start()

    def _serve(self, connection: Connection) -> None:
        try:
            connection.serve()
        finally:
            with self._lock:
                del self._connections[connection]

    def _hang_up(self, spared: Connection | None = None) -> list[threading.Thread]:
        with self._lock:
            connections = {c: thread for c, thread in self._connections.items() if c is not spared}
        for connection in connections:
            connection.hang_up()
        return list(connections.values())
