"""Reading a catalogue an event at a time: from a results folder, a box's state folder or another program's table."""

import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, groupby, islice
from pathlib import Path

from edge.catalogue.csv_files import (
    ESTIMATES_FILE,
    EVENTS_FILE,
    MECHANISMS_FILE,
    MOTIONS_FILE,
    ORIGINS_FILE,
    PICKS_FILE,
)
from edge.catalogue.csv_reading import NotAsWrittenError, stream_rows
from edge.catalogue.parsing import event_of_row, motion_of_row
from edge.catalogue.records import Event, Motion
from edge.catalogue.rows import Row
from edge.service import state
from edge.service.store.reading import newest_versions, stream_events
from firmware_bridge.errors import SiteError, StateError
from reporting.exchange.tables import ESTIMATES, EVENTS, MECHANISMS, MOTIONS, ORIGINS, PICKS, TableKind, read_rows

_KINDS = {
    "picks": PICKS,
    "events": EVENTS,
    "estimates": ESTIMATES,
    "other_origins": ORIGINS,
    "mechanisms": MECHANISMS,
}


def _batches(rows: Iterator[Row], kind: TableKind) -> Iterator[tuple[str, str, bytes]]:
    """An event's neighbouring rows, as its id, their earliest time and their pickle. Each event is a batch."""
    if kind is EVENTS:
        for row in rows:
            yield row.pop("event_id", ""), row["time"], pickle.dumps([row])
        return
    for event_id, neighbours in groupby(rows, lambda row: row.pop("event_id", "")):
        batch = list(neighbours)
        earliest = min(row.get("time", "") for row in batch)
        yield event_id, earliest, pickle.dumps(batch)


class _JoinedTables:
    """A catalogue's tables, which may be in any order, sorted and joined in a temporary database on disk."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._loaded: set[str] = set()
        for name in _KINDS:
            order = "time" if name == "events" else "event_id"
            db.execute(f"CREATE TABLE {name} (event_id, time, batch)")
            db.execute(f"CREATE INDEX {name}_in_order ON {name} ({order})")

    def load(self, name: str, path: Path) -> None:
        """Copy a file into one of the tables of `_KINDS`. Raises SiteError."""
        kind = _KINDS[name]
        insert = f"INSERT INTO {name} VALUES (?, ?, ?)"
        try:
            self._db.executemany(insert, _batches(stream_rows(path, kind.written, kind.required), kind))
        except NotAsWrittenError:
            self._db.execute(f"DELETE FROM {name}")
            self._db.executemany(insert, _batches(read_rows(path, kind), kind))
        self._loaded.add(name)

    def make_events_from_picks(self) -> None:
        """Each has only an id, and the time of its first pick."""
        first_picks = self._db.execute("SELECT event_id, min(time) FROM picks GROUP BY event_id ORDER BY min(rowid)")
        batches = ((event_id, time, pickle.dumps([{"time": time}])) for event_id, time in first_picks)
        self._db.executemany("INSERT INTO events VALUES (?, ?, ?)", batches)

    def _rows_of(self, name: str, event_id: str) -> list[Row]:
        if name not in self._loaded:
            return []
        batches = self._db.execute(f"SELECT batch FROM {name} WHERE event_id = ? ORDER BY rowid", [event_id])
        return [row for (batch,) in batches for row in pickle.loads(batch)]

    def events(self, with_picks: bool) -> Iterator[Event]:
        """In time order. One with no id gets the number of its row."""
        in_order = self._db.execute("SELECT rowid, event_id, batch FROM events ORDER BY time, rowid")
        for number, stated_id, batch in in_order:
            (row,) = pickle.loads(batch)
            event_id = stated_id or str(number)
            row["event_id"] = event_id
            row["flags"] = row.get("flags", "").split()
            row["picks"] = self._rows_of("picks", event_id) if with_picks else []
            row["estimates"] = self._rows_of("estimates", event_id)
            row["other_origins"] = self._rows_of("other_origins", event_id)
            row["mechanism"] = next(iter(self._rows_of("mechanisms", event_id)), None)
            # `read_rows` takes a header `n_s` for the north-south coordinate, so the picks give the count.
            if row.get("n_s") is None and row.get("n_p") is not None and row["picks"]:
                row["n_s"] = sum(pick["phase"] == "S" for pick in row["picks"])
            yield event_of_row(row)


def _table_paths(path: Path) -> dict[str, Path]:
    """The files of a catalogue that exist, by their names in `_KINDS`. Raises SiteError."""
    folder = path if path.is_dir() else path.parent
    is_results_folder = path.is_dir() or path.name in (EVENTS_FILE, PICKS_FILE)
    paths = {
        "picks": folder / PICKS_FILE,
        "events": folder / EVENTS_FILE if is_results_folder else path,
        "estimates": folder / ESTIMATES_FILE,
    }
    if is_results_folder:
        paths["other_origins"] = folder / ORIGINS_FILE
        paths["mechanisms"] = folder / MECHANISMS_FILE
    existing = {name: file for name, file in paths.items() if file.exists()}
    if not path.exists() or existing.keys().isdisjoint(("events", "picks")):
        raise SiteError(
            f"{path}: no catalogue is there; give a folder with events.csv or picks.csv, or a box's state folder"
        )
    return existing


def _events_of_tables(path: Path, with_picks: bool) -> Iterator[Event]:
    """Raises SiteError or StateError."""
    paths = _table_paths(path)
    try:
        with closing(sqlite3.connect("")) as db:
            tables = _JoinedTables(db)
            for name, file in paths.items():
                is_needed = name != "picks" or with_picks or "events" not in paths
                if is_needed:
                    tables.load(name, file)
            if "events" not in paths:
                tables.make_events_from_picks()
            yield from tables.events(with_picks)
    except sqlite3.Error as error:
        fix = "set TMPDIR to a folder with room for a copy"
        raise StateError(f"{path}: it cannot be sorted ({error}); {fix}") from error


def stream_catalogue(path: Path, with_picks: bool = True) -> Iterator[Event]:
    """A catalogue's events in time order. From picks alone, events have only a time.

    Args:
        path: a results folder, a state folder, or a table of events or of picks.
        with_picks: whether the events get their picks, which are most of a catalogue's size.

    Raises:
        FracboxError: if it cannot be read; for a bad table, before the first event is asked for.
    """
    stored = path / state.CATALOGUE
    events = stream_events(stored, with_picks) if stored.is_file() else _events_of_tables(path, with_picks)
    first = list(islice(events, 1))
    return chain(first, events)


def read_catalogue(path: Path, with_picks: bool = True) -> list[Event]:
    """`stream_catalogue`, as a list."""
    return list(stream_catalogue(path, with_picks))


def read_motions(path: Path) -> list[Motion]:
    """The strong motions that are kept beside a catalogue, if any are. Raises FracboxError."""
    folder = path if path.is_dir() else path.parent
    if (folder / state.MOTIONS).is_file():
        rows = newest_versions(folder / state.MOTIONS, key="motion_id")
    elif (folder / MOTIONS_FILE).is_file():
        rows = read_rows(folder / MOTIONS_FILE, MOTIONS)
    else:
        return []
    return [motion_of_row(row) for row in rows]
