"""What a radio shows its clients: devices, attributes, and the XML that describes them."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, tostring

from instruments.emulators.iiod.attributes import ADC, DAC, PHY, Key, attributes
from instruments.emulators.iiod.radio import Radio

_SAMPLE_FORMATS = {DAC: "le:S16/16>>0", ADC: "le:S12/16>>0"}
_TAGS = {"": "attribute", "DEBUG": "debug-attribute", "BUFFER": "buffer-attribute"}
# libiio validates what it is sent, and complains on stderr about anything undeclared.
_DECLARED = {
    "context": "name",
    "context-attribute": "name value",
    "device": "id name",
    "channel": "id name type",
    "scan-element": "index format",
    **dict.fromkeys(_TAGS.values(), "name"),
}


class Context:
    def __init__(self, radio: Radio) -> None:
        self.radio = radio
        self.devices = _device_names(radio)
        self.attributes = {
            key: each
            for key, each in attributes(radio).items()
            if key.device in self.devices.values()
        }
        self.xml = _context_xml(radio, self.attributes)


def _device_names(radio: Radio) -> dict[str, str]:
    """Names by id. The order differs between radios, as it does between firmware versions."""
    order = (PHY, "xadc", DAC, ADC) if radio.channels == 1 else ("xadc", PHY, ADC, DAC)
    if not radio.has_started:  # The converters' drivers wait for the transceiver's.
        return {"iio:device0": "xadc"}
    return {f"iio:device{index}": name for index, name in enumerate(order)}


def _context_xml(radio: Radio, keys: Iterable[Key]) -> bytes:
    context = Element("context", name="network")
    facts = {
        "hw_model": f"{radio.board} (Z7010-{radio.model.upper()})",
        "hw_serial": radio.serial,
        "fw_version": "emulated",
        "ad9361-phy,model": radio.model,
    }
    for name, value in facts.items():
        SubElement(context, "context-attribute", name=name, value=value)
    devices = {
        name: SubElement(context, "device", id=device_id, name=name)
        for device_id, name in _device_names(radio).items()
    }
    channels: dict[tuple[str, ...], Element] = {}
    for key in keys:
        if not key.channel:
            SubElement(devices[key.device], _TAGS[key.kind], name=key.name)
            continue
        if key[:3] not in channels:
            channels[key[:3]] = _channel(devices[key.device], key)
        SubElement(channels[key[:3]], "attribute", name=key.name)
    return f'<?xml version="1.0" encoding="utf-8"?>{_doctype()}'.encode() + tostring(context)


def _channel(device: Element, key: Key) -> Element:
    channel = SubElement(device, "channel", id=key.channel, type=key.kind.lower())
    if key.device in _SAMPLE_FORMATS and key.channel.startswith("voltage"):
        index = key.channel.removeprefix("voltage")
        SubElement(channel, "scan-element", index=index, format=_SAMPLE_FORMATS[key.device])
    elif key.channel.startswith("altvoltage"):
        channel.set("name", _alias(key.device, int(key.channel.removeprefix("altvoltage"))))
    return channel


def _alias(device: str, index: int) -> str:
    if device == PHY:
        return ("RX_LO", "TX_LO")[index]
    return f"TX{index // 4 + 1}_{'IIQQ'[index % 4]}_F{index % 2 + 1}"


def _doctype() -> str:
    rules = []
    for tag, names in _DECLARED.items():
        fields = " ".join(f"{name} CDATA #IMPLIED" for name in names.split())
        rules.append(f"<!ELEMENT {tag} ANY><!ATTLIST {tag} {fields}>")
    return f"<!DOCTYPE context [{''.join(rules)}]>"
