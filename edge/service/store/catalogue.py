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
from edge.service.store.damage import copy_intact_rows, damaged_rows
from edge.service.store.duplicates import has_better_picks, is_by_semblance, is_same_event, is_same_size
from edge.service.store.reading import all_versions, newest_versions
from edge.service.store.stored_rows import StoredRow, checksum
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS, from_iso

log = logging.getLogger("fracbox")
_DUPLICATE_WINDOW_NS = 3 * NS  # on either side of a new event, in which it may be stored already
_MOST_PROVISIONAL = 32  # events that are remembered as provisional
_CHECKED_AT_ONCE_BYTES = 4_000_000  # a larger file would slow the start, and is left to `check_until`
_FIRST_CHECK_S = 5.0  # after the start
_CHECK_EVERY_S = 86_400.0
_POLL_S = 0.5  # how soon a damaged file is rebuilt
_RETRY_S = 30.0  # after a check or a rebuild has failed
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
    """Every version of a box's events as its payload, the outbox of those not yet delivered, and some notes.

    It is safe across threads. While the disk refuses writes, events wait in memory and are published all the same.
    A damaged row or note is moved to the table `damaged` when it is met. If the file's structure is damaged, the file
    is set aside, and its intact rows go into a new catalogue with a new name. Either is added to `losses`.

    Args:
        path: the SQLite file, which is created if there is none.
        key: the column of each row's id. Strong motion is kept in a catalogue of its own.

    Raises:
        StateError: if the file cannot be opened or written.
    """

    def __init__(self, path: Path, key: str = "event_id") -> None:
        self._path = path
        self._key = key
        self._partial = path.with_name(f"{path.name}.partial")  # in which a damaged one is rebuilt
        self._db = sqlite3.connect(":memory:")  # until the file is open
        self._lock = threading.RLock()
        self._notes: dict[str, str] = {}

        # What the next `save` writes.
        self._unsaved: list[Row] = []
        self._unsaved_notes: dict[str, str] = {}
        self._delivered: set[int] = set()  # the sequence numbers to remove from the outbox
        self._damaged_rows: dict[tuple[str, int], tuple[object, object]] = {}  # name and content, by table and rowid

        self._damage: str | None = None  # to the file's structure, until it has been rebuilt
        self._set_aside_count = 0
        self.last_sequence = 0
        self.error: str | None = None  # why the file cannot be written just now
        self.recovery: str | None = None  # what was last done about damage
        try:
            self._start()
        except (*database.ERRORS, OSError) as error:
            fix = "make it writable" if "readonly" in str(error) else "free some space"
            raise StateError(f"{path}: {error}; {fix}, or choose another --state") from error
        self._provisional: list[str] = json.loads(self.note("provisional") or "[]")  # ids, the latest last

    def _start(self) -> None:
        """Raises OSError, or one of `database.ERRORS`."""
        if self._partial.exists() and not self._path.exists():  # a power cut fell between the renamings of `_rebuild`
            self._partial.replace(self._path)
        self._open()
        if self._path.stat().st_size <= _CHECKED_AT_ONCE_BYTES:
            self.check()
        self.save()
        if self._damage:
            self._rebuild()

    def _open(self) -> None:
        """Nothing here takes longer for a large file."""
        try:
            self._db = database.connect(self._path)
        except database.ERRORS as error:
            self._found_damage(error)
            return
        self._load_notes()
        newest = self._query(f"SELECT {_COLUMNS} FROM events ORDER BY sequence DESC LIMIT 1")
        stored_last = newest[0][0] if newest else 0
        newest_row = next(iter(self._intact(newest)), {})
        noted_last = int(self.note("last_sequence") or stored_last)
        self.last_sequence = max(noted_last, newest_row.get("sequence", 0))
        self.name: str = self.note("catalogue") or newest_row.get("catalogue") or _new_name()
        self.remember(catalogue=self.name)

    def _load_notes(self) -> None:
        """The damaged ones are set aside last, since that adds to the note of the losses."""
        damaged = []
        query = "SELECT rowid, CAST(key AS BLOB), CAST(value AS BLOB), checksum FROM meta"
        for rowid, key, value, stored_checksum in self._query(query):
            if stored_checksum == checksum(key, value):
                self._notes[key.decode()] = value.decode()
            else:
                damaged.append((rowid, key, value))
        for rowid, key, value in damaged:
            self._set_aside("meta", rowid, key, value, None)

    def close(self) -> None:
        """Save what can be saved, and close the file."""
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

    def _intact(self, results: list[tuple]) -> list[Row]:
        """The payloads of those rows that are not damaged. The others are set aside with the next `save`."""
        rows = []
        for stored in map(StoredRow._make, results):
            if row := stored.row(self._key):
                rows.append(row)
            elif ("events", stored.sequence) not in self._damaged_rows:
                self._set_aside("events", stored.sequence, stored.name, stored.payload, stored.confirmed_time_ns)
        return rows

    def _rows(self, condition: str, *values: object) -> list[Row]:
        results = self._query(f"SELECT {_COLUMNS} FROM events {condition}", *values)
        return self._intact(results)

    def _set_aside(self, table: str, rowid: int, name: object, content: object, time_ns: int | None) -> None:
        self._damaged_rows[table, rowid] = name, content
        self._set_aside_count += 1
        self.remember(losses=json.dumps([*self.losses, time_ns]))
        log.error("%s: row %d of the table %s is damaged, and is set aside", self._path, rowid, table)
        self.recovery = f"{self._path.name}: damaged rows were set aside ({self._set_aside_count}): see the log"

    @property
    def losses(self) -> list[int | None]:
        """The time of each row that was lost to damage, or None where it is not known. They outlast a restart."""
        return list(json.loads(self.note("losses") or "[]"))

    def forget_losses(self, count: int) -> None:
        """Drop the first `count` of `losses`, once the traffic light has allowed for them."""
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
            for sequence in damaged_rows(self._path, self._key, stop):
                self.since(sequence, 1)  # reading it sets it aside
        except database.ERRORS as error:
            self._found_damage(error)

    def check_until(self, stop: threading.Event) -> None:
        """A thread's work: check the file after the start and once a day, and rebuild it whenever it is damaged."""
        next_check_s = time.monotonic() + _FIRST_CHECK_S
        while not stop.wait(_POLL_S):
            try:
                if time.monotonic() > next_check_s:
                    self.check(stop)
                    next_check_s = time.monotonic() + _CHECK_EVERY_S
                if self._damage:
                    self._rebuild()
            except (*database.ERRORS, OSError) as error:
                log.error("%s: it cannot be checked or rebuilt just now (%s)", self._path, error)
                stop.wait(_RETRY_S)

    def _rebuild(self) -> None:
        """The lock is held only to change files. Raises OSError, or one of `database.ERRORS`."""
        count = copy_intact_rows(self._path, self._partial, self._key, _new_name(), self.last_sequence)
        aside = self._path.with_name(f"damaged-{time.time_ns()}-{self._path.name}")
        with self._lock:
            self._db.close()
            for suffix in database.FILE_SUFFIXES:
                with suppress(FileNotFoundError):
                    Path(f"{self._path}{suffix}").rename(f"{aside}{suffix}")
            self._partial.replace(self._path)
            self.recovery = (
                f"the catalogue was damaged ({self._damage}); it is kept as {aside.name}, and {count} rows were saved"
                " from it"
            )
            log.warning("%s", self.recovery)

            unsaved = self._unsaved
            self._forget_pending()
            self._damage = None
            self._open()
            self.save(**self._notes)
            for row in unsaved:  # they take the new name, and new sequence numbers
                self.append(row)

    def _forget_pending(self) -> None:
        self._unsaved = []
        self._unsaved_notes = {}
        self._delivered = set()
        self._damaged_rows = {}

    def _unsaved_between(self, start_ns: int, end_ns: int) -> list[Row]:
        return [row for row in self._unsaved if start_ns <= from_iso(row["time"]) <= end_ns]

    def between(self, start_ns: int, end_ns: int) -> list[Row]:
        """Every version of the events in a span of time, in the order stored."""
        with self._lock:
            stored = self._rows("WHERE time_ns BETWEEN ? AND ? ORDER BY sequence", start_ns, end_ns)
            return stored + self._unsaved_between(start_ns, end_ns)

    def sequences_between(self, start_ns: int, end_ns: int) -> list[int]:
        """The sequence numbers of `between`, in any order. No row is read for them."""
        with self._lock:
            stored = self._query("SELECT sequence FROM events WHERE time_ns BETWEEN ? AND ?", start_ns, end_ns)
            unsaved = [row["sequence"] for row in self._unsaved_between(start_ns, end_ns)]
            return [sequence for (sequence,) in stored] + unsaved

    def versions(self, event_id: str) -> list[Row]:
        """An event's automatic version, and then its revisions."""
        with self._lock:
            stored = self._rows("WHERE event_id = ? ORDER BY sequence", event_id)
            unsaved = [row for row in self._unsaved if row[self._key] == event_id]
            return stored + unsaved

    def _stored_duplicate(self, row: Row, same_pick_s: float) -> Row | None:
        """The newest version of the stored event that is the same as a new one, if there is any."""
        time_ns = from_iso(row["time"])
        for stored in self.between(time_ns - _DUPLICATE_WINDOW_NS, time_ns + _DUPLICATE_WINDOW_NS):
            if is_same_event(row, stored, same_pick_s):
                versions = self.versions(stored["event_id"])
                return versions[-1] if versions else stored
        return None

    def add(self, row: Row, same_pick_s: float = 0.006, provisional: bool = False) -> Row | None:
        """Store an event and put it in the outbox, in one transaction.

        An event that is stored already is revised if it comes again with better picks, or if it was provisional
        and now has another magnitude. One that analysts have reviewed never is.

        Args:
            row: the event's payload.
            same_pick_s: how near two picks must be to count as one.
            provisional: whether it was made while the samples paused, perhaps in the middle of its waves.

        Returns:
            The payload with its revision and sequence number, or None if it holds nothing new.
        """
        with self._lock:
            last = self._stored_duplicate(row, same_pick_s)
            if last is None:
                self._set_provisional(row["event_id"], provisional)
                return self.append(row | {"revision": 0})
            event_id = last["event_id"]
            if is_by_semblance(row) and not is_by_semblance(last):
                return None
            is_fuller = has_better_picks(row, last)
            was_provisional = event_id in self._provisional
            if was_provisional or is_fuller:
                self._set_provisional(event_id, provisional)
            is_resized = was_provisional and not is_same_size(row, last)
            if "review" in last or not (is_fuller or is_resized):
                return None
            return self.append(row | {"event_id": event_id, "revision": last["revision"] + 1})

    def _set_provisional(self, event_id: str, is_provisional: bool) -> None:
        if is_provisional == (event_id in self._provisional):
            return
        if is_provisional:
            self._provisional = [*self._provisional, event_id][-_MOST_PROVISIONAL:]
        else:
            self._provisional.remove(event_id)
        self.remember(provisional=json.dumps(self._provisional))

    def append(self, row: Row) -> Row:
        """Like `add`, but whether or not it is stored already."""
        with self._lock:
            self.last_sequence += 1
            payload = row | {"catalogue": self.name, "sequence": self.last_sequence}
            self._unsaved.append(payload)
            self.save()
            return payload

    def remember(self, **notes: object) -> None:
        """Take notes, which go to disk as text with the next `save`."""
        texts = {key: str(value) for key, value in notes.items()}
        with self._lock:
            self._notes |= texts
            self._unsaved_notes |= texts

    def save(self, **notes: object) -> bool:
        """Write what is waiting, and with it `notes`. False if the disk refuses, or the file is `broken`."""
        with self._lock:
            self.remember(**notes)
            if self._unsaved or self._damaged_rows:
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
            self._forget_pending()
            self.error = None
            return True

    def _write(self) -> None:
        with self._db as db:
            for (table, rowid), name_and_content in self._damaged_rows.items():
                db.execute("INSERT INTO damaged VALUES (?, ?)", name_and_content)
                db.execute(f"DELETE FROM {table} WHERE rowid = ?", [rowid])
            for row in self._unsaved:
                database.insert(db, row, self._key)
            lost = [rowid for table, rowid in self._damaged_rows if table == "events"]
            finished = [(sequence,) for sequence in (*self._delivered, *lost)]
            db.executemany("DELETE FROM outbox WHERE sequence = ?", finished)
            database.write_notes(db, self._unsaved_notes)

    def note(self, key: str) -> str | None:
        """A value given to `remember` or `save`, unless it was damaged."""
        return self._notes.get(key)

    def waiting(self, after: int, count: int) -> list[Row]:
        """The oldest `count` events that no broker has accepted, of those with a sequence number past `after`."""
        with self._lock:
            condition = "JOIN outbox USING (sequence) WHERE outbox.sequence > ? ORDER BY outbox.sequence LIMIT ?"
            not_yet_removed = len(self._delivered) + len(self._damaged_rows)
            rows = self._rows(condition, after, count + not_yet_removed) + self._unsaved
            undelivered = [row for row in rows if row["sequence"] > after and row["sequence"] not in self._delivered]
            return undelivered[:count]

    def backlog(self) -> int:
        """How many events no broker has accepted."""
        with self._lock:
            stored = sum(count for (count,) in self._query("SELECT count(*) FROM outbox"))
            return max(stored + len(self._unsaved) - len(self._delivered), 0)

    def delivered(self, sequences: list[int], name: str | None = None) -> None:
        """Remove events from the outbox.

        Args:
            sequences: their numbers.
            name: the catalogue's when they were sent. If it has changed since, nothing is removed.
        """
        with self._lock:
            if name in (None, self.name):
                self._delivered.update(sequences)
                self.save()

    def since(self, first: int, count: int) -> list[Row]:
        """The events that have the `count` sequence numbers from `first` on, delivered or not."""
        last = first + count - 1
        with self._lock:
            stored = self._rows("WHERE sequence BETWEEN ? AND ? ORDER BY sequence", first, last)
            unsaved = [row for row in self._unsaved if first <= row["sequence"] <= last]
            return stored + unsaved
