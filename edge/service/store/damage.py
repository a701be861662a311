"""Finding the damage in a catalogue's file, and saving what is sound. The file itself is only read."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.store.database import ERRORS, connect, connect_read_only, insert, record_at, write_notes
from edge.service.store.records import Record

_MOST_MISSING = 2000  # rows in succession, after which a damaged file is taken to have no more
_LEAST_ROW_BYTES = 100
_ROWS_AT_ONCE, _PAUSE_S = 50, 0.02  # so that the pipeline hardly waits for Python's lock
_STEPS_BETWEEN_LOOKS = 10_000  # of SQLite's virtual machine, at whether to stop
_NEXT = "SELECT sequence, event_id, time_ns, payload, checksum FROM events WHERE sequence > ? ORDER BY sequence LIMIT ?"
_ORPHANS = "SELECT 1 FROM outbox WHERE sequence NOT IN (SELECT sequence FROM events)"


def unsound_rows(path: Path, key: str, stop: threading.Event | None) -> Iterator[int]:
    """The sequence numbers of the damaged rows. Raises one of `ERRORS` if the file's structure is damaged.

    Args:
        path: the catalogue, which may be in use.
        key: names each row's id.
        stop: ends the search when it is set. With None, the search does not pause for other threads either.
    """
    with closing(connect_read_only(path)) as db:
        db.text_factory = bytes
        db.set_progress_handler(stop.is_set if stop else None, _STEPS_BETWEEN_LOOKS)
        try:
            if db.execute("PRAGMA integrity_check(1)").fetchall() != [(b"ok",)] or db.execute(_ORPHANS).fetchall():
                raise sqlite3.DatabaseError("its integrity check fails")
            records = db.execute(_NEXT, [-(2**63), _ROWS_AT_ONCE]).fetchall()
            while records and not (stop and stop.wait(_PAUSE_S)):
                yield from (its.sequence for its in map(Record._make, records) if not (its.verified or its.row(key)))
                records = db.execute(_NEXT, [records[-1][0], _ROWS_AT_ONCE]).fetchall()
        except sqlite3.OperationalError:
            if not (stop and stop.is_set()):
                raise


def _sound_rows(path: Path, key: str, last_sequence: int) -> Iterator[Row]:
    """Each is asked for alone, so that a bad page hides only its own."""
    last_sequence = min(last_sequence, path.stat().st_size // _LEAST_ROW_BYTES)  # it may itself be damaged
    with suppress(*ERRORS), closing(connect_read_only(path)) as db:
        db.text_factory = bytes
        db.execute("PRAGMA writable_schema = ON")  # lets a file that was cut short be read
        sequence = 0
        while (sequence := sequence + 1) <= last_sequence + _MOST_MISSING:
            with suppress(*ERRORS):
                if (record := record_at(db, sequence)) and (row := record.row(key)):
                    last_sequence = max(last_sequence, sequence)
                    yield row


def copy_sound_rows(path: Path, target: Path, key: str, name: str, last_sequence: int) -> int:
    """Write a new catalogue, with all its rows in the outbox, and return their number. Raises `ERRORS` or OSError.

    Args:
        path: the damaged catalogue.
        target: the new one.
        key: names each row's id.
        name: of the new one, whose sequence numbers start again.
        last_sequence: up to which rows are known to have been stored; later ones are looked for too.
    """
    for suffix in ("-wal", "-shm", ""):
        Path(f"{target}{suffix}").unlink(missing_ok=True)
    count = 0
    with closing(connect(target)) as db:
        db.execute("PRAGMA journal_mode = DELETE")  # a log would take as much of the disk again
        with db:
            for count, row in enumerate(_sound_rows(path, key, last_sequence), start=1):
                insert(db, row | {"catalogue": name, "sequence": count}, key)
            write_notes(db, {"catalogue": name, "last_sequence": str(count), "losses": json.dumps([None])})
    return count
