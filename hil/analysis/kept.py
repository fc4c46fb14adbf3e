"""What has been worked out from a run, kept in its folder so that it is not worked out again.

A file begins with a line that holds the SHA-256 of the code, of all that went into the result, and
of the result itself, which follows. A reader works that line out for itself. So a file that is
stale, foreign, damaged or half written simply does not match, and is replaced.
"""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from captures.formats.options import ReadOptions
from captures.store.records import Capture
from hil.analysis.baseline import NON_COOPERATIVE, is_baseline
from hil.receivers.plugins import plain_name
from hil.receivers.registry import RECEIVERS, ReceiverAlgorithm
from hil.runtime.code import code_digest

FOLDER = ".results"
FRESH_VARIABLE = "HIL_FRESH"


@dataclass(frozen=True)
class Kept:
    """The results of one setting, by name. Without a `run`, nothing is read or written.

    Each setting has a folder and each name a file, which a result of other inputs or other code
    replaces. So the files do not pile up as a run grows. Settings and inputs are JSON values.
    """

    run: Path | None = None
    setting: tuple[Any, ...] = ()

    @classmethod
    def beside(
        cls, run: Path, phase: str, options: ReadOptions | None = None, *, fresh: bool = False
    ) -> Self:
        """Of a phase, with the antennas that `options` pick. A single file has no place for any."""
        fresh = fresh or os.environ.get(FRESH_VARIABLE, "0") not in ("", "0")
        folder = run.absolute() if run.is_dir() and not fresh else None
        return cls(folder, (phase, options.channel if options else None))

    def of(self, *setting: Any) -> Self:
        """For a narrower setting."""
        return replace(self, setting=(*self.setting, *setting))

    def of_receivers(self, wanted: Sequence[str | ReceiverAlgorithm]) -> Self:
        """One receiver's notes can depend on the others, so the whole list counts.

        A plug-in's result may depend on anything, from its attributes to a file of weights. No key
        covers that, so with one in the list nothing is kept.
        """
        names = list(map(_name_if_ours, wanted))
        return replace(self, run=None) if None in names else self.of(names)

    @property
    def is_empty(self) -> bool:
        with suppress(OSError):
            return self.run is None or not self._folder.is_dir()
        return True

    def read(self, name: str, inputs: Any) -> bytes | None:
        with suppress(OSError):
            if self.run and (path := self._folder / name).is_file():
                line, _, content = path.read_bytes().partition(b"\n")
                return content if line == self._first_line(name, inputs, content) else None
        return None

    def write(self, name: str, inputs: Any, content: bytes) -> None:
        """If the run can be written to. A failure costs only time, so it passes in silence."""
        if self.run is None or (line := self._first_line(name, inputs, content)) is None:
            return
        with suppress(OSError):
            if self.run.stat().st_mode & 0o222:  # The system would not stop its administrator.
                self._folder.mkdir(parents=True, exist_ok=True)
                (self._folder / name).unlink(missing_ok=True)  # Never write through a link.
                with (self._folder / name).open("xb") as file:
                    file.write(line + b"\n" + content)

    def recall(self, name: str, inputs: Any, work_out: Callable[[], bytes]) -> bytes:
        """What is kept, or else what `work_out` gives, which is then kept."""
        if (content := self.read(name, inputs)) is None:
            self.write(name, inputs, content := work_out())
        return content

    @property
    def _folder(self) -> Path:
        assert self.run is not None
        return self.run / FOLDER / digest_of(self.setting)[:16]

    def _first_line(self, name: str, inputs: Any, content: bytes) -> bytes | None:
        code, result = code_digest(), hashlib.sha256(content).hexdigest()
        return digest_of([code, self.setting, name, inputs, result]).encode() if code else None


def inputs_of(capture: Capture) -> list[Any]:
    """What stands for a stored capture's content. The length tells its beginning from the whole."""
    assert capture.stored is not None
    return [capture.stored.part.seal, capture.stored.position, len(capture.samples)]


def digest_of(values: Any) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()


def _name_if_ours(receiver: str | ReceiverAlgorithm) -> str | None:
    if receiver is NON_COOPERATIVE or is_baseline(receiver):
        return NON_COOPERATIVE.name
    name = plain_name(receiver) if isinstance(receiver, str) else ""
    return name if name in RECEIVERS or name.startswith("pic:") else None
