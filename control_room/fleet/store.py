"""The control room's own catalogue: every version of every box's events, with reviews and stages."""

import hashlib
import json
import sqlite3
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from calibration.sitefile.treatment import stage_key
from control_room.fleet.schema import FORMAT, migrate
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import Event
from edge.catalogue.rows import Row
from edge.service.store.database import connect_read_only
from edge.service.store.motions import waveform_name
from edge.site.treatment import Stage
from firmware_bridge.errors import StateError

FILE = "fleet.sqlite"
_TABLES = {"event": "versions", "motion": "motions", "action": "actions"}


class Key(NamedTuple):
    """An event of the fleet."""

    site: str
    box: str
    event_id: str


def _temporary_copy(path: Path) -> sqlite3.Connection:
    copy = sqlite3.connect("", check_same_thread=False, isolation_level=None)
    with closing(connect_read_only(path)) as original:
        original.backup(copy)
    return copy


class Fleet:
    """Safe across threads. The newest version of each event, without its picks, is also held in memory."""

    def __init__(self, folder: Path, snapshot: bool = False) -> None:
        """A `snapshot` is a temporary copy, so the file may be in use and is left as it is. Raises StateError."""
        self.changes = Counter[str]()  # grows, by site, with all that the page draws
        self._folder = folder
        self._lock = threading.RLock()
        self._newest: dict[Key, Row] = {}  # in order of arrival
        self._records: dict[Key, Event] = {}  # of those of `_newest` that have been asked for
        try:
            if snapshot:
                self._db = _temporary_copy(folder / FILE)
            else:
                (folder / "waveforms").mkdir(parents=True, exist_ok=True)
                self._db = sqlite3.connect(folder / FILE, check_same_thread=False, isolation_level=None)
            if (version := self.query("PRAGMA user_version")[0][0]) > FORMAT:
                raise StateError(f"{folder / FILE}: format {version} needs a newer fracbox; this one reads {FORMAT}")
            # A power cut can lose the last rows, but never the file; replay brings them back.
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
            migrate(self._db, version)
            for number, summary in self.query("SELECT number, summary FROM versions ORDER BY number"):
                self._note(json.loads(summary) | {"number": number})
        except (OSError, sqlite3.Error) as error:
            raise StateError(
                f"{folder / FILE}: {error}; choose another --state, and the boxes will replay their events"
            ) from error

    def close(self) -> None:
        """Let go of the file."""
        self._db.close()

    def query(self, sql: str, *values: object) -> list[Any]:
        """Run one statement."""
        with self._lock:
            return self._db.execute(sql, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All that is written within it is kept, or none."""
        with self._lock, self._db:
            self._db.execute("BEGIN")
            yield self._db

    def _note(self, summary: Row) -> bool:
        key = Key(summary["site"], summary["box"], summary["event_id"])
        if newer := key not in self._newest or summary["revision"] > self._newest[key]["revision"]:
            self._newest.pop(key, None)
            self._records.pop(key, None)
            self._newest[key] = summary
            self.changes[key.site] += 1
        return newer

    def add(self, row: Row) -> bool:
        """Keep a version. True if it is news: a new event, or a later revision of one."""
        summary = {key: value for key, value in row.items() if key != "picks"}
        values = [row[key] for key in ("site", "box", "catalogue", "sequence", "event_id", "revision")]
        with self._lock:
            done = self._db.execute(
                "INSERT OR IGNORE INTO versions VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)",
                (*values, json.dumps(summary), json.dumps(row["picks"])),
            )
            return bool(done.rowcount) and self._note(summary | {"number": done.lastrowid})

    def add_motion(self, row: Row) -> None:
        """Keep a version of a strong motion. If it has grown, the box has written its waveforms again."""
        if not row.get("command_id"):
            self.waveform(Key(row["site"], row["box"], waveform_name(row["motion_id"]))).unlink(missing_ok=True)
        values = [row[key] for key in ("site", "box", "catalogue", "sequence")]
        self.query("INSERT OR IGNORE INTO motions VALUES (?, ?, ?, ?, ?)", *values, json.dumps(row))
        self.changes[row["site"]] += 1

    def motions(self, site: str) -> list[Row]:
        """The newest version of each, in time order."""
        rows = [json.loads(summary) for (summary,) in self.query("SELECT summary FROM motions WHERE site = ?", site)]
        newest = {(row["box"], row["motion_id"]): row for row in sorted(rows, key=lambda row: row["revision"])}
        return sorted(newest.values(), key=lambda row: row["time"])

    def mark(self, site: str, stage: Stage, source: str | None = None) -> None:
        """Keep a stage's times in place of its earlier ones, however its name was spelt. With no start, they go.

        `source` is the name of the file that gave them. Call it within a `transaction`.
        """
        with self._lock:
            for (name,) in self.query("SELECT name FROM stages WHERE site = ?", site):
                if stage_key(name) == stage_key(stage.name):
                    self.query("DELETE FROM stages WHERE site = ? AND name = ?", site, name)
            if stage.start:
                self.query(
                    "INSERT INTO stages VALUES (?, ?, ?, ?, ?)", site, stage.name, stage.start, stage.end, source
                )
            self.changes[site] += 1

    def marks(self, site: str) -> list[Stage]:
        """The stages that were marked on the page, in the order of marking."""
        rows = self.query("SELECT name, start, finish FROM stages WHERE site = ? ORDER BY rowid", site)
        return [Stage.model_construct(name=name, start=start, end=end) for name, start, end in rows]

    def describe(self, site: str, box: str, outline: Row) -> None:
        """Keep what a box says of its site."""
        self.query("INSERT OR REPLACE INTO sites VALUES (?, ?, ?)", site, box, json.dumps(outline))
        self.changes[site] += 1

    def sites(self) -> list[str]:
        """All that anything is known of."""
        named = self.query("SELECT site FROM sites UNION SELECT site FROM boxes")
        return sorted({*self.changes, *(site for (site,) in named)})

    def events(self, site: str | None = None, after: int = 0) -> list[Row]:
        """Newest versions with no picks, in order of arrival; `after` is the `number` of the last one seen."""
        with self._lock:
            return [row for row in self._newest.values() if row["number"] > after and site in (None, row["site"])]

    def records(self, site: str | None = None) -> list[Event]:
        """`events` as records. Each version is converted once, since the page asks after every change."""
        with self._lock:
            keys = [key for key in self._newest if site in (None, key.site)]
            for key in keys:
                if key not in self._records:
                    self._records[key] = event_of_row(self._newest[key])
            return [self._records[key] for key in keys]

    def versions(self, key: Key) -> list[Row]:
        """All versions of an event with their picks, the automatic one first."""
        found = self.query(
            "SELECT summary, picks FROM versions WHERE site = ? AND box = ? AND event_id = ? ORDER BY revision, number",
            *key,
        )
        return [json.loads(summary) | {"picks": json.loads(picks)} for summary, picks in found]

    def pending_decision(self, key: Key) -> Row | None:
        """The decision on an event that its box has not answered yet."""
        found = self.query("SELECT verdict FROM verdicts WHERE site = ? AND box = ? AND event_id = ?", *key)
        return {"by": [], "undo": False} | json.loads(found[0][0]) if found else None

    def with_picks(self, summary: Row) -> Row:
        """One of `events`, whole."""
        ((picks,),) = self.query("SELECT picks FROM versions WHERE number = ?", summary["number"])
        return summary | {"picks": json.loads(picks)}

    def first_gap(
        self, kind: str, site: str, box: str, catalogue: str, last: int, first: int = 1
    ) -> tuple[int, int] | None:
        """The first run of a catalogue's numbers, `first` to `last`, that has not come. `kind` is its topic."""
        mine = f"FROM {_TABLES[kind]} WHERE site = ? AND box = ? AND catalogue = ? AND sequence BETWEEN ? AND ?"
        values = site, box, catalogue, first, last
        if self.query(f"SELECT count(*) {mine}", *values)[0][0] > last - first:
            return None
        expected = first
        for (sequence,) in self.query(f"SELECT sequence {mine} ORDER BY sequence", *values):
            if sequence > expected:
                return expected, sequence - 1
            expected += 1
        return expected, last

    def outlines(self) -> dict[tuple[str, str], Row]:
        """Each box's site, by site and box."""
        return {(site, box): json.loads(outline) for site, box, outline in self.query("SELECT * FROM sites")}

    def waveform(self, key: Key) -> Path:
        """Where an event's waveforms are kept once fetched. No text from a box goes into the name."""
        return self._folder / "waveforms" / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]}.mseed"
