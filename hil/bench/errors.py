"""How a bench fails while each of its instruments works."""

from collections.abc import Sequence

from waveforms.errors import HilError, InputError

# Why a capture is taken again.
FLAGS = {
    "clipped": "the receiver clipped",
    "overflow": "the receiver lost samples",
    "underflow": "a transmitter's stream ran dry",
    "missing": "a transmitter was not heard",
    "antenna": "an antenna's level moved against the others'",
    "offset": "a carrier offset was outside the tolerance",
    "timing": "a delay was outside the tolerance",
    "level": "a level was outside the tolerance",
    "sequence": "the frames' place in their sequence was in doubt",
    "imprecise": "the training is too short or too faint to verify the tolerances",
}


class UnsafePowerError(InputError):
    """The transmitters together could damage the receiver."""


class BenchLockedError(HilError):
    """Another program on this computer is using one of the instruments."""


class HaltedError(HilError):
    """Someone else has muted or changed the bench, so it stays silent until it is opened again."""


class NoSignalError(HilError):
    """The receiver does not hear a transmitter, or too faintly to measure it."""


class OverloadError(HilError):
    """The receiver clips."""


class LevelError(HilError):
    """An SNR or a gain needs a level that a transmitter cannot, or may not, produce."""


class ToleranceError(HilError):
    """Captures stay outside the bench's tolerances however often they are retaken."""


def explain(flags: Sequence[str]) -> str:
    return " and ".join(FLAGS[flag] for flag in flags)


def give_up(flags: Sequence[str], when: str, stray_antenna: int | None = None) -> HilError:
    """The error for flags that retaking does not clear, with its likeliest cure."""
    seen = f"{when}, {explain(flags)}"
    if "clipped" in flags:
        return OverloadError(seen, fix="lower snr_db or receiver_gain_db")
    if "underflow" in flags or "overflow" in flags:
        return ToleranceError(seen, fix="lower sample_rate_hz, or give each radio its own USB port")
    if "antenna" in flags and "missing" not in flags and stray_antenna is not None:
        return NoSignalError(seen, fix=f"check the cables to antenna {stray_antenna + 1}")
    if "missing" in flags:
        return NoSignalError(seen, fix="check the cables, and any trigger cable")
    if list(flags) == ["sequence"]:
        return ToleranceError(seen, fix="raise snr_db, or narrow cfo_hz under [tolerance]")
    if "imprecise" in flags:
        return ToleranceError(seen, fix="raise training_symbols, reference_snr_db or [tolerance]")
    return ToleranceError(
        seen, fix="let the instruments warm up, check any shared reference, or widen [tolerance]"
    )
