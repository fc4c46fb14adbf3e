"""What differs between Linux, macOS and Windows in starting programs."""

import shlex
import subprocess
import sys
from typing import Any


def command_line(*words: object) -> str:
    """A command for the user to paste. Windows' shells do not both know single quotes."""
    texts = list(map(str, words))
    return subprocess.list2cmdline(texts) if sys.platform == "win32" else shlex.join(texts)


def own_process_group() -> dict[str, Any]:
    """The arguments of `subprocess.Popen` that keep the terminal's Ctrl-C from a child."""
    if flag := getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0):
        return {"creationflags": flag}
    return {"process_group": 0}
