"""Addresses that name one radio. Given anything less, SoapySDR's modules would search for one."""

import re

from instruments.errors import AddressError

EMULATOR_MODULE = "hil_emulator"
_FORMS = (
    'write address = "driver=uhd,type=b200,serial=SERIAL", "driver=uhd,addr=HOST" or '
    '"driver=rtlsdr,serial=SERIAL"'
)
_PAIR = re.compile(r"\s*(\w+)\s*=\s*([!-~](?:[ -~]*[!-~])?)\s*", re.ASCII)
_HOST = re.compile(r"[A-Za-z\d][\w.-]{0,252}(?::\d{1,5})?", re.ASCII)
_MAX_LENGTH = 1000
# These search the network whatever they are given.
_SEARCHING = {"remote": "run hil on the radio's computer", "plutosdr": 'use driver = "pluto"'}
# Given only a serial number, UHD broadcasts for every family that is not named as one of these.
_USB_FAMILIES = ("b200", "b100", "usrp1")


def device_arguments(name: str, address: str | None) -> dict[str, str]:
    """SoapySDR's arguments for an address as typed.

    >>> device_arguments("rx", "Driver=RTLSDR, serial=0001")
    {'driver': 'rtlsdr', 'serial': '0001'}
    """
    text = (address or "").strip().strip(",")
    if not text:
        raise AddressError(name, "it has no address", f"in the bench file, {_FORMS}")
    pairs = [_PAIR.fullmatch(part) for part in text[:_MAX_LENGTH].split(",")]
    arguments = {pair[1].lower(): pair[2] for pair in pairs if pair}
    vague = f"the address {text[:80]!r} does not name one radio"
    if len(arguments) < len(pairs) or len(text) > _MAX_LENGTH or "driver" not in arguments:
        raise AddressError(name, vague, _FORMS)
    module = arguments["driver"] = arguments["driver"].lower()
    if module in _SEARCHING:
        raise AddressError(name, f"the module {module} searches the network", _SEARCHING[module])
    hosts = [value for key, value in arguments.items() if re.fullmatch(r"\w*addr\d*", key)]
    for host in hosts:
        if not _HOST.fullmatch(host) or re.search(r"(?i)\.(local|255)\.?(:\d+)?$", host):
            cause = f"{host[:80]!r} is not the address of one host"
            raise AddressError(name, cause, "give the radio's IP address")
    if module == EMULATOR_MODULE or "addr" in arguments or "resource" in arguments:
        return arguments
    if "serial" not in arguments:
        raise AddressError(name, vague, _FORMS)
    if module == "uhd" and arguments.get("type") not in _USB_FAMILIES:
        cause = "with a serial number alone, UHD searches the network"
        raise AddressError(name, cause, "add type=b200 for a B2xx, or give addr=HOST")
    return arguments
