"""`events.csv`, `picks.csv`, `coverage.csv` and, where there are any, `estimates.csv` and `motions.csv`."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

from edge.catalogue.rows import ESTIMATE_COLUMNS, EVENT_COLUMNS, MOTION_COLUMNS, PICK_COLUMNS, Row
from edge.service.store.coverage import COVERAGE_COLUMNS, Coverage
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


def _table(stack: ExitStack, path: Path, columns: Sequence[str]) -> Callable[[Row], object]:
    writer = csv.writer(stack.enter_context(replacing(path)), lineterminator="\n")
    writer.writerow(columns)
    return lambda row: writer.writerow(map(as_cell, map(row.get, columns)))


def write_catalogue(folder: Path, rows: Iterable[Row]) -> int:
    """Write the files, and return the number of events. An interrupted run leaves `.partial` files."""
    count, add_estimate = 0, None
    with ExitStack() as stack:
        add_event = _table(stack, folder / "events.csv", EVENT_COLUMNS)
        add_pick = _table(stack, folder / "picks.csv", PICK_COLUMNS)
        for count, row in enumerate(rows, start=1):  # noqa: B007
            add_event(row)
            for pick in row["picks"]:
                add_pick({"event_id": row["event_id"]} | pick)
            for estimate in row.get("estimates") or ():
                add_estimate = add_estimate or _table(stack, folder / "estimates.csv", ESTIMATE_COLUMNS)
                add_estimate(row | estimate)
        if add_estimate is None and (folder / "estimates.csv").exists():  # an earlier run's, which no longer hold
            _table(stack, folder / "estimates.csv", ESTIMATE_COLUMNS)
    return count


def write_motions(folder: Path, rows: Sequence[Row]) -> None:
    """`motions.csv`, if there is any strong motion to list or an earlier run's file to empty."""
    if rows or (folder / "motions.csv").exists():
        with ExitStack() as stack:
            add_motion = _table(stack, folder / "motions.csv", MOTION_COLUMNS)
            for row in rows:
                add_motion(row)


def write_coverage(folder: Path, coverage: Coverage) -> None:
    """`coverage.csv`."""
    with ExitStack() as stack:
        add_stretch = _table(stack, folder / "coverage.csv", COVERAGE_COLUMNS)
        for row in coverage.rows():
            add_stretch(row)
