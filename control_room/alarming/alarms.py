"""Alarms, which stand until somebody acknowledges them, whatever the light does meanwhile."""

import json
import threading
import time
from collections.abc import Callable

from control_room.fleet.audit_log import AuditLog, log_line, stored_alarms
from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from firmware_bridge.errors import FracboxError
from firmware_bridge.frames import iso

KINDS = ("red", "amber", "silent", "unknown")  # the most urgent first
ALARM_COLUMNS = (
    *("number", "raised", "site", "box", "kind", "reason", "event_id"),
    *("times", "last", "acknowledged", "by", "last_reason", "last_event_id"),
)


class Alarms:
    """Safe across threads. `tell` is called for each one that is raised or acknowledged."""

    def __init__(self, fleet: Fleet, audit_log: AuditLog, tell: Callable[[str, Row], None]) -> None:
        self._audit_log = audit_log
        self._tell = tell
        self._lock = threading.Lock()
        stored = stored_alarms(fleet)
        self._standing = {alarm["number"]: alarm for alarm in stored if not alarm["acknowledged"]}
        self._last_number = max((alarm["number"] for alarm in stored), default=0)

    def standing(self) -> list[Row]:
        """Those that nobody has acknowledged, the most urgent first."""
        with self._lock:
            return sorted(self._standing.values(), key=lambda alarm: (KINDS.index(alarm["kind"]), -alarm["number"]))

    def sound(
        self, site: str, box: str, kind: str, reason: str, event_id: str | None, may_be_too_low: bool = False
    ) -> None:
        """Raise one. If the box has one of this kind standing, that counts another time and keeps its first cause.

        Args:
            site: the box's.
            box: its name.
            kind: one of `KINDS`.
            reason: in words.
            event_id: of the event that holds the light, if one does.
            may_be_too_low: whether a more severe threshold may have been reached.
        """
        now = iso(time.time_ns())
        with self._lock:
            same = (
                its for its in self._standing.values() if (its["site"], its["box"], its["kind"]) == (site, box, kind)
            )
            if (alarm := next(same, None)) is None:
                self._last_number += 1
                alarm = dict.fromkeys(ALARM_COLUMNS)
                alarm |= {
                    "number": self._last_number,
                    "raised": now,
                    "site": site,
                    "box": box,
                    "kind": kind,
                    "reason": reason,
                    "event_id": event_id,
                    "times": 0,
                }
            alarm = alarm | {"last_reason": reason, "last_event_id": event_id, "times": alarm["times"] + 1, "last": now}
            alarm["may_be_too_low"] = may_be_too_low
            self._standing[alarm["number"]] = alarm
            self._keep("raised", alarm, "raised again" if alarm["times"] > 1 else "raised")

    def acknowledge(self, number: int, times: int, name: str) -> None:
        """Of the alarm as it was seen, raised so many `times`. Raises FracboxError if it has moved on."""
        with self._lock:
            if number not in self._standing:
                raise FracboxError("this alarm has already been acknowledged")
            if self._standing[number]["times"] != times:
                raise FracboxError("this alarm has just been raised again; read it, and acknowledge it anew")
            alarm = self._standing.pop(number) | {"acknowledged": iso(time.time_ns()), "by": name}
            self._keep("acknowledged", alarm, f"acknowledged by {name}")

    def _keep(self, action: str, alarm: Row, in_words: str) -> None:
        self._audit_log.write(
            "INSERT OR REPLACE INTO alarms VALUES (?, ?, ?)", alarm["number"], alarm["site"], json.dumps(alarm)
        )
        text = f"alarm {alarm['number']} {in_words}: {alarm['last_reason']}"
        self._audit_log.write(*log_line(alarm["site"], alarm["box"], alarm["kind"], alarm["last_event_id"], text))
        self._tell(action, alarm)
