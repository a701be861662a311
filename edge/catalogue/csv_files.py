"""Writing a results folder's CSV files."""

import csv
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, TextIO

from edge.catalogue.columns import (
    ESTIMATE_COLUMNS,
    EVENT_COLUMNS,
    MECHANISM_COLUMNS,
    MOTION_COLUMNS,
    ORIGIN_COLUMNS,
    PICK_COLUMNS,
    PICK_DETAIL_COLUMNS,
)
from edge.catalogue.records import Event, implied_pick_method
from edge.catalogue.rows import Row, estimate_row, event_cells, mechanism_row, origin_row, pick_detail_cells
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS, iso

EVENTS_FILE = "events.csv"
PICKS_FILE = "picks.csv"
ESTIMATES_FILE = "estimates.csv"
ORIGINS_FILE = "other_origins.csv"
MECHANISMS_FILE = "mechanisms.csv"
MOTIONS_FILE = "motions.csv"

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NO_DETAILS = (None,) * len(PICK_DETAIL_COLUMNS)
_MICROSECOND_NS = 1000


def as_cell(value: Any) -> Any:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, list):
        value = " ".join(value)
    is_formula = isinstance(value, str) and _FORMULA.match(value)
    return f"'{value}" if is_formula else value


def from_cell(cell: str) -> str:
    """The inverse of `as_cell`, for text."""
    is_escaped = cell.startswith("'") and _FORMULA.match(cell)
    return cell[1:] if is_escaped else cell


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """Write beside `path`, and put the result in its place only when it is complete. Raises StateError."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+", newline="", encoding="utf-8") as file:
            yield file
        partial.replace(path)
    except OSError as error:
        raise StateError(f"{error.filename or path}: {error.strerror}; choose a folder that can be written") from error


class _Table:
    """A CSV file that is put in place when `stack` is closed.

    An optional one is created with its first row. If an earlier run has left one, that is emptied even with no row.
    """

    def __init__(self, stack: ExitStack, path: Path, columns: Sequence[str], is_optional: bool = False) -> None:
        self._stack = stack
        self._path = path
        self._columns = columns
        self._writer: Any = None
        if not is_optional or path.exists():
            self._open()

    def _open(self) -> None:
        self._file = self._stack.enter_context(replacing(self._path))
        self._writer = csv.writer(self._file, lineterminator="\n")
        self._writer.writerow(self._columns)

    def add(self, row: Row) -> None:
        if self._writer is None:
            self._open()
        self._writer.writerow([as_cell(row.get(column)) for column in self._columns])


_station_cell = lru_cache(maxsize=4096)(as_cell)


@lru_cache(maxsize=64)
def _second_as_text(second: int) -> str:
    return iso(second * NS).removesuffix(".000000Z")


def _pick_time(time_ns: int) -> str:
    """The same as `iso`, and faster for times within a few seconds of each other."""
    second, fraction_ns = divmod(time_ns + _MICROSECOND_NS // 2, NS)
    return f"{_second_as_text(second)}.{fraction_ns // _MICROSECOND_NS:06d}Z"


class _PickTable(_Table):
    """`picks.csv`, which is most of a catalogue. It gains `PICK_DETAIL_COLUMNS` when a pick first needs them."""

    _has_details = False

    def add_picks_of(self, event: Event) -> None:
        event_id = as_cell(event.event_id)
        implied_method = implied_pick_method(event.model_version, event.flags)
        for pick in event.picks:
            cells = [
                event_id,
                _station_cell(pick.station),
                pick.phase,
                _pick_time(pick.time_ns),
                pick.sigma_s,
                pick.probability,
                pick.deviation,
                pick.snr_db,
                pick.residual_s,
            ]
            details = pick_detail_cells(pick, implied_method)
            if details != _NO_DETAILS and not self._has_details:
                self._add_detail_columns()
            if self._has_details:
                cells += map(as_cell, details)
            self._writer.writerow(cells)

    def _add_detail_columns(self) -> None:
        """Write the file again, with empty cells at the end of the rows that it has so far."""
        with tempfile.TemporaryFile("w+", newline="", encoding="utf-8", dir=self._path.parent) as copy:
            self._file.seek(0)
            self._file.readline()  # the header
            copy.writelines(self._file)
            copy.seek(0)
            self._file.seek(0)
            self._file.truncate()
            self._writer.writerow(PICK_COLUMNS + PICK_DETAIL_COLUMNS)
            self._writer.writerows([*cells, *_NO_DETAILS] for cells in csv.reader(copy))
        self._has_details = True


def write_catalogue(folder: Path, events: Iterable[Event]) -> int:
    """Write events one at a time, and return their number. An interrupted run leaves `.partial` files.

    Args:
        folder: gets `events.csv` and `picks.csv`, and a file each for estimates, other origins and mechanisms if any
            event has some.
        events: their values are written as they are; `rounded` gives those that fracbox publishes.

    Raises:
        StateError: if the folder cannot be written.
    """
    count = 0
    with ExitStack() as stack:
        event_table = _Table(stack, folder / EVENTS_FILE, EVENT_COLUMNS)
        pick_table = _PickTable(stack, folder / PICKS_FILE, PICK_COLUMNS)
        estimate_table = _Table(stack, folder / ESTIMATES_FILE, ESTIMATE_COLUMNS, is_optional=True)
        origin_table = _Table(stack, folder / ORIGINS_FILE, ORIGIN_COLUMNS, is_optional=True)
        mechanism_table = _Table(stack, folder / MECHANISMS_FILE, MECHANISM_COLUMNS, is_optional=True)
        for event in events:
            count += 1
            key = {"event_id": event.event_id}
            event_table.add(event_cells(event))
            pick_table.add_picks_of(event)
            for estimate in event.estimates:
                estimate_table.add(key | estimate_row(estimate))
            for origin in event.other_origins:
                origin_table.add(key | origin_row(origin))
            if event.mechanism:
                mechanism_table.add(key | mechanism_row(event.mechanism))
    return count


def write_table(path: Path, columns: Sequence[str], rows: Iterable[Row], is_optional: bool = False) -> None:
    """Write one CSV file.

    Args:
        path: of the file.
        columns: its header, and the keys of each row that are written.
        rows: one for each line.
        is_optional: whether it is written only if there is a row, or an earlier run's file to empty.

    Raises:
        StateError: if the folder cannot be written.
    """
    with ExitStack() as stack:
        table = _Table(stack, path, columns, is_optional)
        for row in rows:
            table.add(row)


def write_motions(folder: Path, rows: Iterable[Row]) -> None:
    """Write `motions.csv` from the motions' payloads, if there are any. Raises StateError."""
    write_table(folder / MOTIONS_FILE, MOTION_COLUMNS, rows, is_optional=True)
