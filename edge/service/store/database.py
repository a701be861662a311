"""A catalogue's SQLite file: its tables, and how it is opened and written."""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.store.stored_rows import StoredRow, checksum
from firmware_bridge.errors import StateError

FORMAT = 2
# SQLite quotes a damaged schema in its message, which Python may then fail to decode.
ERRORS = (sqlite3.Error, UnicodeDecodeError)
FILE_SUFFIXES = ("-wal", "-shm", "")  # of the files that make up a database
_TABLES = ("meta", "events", "outbox", "damaged")
_COLUMNS_OF_FORMAT_1 = 4  # of the table `events`, which then had no checksum
_MIGRATIONS = (  # from each format to the next; a new file is of format 0
    """
    CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE events (
        sequence INTEGER PRIMARY KEY, event_id TEXT NOT NULL, time_ns INTEGER NOT NULL, payload TEXT NOT NULL
    );
    CREATE INDEX events_by_time ON events (time_ns);
    CREATE INDEX events_by_id ON events (event_id);
    CREATE TABLE outbox (sequence INTEGER PRIMARY KEY REFERENCES events);
    """,
    """
    ALTER TABLE events ADD COLUMN checksum INTEGER;
    ALTER TABLE meta ADD COLUMN checksum INTEGER;
    UPDATE meta SET checksum = first_checksum(CAST(key AS BLOB), CAST(value AS BLOB));
    CREATE TABLE damaged (name, content);
    """,
)
_MACHINE_FAULTS = ("disk is full", "disk I/O error", "is locked", "unable to open", "locking protocol")


def is_damage(error: Exception, path: Path) -> bool:
    """Whether one of `ERRORS` comes of a file's contents, and not of the disk, its permissions or a lock."""
    if "readonly" in str(error):  # a byte of the header can say so too
        files = path.parent.glob(f"{path.name}*")
        return all(os.access(file, os.W_OK) for file in (path.parent, *files))
    return not any(fault in str(error) for fault in _MACHINE_FAULTS)


def format_of(db: sqlite3.Connection, path: Path) -> int:
    """The format of the open file at `path`. Raises StateError if it is newer than `FORMAT`."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if version > FORMAT:
        raise StateError(f"{path}: catalogue format {version} needs a newer fracbox; this one reads {FORMAT}")
    return int(version)


def _first_checksum(key: bytes, value: bytes) -> int | None:
    """For a note of format 1, unless it is evidently damaged. All were JSON but the catalogue's name."""
    parse = bytes.fromhex if key == b"catalogue" else json.loads
    try:
        parse(value.decode("ascii"))
        key.decode("ascii")
    except (ValueError, AttributeError):
        return None
    return checksum(key, value)


def _connected(path: Path | str) -> sqlite3.Connection:
    db = sqlite3.connect(path, check_same_thread=False)
    db.text_factory = bytes
    db.create_function("first_checksum", 2, _first_checksum)
    return db


def _check_tables(db: sqlite3.Connection, version: int) -> None:
    """Raises sqlite3.DatabaseError unless they have the columns of that format."""
    with closing(_connected(":memory:")) as intact:
        intact.executescript("".join(_MIGRATIONS[:version]))
        for table in _TABLES:
            query = f"PRAGMA table_info({table})"
            if db.execute(query).fetchall() != intact.execute(query).fetchall():
                raise sqlite3.DatabaseError(f"its tables are not those of format {version}")


def connect(path: Path) -> sqlite3.Connection:
    """Open a catalogue for writing, and migrate it. Text is read as bytes. Raises StateError, or one of `ERRORS`."""
    db = _connected(path)
    try:
        version = format_of(db, path)
        _check_tables(db, version)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        if version < FORMAT:
            migrations = "".join(_MIGRATIONS[version:])
            db.executescript(f"BEGIN; {migrations} PRAGMA user_version = {FORMAT}; COMMIT;")
    except Exception:
        db.close()
        raise
    return db


def connect_read_only(path: Path) -> sqlite3.Connection:
    """Open any SQLite file in WAL mode, which may be in use or in a folder that cannot be written. Raises `ERRORS`."""
    uri = f"{path.resolve().as_uri()}?mode=ro"
    db = sqlite3.connect(uri, uri=True)
    try:
        db.execute("PRAGMA user_version")
        return db
    except ERRORS as error:
        db.close()
        if is_damage(error, path):
            raise
    # SQLite could not make the shared index of the log. A writer would have made it, so there is none to lock out.
    if not Path(f"{path}-wal").exists():
        return sqlite3.connect(f"{uri}&immutable=1", uri=True)
    db = sqlite3.connect(f"{uri}&vfs=unix-none", uri=True)
    db.execute("PRAGMA locking_mode = EXCLUSIVE")  # which keeps that index in memory (sqlite.org/wal.html, section 8)
    return db


def insert(db: sqlite3.Connection, row: Row, key: str) -> None:
    """Store a row whose id is under `key`, and put it in the outbox."""
    db.execute("INSERT INTO events VALUES (?, CAST(? AS TEXT), ?, CAST(? AS TEXT), ?)", StoredRow.of(row, key))
    db.execute("INSERT INTO outbox VALUES (?)", [row["sequence"]])


def write_notes(db: sqlite3.Connection, notes: dict[str, str]) -> None:
    """Store notes, each with its checksum."""
    rows = [(key, value, checksum(key.encode(), value.encode())) for key, value in notes.items()]
    db.executemany("INSERT OR REPLACE INTO meta (key, value, checksum) VALUES (?, ?, ?)", rows)


def row_at(db: sqlite3.Connection, sequence: int) -> StoredRow | None:
    """A row of a file of any format, whose text is read as bytes. None if there is none. Raises `ERRORS`."""
    found = db.execute("SELECT * FROM events WHERE rowid = ?", [sequence]).fetchone()
    if found is None or len(found) < _COLUMNS_OF_FORMAT_1:
        return None
    name, time_ns, payload, *later_columns = found[1:]
    return StoredRow(sequence, name, time_ns, payload, *later_columns[:1])
