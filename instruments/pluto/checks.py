"""Whether a radio is the one described, and whether a request is within its ranges."""

import re
from collections.abc import Sequence

from instruments.config import InstrumentConfig
from instruments.errors import SettingRefusedError, WrongModelError
from instruments.pluto import models
from instruments.pluto.iio_connection import IioConnection
from instruments.protocols import Identity, Range, TxCapabilities


def read_ranges(connection: IioConnection) -> models.Ranges:
    """The radio's own word counts: clones and altered firmware go beyond their names."""
    # It advertises the lowest rate with the filter as it is now, and the highest for one channel.
    highest_hz = min(connection.get("sample_rate_range")[1], 61.44e6 / connection.channels)
    rates_hz = (models.MIN_SAMPLE_RATE_HZ, highest_hz)
    carriers_hz = connection.get("tx_lo_range"), connection.get("rx_lo_range")
    return models.Ranges(rates_hz, *carriers_hz, antennas=connection.channels)


def identify(
    connection: IioConnection, config: InstrumentConfig, ranges: models.Ranges
) -> Identity:
    """Who the radio is. It may do more than the bench file says, but not less."""
    chip = connection.facts.get("ad9361-phy,model", "unknown")
    if connection.channels < config.channels:
        raise WrongModelError(connection.name, *_one_channel(connection, "channels"))
    promised = models.table_ranges(models.chip_of(connection.name, config), config.channels)
    if ranges.rx_carrier_hz[1] < promised.rx_carrier_hz[1]:
        cause = f"the radio at {connection.uri} is set up as {chip}, not as {config.model}"
        raise WrongModelError(connection.name, cause, "correct `model` or the address")
    board = connection.facts.get("hw_model", "unknown")
    return Identity(
        maker=maker_of(board),
        model=board.removeprefix("Analog Devices "),
        serial=connection.facts.get("hw_serial", ""),
        firmware=connection.facts.get("fw_version", ""),
        address=connection.uri,  # the context's own `uri` drops the port
        details={"chip": chip, "channels": connection.channels},
    )


def maker_of(board: str) -> str:
    """The words before the product's name. Some clones' firmware keeps the original's.

    >>> maker_of("Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)"), maker_of("LibreSDR Rev.5")
    ('Analog Devices', 'LibreSDR')
    """
    if board.startswith("Analog Devices ") and "PlutoSDR" not in board:
        return "unknown (a clone)"
    return re.split(r" ?(?:PlutoSDR|\bRev\b|\()", board)[0] or "unknown"


def check_antennas(connection: IioConnection, antennas: int) -> None:
    if antennas == 2 and connection.channels == 1:
        raise SettingRefusedError(connection.name, *_one_channel(connection, "antennas"))
    check_range(connection.name, "antennas", antennas, (1, connection.channels))


def check_range(name: str, key: str, value: float, allowed: Range) -> None:
    low, high = allowed
    if not low <= value <= high:
        cause = f"{key} must be from {low:.10g} to {high:.10g} (got {value:.10g})"
        raise SettingRefusedError(name, cause)


def tx_gains_db(
    name: str, level_dbm: Sequence[float], can: TxCapabilities, sample_rate_hz: float
) -> list[float]:
    """The nearest gains that the radio has. Left to itself, it would round towards louder."""
    check_range(name, "the number of levels", len(level_dbm), (1, can.channels))
    allowed = can.levels_at(sample_rate_hz)
    for level in level_dbm:
        check_range(name, "level_dbm", level, allowed)
    step_db, full_dbm = can.level_step_db, allowed[1]
    return [step_db * round((float(level) - full_dbm) / step_db) for level in level_dbm]


def check_buffer(name: str, shape: tuple[int, ...], channels: int, can: TxCapabilities) -> None:
    if len(shape) != 2 or shape[0] != channels:
        raise SettingRefusedError(name, f"samples must be shaped ({channels}, n) (got {shape})")
    check_range(name, "the number of samples", shape[1], (can.min_samples, can.max_samples))
    if shape[1] % can.granularity:
        cause = f"the radio would drop the last of {shape[1]} samples"
        raise SettingRefusedError(name, cause, "send an even number")


def _one_channel(connection: IioConnection, key: str) -> tuple[str, str]:
    """The cause and the fix, when `key` asks a radio in 1r1t mode for two."""
    fix = f"set the radio's mode to 2r2t (Rev. C or later), or write {key} = 1"
    return f"the radio at {connection.uri} has one channel", fix
