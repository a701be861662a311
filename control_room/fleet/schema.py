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
    """
    ALTER TABLE stages ADD COLUMN source TEXT;
    ALTER TABLE boxes ADD COLUMN alarmed TEXT NOT NULL DEFAULT '{}';
    CREATE TABLE forgotten (site TEXT, box TEXT, PRIMARY KEY (site, box));
    CREATE TABLE files (site TEXT, kind TEXT, name TEXT, notes TEXT, warnings TEXT, PRIMARY KEY (site, kind, name));

    ALTER TABLE reviews ADD COLUMN settled INTEGER NOT NULL DEFAULT 0;
    UPDATE reviews SET settled = 1 WHERE (site, box, event_id) IN (
        SELECT site, box, event_id FROM verdicts
        UNION SELECT site, box, event_id FROM versions WHERE json_extract(summary, '$.review') IS NOT NULL
    );

    -- Format 2 kept only an alarm's latest cause. That of an amber or a red is found again among the lights.
    UPDATE alarms SET alarm = json_set(
        alarm, '$.last_reason', json_extract(alarm, '$.reason'), '$.last_event_id', json_extract(alarm, '$.event_id')
    );
    UPDATE alarms SET alarm = coalesce((
        SELECT json_set(alarm, '$.reason', reason, '$.event_id', event_id) FROM lights
        WHERE lights.site = alarms.site AND box = json_extract(alarm, '$.box') AND light = json_extract(alarm, '$.kind')
            AND light IN ('amber', 'red') AND time <= json_extract(alarm, '$.raised')
        ORDER BY time DESC LIMIT 1
    ), alarm) WHERE json_extract(alarm, '$.times') > 1;

    CREATE TABLE log (time TEXT, site TEXT, box TEXT, kind TEXT, event_id TEXT, text TEXT);
    INSERT INTO log SELECT * FROM (
        SELECT time, site, box, light, event_id, reason FROM lights
        UNION ALL SELECT
            json_extract(alarm, '$.raised'), site, json_extract(alarm, '$.box'), json_extract(alarm, '$.kind'),
            json_extract(alarm, '$.event_id'), printf('alarm %d raised: %s', number, json_extract(alarm, '$.reason'))
        FROM alarms
        UNION ALL SELECT
            json_extract(alarm, '$.acknowledged'), site, json_extract(alarm, '$.box'), json_extract(alarm, '$.kind'),
            json_extract(alarm, '$.last_event_id'), printf(
                'alarm %d acknowledged by %s: %s',
                number, json_extract(alarm, '$.by'), json_extract(alarm, '$.last_reason')
            )
        FROM alarms WHERE json_extract(alarm, '$.acknowledged') IS NOT NULL
    ) ORDER BY 1;
    """,
    """
    CREATE TABLE actions (
        site TEXT, box TEXT, catalogue TEXT, sequence INTEGER, command_id TEXT, summary TEXT,
        UNIQUE (site, box, catalogue, sequence)
    );
    CREATE TABLE commands (site TEXT, box TEXT, command_id TEXT, command TEXT, PRIMARY KEY (site, box, command_id));
    """,
)
FORMAT = len(_STEPS)


def migrate(db: sqlite3.Connection, version: int) -> None:
    """From a version up to `FORMAT`. Zero is an empty file."""
    for reached, step in enumerate(_STEPS[version:], start=version + 1):
        db.executescript(f"BEGIN; {step} PRAGMA user_version = {reached}; COMMIT;")
