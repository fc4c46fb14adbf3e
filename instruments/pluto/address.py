"""Addresses that name one radio. Given anything less, libiio would search the network."""

import re

from instruments.errors import AddressError

_USB = re.compile(r"usb:\d{1,3}\.\d{1,3}\.\d{1,3}", re.ASCII)
_NETWORK = re.compile(r"(?:ip:)?(?P<host>[a-z\d][\w.-]{0,252})(?::(?P<port>\d{1,5}))?", re.ASCII)
_SCHEMES = ("ip", "usb", "local", "xml", "serial")
_FORMS = 'write address = "ip:HOST", "ip:HOST:PORT" or "usb:BUS.DEVICE.INTERFACE"'


def radio_uri(name: str, address: str | None) -> str:
    """The libiio URI for an address as typed. A bare host is taken to mean `ip:HOST`."""
    text = (address or "").strip().lower()
    if not text:
        raise AddressError(name, "it has no address", f"in the bench file, {_FORMS}")
    if _USB.fullmatch(text):
        return text
    match = _NETWORK.fullmatch(text)
    if not match or match["host"] in _SCHEMES or not 0 < int(match["port"] or 1) < 65536:
        raise AddressError(name, f"the address {text[:80]!r} does not name one radio", _FORMS)
    if match["host"].rstrip(".").endswith(".local"):
        cause = f"{match['host']} is found by discovery, and any Pluto may answer to it"
        raise AddressError(name, cause, "give the radio's IP address")
    return "ip:" + text.removeprefix("ip:")
