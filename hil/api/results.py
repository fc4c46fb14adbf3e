"""`hil.Results`."""

import copy
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, overload

from hil.analysis import results
from hil.api.waveform import FilePath
from waveforms.units import format_numbers

Row = dict[str, Any]

_ROWS_SHOWN = 60
_log = logging.getLogger("hil")


class Results(Sequence[Row]):
    """A dict for each point and receiver, one scalar a cell: `pandas.DataFrame(results)` works."""

    def __init__(self, _nested: results.Results) -> None:
        self._nested, self._rows = _nested, _nested.table()

    @property
    def warnings(self) -> list[str]:
        """About the source as a whole, such as a damaged part. Each row has its own `notes`."""
        return list(self._nested.warnings)

    def as_json(self) -> dict[str, Any]:
        """What the command prints with `--json`: the point and the lists are not flattened."""
        return copy.deepcopy(self._nested.as_json())

    def save(self, path: FilePath) -> None:
        """Write a `.csv` or a `.json` file."""
        results.save_results(self._nested, Path(path).expanduser())

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        return self._rows[index]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        rows = self._nested.rows[:_ROWS_SHOWN]
        shown = [_cells(row, bool(results.describe_antennas(rows))) for row in rows]
        headings = list(dict.fromkeys(key for cells in shown for key in cells)) or ["no rows"]
        lines = [headings, *([cells.get(key, "-") for key in headings] for cells in shown)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        more = len(self) - _ROWS_SHOWN
        return "\n".join([*text, f"and {more} more rows"] if more > 0 else text)


def _cells(row: Row, with_antennas: bool) -> dict[str, str]:
    cells = {"point": results.describe_point(row["point"]), "receiver": row["receiver"]}
    if with_antennas:
        cells["antennas"] = str(row["antennas"])
    if results.carries_bits(row):
        cells["BER"] = results.describe_rate(row)
        cells |= {"errors": str(row["bit_errors"]), "bits": str(row["bits"])}
        if results.is_coded(row):
            cells["FER"] = format_numbers([row["fer"]], ".2g")
    else:
        cells["EVM dB"] = format_numbers([row["evm_db"]], ".1f")
        cells |= {key: ", ".join(each) for key, each in results.describe_links(row).items()}
        cells["frames"] = str(row["frames"])
    return cells | {"frames missed": str(row["frames_missed"])}


def log_warnings(warnings: Iterable[object]) -> None:
    """Logging shows these on stderr unless the script has asked for something else."""
    for warning in warnings:
        _log.warning("%s", warning)
