"""Emptying the outbox, and replaying the catalogue on request."""

import json
import logging
import time
from functools import partial
from typing import Any

from paho.mqtt.client import MQTTMessage

from edge.catalogue.rows import Row
from edge.service.mqtt.connection import TOO_LARGE, Connection
from edge.service.store.catalogue import Catalogue

log = logging.getLogger("fracbox")
MAX_COMMAND_BYTES = 1024
_KEPT_FOR_NEWS = 4  # of the messages in flight, which a replay leaves to new events
_RETRY_S, _SMALLER_RETRY_S = 5.0, 0.5  # after a refusal; and after one that trimming may mend


def encode(payload: Row) -> str:
    """Compact JSON with no NaN in it."""
    return json.dumps(payload, separators=(",", ":"), allow_nan=False)


def fitted(row: Row, room: float) -> Row:
    """With as many of its surest picks as fit in `room` bytes. It says how many are left out."""
    short = row | {"flags": [*row["flags"], "trimmed"], "picks": [], "picks_left_out": len(row["picks"])}
    room -= len(encode(short))
    kept = set()
    for index, pick in sorted(enumerate(row["picks"]), key=lambda pair: -(pair[1]["probability"] or 0)):
        if (room := room - len(encode(pick)) - 1) < 0:
            break
        kept.add(index)
    picks = [pick for index, pick in enumerate(row["picks"]) if index in kept]
    return short | {"picks": picks, "picks_left_out": len(row["picks"]) - len(picks)}


def read_command(message: MQTTMessage, limit: int = MAX_COMMAND_BYTES) -> dict[str, Any]:
    """Raises ValueError unless it is a fresh JSON object within the limit."""
    if message.retain:
        raise ValueError("a retained command would run at every connection; publish it without retain")
    if len(message.payload) > limit:
        raise ValueError(f"{len(message.payload)} bytes, and the limit is {limit}")
    try:
        command = json.loads(message.payload)
    except RecursionError:
        command = None
    if not isinstance(command, dict):
        raise ValueError("not a JSON object")
    return command


class Publisher:
    """An event leaves the outbox only when the broker has accepted it."""

    def __init__(self, catalogue: Catalogue, topic: str) -> None:
        self._catalogue, self._topic = catalogue, topic
        self._session, self._sent = 0, 0  # the last sequence number sent in this session
        self._name = catalogue.name  # to which the sequence numbers belong
        self._accepted: list[int] = []
        self._retry_at: float | None = None
        self._replay: range = range(0)
        self.refusal: str | None = None  # the broker's reason, while it refuses events
        self.trimmed = 0  # events that went without some of their picks

    def replay(self, command: Row) -> None:
        """Take {"from_sequence": N}, with "to_sequence" if it is not to run to the end. Raises ValueError."""
        newest = self._catalogue.last_sequence
        first, last = command.get("from_sequence"), command.get("to_sequence", newest)
        if type(first) is not int or type(last) is not int:
            raise ValueError("from_sequence and to_sequence must be whole numbers")
        wanted = range(max(first, 1), min(last, newest) + 1)
        if wanted:
            self._replay = (
                range(min(wanted.start, self._replay.start), max(wanted.stop, self._replay.stop))
                if self._replay
                else wanted
            )

    def send(self, connection: Connection) -> None:
        """Fill the window: new events first, then replays."""
        if self._accepted:
            self._catalogue.delivered(self._accepted, self._name)
            self._accepted = []
        if self._name != self._catalogue.name:  # it was rebuilt, and its rows have new numbers
            self._name, self._sent, self._replay = self._catalogue.name, 0, range(0)
        if not connection.connected:
            return
        retry = self._retry_at is not None and time.monotonic() > self._retry_at and not connection.in_flight
        if retry or self._session != connection.sessions:
            self._session, self._sent, self._retry_at, self.refusal = (
                connection.sessions,
                0,
                None,
                self.refusal if retry else None,
            )
        window, news = connection.window, self._sent < self._catalogue.last_sequence
        for row in self._catalogue.waiting(self._sent, max(window - connection.in_flight, 0)) if news else ():
            self._sent = row["sequence"]
            outcome = partial(self._answered, self._name, self._sent)
            connection.publish(self._topic, self._payload(row, connection), outcome)
        if room := self._replay[: max(max(window - _KEPT_FOR_NEWS, 1) - connection.in_flight, 0)]:
            for row in self._catalogue.since(room.start, len(room)):
                connection.publish(self._topic, self._payload(row, connection))
            self._replay = self._replay[len(room) :]

    def _payload(self, row: Row, connection: Connection) -> str:
        whole, room = encode(row), connection.room(self._topic)
        if len(whole) <= room or not row.get("picks"):
            return whole
        if not self.trimmed:
            log.warning("events are larger than the broker allows, so they go with only some of their picks")
        self.trimmed += 1
        return encode(fitted(row, room))

    def _answered(self, name: str, sequence: int, refusal: str | None) -> None:
        if name != self._name:
            return
        if refusal is None:
            self._accepted.append(sequence)
        elif self._retry_at is None:
            self._retry_at = time.monotonic() + (_SMALLER_RETRY_S if refusal == TOO_LARGE else _RETRY_S)
            if refusal != self.refusal:
                log.error("the broker refuses events on %s (%s); they are kept and offered again", self._topic, refusal)
        if refusal or self._retry_at is None:
            self.refusal = refusal
