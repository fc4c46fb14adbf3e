"""Hardware-in-the-loop testbench for cooperative radio.

The names in `__all__` are kept for good, as are those that docs/adding-an-instrument.md lists for
drivers. All else in the submodules, and in `waveforms`, `instruments` and `captures`, may change.
"""

import importlib as _importlib
import typing as _typing

from hil.runtime import code as _code  # noqa: F401  (it notes when the sources are imported)
from hil.runtime.shadows import refuse_shadows as _refuse_shadows

if _typing.TYPE_CHECKING:
    from hil.api.analysis import decode as decode
    from hil.api.analysis import find as find
    from hil.api.analysis import replay as replay
    from hil.api.analysis import simulate as simulate
    from hil.api.analysis import write_report as write_report
    from hil.api.bench import Bench as Bench
    from hil.api.bench import open_bench as open_bench
    from hil.api.recording import Recorder as Recorder
    from hil.api.recording import record as record
    from hil.api.recording import run as run
    from hil.api.results import Results as Results
    from hil.api.runs import Capture as Capture
    from hil.api.runs import Run as Run
    from hil.api.runs import open_run as open_run
    from hil.api.runs import read as read
    from hil.api.service import Service as Service
    from hil.api.service import connect as connect
    from hil.api.waveform import Waveform as Waveform
    from hil.receivers.plugins import DecodedFrames as DecodedFrames
    from hil.receivers.plugins import FrameLayout as FrameLayout
    from hil.receivers.plugins import ReceivedFrames as ReceivedFrames
    from waveforms.errors import HilError as HilError
    from waveforms.errors import InputError as InputError

# Each is imported when first used, so that `hil --help` does not wait for numpy.
_EXPORTS = {
    "hil.api.analysis": ("decode", "find", "replay", "simulate", "write_report"),
    "hil.api.bench": ("Bench", "open_bench"),
    "hil.api.recording": ("Recorder", "record", "run"),
    "hil.api.results": ("Results",),
    "hil.api.runs": ("Capture", "Run", "open_run", "read"),
    "hil.api.service": ("Service", "connect"),
    "hil.api.waveform": ("Waveform",),
    "hil.receivers.plugins": ("DecodedFrames", "FrameLayout", "ReceivedFrames"),
    "waveforms.errors": ("HilError", "InputError"),
}
__version__: str

if not _typing.TYPE_CHECKING:  # A type checker that saw these would accept any misspelt name.
    __all__ = sorted(name for names in _EXPORTS.values() for name in names)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _importlib.import_module("importlib.metadata").version("hil-bench")
        for module, names in _EXPORTS.items():
            if name in names:
                return getattr(_importlib.import_module(module), name)
        raise AttributeError(f"module 'hil' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


_refuse_shadows()
