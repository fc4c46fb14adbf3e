"""What a table says of itself, in the rows above its numbers or beside them."""

import re
from contextlib import suppress
from itertools import pairwise

from pydantic import TypeAdapter

from captures.formats.csv_layout import GROUPED, Table, filled_width, is_real, to_float
from captures.formats.naming import is_interval_name, is_quantity_name
from waveforms.units import Hertz, Seconds

_HERTZ: TypeAdapter[float] = TypeAdapter(Hertz)
_SECONDS: TypeAdapter[float] = TypeAdapter(Seconds)


def read_settings(table: Table) -> dict[str, str]:
    """Rows like `name, value`, `name: value` or `name = value`, and values under their names."""
    found: dict[str, str] = {}
    for names, values in pairwise(table.titles):
        pairs = zip(names, values, strict=False)
        found |= {name: value for name, value in pairs if is_quantity_name(name) and is_real(value)}
    # Tektronix and LeCroy may put the settings to the left of the samples, past an empty column.
    beside = [cells[:3] for _, cells in table.sample if cells[0] and not is_real(cells[0])]
    for cells in (*table.titles, *(beside if table.width > 3 else ())):
        pair = cells[:2] if filled_width(cells) == 2 else re.split("[:=]", " ".join(cells))
        if is_quantity_name(cells[0]) and filled_width(cells) > 2 and is_real(cells[1]):
            # The value may be repeated for each channel, or be followed by its unit.
            rest = [cell for cell in cells[2:] if cell not in ("", cells[0], cells[1])]
            pair = [cells[0], " ".join([cells[1], *rest])]
        if len(pair) == 2:
            found[pair[0].strip("# :=")] = pair[1].strip()
    return found


def numbers_among(settings: dict[str, str], separator: str) -> dict[str, float]:
    """Frequencies and intervals may have units. A number like 48.000 that may be 48,000 is none."""
    numbers = {}
    for name, text in settings.items():
        if GROUPED.fullmatch(text) and ("," in text or separator == ";"):
            continue
        if is_real(text):
            numbers[name] = to_float(text)
        elif is_quantity_name(name):
            with suppress(ValueError):
                quantity = _SECONDS if is_interval_name(name) else _HERTZ
                numbers[name] = quantity.validate_python(re.sub(r"(?i)^CH\d: ?", "", text))
    return numbers
