"""The real command on a pseudo-terminal."""

import fcntl
import os
import re
import select
import struct
import subprocess
import sys
import termios
import time

_ESCAPES = re.compile(rb"\x1b\[[0-9;?<>=$ ]*[a-zA-Z]")
# Making the terminal the controlling one lets closing it hang the process up, as SSH does.
_START = (
    "import fcntl, termios; fcntl.ioctl(0, termios.TIOCSCTTY, 0); "
    "from hil.cli.main import main; main()"
)


class Terminal:
    def __init__(self, *arguments, folder, size=(80, 24)):
        self._ours, theirs = os.openpty()
        fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", size[1], size[0], 0, 0))
        environment = {k: v for k, v in os.environ.items() if k not in ("COLUMNS", "LINES")}
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, arguments)],
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            cwd=folder,
            env=environment | {"TERM": "xterm-256color", "COLORTERM": "truecolor"},
            start_new_session=True,
        )
        os.close(theirs)
        self._output = b""

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()
        self.hang_up()

    @property
    def text(self):
        """What was printed since the last `forget`, without its escape sequences."""
        return _ESCAPES.sub(b"", self._output).decode(errors="replace")

    def forget(self):
        text, self._output = self.text, b""
        return text

    def send(self, keys):
        os.write(self._ours, keys.encode())

    def read(self, seconds):
        """Take in the next output, if any comes in time."""
        if self._ours is None or not select.select([self._ours], [], [], seconds)[0]:
            time.sleep(seconds if self._ours is None else 0)
            return
        try:
            self._output += os.read(self._ours, 1 << 16)
        except OSError:  # The process has closed its end.
            self.hang_up()

    def until(self, condition, limit_s=300):
        deadline_s = time.monotonic() + limit_s
        while not condition():
            ended = self._ours is None and self.process.poll() is not None
            assert (not ended or condition()) and time.monotonic() < deadline_s, self.text[-2000:]
            self.read(0.02)

    def expect(self, words):
        self.until(lambda: words in self.text)

    def wait(self):
        self.until(lambda: self.process.poll() is not None)
        return self.process.returncode

    def hang_up(self):
        if self._ours is not None:
            os.close(self._ours)
            self._ours = None
