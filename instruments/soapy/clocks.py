"""A radio's reference and its pulse per second."""

import time

from instruments.errors import SettingRefusedError, StateLostError
from instruments.soapy.device import Device

_LOCK_SENSOR = "ref_locked"
_LOCK_TRIES, _LOCK_PAUSE_S = 30, 0.1


def select(device: Device, kind: str, source: str) -> None:
    """`kind` is "Clock" or "Time"."""
    known, key = device.call(f"list{kind}Sources"), f"options.{kind.lower()}_source"
    if source not in known:
        fix = f"set {key} to one of {', '.join(known)}" if known else "it has no such input"
        raise SettingRefusedError(device.name, f"it has no {kind.lower()} source {source!r}", fix)
    if device.call(f"get{kind}Source") != source:
        device.call(f"set{kind}Source", source)
    if (actual := device.call(f"get{kind}Source")) != source:
        cause = f"its {kind.lower()} source was set to {source} but reads back as {actual}"
        raise SettingRefusedError(device.name, cause)


def lock_to(device: Device, source: str) -> bool:
    """Without a signal at that input a USRP runs on, unlocked. Returns whether it can tell."""
    select(device, "Clock", source)
    if _LOCK_SENSOR not in device.call("listSensors"):
        return False
    for _ in range(_LOCK_TRIES):
        if _is_locked(device):
            return True
        time.sleep(_LOCK_PAUSE_S)
    fix = 'check the 10 MHz cable, or write reference = "internal"'
    raise SettingRefusedError(device.name, f"it does not lock to its {source} reference", fix)


def check_lock(device: Device) -> None:
    if not _is_locked(device):
        raise StateLostError(device.name, "it has lost its lock to the reference")


def _is_locked(device: Device) -> bool:
    return bool(device.call("readSensor", _LOCK_SENSOR) == "true")
