"""Reading a catalogue from outside the box, a row at a time. It may be in use, or a read-only copy."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.store.database import ERRORS, connect_read_only, format_of, is_damage, record_at
from firmware_bridge.errors import StateError

log = logging.getLogger("fracbox")
_LAST = "SELECT sequence, event_id, CAST(time_ns AS INTEGER) FROM events ORDER BY sequence DESC LIMIT ?"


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


def _sound_rows(db: sqlite3.Connection, path: Path, sequences: list[int], key: str) -> Iterator[Row]:
    for sequence in sequences:
        if (record := record_at(db, sequence)) and (row := record.row(key)):
            yield row
        else:
            log.warning("%s: row %d is damaged, and is left out", path, sequence)


def all_versions(path: Path, key: str = "event_id") -> Iterator[Row]:
    """In the order stored. Raises StateError."""
    with _opened(path) as db:
        sequences = [sequence for (sequence,) in db.execute("SELECT sequence FROM events ORDER BY sequence")]
        yield from _sound_rows(db, path, sequences, key)


def newest_versions(path: Path, last: int = -1, key: str = "event_id") -> Iterator[Row]:
    """The newest sound version of each event, in time order. Raises StateError.

    Args:
        path: the catalogue.
        last: how many of the last rows are considered; all if it is negative.
        key: names each row's id.
    """
    with _opened(path) as db:
        if last < 0 and format_of(db, path) > 1 and (count := db.execute("SELECT count(*) FROM damaged").fetchone()[0]):
            log.warning("%s: the box has set aside %d damaged rows, which are left out", path, count)
        events: dict[bytes, tuple[int, list[int]]] = {}  # by id: the time, and the versions from the newest back
        for sequence, name, time_ns in db.execute(_LAST, [last]):
            events.setdefault(name, (time_ns or 0, []))[1].append(sequence)
        for _, sequences in sorted(events.values()):
            if row := next(_sound_rows(db, path, sequences, key), None):
                yield row
