"""The box's catalogue and outbox, which go on working when the disk is full or the file is damaged."""

import json
import logging
import sqlite3
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.store import database
from edge.service.store.damage import copy_sound_rows, unsound_rows
from edge.service.store.duplicates import same_event, same_size
from edge.service.store.reading import all_versions, newest_versions
from edge.service.store.records import Record, checksum
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS, from_iso

log = logging.getLogger("fracbox")
_NEAR_NS = 3 * NS
_MANY_MORE = 1.5  # times the picks
_MOST_PROVISIONAL = 32
_CHECKED_AT_ONCE_BYTES = 4_000_000  # a larger file would slow the start, and is left to `check_until`
_FIRST_CHECK_S, _CHECK_EVERY_S, _RETRY_S = 5.0, 86_400.0, 30.0
_COLUMNS = "sequence, event_id, time_ns, payload, checksum"


def stored_versions(path: Path) -> list[Row]:
    """`all_versions`, as a list."""
    return list(all_versions(path))


def stored_events(path: Path, last: int = -1, key: str = "event_id") -> list[Row]:
    """`newest_versions`, as a list."""
    return list(newest_versions(path, last, key))


def _new_name() -> str:
    return uuid.uuid4().hex[:12]


class Catalogue:
    """Safe across threads. While the disk refuses writes, events wait in memory and are published all the same.

    A damaged row or note is moved to the table `damaged` when it is met. If the file's structure is damaged, the file
    is set aside, and its sound rows go into a new catalogue with a new name. Either is added to `losses`.
    """

    def __init__(self, path: Path, key: str = "event_id") -> None:
        """`key` names each row's id. Strong motion is kept in a catalogue of its own. Raises StateError."""
        self._path, self._key = path, key
        self._partial = path.with_name(f"{path.name}.partial")  # in which a damaged one is rebuilt
        self._db = sqlite3.connect(":memory:")  # until the file is open
        self._lock, self._unsaved = threading.RLock(), list[Row]()
        self._delivered: set[int] = set()  # acknowledged, but not yet struck from the outbox on disk
        self._notes: dict[str, str] = {}
        self._unsaved_notes: dict[str, str] = {}
        self._unsound: dict[tuple[str, int], tuple[object, object]] = {}  # by table and rowid: not yet moved on disk
        self._damage: str | None = None  # to the file's structure, until it has been rebuilt
        self._set_aside_count = self.last_sequence = 0
        self.error: str | None = None
        self.recovery: str | None = None
        try:
            if self._partial.exists() and not path.exists():  # a power cut fell between the two renamings
                self._partial.replace(path)
            self._open()
            if path.stat().st_size <= _CHECKED_AT_ONCE_BYTES:
                self.check()
            self.save()
            if self._damage:
                self._rebuild()
        except (*database.ERRORS, OSError) as error:
            fix = "make it writable" if "readonly" in str(error) else "free some space"
            raise StateError(f"{path}: {error}; {fix}, or choose another --state") from error
        self._provisional: list[str] = json.loads(self.note("provisional") or "[]")  # ids, the latest last

    def _open(self) -> None:
        """Nothing here takes longer for a large file."""
        try:
            self._db = database.connect(self._path)
        except database.ERRORS as error:
            self._found_damage(error)
            return
        notes = self._query("SELECT rowid, CAST(key AS BLOB), CAST(value AS BLOB), checksum FROM meta")
        unsound = [note for note in notes if note[3] != checksum(*note[1:3])]
        self._notes |= {note[1].decode(): note[2].decode() for note in notes if note not in unsound}
        for rowid, key, value, _ in unsound:
            self._set_aside("meta", rowid, key, value, None)
        newest = self._query(f"SELECT {_COLUMNS} FROM events ORDER BY sequence DESC LIMIT 1")
        stored_last = newest[0][0] if newest else 0
        row = next(iter(self._sound(newest)), None)
        noted_last = int(self.note("last_sequence") or stored_last)
        self.last_sequence = max(noted_last, row["sequence"] if row else 0)
        self.name: str = self.note("catalogue") or (row["catalogue"] if row else _new_name())
        self.remember(catalogue=self.name)

    def close(self) -> None:
        """Save what can be saved, and let go of the file."""
        with self._lock:
            self.save()
            self._db.close()

    def _found_damage(self, error: Exception) -> None:
        """Raises the error if it is not of damage."""
        if not database.is_damage(error, self._path):
            raise error
        self._damage = self._damage or str(error)

    def _query(self, query: str, *values: object) -> list[tuple]:
        """Nothing, if damage to the file keeps it from being answered."""
        try:
            return self._db.execute(query, values).fetchall()
        except database.ERRORS as error:
            self._found_damage(error)
            return []

    def _sound(self, stored: list[tuple]) -> list[Row]:
        """The rows of those records that are not damaged. The others are set aside with the next `save`."""
        rows = []
        for record in map(Record._make, stored):
            if row := record.row(self._key):
                rows.append(row)
            elif ("events", record.sequence) not in self._unsound:
                self._set_aside("events", record.sequence, record.name, record.payload, record.agreed_time_ns)
        return rows

    def _rows(self, condition: str, *values: object) -> list[Row]:
        return self._sound(self._query(f"SELECT {_COLUMNS} FROM events {condition}", *values))

    def _set_aside(self, table: str, rowid: int, name: object, content: object, time_ns: int | None) -> None:
        self._unsound[table, rowid] = name, content
        self._set_aside_count += 1
        self.remember(losses=json.dumps([*self.losses, time_ns]))
        log.error("%s: row %d of the table %s is damaged, and is set aside", self._path, rowid, table)
        self.recovery = f"{self._path.name}: damaged rows were set aside ({self._set_aside_count}): see the log"

    @property
    def losses(self) -> list[int | None]:
        """The time of each row that was lost to damage, or None where it is not known. They outlast a restart."""
        return list(json.loads(self.note("losses") or "[]"))

    def forget_losses(self, count: int) -> None:
        """The first of `losses`, which have been allowed for."""
        with self._lock:
            self.remember(losses=json.dumps(self.losses[count:]))

    @property
    def broken(self) -> bool:
        """Whether the file waits to be rebuilt, so that rows may be missing from any answer."""
        return self._damage is not None

    def check(self, stop: threading.Event | None = None) -> None:
        """Look for damage in the whole file, with no lock held. With `stop` it takes pauses, and can be ended."""
        if self._damage:
            return
        try:
            for sequence in unsound_rows(self._path, self._key, stop):
                self.since(sequence, 1)
        except database.ERRORS as error:
            self._found_damage(error)

    def check_until(self, stop: threading.Event) -> None:
        """The thread's work: check the file after the start and once a day, and rebuild it whenever it is damaged."""
        check_at = time.monotonic() + _FIRST_CHECK_S
        while not stop.wait(0.5):
            try:
                if time.monotonic() > check_at:
                    self.check(stop)
                    check_at = time.monotonic() + _CHECK_EVERY_S
                if self._damage:
                    self._rebuild()
            except (*database.ERRORS, OSError) as error:
                log.error("%s: it cannot be checked or rebuilt just now (%s)", self._path, error)
                stop.wait(_RETRY_S)

    def _rebuild(self) -> None:
        """The lock is held only to change files. Raises OSError, or one of `database.ERRORS`."""
        name = _new_name()
        count = copy_sound_rows(self._path, self._partial, self._key, name, self.last_sequence)
        aside = self._path.with_name(f"damaged-{time.time_ns()}-{self._path.name}")
        with self._lock:
            self._db.close()
            for suffix in ("-wal", "-shm", ""):
                with suppress(FileNotFoundError):
                    Path(f"{self._path}{suffix}").rename(f"{aside}{suffix}")
            self._partial.replace(self._path)
            self.recovery = (
                f"the catalogue was damaged ({self._damage}); it is kept as {aside.name}, and {count} rows were saved"
                " from it"
            )
            log.warning("%s", self.recovery)
            self._delivered, self._unsound, self._unsaved_notes, self._damage = set(), {}, {}, None
            self._open()
            waiting, self._unsaved = self._unsaved, []
            self.save(**self._notes)
            for row in waiting:
                self.append(row)

    def between(self, start_ns: int, end_ns: int) -> list[Row]:
        """Every version of the events in a span of time, in the order stored."""
        with self._lock:
            rows = self._rows("WHERE time_ns BETWEEN ? AND ? ORDER BY sequence", start_ns, end_ns)
            return rows + [row for row in self._unsaved if start_ns <= from_iso(row["time"]) <= end_ns]

    def sequences_between(self, start_ns: int, end_ns: int) -> list[int]:
        """The sequence numbers of `between`, in any order. No row is read for them."""
        with self._lock:
            stored = self._query("SELECT sequence FROM events WHERE time_ns BETWEEN ? AND ?", start_ns, end_ns)
            unsaved = [row["sequence"] for row in self._unsaved if start_ns <= from_iso(row["time"]) <= end_ns]
            return [sequence for (sequence,) in stored] + unsaved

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
            known = next((old for old in near if same_event(row, old, same_pick_s)), None)
            if known is None:
                self._mark(row["event_id"], provisional)
                return self.append(row | {"revision": 0})
            last = [known, *self.versions(known["event_id"])][-1]
            fuller = len(row["picks"]) >= _MANY_MORE * len(last["picks"])
            was_provisional = last["event_id"] in self._provisional
            if was_provisional or fuller:
                self._mark(last["event_id"], provisional)
            if "review" in last or not (fuller or (was_provisional and not same_size(row, last))):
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
        texts = {key: str(value) for key, value in notes.items()}
        with self._lock:
            self._notes |= texts
            self._unsaved_notes |= texts

    def save(self, **notes: object) -> bool:
        """Write what is waiting, and with it `notes`. False if the disk refuses, or the file is `broken`."""
        with self._lock:
            self.remember(**notes)
            if self._unsaved or self._unsound:
                self.remember(last_sequence=self.last_sequence)
            if self._damage:
                self.error = f"it is damaged ({self._damage}), and is being rebuilt"
                return False
            try:
                self._write()
            except database.ERRORS as error:
                if database.is_damage(error, self._path):
                    self._damage = str(error)
                if self.error != str(error):
                    log.error("the catalogue cannot be written (%s); events wait in memory", error)
                self.error = str(error)
                return False
            self._unsaved, self._delivered, self._unsound, self._unsaved_notes = [], set(), {}, {}
            self.error = None
            return True

    def _write(self) -> None:
        with self._db as db:
            for (table, rowid), columns in self._unsound.items():
                db.execute("INSERT INTO damaged VALUES (?, ?)", columns)
                db.execute(f"DELETE FROM {table} WHERE rowid = ?", [rowid])
            for row in self._unsaved:
                database.insert(db, row, self._key)
            struck = [*self._delivered, *(rowid for table, rowid in self._unsound if table == "events")]
            db.executemany("DELETE FROM outbox WHERE sequence = ?", [(sequence,) for sequence in struck])
            database.write_notes(db, self._unsaved_notes)

    def note(self, key: str) -> str | None:
        """A value given to `remember` or `save`, unless it was damaged."""
        return self._notes.get(key)

    def waiting(self, after: int, count: int) -> list[Row]:
        """The oldest events past a sequence number that no broker has accepted."""
        with self._lock:
            query = "JOIN outbox USING (sequence) WHERE outbox.sequence > ? ORDER BY outbox.sequence LIMIT ?"
            rows = self._rows(query, after, count + len(self._delivered) + len(self._unsound)) + self._unsaved
            return [row for row in rows if row["sequence"] > after and row["sequence"] not in self._delivered][:count]

    def backlog(self) -> int:
        """How many events no broker has accepted."""
        with self._lock:
            stored = sum(count for (count,) in self._query("SELECT count(*) FROM outbox"))
            return max(stored + len(self._unsaved) - len(self._delivered), 0)

    def delivered(self, sequences: list[int], name: str | None = None) -> None:
        """Strike events from the outbox, unless the catalogue's `name` has changed since they were sent."""
        with self._lock:
            if name in (None, self.name):
                self._delivered.update(sequences)
                self.save()

    def since(self, first: int, count: int) -> list[Row]:
        """The events that have so many sequence numbers from `first` on, delivered or not."""
        last = first + count - 1
        with self._lock:
            rows = self._rows("WHERE sequence BETWEEN ? AND ? ORDER BY sequence", first, last)
            return rows + [row for row in self._unsaved if first <= row["sequence"] <= last]
