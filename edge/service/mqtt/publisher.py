"""Sending a catalogue's outbox, and replaying its rows on request."""

import json
import logging
import math
import time
from functools import partial
from typing import Any

from paho.mqtt.client import MQTTMessage

from edge.catalogue.rows import Row
from edge.service.mqtt.connection import TOO_LARGE, Connection
from edge.service.store.catalogue import Catalogue

log = logging.getLogger("fracbox")
MAX_COMMAND_BYTES = 1024
MOST_SENT_PICKS = 1024  # of one event: some 200 kB, which a thin link carries and every control room takes
_RESERVED_FOR_NEW = 4  # of the messages in flight, which a replay leaves to new events
_RETRY_S = 5.0  # after a refusal
_TRIMMED_RETRY_S = 0.5  # after a refusal for size, which fewer picks may fix


def encode(payload: Row) -> str:
    """Compact JSON with no NaN in it."""
    return json.dumps(payload, separators=(",", ":"), allow_nan=False)


def read_command(message: MQTTMessage, limit: int = MAX_COMMAND_BYTES) -> dict[str, Any]:
    """The JSON object in a command's message.

    Args:
        message: as it came.
        limit: the most bytes of its payload.

    Raises:
        ValueError: if it is retained, too large, or no JSON object.
    """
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


def _with_only(row: Row, picks: list[Row]) -> Row:
    """An event with some of its picks. It is flagged, and says how many are left out."""
    flags = row["flags"] if "trimmed" in row["flags"] else [*row["flags"], "trimmed"]
    left_out = row.get("picks_left_out", 0) + len(row["picks"]) - len(picks)
    return row | {"flags": flags, "picks": picks, "picks_left_out": left_out}


def _thinned(row: Row) -> Row:
    """An event with at most `MOST_SENT_PICKS`. They are of evenly chosen receivers, so that they span the array."""
    picks = row.get("picks", ())
    if len(picks) <= MOST_SENT_PICKS:
        return row
    stations = list(dict.fromkeys(pick["station"] for pick in picks))
    most_stations = MOST_SENT_PICKS // len({pick["phase"] for pick in picks})
    chosen = set(stations[:: math.ceil(len(stations) / most_stations)])
    return _with_only(row, [pick for pick in picks if pick["station"] in chosen])


def _trimmed_to(row: Row, most_bytes: float) -> Row:
    """An event with as many of its picks as fit in a payload: the most probable, or else the strongest."""
    picks = row["picks"]
    free_bytes = most_bytes - len(encode(_with_only(row, [])))
    quality = [(pick["probability"] or 0, pick["snr_db"] or 0) for pick in picks]
    kept = []
    for index in sorted(range(len(picks)), key=quality.__getitem__, reverse=True):
        free_bytes -= len(encode(picks[index])) + len(",")
        if free_bytes < 0:
            break
        kept.append(index)
    return _with_only(row, [picks[index] for index in sorted(kept)])


class Publisher:
    """A row leaves the outbox only when the broker has accepted it.

    Args:
        catalogue: of events or of strong motion.
        topic: on which its rows go.
    """

    def __init__(self, catalogue: Catalogue, topic: str) -> None:
        self.refusal: str | None = None  # the broker's reason, while it refuses the rows
        self.trimmed = 0  # events that the broker's limit left without some of their picks
        self._catalogue = catalogue
        self._topic = topic
        self._catalogue_name = catalogue.name  # to which the sequence numbers belong
        self._session = 0
        self._last_sent = 0  # the sequence number, in this session
        self._accepted: list[int] = []  # sequence numbers that are still in the outbox
        self._retry_at: float | None = None  # monotonic
        self._to_replay = range(0)  # sequence numbers

    def replay(self, command: Row) -> None:
        """Take {"from_sequence": N}, with "to_sequence" if the replay is not to run to the end.

        Raises:
            ValueError: unless they are whole numbers.
        """
        newest = self._catalogue.last_sequence
        first = command.get("from_sequence")
        last = command.get("to_sequence", newest)
        if type(first) is not int or type(last) is not int:
            raise ValueError("from_sequence and to_sequence must be whole numbers")
        start = max(first, 1)
        stop = min(last, newest) + 1
        if start >= stop:
            return
        if self._to_replay:
            start = min(start, self._to_replay.start)
            stop = max(stop, self._to_replay.stop)
        self._to_replay = range(start, stop)

    def send(self, connection: Connection) -> None:
        """Fill the connection's window: new rows first, then replays."""
        if self._accepted:
            self._catalogue.delivered(self._accepted, self._catalogue_name)
            self._accepted = []
        if self._catalogue_name != self._catalogue.name:  # it was rebuilt, and its rows have new numbers
            self._catalogue_name = self._catalogue.name
            self._last_sent = 0
            self._to_replay = range(0)
        if not connection.connected:
            return
        self._start_again_if_due(connection)
        window = connection.window
        self._send_new(connection, window)
        self._send_replay(connection, max(window - _RESERVED_FOR_NEW, 1))

    def _start_again_if_due(self, connection: Connection) -> None:
        """Offer the whole outbox again in a new session, and some time after a refusal."""
        is_retry = self._retry_at is not None and time.monotonic() > self._retry_at and not connection.in_flight
        if not is_retry and self._session == connection.sessions:
            return
        self._session = connection.sessions
        self._last_sent = 0
        self._retry_at = None
        if not is_retry:
            self.refusal = None

    def _send_new(self, connection: Connection, window: int) -> None:
        if self._last_sent >= self._catalogue.last_sequence:
            return
        count = max(window - connection.in_flight, 0)
        for row in self._catalogue.waiting(self._last_sent, count):
            self._last_sent = row["sequence"]
            outcome = partial(self._on_outcome, self._catalogue_name, self._last_sent)
            connection.publish(self._topic, self._payload(row, connection), outcome)

    def _send_replay(self, connection: Connection, window: int) -> None:
        sequences = self._to_replay[: max(window - connection.in_flight, 0)]
        if not sequences:
            return
        for row in self._catalogue.since(sequences.start, len(sequences)):
            connection.publish(self._topic, self._payload(row, connection))
        self._to_replay = self._to_replay[len(sequences) :]

    def _payload(self, row: Row, connection: Connection) -> str:
        row = _thinned(row)
        whole = encode(row)
        most_bytes = connection.most_payload_bytes(self._topic)
        if len(whole) <= most_bytes or not row.get("picks"):
            return whole
        if not self.trimmed:
            log.warning("events are larger than the broker allows, so they go with only some of their picks")
        self.trimmed += 1
        return encode(_trimmed_to(row, most_bytes))

    def _on_outcome(self, catalogue_name: str, sequence: int, refusal: str | None) -> None:
        if catalogue_name != self._catalogue_name:
            return
        if refusal is None:
            self._accepted.append(sequence)
        elif self._retry_at is None:
            wait_s = _TRIMMED_RETRY_S if refusal == TOO_LARGE else _RETRY_S
            self._retry_at = time.monotonic() + wait_s
            if refusal != self.refusal:
                log.error("the broker refuses events on %s (%s); they are kept and offered again", self._topic, refusal)
        if refusal or self._retry_at is None:
            self.refusal = refusal
