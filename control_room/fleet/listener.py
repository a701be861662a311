"""Receiving the boxes' messages, asking for what was missed, and passing on decisions and commands."""

import json
import logging
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from urllib.parse import unquote

from paho.mqtt.client import MQTTMessage
from pydantic import ValidationError

from control_room.fleet.actions import add_action
from control_room.fleet.audit_log import log_line
from control_room.fleet.commands import CommandSender
from control_room.fleet.messages import KINDS, parse
from control_room.fleet.name_conflicts import NameConflict
from control_room.fleet.pumps import PumpStore
from control_room.fleet.store import Fleet, Key
from edge.catalogue.rows import Row
from edge.service.light.rules import RANK
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.topics import ROOT, box_topic

log = logging.getLogger("fracbox")
MAX_BOXES = 500
STALE_S = 20.0  # boxes speak every five seconds
_CROSSING_S = 1.0  # within which a status and an alert may overtake each other
_INTRODUCTION_S = 6.0  # within which a box that is there has sent both its status and its light
_LOOK_S = 0.5
_ASK_S = 2.0
_REPLAY_AT_ONCE = 500
Name = tuple[str, str]  # of a site and a box


def subscribe(broker: Broker, receive: Callable[[str, str, str, Row, bool], None]) -> Connection:
    """A connection that calls `receive` with every sound message's site, box, kind, payload and retain flag."""

    def on_message(message: MQTTMessage) -> None:
        *_, site, box, kind = map(unquote, message.topic.split("/"))
        try:
            if message.payload:  # an empty one only clears what was retained
                receive(site[:100], box[:100], kind, parse(kind, bytes(message.payload)), bool(message.retain))
        except ValidationError as error:
            first = error.errors()[0]
            fault = f"{'.'.join(map(str, first['loc']))}: {first['msg']}".removeprefix(": ")
            log.warning("%s: a message was not taken: %s", message.topic[:200], " ".join(fault.split())[:200])
        except (ValueError, OSError, sqlite3.Error) as error:
            log.warning("%s: a message was not taken: %s", message.topic[:200], " ".join(str(error).split())[:200])

    return Connection(broker, {f"{ROOT}/+/+/{kind}": on_message for kind in KINDS})


def is_last_will(payload: Row) -> bool:
    """Whether a status or an alert says that its box has gone."""
    return payload.get("state") == "offline" or bool(payload.get("instance") and not payload.get("time"))


def _worse(status: Row, alert: Row | None, received: dict[str, tuple[Row, float]]) -> bool:
    """Whether the status came after the alert and shows a worse light, as when the broker refuses the alerts."""
    shown = alert["light"] if alert else "unknown"
    later = "status" in received and (alert is None or received["status"][1] > received["alert"][1] + _CROSSING_S)
    return later and RANK.index(status.get("light") or "green") > RANK.index(shown)


class Listener:
    """Keeps the fleet's catalogue whole. `on_boxes` is shown what `boxes` gives, whenever that may have changed."""

    def __init__(
        self, broker: Broker, fleet: Fleet, pumps: PumpStore, on_boxes: Callable[[Sequence[Row]], None]
    ) -> None:
        self._fleet = fleet
        self._pumps = pumps
        self._on_boxes = on_boxes
        self.commands = CommandSender(fleet)
        self.connection = subscribe(broker, self._receive)
        self._last: dict[Name, dict[str, tuple[Row, float]]] = {}  # by box and kind: payload, when
        self._met_at: dict[Name, float] = {}
        self._conflicts: dict[Name, NameConflict] = {}
        # By kind, site and box: the catalogue, and the last sequence number that is known to have been sent.
        self._newest: dict[tuple[str, str, str], tuple[str, int]] = {}
        # Likewise: the number from which gaps are looked for, and the gap that was last asked for.
        self._asked: dict[tuple[str, str, str], tuple[int, tuple[int, int] | None]] = {}
        self._awaited: dict[tuple[str, str, str], int] = {}  # likewise: the last number of the replay under way
        self._lock = threading.RLock()  # so that a box is not forgotten while it is being updated or shown
        self._forgotten: set[Name] = set(fleet.query("SELECT site, box FROM forgotten"))
        for name in set(fleet.query("SELECT site, box FROM boxes")) - self._forgotten:
            self._meet(name)  # one that has died meanwhile must be missed

    def _meet(self, name: Name) -> dict[str, tuple[Row, float]]:
        self._met_at.setdefault(name, time.monotonic())
        return self._last.setdefault(name, {})

    def forget(self, site: str, box: str) -> None:
        """Until it speaks again, also across a restart. What the broker has retained of it does not count."""
        with self._lock:
            self._fleet.query("INSERT OR IGNORE INTO forgotten VALUES (?, ?)", site, box)
            self._forgotten.add((site, box))
            self._last.pop((site, box), None)
            self._met_at.pop((site, box), None)

    def _receive(self, site: str, box: str, kind: str, payload: Row, retained: bool) -> None:
        with self._lock:
            if (site, box) not in self._forgotten or not (retained or is_last_will(payload)):
                self._take(site, box, kind, payload)
            elif kind == "site":  # it is sent only once, so it is needed if the box is back
                self._fleet.describe(site, box, payload)

    def _take(self, site: str, box: str, kind: str, payload: Row) -> None:
        if site not in self._fleet.changes and len(self._fleet.changes) >= MAX_BOXES:
            raise ValueError(f"the limit is {MAX_BOXES} sites")
        if kind == "pump":  # its sender is no box
            return self._pumps.receive(site, payload)
        if (site, box) not in self._last and len(self._last) >= MAX_BOXES:
            raise ValueError(f"the limit is {MAX_BOXES} boxes")
        received = self._meet((site, box))
        if (site, box) in self._forgotten:
            self._forgotten.remove((site, box))
            self._fleet.query("DELETE FROM forgotten WHERE site = ? AND box = ?", site, box)
        if kind == "site":
            self._fleet.describe(site, box, payload)
        elif kind == "event":
            self._take_event(site, box, payload)
            self._expect(kind, site, box, payload["catalogue"], payload["sequence"])
            if payload["sequence"] == self._awaited.get((kind, site, box)):  # so that the link never waits
                del self._awaited[kind, site, box]
                self._ask_for_gap(kind, site, box)
        elif kind == "motion":
            self._fleet.add_motion(payload | {"site": site, "box": box})
        elif kind == "action":
            action = payload | {"site": site, "box": box}
            add_action(self._fleet, action)
            self.commands.take_answer(action)
        else:
            received[kind] = payload, time.monotonic()
            self._conflicts.setdefault((site, box), NameConflict()).receive(payload)
            self._look([(site, box)])
        if kind == "status":
            self._expect("event", site, box, payload["catalogue"], payload["last_sequence"] - payload["outbox"])
            for topic, sent in (("motion", payload["motions"]), ("action", payload["actions"])):
                if sent:
                    self._expect(topic, site, box, sent["catalogue"], sent["last_sequence"])

    def _take_event(self, site: str, box: str, payload: Row) -> None:
        """A revision may answer the decision pending on this event. An older box does not repeat the names in it."""
        key = Key(site, box, payload["event_id"])
        row = payload | {"site": site, "box": box}
        if not (review := payload["review"]):
            self._fleet.add(row)
            return
        with self._fleet.transaction():
            decision = self._fleet.pending_decision(key)
            if decision and decision["review_id"] == review["id"]:
                row["review"] = review | {"by": decision["by"], "undo": decision["undo"]}
                self._fleet.query("DELETE FROM verdicts WHERE site = ? AND box = ? AND event_id = ?", *key)
                if review["fault"]:
                    text = f"the box could not relocate event {key.event_id}, and left it as it was: {review['fault']}"
                    self._fleet.query(*log_line(site, box, "review", key.event_id, text))
            self._fleet.add(row)

    def _expect(self, kind: str, site: str, box: str, catalogue: str, sent: int) -> None:
        if sent:
            known_catalogue, known = self._newest.get((kind, site, box), ("", 0))
            self._newest[kind, site, box] = catalogue, max(sent, known * (catalogue == known_catalogue))

    def _look(self, names: Sequence[Name]) -> None:
        """A box that has only just been met may not have said all yet, which is no fault."""
        now = time.monotonic()
        last = self._last.copy()
        known = (name for name in names if name in last)
        ripe = [name for name in known if len(last[name]) == 2 or now - self._met_at.get(name, now) > _INTRODUCTION_S]
        self._on_boxes([self._shown(name, last[name]) for name in ripe])

    def boxes(self) -> list[Row]:
        """Each box's status and light. What is old, or arrived before the broker was lost, counts as unknown."""
        return [self._shown(name, received) for name, received in sorted(self._last.copy().items())]

    def _shown(self, name: Name, received: dict[str, tuple[Row, float]]) -> Row:
        connected = self.connection.connected
        now = time.monotonic()
        fresh = {kind: row for kind, (row, at) in received.copy().items() if connected and now - at < STALE_S}
        why = "no word from the box" if connected else "the control room has lost the broker"
        status = fresh.get("status", {"state": "offline", "problems": [why]})
        alert = fresh.get("alert", {"light": "unknown", "reason": why})
        if alert["light"] == "green" and status["state"] in ("blind", "offline"):
            alert = alert | {"light": "unknown", "reason": f"the box is {status['state']}"}
        elif _worse(status, fresh.get("alert"), received):
            reason = "; ".join(["so its status says", *status["problems"][:1]])
            alert = alert | {"light": status["light"], "reason": reason, "may_be_too_low": False}
        if (conflict := self._conflicts.get(name)) and conflict.contested:
            status = conflict.status(status)
            alert = conflict.alert()
        return {"site": name[0], "box": name[1], "status": status, "alert": alert}

    def _next_gap(self, kind: str, site: str, box: str, catalogue: str, last: int) -> tuple[int, int] | None:
        """A box cannot replay a row that was damaged, so a gap that stays as it was gives the next ones a turn."""
        first, asked = self._asked.pop((kind, site, box), (1, None))
        gap = self._fleet.first_gap(kind, site, box, catalogue, last, first)
        if gap and gap == asked:
            first = gap[1] + 1
            gap = self._fleet.first_gap(kind, site, box, catalogue, last, first)
        if gap:
            self._asked[kind, site, box] = first, gap
        return gap

    def _ask_for_gap(self, kind: str, site: str, box: str) -> None:
        catalogue, last = self._newest[kind, site, box]
        if (site, box) in self._last and (gap := self._next_gap(kind, site, box, catalogue, last)):
            self._awaited[kind, site, box] = min(gap[1], gap[0] + _REPLAY_AT_ONCE)
            request = {"of": kind, "from_sequence": gap[0], "to_sequence": self._awaited[kind, site, box]}
            self.connection.publish(f"{box_topic(site, box)}/replay", json.dumps(request))

    def _ask(self) -> None:
        for kind, site, box in self._newest:
            self._ask_for_gap(kind, site, box)
        # At random, so that those for a box that is away hold up no others.
        for site, box, _, decision in self._fleet.query("SELECT * FROM verdicts ORDER BY random() LIMIT 50"):
            self.connection.publish(f"{box_topic(site, box)}/revise", decision)

    def listen_until(self, stop: threading.Event) -> None:
        """The thread's work. Requests are repeated until their answers have come."""
        asked_at = looked_at = 0.0
        self._met_at = dict.fromkeys(self._met_at, time.monotonic())  # however long the control room took to start
        while not stop.is_set():
            self.connection.work(0.1)
            self.commands.send(self.connection)
            if time.monotonic() - looked_at > _LOOK_S:
                with self._lock:
                    self._look(list(self._last))
                looked_at = time.monotonic()
            if time.monotonic() - asked_at > _ASK_S:
                self._ask()
                asked_at = time.monotonic()
        self.connection.close()
