"""The record of alarms, lights and health. An alarm must sound even when it cannot be written down."""

import json
import logging
import sqlite3
import threading
from collections import deque

from control_room.fleet.store import Fleet
from edge.rows import Row

log = logging.getLogger("fracbox")
LIGHT_COLUMNS = ("time", "site", "box", "light", "reason", "event_id")
_MOST_WAITING = 100_000


class Ledger:
    """Safe across threads. While the disk refuses them, entries wait in memory, in order."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._lock = fleet, threading.Lock()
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


def stored_alarms(fleet: Fleet, site: str | None = None) -> list[Row]:
    """In the order raised."""
    rows = fleet.query("SELECT alarm FROM alarms WHERE ?1 IS NULL OR site = ?1 ORDER BY number", site)
    return [json.loads(alarm) for (alarm,) in rows]


def stored_lights(fleet: Fleet, site: str | None = None) -> list[Row]:
    """Each change of a light, in order."""
    rows = fleet.query("SELECT * FROM lights WHERE ?1 IS NULL OR site = ?1 ORDER BY rowid", site)
    return [dict(zip(LIGHT_COLUMNS, row, strict=True)) for row in rows]
