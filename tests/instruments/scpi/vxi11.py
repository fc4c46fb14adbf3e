"""An emulated generator behind VXI-11 (`TCPIP::HOST::INSTR`), as far as pyvisa-py uses it.

Here a message ends with a flag, and the instrument's input and output outlive a link.
"""

import io
import socketserver
import struct
import threading
from contextlib import contextmanager, suppress

CREATE_LINK, WRITE, READ, CLEAR, DESTROY_LINK = 10, 11, 12, 15, 23
END_FLAG, TERMINATOR_FLAG = 8, 128
COUNT_REACHED, TERMINATOR_FOUND, END_REACHED = 1, 2, 4
TIMED_OUT, NOT_SUPPORTED = 15, 8
LARGEST_WRITE = 1024
CALL_HEADER_BYTES = 40


def words(*values):
    return struct.pack(f">{len(values)}I", *values)


class Device:
    def __init__(self, machine):
        self.machine = machine
        self.input = self.output = b""
        self.can_clear = True

    def call(self, procedure, arguments):
        if procedure == CREATE_LINK:
            return words(0, 1, 0, LARGEST_WRITE)
        if procedure == WRITE:
            flags, size = struct.unpack_from(">2I", arguments, 12)
            return self.write(arguments[20 : 20 + size], flags)
        if procedure == READ:
            _, size, _, _, flags, terminator = struct.unpack(">6I", arguments)
            return self.read(size, bytes([terminator]) if flags & TERMINATOR_FLAG else None)
        if procedure == CLEAR and self.can_clear:
            self.input = self.output = b""
            return words(0)
        return words(0 if procedure == DESTROY_LINK else NOT_SUPPORTED)

    def write(self, data, flags):
        self.input += data
        if flags & END_FLAG:
            with suppress(EOFError):  # it goes on waiting for the rest of a block
                message = self.machine.read(io.BytesIO(self.input))
                self.input, self.output = b"", self.machine.execute(message) or b""
                self.machine.refresh()
        return words(0, len(data))

    def read(self, size, terminator):
        if not self.output:
            return words(TIMED_OUT, 0, 0)
        data, reason = self.output[:size], 0
        if terminator and terminator in data:
            data, reason = data[: data.index(terminator) + 1], TERMINATOR_FOUND
        self.output = self.output[len(data) :]
        reason |= COUNT_REACHED * (len(data) == size) | END_REACHED * (not self.output)
        return words(0, reason, len(data)) + data + bytes(-len(data) % 4)


class Calls(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):
            while header := self.rfile.read(4):
                record = self.rfile.read(int.from_bytes(header) & 0x7FFFFFFF)
                number, _, _, _, _, procedure = struct.unpack_from(">6I", record)
                result = self.server.device.call(procedure, record[CALL_HEADER_BYTES:])
                reply = words(number, 1, 0, 0, 0, 0) + result
                self.wfile.write(words(1 << 31 | len(reply)) + reply)


@contextmanager
def serving(machine):
    """Yields the address, which names the port so that no port mapper is asked, and the device."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Calls) as server:
        server.daemon_threads, server.device = True, Device(machine)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"TCPIP::127.0.0.1,{server.server_address[1]}::INSTR", server.device
        finally:
            server.shutdown()
