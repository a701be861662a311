"""The control room's own catalogue: every version of every box's events, with reviews and stages."""

import hashlib
import json
import sqlite3
import threading
from pathlib import Path
from typing import Any, NamedTuple

from edge.rows import Row
from firmware_bridge.errors import StateError

FORMAT = 1
FILE = "fleet.sqlite"
_SCHEMA = f"""
BEGIN;
CREATE TABLE versions (
    number INTEGER PRIMARY KEY, site TEXT, box TEXT, catalogue TEXT, sequence INTEGER, event_id TEXT, revision INTEGER,
    summary TEXT, picks TEXT, UNIQUE (site, box, catalogue, sequence)
);
CREATE INDEX versions_by_event ON versions (site, box, event_id);
CREATE TABLE sites (site TEXT, box TEXT, outline TEXT, PRIMARY KEY (site, box));
CREATE TABLE reviews (
    site TEXT, box TEXT, event_id TEXT, analyst TEXT, review TEXT, PRIMARY KEY (site, box, event_id, analyst)
);
CREATE TABLE verdicts (site TEXT, box TEXT, event_id TEXT, verdict TEXT, PRIMARY KEY (site, box, event_id));
CREATE TABLE stages (site TEXT, name TEXT, start TEXT, PRIMARY KEY (site, name));
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Key(NamedTuple):
    """An event of the fleet."""

    site: str
    box: str
    event_id: str


class Fleet:
    """Safe across threads. The newest version of each event, without its picks, is also held in memory."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.RLock()
        self._newest: dict[Key, Row] = {}  # in order of arrival
        try:
            (folder / "waveforms").mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(folder / FILE, check_same_thread=False, isolation_level=None)
            if (version := self.query("PRAGMA user_version")[0][0]) > FORMAT:
                raise StateError(f"{folder / FILE}: format {version} needs a newer fracbox; this one reads {FORMAT}")
            # A power cut can lose the last rows, but never the file; replay brings them back.
            self._db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;" + _SCHEMA * (version == 0))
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

    def _note(self, summary: Row) -> bool:
        key = Key(summary["site"], summary["box"], summary["event_id"])
        if newer := key not in self._newest or summary["revision"] > self._newest[key]["revision"]:
            self._newest.pop(key, None)
            self._newest[key] = summary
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

    def events(self, site: str | None = None, after: int = 0) -> list[Row]:
        """Newest versions with no picks, in order of arrival; `after` is the `number` of the last one seen."""
        with self._lock:
            return [row for row in self._newest.values() if row["number"] > after and site in (None, row["site"])]

    def versions(self, key: Key) -> list[Row]:
        """All versions of an event with their picks, the automatic one first."""
        found = self.query(
            "SELECT summary, picks FROM versions WHERE site = ? AND box = ? AND event_id = ? ORDER BY revision, number",
            *key,
        )
        return [json.loads(summary) | {"picks": json.loads(picks)} for summary, picks in found]

    def with_picks(self, summary: Row) -> Row:
        """One of `events`, whole."""
        ((picks,),) = self.query("SELECT picks FROM versions WHERE number = ?", summary["number"])
        return summary | {"picks": json.loads(picks)}

    def first_gap(self, site: str, box: str, catalogue: str, last: int) -> tuple[int, int] | None:
        """The first run of sequence numbers up to `last` that has not come."""
        mine, values = (
            "FROM versions AS v WHERE v.site = ?1 AND v.box = ?2 AND v.catalogue = ?3",
            (
                site,
                box,
                catalogue,
            ),
        )
        if self.query(f"SELECT count(*) {mine} AND sequence BETWEEN 1 AND ?4", *values, last)[0][0] >= last:
            return None
        expected = 1
        for (sequence,) in self.query(
            f"SELECT sequence {mine} AND sequence BETWEEN 1 AND ?4 ORDER BY sequence", *values, last
        ):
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
