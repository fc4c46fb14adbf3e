"""The shared secret, in a file that only its owner and its group may read."""

import json
import os
import re
import secrets
import stat
import tempfile
from pathlib import Path

from captures.atomic import rename, sync_file, write_error
from waveforms.errors import InputError

_TOKEN = re.compile(r"[!-~]{32,256}")
_MAX_FILE_BYTES = 2048
_LOOSE_BITS = stat.S_IWGRP | stat.S_IRWXO


def token_path(given: str | os.PathLike[str] | None) -> Path:
    return Path(given or os.environ.get("HIL_TOKEN_FILE") or "~/.config/hil/token").expanduser()


def read_token(path: Path) -> str:
    try:
        with path.open("rb") as file:
            mode, raw = os.fstat(file.fileno()).st_mode, file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the token ({error.strerror}): get the file from whoever runs "
            "the service, and name it with --token-file"
        ) from None
    if os.name == "posix" and mode & _LOOSE_BITS:
        raise InputError(
            f"{path}: other users can read or change the token (mode {stat.S_IMODE(mode):03o}): "
            "chmod it to 600, or to 640 to share it with its group"
        )
    token = raw.decode(json.detect_encoding(raw), errors="replace").strip()
    if not _TOKEN.fullmatch(token):
        raise InputError(f"{path}: not a token: expected one word of 32 to 256 ASCII characters")
    return token


def create_token(path: Path) -> None:
    """Write a new token, unless the file exists. It is never half written, nor open to others."""
    if path.exists():
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".token-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(f"{secrets.token_urlsafe(32)}\n".encode())
                sync_file(file)
            try:
                os.link(name, path)
            except OSError:  # Another service came first, or this file system has no links.
                if not path.exists():
                    rename(Path(name), path)
        finally:
            Path(name).unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None
