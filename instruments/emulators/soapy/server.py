"""An emulated SoapySDR radio on a loopback port. `instruments/soapy/forwarder.cpp` is its client.

Like a radio on USB it has room for one program, and stops sending when that one has gone.
"""

import secrets
import socket
import threading
import time
from contextlib import suppress
from typing import Any

from instruments.config import InstrumentConfig
from instruments.emulators.loopback import JOIN_S, LoopbackListener
from instruments.emulators.soapy.radio import Radio
from instruments.sim.air import Air
from instruments.soapy.address import EMULATOR_MODULE
from instruments.soapy.forwarder import built_module

_STALL_S = 0.2
_RELEASE_S = 0.1  # for the last owner's connection to be seen to have closed
_MAX_LINE_BYTES, _MAX_DATA_BYTES = 1000, 1 << 24
_SAMPLE_CALLS = ("writeStream", "readStream")
# A module answers these from the host's memory, so they take no time and meet no fault.
_REMEMBERED = ("list", "has", "getNum", "getFull", "getNative", "getGainRange")


class SoapyEmulator:
    def __init__(self, name: str, config: InstrumentConfig, air: Air) -> None:
        self.name, self._air = name, air
        self.radio = Radio(name, config, air)
        self._changed = threading.Condition()
        self._clients: dict[socket.socket, threading.Thread] = {}
        self._owner: socket.socket | None = None
        self._members: set[socket.socket] = set()  # the owner, and its streams
        self._claim = ""
        self._listener = LoopbackListener(self._welcome)

    def start(self) -> str:
        built_module(self.name)
        return f"driver={EMULATOR_MODULE},port={self._listener.start()}"

    def stop(self) -> None:
        self._listener.stop()
        self._release()
        with self._changed:
            clients = dict(self._clients)
        for client, thread in clients.items():
            _hang_up(client)
            thread.join(JOIN_S)

    def _welcome(self, client: socket.socket) -> None:
        thread = threading.Thread(target=self._serve, args=(client,), daemon=True)
        with self._changed:
            self._clients[client] = thread
            thread.start()

    def _serve(self, client: socket.socket) -> None:
        try:
            with suppress(OSError, ValueError), client.makefile("rb") as reader:
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while line := reader.readline(_MAX_LINE_BYTES):
                    length, call, *arguments = line.decode().removesuffix("\n").split("\t")
                    data = reader.read(min(max(0, int(length)), _MAX_DATA_BYTES))
                    try:
                        reply = _message("ok", self._answer(client, call, arguments, data))
                    except (ValueError, LookupError, TypeError) as error:
                        reply = _message("error", str(error))
                    client.sendall(reply)
        finally:
            with self._changed:
                if client is self._owner:
                    self._release()
                self._members.discard(client)
                del self._clients[client]
            client.close()

    def _answer(self, client: socket.socket, call: str, arguments: list[str], data: bytes) -> Any:
        if call in ("claim", "join"):
            return self._admit(client, *arguments)
        if client not in self._members:
            raise ConnectionResetError
        if call == "release":
            return self._release(spared=client)
        if call.islower() or "_" in call or not hasattr(self.radio, call):
            raise LookupError(f"there is no call {call}")
        if call in _SAMPLE_CALLS:
            return getattr(self.radio, call)(data, *arguments)
        if not call.startswith(_REMEMBERED) and (fault := self._air.operation(self.name)):
            self._fail(fault)
        result = getattr(self.radio, call)(*arguments)
        self.radio.update_ports()
        return result

    def _admit(self, client: socket.socket, claim: str | None = None) -> str:
        with self._changed:
            if claim is None and self._changed.wait_for(lambda: not self._owner, _RELEASE_S):
                self._owner, self._claim = client, secrets.token_hex(8)
                self.radio.boot()
            elif claim != self._claim or not self._owner:
                raise LookupError("No devices found")  # which is all that UHD says of a busy one
            self._members.add(client)
            return self._claim

    def _fail(self, fault: str) -> None:
        """A stalled radio plays on. After any other fault its host has lost it."""
        if fault == "stall":
            time.sleep(_STALL_S)
            raise ValueError("timeout waiting for the radio's reply")
        if fault == "vanish":
            self._listener.stop()
        self._release()
        raise ConnectionResetError

    def _release(self, spared: socket.socket | None = None) -> None:
        with self._changed:
            for member in self._members - {spared}:
                _hang_up(member)
            self._members, self._owner = set(), None
            self.radio.cut()
            self._changed.notify_all()


def _message(status: str, result: Any) -> bytes:
    fields = list(result) if isinstance(result, tuple) else [result] * (result is not None)
    data = fields.pop() if fields and isinstance(fields[-1], bytes) else b""
    return "".join(f"{field}\t" for field in (len(data), status, *fields)).encode() + b"\n" + data


def _hang_up(client: socket.socket) -> None:
    with suppress(OSError):
        client.shutdown(socket.SHUT_RDWR)
