"""From what the boxes show to alarms and to the record."""

import json
import time
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

from control_room.fleet.ledger import Ledger
from control_room.fleet.store import Fleet
from control_room.watch.alarms import Alarms
from edge.rows import Row
from firmware_bridge.frames import NS, iso

_NOTE_EVERY_S, _YOUNG_NOTE_EVERY_S, _YOUNG_NOTES = 30.0, 4.0, 30  # a new box's health is drawn sooner
_SAME_CLOCK_S = 10.0  # a smaller offset of the digitizer's clock is only the delay of its frames
Condition = list[str | None]  # the kind of alarm or "green", and the event and the motion that called for it


def _condition(status: Row, alert: Row) -> Condition:
    light, last_will = alert["light"], alert.get("instance") and not alert.get("time")
    if light in ("amber", "red"):
        return [light, alert.get("event_id"), None if alert.get("event_id") else alert.get("motion_id")]
    return ["silent" if status["state"] == "offline" or last_will else light, None, None]


@dataclass
class _Watched:
    """What was last kept of a box."""

    condition: Condition
    thresholds: Row
    blind_in_hold: bool = False
    noted_at: float = -_NOTE_EVERY_S
    notes: int = 0
    offset_ns: int = 0  # of its digitizer's clock


class Keeper:
    """One thread shows it the boxes. After a restart, what has not changed raises no new alarm."""

    def __init__(self, fleet: Fleet, ledger: Ledger, alarms: Alarms) -> None:
        self._fleet, self._ledger, self._alarms, self._run = fleet, ledger, alarms, uuid.uuid4().hex[:8]
        self._watched = {
            (site, box): _Watched(json.loads(condition), json.loads(thresholds))
            for site, box, condition, thresholds in fleet.query("SELECT * FROM boxes")
        }

    def see(self, boxes: Sequence[Row]) -> None:
        """Take their statuses and lights, as often as any may have changed."""
        for shown in boxes:
            site, box, status, alert = (shown[key] for key in ("site", "box", "status", "alert"))
            watched = self._watched.setdefault((site, box), _Watched([], {}))
            condition, thresholds = _condition(status, alert), alert.get("thresholds") or watched.thresholds
            changed = condition != watched.condition
            if changed:
                self._change(site, box, condition, alert)
            if changed or thresholds != watched.thresholds:
                watched.condition, watched.thresholds = condition, thresholds
                kept = json.dumps(condition), json.dumps(thresholds)
                self._ledger.write("INSERT OR REPLACE INTO boxes VALUES (?, ?, ?, ?)", site, box, *kept)
                self._fleet.changes[site] += 1
            self._watch_sight(site, box, watched, status)
            every_s = _YOUNG_NOTE_EVERY_S if watched.notes < _YOUNG_NOTES else _NOTE_EVERY_S
            if changed or time.monotonic() - watched.noted_at > every_s:
                self._note(site, box, watched, status, alert)

    def forget(self, site: str, box: str) -> None:
        """Stop watching a box that has been taken away. Its record stays."""
        self._watched.pop((site, box), None)
        self._ledger.write("DELETE FROM boxes WHERE site = ? AND box = ?", site, box)

    def _change(self, site: str, box: str, condition: Condition, alert: Row) -> None:
        kind, event_id, _ = condition
        change = iso(time.time_ns()), site, box, alert["light"], alert["reason"], event_id
        self._ledger.write("INSERT INTO lights VALUES (?, ?, ?, ?, ?, ?)", *change)
        if kind and kind != "green":
            self._alarms.sound(site, box, kind, alert["reason"], event_id)

    def _watch_sight(self, site: str, box: str, watched: _Watched, status: Row) -> None:
        """A held amber or red hides the `unknown` of a box that has gone blind, but must not hide its alarm."""
        blind_in_hold = watched.condition[0] in ("amber", "red") and status["state"] in ("blind", "offline")
        if blind_in_hold and not watched.blind_in_hold:
            self._alarms.sound(site, box, "unknown", "; ".join(status["problems"][:1]) or "the box is blind", None)
        watched.blind_in_hold = blind_in_hold

    def _note(self, site: str, box: str, watched: _Watched, status: Row, alert: Row) -> None:
        """Notes are on the digitizer's clock, as the events are."""
        if (offset_s := status.get("clock", {}).get("offset_s")) is not None:
            watched.offset_ns = round(offset_s * NS) if abs(offset_s) > _SAME_CLOCK_S else 0
        time_ns = time.time_ns() + watched.offset_ns
        note = {"run": self._run, "time": iso(time_ns), "light": alert["light"], "reason": alert["reason"]}
        note |= {"coverage": status.get("coverage") or 0.0, "detectable_mw": status.get("detectable_mw")}
        noise = {key: status.get(key, {}) for key in ("noise_m_s", "noise_counts")}
        self._ledger.write(
            "INSERT INTO notes VALUES (?, ?, ?, ?, ?)", site, box, time_ns, json.dumps(note), json.dumps(noise)
        )
        watched.noted_at, watched.notes = time.monotonic(), watched.notes + 1
