"""A listening socket on 127.0.0.1, and the thread that accepts its clients."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress

JOIN_S = 5.0


class LoopbackListener:
    """`on_client` gets each new connection, and must return at once."""

    def __init__(self, on_client: Callable[[socket.socket], None]) -> None:
        self._on_client, self._lock = on_client, threading.Lock()
        self._socket: socket.socket | None = None
        self._acceptor: threading.Thread | None = None

    def start(self) -> int:
        """Returns the port, which is any that is free."""
        self._socket = socket.create_server(("127.0.0.1", 0))
        self._acceptor = threading.Thread(target=self._accept, args=(self._socket,), daemon=True)
        self._acceptor.start()
        return int(self._socket.getsockname()[1])

    def stop(self) -> None:
        with self._lock:
            listening, self._socket = self._socket, None
        if listening and self._acceptor:
            with listening:
                # A last connection wakes `accept` on every system; closing the socket does not.
                with suppress(OSError):
                    socket.create_connection(listening.getsockname(), JOIN_S).close()
                self._acceptor.join(JOIN_S)

    def _accept(self, listening: socket.socket) -> None:
        while True:
            try:
                client, _ = listening.accept()
            except OSError:
                return
            if self._socket is None:
                client.close()
                return
            self._on_client(client)
