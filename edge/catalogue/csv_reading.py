"""Streaming the rows of a CSV file that is exactly as fracbox wrote it.

`reporting.exchange.tables` reads any other table, which takes much more time and memory.
"""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from edge.catalogue.csv_files import from_cell
from edge.catalogue.rows import Row

_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z")
_REPLACEMENT_CHARACTER = "\ufffd"
_FEWEST_OPTIONAL_COLUMNS = 2  # a shorter header could be any program's
_POLARITIES = {"": None, "1": 1, "-1": -1}
_REMEMBERED_TEXTS = 4096  # the names of stations, and an event's id, come again and again


class NotAsWrittenError(ValueError):
    """A table has something in it that fracbox would not have written."""


def normalised_event_id(cell: str) -> str:
    """A spreadsheet may turn 12 into 12.0 in one file and not in the other."""
    is_whole_number = cell.endswith(".0") and cell[:-2].isdigit()
    return cell[:-2] if is_whole_number else cell


def _number(cell: str) -> float | None:
    if not cell:
        return None
    number = float(cell)
    if "_" in cell or not math.isfinite(number):
        raise NotAsWrittenError
    return number


def _count(cell: str) -> int | None:
    return int(cell) if cell else None


def _time(cell: str) -> str:
    if not _TIME.fullmatch(cell):
        raise NotAsWrittenError
    datetime.fromisoformat(cell.removesuffix("Z"))  # raises ValueError unless it is in the calendar
    return cell


@lru_cache(maxsize=_REMEMBERED_TEXTS)
def _text(cell: str) -> str:
    is_edited = cell.startswith(("#", "=", " ")) or cell.endswith(" ")
    is_garbled = not cell.isprintable() or _REPLACEMENT_CHARACTER in cell
    if is_edited or is_garbled:
        raise NotAsWrittenError
    return from_cell(unicodedata.normalize("NFC", cell))


def _event_id(cell: str) -> str:
    return normalised_event_id(_text(cell))


def _phase(cell: str) -> str:
    if cell not in ("P", "S"):
        raise NotAsWrittenError
    return cell


def _optional_time(cell: str) -> str | None:
    return _time(cell) if cell else None


def _wave(cell: str) -> str:
    if cell not in ("", "SH", "SV"):
        raise NotAsWrittenError
    return cell


def _polarity(cell: str) -> int | None:
    if cell not in _POLARITIES:
        raise NotAsWrittenError
    return _POLARITIES[cell]


_PARSERS: dict[str, Callable[[str], Any]] = {  # every other column holds numbers
    "event_id": _event_id,
    "time": _time,
    "phase": _phase,
    "polarity": _polarity,
    "wave": _wave,
    "second_time": _optional_time,
    "n_p": _count,
    "n_s": _count,
    **dict.fromkeys(("flags", "model_version", "locator", "station", "channel", "method"), _text),
}


def stream_rows(path: Path, columns: tuple[str, ...], required: Sequence[str]) -> Iterator[Row]:
    """The rows of a file, in constant memory.

    Args:
        path: the file.
        columns: all that fracbox may write in it. It may have only the first ones, as files of earlier releases do.
        required: those that no row may leave empty.

    Raises:
        NotAsWrittenError: perhaps midway, if the file cannot be opened or has anything else in it.
    """
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            lines = csv.reader(file, strict=True)
            header = tuple(next(lines, ()))
            is_too_short = len(header) < len(required) + _FEWEST_OPTIONAL_COLUMNS
            if is_too_short or header != columns[: len(header)]:
                raise NotAsWrittenError
            parsers = [(name, _PARSERS.get(name, _number)) for name in header]
            for cells in lines:
                row = {name: parse(cell) for (name, parse), cell in zip(parsers, cells, strict=True)}
                for name in required:
                    if row[name] is None or row[name] == "":
                        raise NotAsWrittenError
                yield row
    except (OSError, ValueError, csv.Error) as error:
        raise NotAsWrittenError from error
