"""From what the boxes show to alarms and to the record."""

import json
import math
import time
import uuid
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

from control_room.alarming.alarms import Alarms
from control_room.fleet.audit_log import AuditLog, log_line
from control_room.fleet.listener import is_last_will
from control_room.fleet.store import Fleet
from edge.catalogue.rows import Row
from edge.service.text import without_numbers
from firmware_bridge.frames import NS, iso

NOTE_EVERY_S = 30.0  # between stored samples of a box's health
_EARLY_NOTE_EVERY_S = 4.0  # the same for a new box, so that its health is drawn sooner
_EARLY_NOTES = 30  # samples at that shorter interval
_SAME_CLOCK_S = 10.0  # a smaller offset of the digitizer's clock is only the delay of its frames
_STARTING_S = 20.0  # after a silence, within which a sound box has sent its light and sees again
_MOST_DETAILS = 30  # that are remembered of one condition
_HELD = ("amber", "red")
_UNSEEING = ("blind", "offline")
Condition = list[str | None]  # the kind of alarm or "green", and the event and the motion that called for it


def _condition(status: Row, alert: Row) -> Condition:
    light = alert["light"]
    if light in _HELD:
        return [light, alert.get("event_id"), None if alert.get("event_id") else alert.get("motion_id")]
    return ["silent" if status["state"] == "offline" or is_last_will(alert) else light, None, None]


def _detail(alert: Row) -> str | None:
    """What must be alarmed although the condition stays the same, in the alert's words less their figures.

    That is the kind of event or motion that holds `unknown`, and that an amber may be too low.
    """
    is_held_unknown = alert["light"] == "unknown" and _has_cause(alert)
    return without_numbers(alert["reason"]) if is_held_unknown or alert.get("may_be_too_low") else None


def _has_cause(alert: Row) -> bool:
    return bool(alert.get("event_id") or alert.get("motion_id"))


@dataclass
class _Alarmed:
    """What a box's alarms have already said. It is kept across a restart."""

    condition: Condition = field(default_factory=list)  # the last one before the box fell silent
    blind_in_hold: bool = False
    details: list[str] = field(default_factory=list)  # that `_detail` has given while that condition lasted

    def covers(self, condition: Condition) -> bool:
        """Whether it is the same amber or red. A light that is known only from the status names no cause."""
        kind = condition[0]
        return kind in _HELD and self.condition[:1] == [kind] and condition[1:] in (self.condition[1:], [None, None])


@dataclass
class _BoxState:
    """What was last kept of a box."""

    condition: Condition = field(default_factory=list)
    thresholds: Row = field(default_factory=dict)
    alarmed: _Alarmed = field(default_factory=_Alarmed)
    state: str | None = None  # of its last status
    starting_until: float = -math.inf
    noted_at: float = -math.inf
    notes: int = 0
    offset_ns: int = 0  # of its digitizer's clock

    def stored(self) -> tuple[str, str, str]:
        """Its columns of the table of boxes."""
        return json.dumps(self.condition), json.dumps(self.thresholds), json.dumps(asdict(self.alarmed))


class BoxMonitor:
    """One thread shows it the boxes. After a restart, its own or a box's, what has not changed raises no new alarm."""

    def __init__(self, fleet: Fleet, audit_log: AuditLog, alarms: Alarms) -> None:
        self._fleet = fleet
        self._audit_log = audit_log
        self._alarms = alarms
        self._run = uuid.uuid4().hex[:8]
        self._states: dict[tuple[str, str], _BoxState] = {}
        for site, box, *columns in fleet.query("SELECT * FROM boxes"):
            condition, thresholds, alarmed = map(json.loads, columns)
            self._states[site, box] = _BoxState(condition, thresholds, _Alarmed(**{"condition": condition} | alarmed))

    def see(self, boxes: Sequence[Row]) -> None:
        """Take their statuses and lights, as often as any may have changed."""
        for shown in boxes:
            site, box, status, alert = (shown[key] for key in ("site", "box", "status", "alert"))
            box_state = self._states.setdefault((site, box), _BoxState())
            before = box_state.stored()
            changed = self._check_light(site, box, box_state, status, alert)
            self._check_health(site, box, box_state, status)
            box_state.thresholds = alert.get("thresholds") or box_state.thresholds
            if box_state.stored() != before:
                self._audit_log.write(
                    "INSERT OR REPLACE INTO boxes VALUES (?, ?, ?, ?, ?)", site, box, *box_state.stored()
                )
                self._fleet.changes[site] += 1
            every_s = _EARLY_NOTE_EVERY_S if box_state.notes < _EARLY_NOTES else NOTE_EVERY_S
            if changed or status["state"] != box_state.state or time.monotonic() - box_state.noted_at > every_s:
                self._note(site, box, box_state, status, alert)
            box_state.state = status["state"]

    def forget(self, site: str, box: str, name: str) -> None:
        """Stop monitoring a box that has been taken away. Its record stays. `name` is the user's, or empty."""
        self._states.pop((site, box), None)
        self._audit_log.write("DELETE FROM boxes WHERE site = ? AND box = ?", site, box)
        self._audit_log.write(*log_line(site, box, "box", None, f"forgotten by {name}" if name else "forgotten"))

    def _check_light(self, site: str, box: str, box_state: _BoxState, status: Row, alert: Row) -> bool:
        """Record a change of the light, and raise its alarm. False if there is none."""
        condition = _condition(status, alert)
        kind, event_id, _ = condition
        if kind == "silent" or (status["state"] == "offline" and box_state.state != "offline"):
            box_state.starting_until = time.monotonic() + _STARTING_S
        received = "thresholds" in alert  # the listener's stand-in for an alert has none
        light_to_come = kind == "unknown" and not received and time.monotonic() < box_state.starting_until
        alarmed = box_state.alarmed
        detail = _detail(alert)
        is_detail_new = detail is not None and detail not in alarmed.details
        has_doubt_ended = kind == "amber" and detail is None and _has_cause(alert) and bool(alarmed.details)
        has_changed = condition != box_state.condition or is_detail_new or has_doubt_ended
        if not has_changed or (light_to_come and box_state.condition[:1] == ["silent"]):
            return False
        box_state.condition = condition
        change = iso(time.time_ns()), site, box, alert["light"], alert["reason"], event_id
        self._audit_log.write("INSERT INTO lights VALUES (?, ?, ?, ?, ?, ?)", *change)
        known = alarmed.covers(condition) and not is_detail_new
        if known or kind == "green":
            self._audit_log.write(
                *log_line(site, box, alert["light"], event_id, "still held: " * known + alert["reason"])
            )
        else:
            self._alarms.sound(site, box, str(kind), alert["reason"], event_id, bool(alert.get("may_be_too_low")))
        if has_doubt_ended:
            alarmed.details = []
        if not (known or kind == "silent"):
            earlier = alarmed.details if condition == alarmed.condition else []
            alarmed.details = [*earlier, detail][-_MOST_DETAILS:] if detail else earlier
            alarmed.condition = condition
        return True

    def _check_health(self, site: str, box: str, box_state: _BoxState, status: Row) -> None:
        """A held amber or red hides the `unknown` of a box that has gone blind, but must not hide its alarm.

        A box is blind while it starts, and its status and its light come and go a moment apart. Neither is an alarm.
        """
        if not (box_state.condition[0] in _HELD and status["state"] in _UNSEEING):
            box_state.alarmed.blind_in_hold = False
        elif not box_state.alarmed.blind_in_hold and time.monotonic() >= box_state.starting_until:
            self._alarms.sound(site, box, "unknown", "; ".join(status["problems"][:1]) or "the box is blind", None)
            box_state.alarmed.blind_in_hold = True

    def _note(self, site: str, box: str, box_state: _BoxState, status: Row, alert: Row) -> None:
        """Notes are on the digitizer's clock, as the events are."""
        if (offset_s := status.get("clock", {}).get("offset_s")) is not None:
            box_state.offset_ns = round(offset_s * NS) if abs(offset_s) > _SAME_CLOCK_S else 0
        time_ns = time.time_ns() + box_state.offset_ns
        note = {"run": self._run, "time": iso(time_ns), "light": alert["light"], "reason": alert["reason"]}
        note |= {"coverage": status.get("coverage") or 0.0, "detectable_mw": status.get("detectable_mw")}
        note |= {"blind": status["state"] in _UNSEEING}
        noise = {key: status.get(key, {}) for key in ("noise_m_s", "noise_counts")}
        self._audit_log.write(
            "INSERT INTO notes VALUES (?, ?, ?, ?, ?)", site, box, time_ns, json.dumps(note), json.dumps(noise)
        )
        box_state.noted_at = time.monotonic()
        box_state.notes = box_state.notes + 1
