"""The log, and the record of alarms, lights and health. An alarm must sound even when it cannot be written down."""

import json
import logging
import sqlite3
import threading
import time
from collections import deque
from typing import Any

from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from firmware_bridge.frames import iso

log = logging.getLogger("fracbox")
LIGHT_COLUMNS = ("time", "site", "box", "light", "reason", "event_id")
LOG_COLUMNS = ("time", "site", "box", "kind", "event_id", "text")
_MOST_WAITING = 100_000


def log_line(site: str, box: str, kind: str, event_id: str | None, text: str) -> tuple[Any, ...]:
    """The statement that adds a line to the log, and its values. `kind` is a light, silent, review, operator or box."""
    return "INSERT INTO log VALUES (?, ?, ?, ?, ?, ?)", iso(time.time_ns()), site, box, kind, event_id, text


class AuditLog:
    """Safe across threads. While the disk refuses them, entries wait in memory, in order."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._lock = threading.Lock()
        self._waiting: deque[tuple[str, tuple[object, ...]]] = deque(maxlen=_MOST_WAITING)
        self.error: str | None = None

    def write(self, sql: str, *values: object) -> None:
        """Never raises."""
        with self._lock:
            self._waiting.append((sql, values))
            try:
                while self._waiting:
                    self._fleet.query(self._waiting[0][0], *self._waiting[0][1])
                    self._waiting.popleft()
                self.error = None
            except sqlite3.Error as error:
                if not self.error:
                    log.error("the record of alarms cannot be written (%s); it waits in memory", error)
                self.error = f"the record of alarms cannot be written: {error}"


def stored_log(fleet: Fleet, site: str | None = None, most: int = -1) -> list[Row]:
    """In order. With `most`, only so many of the latest lines."""
    rows = fleet.query("SELECT * FROM log WHERE ?1 IS NULL OR site = ?1 ORDER BY rowid DESC LIMIT ?2", site, most)
    return [dict(zip(LOG_COLUMNS, row, strict=True)) for row in reversed(rows)]


def stored_alarms(fleet: Fleet, site: str | None = None) -> list[Row]:
    """In the order raised."""
    rows = fleet.query("SELECT alarm FROM alarms WHERE ?1 IS NULL OR site = ?1 ORDER BY number", site)
    return [json.loads(alarm) for (alarm,) in rows]


def stored_lights(fleet: Fleet, site: str | None = None) -> list[Row]:
    """Each change of a light, in order."""
    rows = fleet.query("SELECT * FROM lights WHERE ?1 IS NULL OR site = ?1 ORDER BY rowid", site)
    return [dict(zip(LIGHT_COLUMNS, row, strict=True)) for row in rows]
