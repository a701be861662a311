"""Reading a box's catalogue from outside the box, a row at a time. It may be in use, or a read-only copy."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from edge.catalogue.parsing import event_of_row, origin_of_row
from edge.catalogue.records import Event, Origin
from edge.catalogue.rows import Row
from edge.service.store.database import ERRORS, connect_read_only, format_of, is_damage, row_at
from firmware_bridge.errors import StateError

log = logging.getLogger("fracbox")
_LAST_ROWS = "SELECT sequence, event_id, CAST(time_ns AS INTEGER) FROM events ORDER BY sequence DESC LIMIT ?"
_ALL_ROWS = -1  # as SQLite's LIMIT
_FIRST_FORMAT_WITH_DAMAGED_TABLE = 2


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    """Raises StateError."""
    try:
        with closing(connect_read_only(path)) as db:
            db.text_factory = bytes
            format_of(db, path)
            yield db
    except ERRORS as error:
        salvage = "`fracbox run` on its folder saves what can be saved"
        fix = salvage if is_damage(error, path) else "check its permissions"
        raise StateError(f"{path}: it cannot be read ({error}); {fix}") from error


def _intact_rows(db: sqlite3.Connection, path: Path, sequences: list[int], key: str) -> Iterator[Row]:
    """The rows with these sequence numbers. A damaged one is left out, with a warning."""
    for sequence in sequences:
        stored = row_at(db, sequence)
        row = stored.row(key) if stored else None
        if row:
            yield row
        else:
            log.warning("%s: row %d is damaged, and is left out", path, sequence)


def _warn_of_rows_set_aside(db: sqlite3.Connection, path: Path) -> None:
    if format_of(db, path) < _FIRST_FORMAT_WITH_DAMAGED_TABLE:
        return
    (count,) = db.execute("SELECT count(*) FROM damaged").fetchone()
    if count:
        log.warning("%s: the box has set aside %d damaged rows, which are left out", path, count)


def _histories(path: Path, last: int, key: str) -> Iterator[list[Row]]:
    """For each event in time order, its intact versions from the newest back. Raises StateError."""
    with _opened(path) as db:
        if last == _ALL_ROWS:
            _warn_of_rows_set_aside(db, path)
        by_id: dict[bytes, tuple[int, list[int]]] = {}  # the newest version's time, and all the sequence numbers
        for sequence, row_id, time_ns in db.execute(_LAST_ROWS, [last]):
            _, sequences = by_id.setdefault(row_id, (time_ns or 0, []))
            sequences.append(sequence)
        for _, sequences in sorted(by_id.values()):
            if versions := list(_intact_rows(db, path, sequences, key)):
                yield versions


def all_versions(path: Path, key: str = "event_id") -> Iterator[Row]:
    """Every intact row, in the order stored. `key` is the column of each row's id. Raises StateError."""
    with _opened(path) as db:
        sequences = [sequence for (sequence,) in db.execute("SELECT sequence FROM events ORDER BY sequence")]
        yield from _intact_rows(db, path, sequences, key)


def newest_versions(path: Path, last: int = _ALL_ROWS, key: str = "event_id") -> Iterator[Row]:
    """The payload of the newest intact version of each event, in time order.

    Args:
        path: the catalogue.
        last: how many of the last rows are considered; all by default.
        key: the column of each row's id.

    Raises:
        StateError: if the file cannot be read.
    """
    return (versions[0] for versions in _histories(path, last, key))


def _earlier_origins(event: Event, earlier_versions: list[Row]) -> tuple[Origin, ...]:
    """Those that differ from the event's own, the oldest first. A rejection, or its undoing, makes no new origin."""
    origins = dict.fromkeys(origin_of_row(version) for version in reversed(earlier_versions))
    return tuple(origin for origin in origins if origin != event.preferred_origin)


def stream_events(path: Path, with_picks: bool = True) -> Iterator[Event]:
    """The newest intact version of each event in time order, with the origins of its earlier versions.

    Args:
        path: the catalogue.
        with_picks: whether the events get their picks.

    Raises:
        StateError: if the file cannot be read.
    """
    for newest, *earlier in _histories(path, _ALL_ROWS, "event_id"):
        event = event_of_row(newest if with_picks else newest | {"picks": []})
        yield replace(event, other_origins=_earlier_origins(event, earlier)) if earlier else event
