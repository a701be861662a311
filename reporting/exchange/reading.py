"""A catalogue from `events.csv` and `picks.csv`, or from a box's state folder, an event at a time."""

import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, groupby, islice
from pathlib import Path

from edge.catalogue.rows import EVENT_COLUMNS, Row
from edge.service import state
from edge.service.store.reading import newest_versions
from firmware_bridge.errors import SiteError, StateError
from reporting.exchange.tables import ESTIMATES, EVENTS, MOTIONS, PICKS, Kind, NotAsWrittenError, any_rows, own_rows


def _spool(db: sqlite3.Connection, table: str, path: Path, kind: Kind) -> None:
    """Copy a file into `db`, with an event's neighbouring picks or estimates as one row. Raises SiteError."""

    def runs(rows: Iterator[Row]) -> Iterator[tuple[str, str, bytes]]:
        for event_id, same_event in groupby(rows, lambda row: row.pop("event_id", "")):
            for run in ([row] for row in same_event) if kind is EVENTS else [list(same_event)]:
                yield event_id, min(row.get("time", "") for row in run), pickle.dumps(run)

    insert = f"INSERT INTO {table} VALUES (?, ?, ?)"
    try:
        db.executemany(insert, runs(own_rows(path, kind)))
    except NotAsWrittenError:
        db.execute(f"DELETE FROM {table}")
        db.executemany(insert, runs(any_rows(path, kind)))


def _rows_of(db: sqlite3.Connection, table: str, event_id: str) -> list[Row]:
    runs = db.execute(f"SELECT run FROM {table} WHERE event_id = ? ORDER BY rowid", [event_id])
    return [row for (run,) in runs for row in pickle.loads(run)]


def _joined(db: sqlite3.Connection) -> Iterator[Row]:
    for number, event_id, run in db.execute("SELECT rowid, event_id, run FROM events ORDER BY time, rowid"):
        row = dict.fromkeys(EVENT_COLUMNS) | pickle.loads(run)[0]
        row["event_id"] = event_id or str(number)
        row["flags"] = (row["flags"] or "").split()
        row["picks"] = _rows_of(db, "picks", row["event_id"])
        row["estimates"] = _rows_of(db, "estimates", row["event_id"])
        if row.get("magnitude") is None:  # only other programs have one
            row.pop("magnitude", None)
        # `any_rows` takes a header `n_s` for the north-south coordinate, so the picks give the count.
        if row["n_s"] is None and row["n_p"] is not None and row["picks"]:
            row["n_s"] = sum(pick["phase"] == "S" for pick in row["picks"])
        yield row


def _from_tables(path: Path, with_picks: bool) -> Iterator[Row]:
    """The tables may be in any order, so they are sorted and joined in a temporary database, which is on disk."""
    folder = path if path.is_dir() else path.parent
    events = folder / "events.csv" if path.is_dir() or path.name == "picks.csv" else path
    picks, estimates = folder / "picks.csv", folder / "estimates.csv"
    if not (path.exists() and (events.exists() or picks.exists())):
        raise SiteError(
            f"{path}: no catalogue is there; give a folder with events.csv or picks.csv, or a box's state folder"
        )
    try:
        with closing(sqlite3.connect("")) as db:
            for table, order in (("events", "time"), ("picks", "event_id"), ("estimates", "event_id")):
                db.execute(f"CREATE TABLE {table} (event_id, time, run)")
                db.execute(f"CREATE INDEX {table}_in_order ON {table} ({order})")
            if picks.exists() and (with_picks or not events.exists()):
                _spool(db, "picks", picks, PICKS)
            if events.exists():
                _spool(db, "events", events, EVENTS)
            else:
                firsts = db.execute("SELECT event_id, min(time) FROM picks GROUP BY event_id ORDER BY min(rowid)")
                rows = ((event_id, time, pickle.dumps([{"time": time}])) for event_id, time in firsts)
                db.executemany("INSERT INTO events VALUES (?, ?, ?)", rows)
            if estimates.exists():
                _spool(db, "estimates", estimates, ESTIMATES)
            yield from _joined(db)
    except sqlite3.Error as error:
        raise StateError(
            f"{path}: it cannot be sorted ({error}); set TMPDIR to a folder with room for a copy"
        ) from error


def stream_catalogue(path: Path, with_picks: bool = True) -> Iterator[Row]:
    """Rows in time order. From picks alone, events have only a time. Raises FracboxError, for bad tables at once.

    Args:
        path: a results folder, a state folder, or a table of events or of picks.
        with_picks: whether each row's `picks` is filled. They are most of a catalogue's size.
    """
    stored = path / state.CATALOGUE
    rows = newest_versions(stored) if stored.is_file() else _from_tables(path, with_picks)
    first = list(islice(rows, 1))
    return (row if with_picks else row | {"picks": []} for row in chain(first, rows))


def read_catalogue(path: Path, with_picks: bool = True) -> list[Row]:
    """`stream_catalogue`, as a list."""
    return list(stream_catalogue(path, with_picks))


def read_motions(path: Path) -> list[Row]:
    """The strong motions that are kept beside a catalogue, if any are. Raises FracboxError."""
    folder = path if path.is_dir() else path.parent
    if (folder / state.MOTIONS).is_file():
        return list(newest_versions(folder / state.MOTIONS, key="motion_id"))
    return list(any_rows(folder / "motions.csv", MOTIONS)) if (folder / "motions.csv").is_file() else []
