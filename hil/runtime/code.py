"""Tell exactly which code this process runs. A version number misses every edit in a checkout."""

import sys
import time
from functools import cache
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_PACKAGES = ("waveforms", "captures", "hil")
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite")
_CHANGED = "st_mtime_ns" if sys.platform == "win32" else "st_ctime_ns"  # there, ctime is birth
_IMPORTED_NS = time.time_ns()  # `import hil` imports this module


def code_digest() -> str | None:
    """Of our sources, and of the versions of what they compute with.

    None if a source has changed since `import hil`, as by an upgrade under a running notebook: the
    files then no longer show what runs.
    """
    try:
        sources, digest = _read_sources()
        changed_ns = [getattr(path.stat(), _CHANGED) for path in sources]
    except OSError:
        return None
    return digest if changed_ns and max(changed_ns) < _IMPORTED_NS else None


@cache
def _read_sources() -> tuple[list[Path], str]:
    import hashlib
    import platform

    sources = sorted(path for name in _PACKAGES for path in (ROOT / name).rglob("*.py"))
    versions = [import_module(name).__version__ for name in _LIBRARIES]
    digest = hashlib.sha256(repr([sys.version, platform.machine(), *versions]).encode())
    for path in sources:
        content = path.read_bytes()
        digest.update(repr([path.relative_to(ROOT).parts, len(content)]).encode() + content)
    return sources, digest.hexdigest()
