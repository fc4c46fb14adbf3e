"""Run `hil` commands with the names that Windows lacks hidden from our packages.

Each argument is one command, as a JSON list. This finds a POSIX name used without a guard. It does
not make the system behave as Windows does. Other libraries see everything, because they choose
their own code by the system's name.
"""

import builtins
import ctypes.util
import importlib
import json
import pkgutil
import sys
from types import ModuleType

PACKAGES = ("waveforms", "instruments", "captures", "hil")
MODULES = ("fcntl", "termios", "tty", "pty", "pwd", "grp", "resource")
NAMES = {
    "os": "O_NOFOLLOW O_DIRECTORY O_NONBLOCK O_CLOEXEC fchmod chown fork nice sched_getaffinity "
    "getuid geteuid getgid killpg setsid getpgid pread pwrite fdatasync statvfs mkfifo uname",
    "signal": "SIGHUP SIGQUIT SIGKILL SIGALRM SIGPIPE SIGUSR1 SIGUSR2 SIGTSTP SIGCONT SIGWINCH "
    "alarm setitimer pause pthread_sigmask pthread_kill siginterrupt",
    "socket": "AF_UNIX MSG_DONTWAIT MSG_NOSIGNAL SO_REUSEPORT TCP_QUICKACK TCP_USER_TIMEOUT",
    "select": "poll epoll",
    "time": "clock_gettime tzset",
    "errno": "ENOTSUP EREMOTEIO",
}


def hiding(real_import):
    def hiding_import(name, *arguments, **options):
        module = real_import(name, *arguments, **options)
        if sys._getframe(1).f_globals.get("__name__", "").partition(".")[0] not in PACKAGES:
            return module
        if name in MODULES:
            raise ModuleNotFoundError(name)
        if name not in NAMES:
            return module
        stripped, hidden = ModuleType(f"{name} without POSIX"), {"__name__", *NAMES[name].split()}
        vars(stripped).update(
            {key: each for key, each in vars(module).items() if key not in hidden}
        )
        return stripped

    return hiding_import


def main():
    builtins.__import__ = hiding(builtins.__import__)
    importlib.import_module = hiding(importlib.import_module)
    for package in PACKAGES:
        paths = importlib.import_module(package).__path__
        for found in pkgutil.walk_packages(paths, f"{package}."):
            if not found.name.endswith("__main__"):
                importlib.import_module(found.name)

    from hil.bench.config import load_bench
    from hil.bench.emulate import emulate
    from hil.cli.main import main as hil
    from hil.tasks.doctor import examine

    assert sys.modules["captures.store.lock"]._fcntl is None
    assert not hasattr(sys.modules["hil.bench.safety.signals"].signal, "SIGHUP")
    for command in map(json.loads, sys.argv[1:]):
        try:
            hil(command)
        except SystemExit as end:
            assert not end.code, command
    # The drivers too, with the bench's locks and signal handling. Its receiver is a Pluto.
    if ctypes.util.find_library("iio"):
        with emulate(load_bench("two-vsgs")) as lab:
            findings = list(examine(lab.config))
        assert findings[-1].status == "ok", findings


if __name__ == "__main__":
    main()
