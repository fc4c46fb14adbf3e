"""How a bench fails while each of its instruments works."""

from waveforms.errors import HilError, InputError


class UnsafePowerError(InputError):
    """The transmitters together could damage the receiver."""


class BenchLockedError(HilError):
    """Another program on this computer is using one of the instruments."""


class NoSignalError(HilError):
    """The receiver does not hear a transmitter, or too faintly to measure it."""


class OverloadError(HilError):
    """The receiver clips."""


class LevelError(HilError):
    """An SNR or a gain needs a level that a transmitter cannot, or may not, produce."""


class ToleranceError(HilError):
    """Captures stay outside the bench's tolerances however often they are retaken."""
