"""How instruments fail. Each class is one cause, so that a caller can name the fix."""

from waveforms.errors import HilError, InputError


class InstrumentError(HilError):
    """An instrument failed. The message starts with its name in the bench file."""

    def __init__(self, instrument: str, cause: str, fix: str = "") -> None:
        super().__init__(instrument, cause, fix)
        self.instrument, self.cause, self.fix = instrument, cause, fix

    def __str__(self) -> str:
        return f"{self.instrument}: {self.cause}" + (f": {self.fix}" if self.fix else "")


class LibraryMissingError(InstrumentError):
    """A vendor library is not installed."""


class LibraryMismatchError(InstrumentError):
    """A vendor library is installed in a version that cannot be used."""


class AddressError(InstrumentError, InputError):
    """The address is missing or malformed. Nothing was contacted."""


class WrongModelError(InstrumentError):
    """Something answered, but not the instrument that the bench file describes."""


class BusyError(InstrumentError):
    """Another program holds the instrument."""


class SettingRefusedError(InstrumentError):
    """A setting or a waveform is out of range, or read back as something else."""


class MutedError(InstrumentError):
    """The call was cut short, or refused, because the output has been muted."""


class TransientError(InstrumentError):
    """A failure that reconnecting and setting up again may cure."""


class UnreachableError(TransientError):
    """Nothing answers at the address, or the connection was lost."""


class InstrumentTimeoutError(TransientError):
    """A reply did not come in time. The connection must not be used again."""


class StateLostError(TransientError):
    """The instrument no longer holds its settings: it rebooted, or someone changed them."""


class OverriddenError(StateLostError):
    """Someone else has switched an output off or changed a setting. A bench does not undo that."""
