"""Finding the damage in a catalogue's file, and saving what is intact. The file itself is only read."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.store.database import ERRORS, FILE_SUFFIXES, connect, connect_read_only, insert, row_at, write_notes
from edge.service.store.stored_rows import StoredRow

_MOST_MISSING = 2000  # rows in succession, after which a damaged file is taken to have no more
_SMALLEST_ROW_BYTES = 100

# A check reads a few rows and then pauses, so that the pipeline hardly waits for Python's lock.
_ROWS_AT_ONCE = 50
_PAUSE_S = 0.02

_STEPS_BETWEEN_POLLS = 10_000  # of SQLite's virtual machine, after which it asks whether to stop
_LOWEST_SEQUENCE = -(2**63)  # damage can give a row any number
_NEXT = "SELECT sequence, event_id, time_ns, payload, checksum FROM events WHERE sequence > ? ORDER BY sequence LIMIT ?"
_ORPHANS = "SELECT 1 FROM outbox WHERE sequence NOT IN (SELECT sequence FROM events)"


def _check_structure(db: sqlite3.Connection) -> None:
    """Raises sqlite3.DatabaseError if it is damaged."""
    is_consistent = db.execute("PRAGMA integrity_check(1)").fetchall() == [(b"ok",)]
    if not is_consistent or db.execute(_ORPHANS).fetchall():
        raise sqlite3.DatabaseError("its integrity check fails")


def _all_rows(db: sqlite3.Connection, stop: threading.Event | None) -> Iterator[StoredRow]:
    last_sequence = _LOWEST_SEQUENCE
    while batch := db.execute(_NEXT, [last_sequence, _ROWS_AT_ONCE]).fetchall():
        if stop and stop.wait(_PAUSE_S):
            return
        yield from map(StoredRow._make, batch)
        last_sequence = batch[-1][0]


def damaged_rows(path: Path, key: str, stop: threading.Event | None) -> Iterator[int]:
    """The sequence numbers of the damaged rows.

    Args:
        path: the catalogue, which may be in use.
        key: the column of each row's id.
        stop: ends the search when it is set. With None, the search does not pause for other threads either.

    Raises:
        sqlite3.Error: or another of `ERRORS`, if the file's structure is damaged.
    """
    with closing(connect_read_only(path)) as db:
        db.text_factory = bytes
        db.set_progress_handler(stop.is_set if stop else None, _STEPS_BETWEEN_POLLS)
        try:
            _check_structure(db)
            for stored in _all_rows(db, stop):
                if not stored.is_verified and not stored.row(key):
                    yield stored.sequence
        except sqlite3.OperationalError:
            was_stopped = stop and stop.is_set()
            if not was_stopped:
                raise


def _intact_rows(path: Path, key: str, last_sequence: int) -> Iterator[Row]:
    """Each is asked for alone, so that a damaged page of the file hides only its own rows."""
    most_rows = path.stat().st_size // _SMALLEST_ROW_BYTES
    last_sequence = min(last_sequence, most_rows)  # it may itself be damaged
    with suppress(*ERRORS), closing(connect_read_only(path)) as db:
        db.text_factory = bytes
        db.execute("PRAGMA writable_schema = ON")  # lets a file that was cut short be read
        sequence = 0
        while sequence < last_sequence + _MOST_MISSING:
            sequence += 1
            with suppress(*ERRORS):
                stored = row_at(db, sequence)
                row = stored.row(key) if stored else None
                if row:
                    last_sequence = max(last_sequence, sequence)
                    yield row


def copy_intact_rows(path: Path, target: Path, key: str, name: str, last_sequence: int) -> int:
    """Write a new catalogue, with all its rows in the outbox, and return their number.

    Args:
        path: the damaged catalogue.
        target: the new one.
        key: the column of each row's id.
        name: of the new one, whose sequence numbers start again.
        last_sequence: up to which rows are known to have been stored; later ones are looked for too.

    Raises:
        OSError: or one of `ERRORS`, if the new one cannot be written.
    """
    for suffix in FILE_SUFFIXES:
        Path(f"{target}{suffix}").unlink(missing_ok=True)
    count = 0
    with closing(connect(target)) as db:
        db.execute("PRAGMA journal_mode = DELETE")  # a write-ahead log would take as much of the disk again
        with db:
            for row in _intact_rows(path, key, last_sequence):
                count += 1
                insert(db, row | {"catalogue": name, "sequence": count}, key)
            loss_at_unknown_time = json.dumps([None])
            write_notes(db, {"catalogue": name, "last_sequence": str(count), "losses": loss_at_unknown_time})
    return count
