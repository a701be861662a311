"""Hearing the boxes, asking for what was missed, and passing on verdicts."""

import json
import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from urllib.parse import unquote

from paho.mqtt.client import MQTTMessage

from control_room.fleet.messages import KINDS, parse
from control_room.fleet.store import Fleet
from control_room.fleet.twins import Twins
from edge.rows import Row
from edge.service.light.rules import RANK
from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.topics import ROOT, box_topic

log = logging.getLogger("fracbox")
MAX_BOXES = 500
STALE_S = 20.0  # boxes speak every five seconds
_CROSSING_S = 1.0  # within which a status and an alert may overtake each other
_ASK_S, _REPLAY_AT_ONCE = 2.0, 500


def subscribe(broker: Broker, hear: Callable[[str, str, str, Row], None]) -> Connection:
    """A connection that calls `hear` with the site, box, kind and payload of every sound message."""

    def on_message(message: MQTTMessage) -> None:
        *_, site, box, kind = map(unquote, message.topic.split("/"))
        try:
            if message.payload:  # an empty one only clears what was retained
                hear(site[:100], box[:100], kind, parse(kind, bytes(message.payload)))
        except (ValueError, sqlite3.Error) as error:
            log.warning("%s: a message was not taken: %s", message.topic[:200], " ".join(str(error).split())[:200])

    return Connection(broker, {f"{ROOT}/+/+/{kind}": on_message for kind in KINDS})


def _worse(status: Row, alert: Row | None, heard: dict[str, tuple[Row, float]]) -> bool:
    """Whether the status came after the alert and shows a worse light, as when the broker refuses the alerts."""
    shown = alert["light"] if alert else "unknown"
    later = "status" in heard and (alert is None or heard["status"][1] > heard["alert"][1] + _CROSSING_S)
    return later and RANK.index(status.get("light") or "green") > RANK.index(shown)


class Listener:
    """Keeps the fleet's catalogue whole."""

    def __init__(self, broker: Broker, fleet: Fleet) -> None:
        self._fleet, self.connection = fleet, subscribe(broker, self._hear)
        self._last: dict[tuple[str, str], dict[str, tuple[Row, float]]] = {}  # by box and kind: payload, when
        self._twins: dict[tuple[str, str], Twins] = {}
        self._newest: dict[tuple[str, str], tuple[str, int]] = {}  # catalogue, and the last sequence known to be sent

    def _hear(self, site: str, box: str, kind: str, payload: Row) -> None:
        if (site, box) not in self._last and len(self._last) >= MAX_BOXES:
            raise ValueError(f"the limit is {MAX_BOXES} boxes")
        heard = self._last.setdefault((site, box), {})
        if kind == "site":
            self._fleet.query("INSERT OR REPLACE INTO sites VALUES (?, ?, ?)", site, box, json.dumps(payload))
        elif kind == "event":
            self._fleet.add(payload | {"site": site, "box": box})
            if payload["review"]:
                answered = (
                    "DELETE FROM verdicts WHERE site = ? AND box = ? AND json_extract(verdict, '$.review_id') = ?"
                )
                self._fleet.query(answered, site, box, payload["review"]["id"])
        else:
            heard[kind] = payload, time.monotonic()
            self._twins.setdefault((site, box), Twins()).hear(payload)
        if sent := payload.get("sequence") or payload.get("last_sequence", 0) - payload.get("outbox", 0):
            catalogue, known = self._newest.get((site, box), ("", 0))
            self._newest[site, box] = payload["catalogue"], max(sent, known * (catalogue == payload["catalogue"]))

    def boxes(self) -> list[Row]:
        """Each box's status and light. What is old, or was heard before the broker was lost, counts as unknown."""
        out = []
        for (site, box), heard in sorted(self._last.copy().items()):
            fresh = {
                kind: row
                for kind, (row, at) in heard.copy().items()
                if self.connection.connected and time.monotonic() - at < STALE_S
            }
            why = "no word from the box" if self.connection.connected else "the control room has lost the broker"
            status, alert = (
                fresh.get("status", {"state": "offline", "problems": [why]}),
                fresh.get("alert", {"light": "unknown", "reason": why}),
            )
            if alert["light"] == "green" and status["state"] in ("blind", "offline"):
                alert = alert | {"light": "unknown", "reason": f"the box is {status['state']}"}
            elif _worse(status, fresh.get("alert"), heard):
                alert = alert | {
                    "light": status["light"],
                    "reason": "; ".join(["so its status says", *status["problems"][:1]]),
                }
            if (twins := self._twins.get((site, box))) and twins.contested:
                status, alert = twins.status(status), twins.alert()
            out.append({"site": site, "box": box, "status": status, "alert": alert})
        return out

    def _ask(self) -> None:
        for (site, box), (catalogue, last) in self._newest.items():
            if gap := self._fleet.first_gap(site, box, catalogue, last):
                request = {"from_sequence": gap[0], "to_sequence": min(gap[1], gap[0] + _REPLAY_AT_ONCE)}
                self.connection.publish(f"{box_topic(site, box)}/replay", json.dumps(request))
        for site, box, _, verdict in self._fleet.query("SELECT * FROM verdicts LIMIT 50"):
            self.connection.publish(f"{box_topic(site, box)}/revise", verdict)

    def listen_until(self, stop: threading.Event) -> None:
        """The thread's work. Requests are repeated until their answers have come."""
        asked_at = 0.0
        while not stop.is_set():
            self.connection.work(0.1)
            if time.monotonic() - asked_at > _ASK_S:
                self._ask()
                asked_at = time.monotonic()
        self.connection.close()
