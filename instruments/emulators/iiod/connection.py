"""One client's connection: the IIOD text protocol, as libiio 0.x speaks it."""

import errno
import socket
from collections.abc import Callable
from contextlib import suppress

from instruments.emulators.iiod.attributes import ADC, DAC, Attribute, Key
from instruments.emulators.iiod.chip import ETIMEDOUT, refusal, within
from instruments.emulators.iiod.context import Context
from instruments.emulators.iiod.cores import Core

_MAX_LINE_BYTES = 1024
_MAX_VALUE_BYTES = 4096
_VERSION = b"0.24.emulate\n"  # the client insists on a tag of 7 characters


class Connection:
    def __init__(
        self,
        client: socket.socket,
        context: Context,
        fail: Callable[[str, "Connection | None"], None],
    ) -> None:
        """`fail` acts out a fault on the whole radio, and spares the connection it is given."""
        self._socket, self._context, self._radio, self._fail = client, context, context.radio, fail
        self._input = client.makefile("rb")
        self._stalled = False
        self._commands: dict[str, Callable[..., None]] = {
            "PRINT": self._print,
            "VERSION": lambda: self._send(_VERSION),
            "TIMEOUT": self._timeout,
            "READ": self._read,
            "WRITE": self._write,
            "SET": self._set,
            "OPEN": self._open,
            "CLOSE": self._close,
            "READBUF": self._read_buffer,
            "WRITEBUF": self._write_buffer,
            "GETTRIG": lambda _: self._answer(-errno.ENOENT),
        }

    def serve(self) -> None:
        try:
            with self._socket, self._input, suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                while line := self._input.readline(_MAX_LINE_BYTES):
                    words = line.decode("ascii", "replace").split()
                    if words == ["EXIT"]:
                        break
                    if words:
                        self._handle(*words)
        finally:
            self._release_buffers()

    def hang_up(self) -> None:
        """From any thread."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._release_buffers()

    def _release_buffers(self) -> None:
        self._radio.tx.close(self)
        self._radio.rx.close(self)

    def _handle(self, verb: str, *arguments: str) -> None:
        if not self._belongs_to_stream(verb, arguments):
            fault = self._radio.air.operation(self._radio.name)
            self._stalled = fault == "stall"
            if fault in ("drop", "reboot", "vanish"):
                # Someone who connects after a reboot finds the radio up again.
                spared = self if (fault, verb) == ("reboot", "PRINT") else None
                self._fail(fault, spared)
                if not spared:
                    raise ConnectionResetError
        try:
            self._commands[verb](*arguments)
        except ConnectionError:
            raise
        except OSError as error:
            self._answer(-(error.errno or errno.EIO))
        except (KeyError, TypeError, ValueError):  # an unknown verb, or the wrong arguments
            self._answer(-errno.EINVAL)

    def _belongs_to_stream(self, verb: str, arguments: tuple[str, ...]) -> bool:
        """Such commands take no virtual time: the clock may be waiting for them."""
        if verb == "OPEN" and arguments:
            return self._context.devices.get(arguments[0]) == DAC and "CYCLIC" not in arguments
        streaming = self._radio.tx.owner is self and not self._radio.tx.cyclic
        return verb == "WRITEBUF" or (verb == "CLOSE" and streaming)

    def _print(self) -> None:
        self._answer(len(self._context.xml), self._context.xml + b"\n")

    def _timeout(self, milliseconds: str) -> None:
        self._radio.timeout_s = int(milliseconds) / 1000 or float("inf")
        self._answer(0)

    def _read(self, *path: str) -> None:
        with self._radio.lock:
            value = f"{self._attribute(*path).read()}\0".encode()
        self._answer(len(value), value + b"\n")

    def _write(self, *arguments: str) -> None:
        *path, count = arguments
        within(int(count), 0, _MAX_VALUE_BYTES)
        text = self._receive(int(count)).rstrip(b"\0").decode("ascii")
        with self._radio.lock:
            self._attribute(*path).write(text)
            self._radio.update_ports()
        self._answer(int(count))

    def _set(self, device_id: str, what: str, count: str) -> None:
        if what != "BUFFERS_COUNT":
            raise refusal()
        self._core(device_id).set_blocks(int(count))
        self._answer(0)

    def _open(self, device_id: str, n_samples: str, mask: str, mode: str = "") -> None:
        if len(mask) != 8 or mode not in ("", "CYCLIC"):
            raise refusal()
        self._core(device_id).open(self, int(n_samples), int(mask, 16), cyclic=bool(mode))
        self._answer(0)

    def _close(self, device_id: str) -> None:
        self._own(device_id, self._core(device_id))
        self._core(device_id).close(self)
        self._answer(0)

    def _write_buffer(self, device_id: str, count: str) -> None:
        core = self._radio.tx
        self._own(device_id, core)
        block_bytes = core.block_samples * core.sample_bytes
        within(int(count), block_bytes, block_bytes + core.sample_bytes)
        self._answer(0)
        data = self._receive(int(count))
        self._own(device_id, core)
        core.write(data)
        self._answer(len(data))

    def _read_buffer(self, device_id: str, count: str) -> None:
        core, wanted = self._radio.rx, int(count)
        self._own(device_id, core)
        within(wanted, 1, (core.block_samples + 1) * core.sample_bytes)
        missing = core.block_samples - (core.blocks * core.block_samples - core.port.room)
        if missing / core.port.sample_rate_hz > self._radio.timeout_s:
            self._radio.air.advance(self._radio.timeout_s)
            raise refusal(ETIMEDOUT)
        mask = b"%08x\n" % core.mask  # goes with the first chunk only
        while wanted:
            chunk = self._radio.receive()[:wanted]
            if not chunk:
                raise ConnectionResetError
            if self._radio.cut_short:
                self._radio.cut_short = False
                chunk = chunk[: max(8, len(chunk) // 16 * 8)]
                self._answer(len(chunk), mask + chunk + b"0\n")
                return
            self._answer(len(chunk), mask + chunk)
            wanted, mask = wanted - len(chunk), b""

    def _device(self, device_id: str) -> str:
        if device_id not in self._context.devices:
            raise refusal(errno.ENODEV)
        return self._context.devices[device_id]

    def _core(self, device_id: str) -> Core:
        return {DAC: self._radio.tx, ADC: self._radio.rx}[self._device(device_id)]

    def _own(self, device_id: str, core: Core) -> None:
        if self._core(device_id) is not core or core.owner is not self:
            raise refusal(errno.EBADF)

    def _attribute(self, device_id: str, *path: str) -> Attribute:
        *scope, name = path
        within(len(scope), 0, 2)
        kind, channel = [*scope, "", ""][:2]
        attribute = self._context.attributes.get(Key(self._device(device_id), kind, channel, name))
        if attribute is None:
            raise refusal(errno.ENOENT)
        return attribute

    def _receive(self, n_bytes: int) -> bytes:
        data = self._input.read(n_bytes)
        if len(data) < n_bytes:
            raise ConnectionResetError
        return data

    def _answer(self, code: int, payload: bytes = b"") -> None:
        self._send(b"%d\n" % code + payload)

    def _send(self, data: bytes) -> None:
        if self._stalled:
            # The reply comes once the client has given up, in time to answer its next command.
            self._stalled = False
            self._input.peek(1)
        self._socket.sendall(data)
