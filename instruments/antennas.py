"""Holding a receiver to the number of antennas that was asked for.

A driver that knows nothing of antennas takes any `RxSettings`, may even echo them, and captures
from one. So whoever asks for several goes through these functions.
"""

from instruments.errors import SettingRefusedError
from instruments.protocols import RawCapture, Receiver, RxSettings


def check_antennas(receiver: Receiver, antennas: int) -> None:
    """Refuse more antennas than the receiver says it has. This does no I/O."""
    most = receiver.rx_capabilities.antennas
    if not 1 <= antennas <= most:
        allowed = "1" if most == 1 else f"from 1 to {most}"
        fix = receiver.rx_capabilities.more_antennas * (antennas > most)
        cause = f"antennas must be {allowed} for this receiver (got {antennas})"
        raise SettingRefusedError(receiver.name, cause, fix)


def configure_receiver(receiver: Receiver, settings: RxSettings) -> RxSettings:
    """`configure_rx`, refusing a receiver that lacks the antennas or reads back another number."""
    check_antennas(receiver, settings.antennas)
    actual = receiver.configure_rx(settings)
    if actual.antennas != settings.antennas:
        cause = f"antennas was set to {settings.antennas} but reads back as {actual.antennas}"
        raise SettingRefusedError(receiver.name, cause)
    return actual


def capture_from(receiver: Receiver, n_samples: int, antennas: int) -> RawCapture:
    """`capture`, refusing samples that are not laid out as those of so many antennas."""
    capture = receiver.capture(n_samples)
    leading = () if antennas == 1 else (antennas,)
    if capture.iq.shape[:-2] != leading:
        cause = f"its driver returned samples shaped {capture.iq.shape}"
        raise SettingRefusedError(receiver.name, f"{cause}, not {(*leading, n_samples, 2)}")
    return capture
