"""The box's catalogue and outbox, in one SQLite file."""

import json
import logging
import math
import sqlite3
import threading
import time
import uuid
from contextlib import closing, suppress
from pathlib import Path

from edge.rows import Row
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS, from_iso

log = logging.getLogger("fracbox")
FORMAT = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE events (
    sequence INTEGER PRIMARY KEY, event_id TEXT NOT NULL, time_ns INTEGER NOT NULL, payload TEXT NOT NULL
);
CREATE INDEX events_by_time ON events (time_ns);
CREATE INDEX events_by_id ON events (event_id);
CREATE TABLE outbox (sequence INTEGER PRIMARY KEY REFERENCES events);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_NEAR_NS = 3 * NS
_MANY_MORE = 1.5  # times the picks
_SAME_MW, _SAME_PGV = 0.05, 0.1  # in magnitude units, and as a share: what a new start of the filters can change
_MOST_PROVISIONAL = 32


def _same_event(new: Row, old: Row, within_s: float) -> bool:
    """Whether half of the picks are the other's: the same data, met again after a restart, a silence or an update."""
    times = {(pick["station"], pick["phase"]): from_iso(pick["time"]) for pick in old["picks"]}
    shared = sum(
        any(abs(from_iso(pick["time"]) - times.get((pick["station"], phase), 0)) <= within_s * NS for phase in "PS")
        for pick in new["picks"]
    )
    return bool(new["event_id"] == old["event_id"] or 2 * shared >= min(len(new["picks"]), len(times)) > 0)


def _same_size(new: Row, old: Row) -> bool:
    """Whether the traffic light would make the same of both."""
    if None in (new["mw"], old["mw"], new["pgv_m_s"], old["pgv_m_s"]):
        return (new["mw"] is None) == (old["mw"] is None)
    same_kind = ("lower_bound" in new["flags"]) == ("lower_bound" in old["flags"])
    same_mw = abs(new["mw"] - old["mw"]) <= _SAME_MW
    return same_kind and same_mw and math.isclose(new["pgv_m_s"], old["pgv_m_s"], rel_tol=_SAME_PGV)


def _connect(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, check_same_thread=False)
    try:
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise StateError(f"{path}: catalogue format {version} needs a newer fracbox; this one reads {FORMAT}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        if version == 0:
            db.executescript(_SCHEMA)
        if db.execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("its integrity check fails")
        with db:
            db.execute("INSERT OR IGNORE INTO meta VALUES ('catalogue', ?)", (uuid.uuid4().hex[:12],))
    except Exception:
        db.close()
        raise
    return db


def _salvage(path: Path) -> list[Row]:
    """The events that can still be read, each asked for alone so that a bad page hides only its own."""
    rows, failures = list[tuple[int, Row]](), 0
    with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA writable_schema = ON")  # lets a file that was cut short be read
        while failures < 2000:
            try:
                sequence = (rows[-1][0] if rows else 0) + failures + 1
                (payload,) = db.execute("SELECT payload FROM events WHERE sequence = ?", (sequence,)).fetchone()
                rows.append((sequence, json.loads(payload)))
                failures = 0
            except (sqlite3.Error, TypeError, ValueError):
                failures += 1
    return [row for _, row in rows]


def stored_versions(path: Path, last: int = -1) -> list[Row]:
    """All rows of a catalogue, which may be in use, or its `last` ones, in the order stored. Raises StateError."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            stored = db.execute("SELECT payload FROM events ORDER BY sequence DESC LIMIT ?", (last,)).fetchall()
            return [json.loads(payload) for (payload,) in reversed(stored)]
    except (sqlite3.Error, ValueError) as error:
        raise StateError(
            f"{path}: it cannot be read ({error}); `fracbox run` on its folder saves what can be saved"
        ) from error


def stored_events(path: Path, last: int = -1, key: str = "event_id") -> list[Row]:
    """The newest version of each among `stored_versions`, in time order. Raises StateError."""
    return sorted({row[key]: row for row in stored_versions(path, last)}.values(), key=lambda row: row["time"])


class Catalogue:
    """Safe across threads. While the disk refuses writes, events wait in memory and are published all the same."""

    def __init__(self, path: Path, key: str = "event_id") -> None:
        """`key` names each row's id. Strong motion is kept in a catalogue of its own."""
        self._key = key
        self._lock, self._unsaved = threading.RLock(), list[Row]()
        self._delivered: set[int] = set()  # acknowledged, but not yet struck from the outbox on disk
        self._notes: dict[str, object] = {}
        self.error: str | None = None
        self.recovery: str | None = None
        saved: list[Row] = []
        try:
            try:
                self._db = _connect(path)
            except sqlite3.OperationalError:
                raise
            except sqlite3.DatabaseError as error:
                aside = path.with_name(f"damaged-{time.time_ns()}-{path.name}")
                for suffix in ("-wal", "-shm", ""):
                    with suppress(FileNotFoundError):
                        Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
                self._db, saved = _connect(path), _salvage(aside)
                self.recovery = (
                    f"the catalogue was damaged ({error}); it is kept as {aside.name}, and {len(saved)} events were"
                    " saved from it"
                )
                log.warning("%s", self.recovery)
        except (sqlite3.Error, OSError) as error:
            raise StateError(f"{path}: {error}; free some space, or choose another --state") from error
        self.name = self.note("catalogue")
        self._provisional: list[str] = json.loads(self.note("provisional") or "[]")  # ids, the latest last
        self.last_sequence: int = self._db.execute("SELECT coalesce(max(sequence), 0) FROM events").fetchone()[0]
        for row in saved:
            self.append(row)

    def close(self) -> None:
        """Save what can be saved, and let go of the file."""
        with self._lock:
            self.save()
            self._db.close()

    def _rows(self, query: str, *values: object) -> list[Row]:
        return [json.loads(payload) for (payload,) in self._db.execute(f"SELECT payload FROM events {query}", values)]

    def between(self, start_ns: int, end_ns: int) -> list[Row]:
        """Every version of the events in a span of time, in the order stored."""
        with self._lock:
            rows = self._rows("WHERE time_ns BETWEEN ? AND ? ORDER BY sequence", start_ns, end_ns)
            return rows + [row for row in self._unsaved if start_ns <= from_iso(row["time"]) <= end_ns]

    def versions(self, event_id: str) -> list[Row]:
        """An event's automatic version, and then its revisions."""
        with self._lock:
            return self._rows("WHERE event_id = ? ORDER BY sequence", event_id) + [
                row for row in self._unsaved if row[self._key] == event_id
            ]

    def add(self, row: Row, same_pick_s: float = 0.006, provisional: bool = False) -> Row | None:
        """Store an event and queue it, in one transaction. Returns its payload, or None if it is already known.

        An event is `provisional` if it was made while the line paused, perhaps in the middle of its waves. It is
        revised when it is met again with another size. So is any event that is met again with many more picks.
        """
        with self._lock:
            near = self.between(from_iso(row["time"]) - _NEAR_NS, from_iso(row["time"]) + _NEAR_NS)
            known = next((old for old in near if _same_event(row, old, same_pick_s)), None)
            if known is None:
                self._mark(row["event_id"], provisional)
                return self.append(row | {"revision": 0})
            last = self.versions(known["event_id"])[-1]
            fuller = len(row["picks"]) >= _MANY_MORE * len(last["picks"])
            was_provisional = last["event_id"] in self._provisional
            if was_provisional or fuller:
                self._mark(last["event_id"], provisional)
            if "review" in last or not (fuller or (was_provisional and not _same_size(row, last))):
                return None
            return self.append(row | {"event_id": last["event_id"], "revision": last["revision"] + 1})

    def _mark(self, event_id: str, provisional: bool) -> None:
        if provisional != (event_id in self._provisional):
            others = [its for its in self._provisional if its != event_id]
            self._provisional = [*others, event_id][-_MOST_PROVISIONAL:] if provisional else others
            self.remember(provisional=json.dumps(self._provisional))

    def append(self, row: Row) -> Row:
        """Like `add`, but whether or not it is known."""
        with self._lock:
            self.last_sequence += 1
            payload = row | {"catalogue": self.name, "sequence": self.last_sequence}
            self._unsaved.append(payload)
            self.save()
            return payload

    def remember(self, **notes: object) -> None:
        """Notes that go to disk with the next `save`."""
        with self._lock:
            self._notes |= notes

    def save(self, **notes: object) -> bool:
        """Write what is waiting, and with it `notes`. False if the disk refuses."""
        with self._lock:
            notes = self._notes | notes
            try:
                with self._db as db:
                    for row in self._unsaved:
                        values = (
                            row["sequence"],
                            row[self._key],
                            from_iso(row["time"]),
                            json.dumps(row, allow_nan=False),
                        )
                        db.execute("INSERT INTO events VALUES (?, ?, ?, ?)", values)
                        db.execute("INSERT INTO outbox VALUES (?)", values[:1])
                    db.executemany("DELETE FROM outbox WHERE sequence = ?", [(s,) for s in self._delivered])
                    db.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", [(k, str(v)) for k, v in notes.items()])
            except sqlite3.Error as error:
                if self.error != str(error):
                    log.error("the catalogue cannot be written (%s); events wait in memory", error)
                self.error = str(error)
                return False
            self._unsaved, self._delivered, self._notes, self.error = [], set(), {}, None
            return True

    def note(self, key: str) -> str | None:
        """A value given to `save`."""
        with self._lock:
            found = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
            return found[0] if found else None

    def waiting(self, after: int, count: int) -> list[Row]:
        """The oldest events past a sequence number that no broker has accepted."""
        with self._lock:
            query = "JOIN outbox USING (sequence) WHERE outbox.sequence > ? ORDER BY outbox.sequence LIMIT ?"
            rows = self._rows(query, after, count + len(self._delivered)) + self._unsaved
            return [row for row in rows if row["sequence"] > after and row["sequence"] not in self._delivered][:count]

    def backlog(self) -> int:
        """How many events no broker has accepted."""
        with self._lock:
            return (
                int(self._db.execute("SELECT count(*) FROM outbox").fetchone()[0])
                + len(self._unsaved)
                - len(self._delivered)
            )

    def delivered(self, sequences: list[int]) -> None:
        """Strike events from the outbox."""
        with self._lock:
            self._delivered.update(sequences)
            self.save()

    def since(self, first: int, count: int) -> list[Row]:
        """Events from a sequence number on, delivered or not."""
        with self._lock:
            rows = self._rows("WHERE sequence >= ? ORDER BY sequence LIMIT ?", first, count)
            return (rows + [row for row in self._unsaved if row["sequence"] >= first])[:count]
