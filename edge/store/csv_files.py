"""`events.csv` and `picks.csv`."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from edge.store.rows import EVENT_COLUMNS, PICK_COLUMNS, Row
from firmware_bridge.errors import StateError

_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def as_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, list):
        value = " ".join(value)
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def from_cell(cell: str) -> str:
    """The inverse of `as_cell`, for text."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write beside `path`, and put the result in its place only when it is whole. Raises StateError."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w", newline="", encoding="utf-8") as file:
            yield file
        partial.replace(path)
    except OSError as error:
        raise StateError(f"{error.filename or path}: {error.strerror}; choose a folder that can be written") from error


def write_catalogue(folder: Path, rows: Iterable[Row]) -> int:
    """Write both files, and return the number of events. An interrupted run leaves `.partial` files."""
    count = 0
    with replacing(folder / "events.csv") as event_file, replacing(folder / "picks.csv") as pick_file:
        events, picks = csv.writer(event_file, lineterminator="\n"), csv.writer(pick_file, lineterminator="\n")
        events.writerow(EVENT_COLUMNS)
        picks.writerow(PICK_COLUMNS)
        for count, row in enumerate(rows, start=1):  # noqa: B007
            events.writerow(as_cell(row.get(column)) for column in EVENT_COLUMNS)
            picks.writerows([as_cell((row | pick).get(column)) for column in PICK_COLUMNS] for pick in row["picks"])
    return count
