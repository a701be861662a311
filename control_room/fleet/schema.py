"""The tables of the control room's catalogue. Each step leads from one format to the next, in one transaction."""

import sqlite3

_STEPS = (
    """
    CREATE TABLE versions (
        number INTEGER PRIMARY KEY, site TEXT, box TEXT, catalogue TEXT, sequence INTEGER, event_id TEXT,
        revision INTEGER, summary TEXT, picks TEXT, UNIQUE (site, box, catalogue, sequence)
    );
    CREATE INDEX versions_by_event ON versions (site, box, event_id);
    CREATE TABLE sites (site TEXT, box TEXT, outline TEXT, PRIMARY KEY (site, box));
    CREATE TABLE reviews (
        site TEXT, box TEXT, event_id TEXT, analyst TEXT, review TEXT, PRIMARY KEY (site, box, event_id, analyst)
    );
    CREATE TABLE verdicts (site TEXT, box TEXT, event_id TEXT, verdict TEXT, PRIMARY KEY (site, box, event_id));
    CREATE TABLE stages (site TEXT, name TEXT, start TEXT, PRIMARY KEY (site, name));
    """,
    """
    ALTER TABLE stages ADD COLUMN finish TEXT;
    CREATE TABLE motions (
        site TEXT, box TEXT, catalogue TEXT, sequence INTEGER, summary TEXT, UNIQUE (site, box, catalogue, sequence)
    );
    CREATE TABLE pumps (
        site TEXT, source TEXT, time_ns INTEGER, pressure_mpa REAL, rate_m3_min REAL, proppant_kg_m3 REAL, stage TEXT,
        PRIMARY KEY (site, source, time_ns)
    ) WITHOUT ROWID;
    CREATE TABLE boxes (site TEXT, box TEXT, condition TEXT, thresholds TEXT, PRIMARY KEY (site, box));
    CREATE TABLE lights (time TEXT, site TEXT, box TEXT, light TEXT, reason TEXT, event_id TEXT);
    CREATE TABLE alarms (number INTEGER PRIMARY KEY, site TEXT, alarm TEXT);
    CREATE TABLE notes (site TEXT, box TEXT, time_ns INTEGER, note TEXT, noise TEXT);
    CREATE INDEX notes_by_time ON notes (site, time_ns);
    CREATE TABLE deliveries (id TEXT PRIMARY KEY, payload TEXT);
    """,
)
FORMAT = len(_STEPS)


def migrate(db: sqlite3.Connection, version: int) -> None:
    """From a version up to `FORMAT`. Zero is an empty file."""
    for reached, step in enumerate(_STEPS[version:], start=version + 1):
        db.executescript(f"BEGIN; {step} PRAGMA user_version = {reached}; COMMIT;")
