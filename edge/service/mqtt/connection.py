"""A connection to a broker that reconnects by itself, and is driven from a single thread."""

import logging
import math
import socket
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, NamedTuple, cast

from paho.mqtt import MQTTException
from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from edge.service.mqtt.broker import Broker
from edge.service.mqtt.limit import SizeLimit

log = logging.getLogger("fracbox")
_KEEPALIVE_S = 15  # a dead link is noticed within one and a half times this
_FIRST_RETRY_S = 0.25  # after a lost connection; it doubles with each failure
_LONGEST_RETRY_S = 5.0
_HANDSHAKE_S = 4.0  # for the broker's answer, after which the other MQTT version is tried
_KNOWN_VERSION_PATIENCE = 3  # times as long, for a broker that has answered MQTT 5 before
_CLOSING_S = 2.0  # for the messages in flight, before a disconnection
_CLOSING_POLL_S = 0.05
_UNSUPPORTED_VERSION = 132  # MQTT 5's reason code

# Two clients of one name take the session from each other. Several short sessions in a short time are taken for that.
_TAKEOVERS = 3
_TAKEOVERS_WITHIN_S = 12.0
_SHORT_SESSION_S = 5.0

_HEADER_BYTES = 16  # of a packet, beside its topic and payload
_MOST_IN_FLIGHT = 64  # messages, unless the broker states a lower Receive Maximum
_USUAL_IN_FLIGHT = 20  # for MQTT 3.1.1, in which it cannot; this is Mosquitto's default
_SPARE_IN_FLIGHT = 2  # for the status and the site
_LEAST_WINDOW = 8  # messages
_QUEUE_S = 1.0  # how long those in flight may keep the next one waiting
TOO_LARGE = "Packet too large"  # as MQTT 5 words it

Handler = Callable[[mqtt.MQTTMessage], None]
Outcome = Callable[[str | None], None]  # gets the broker's reason if it refused, and otherwise None


class _InFlight(NamedTuple):
    """A message that the broker has not answered yet."""

    outcome: Outcome
    packet_bytes: int


def _call_handler(handler: Handler, _client: mqtt.Client, _data: Any, message: mqtt.MQTTMessage) -> None:
    handler(message)


class Connection:
    """Each attempt uses a new paho client, so nothing is queued in memory across an outage.

    Handlers and outcomes run inside `work`, on the caller's thread. Times that end in `_at` are monotonic.

    Args:
        broker: where to connect.
        handlers: by the topic that each subscribes to.
        will: the topic and payload that the broker retains if the connection is lost.
        client_id: a random one by default.
    """

    def __init__(
        self,
        broker: Broker,
        handlers: Mapping[str, Handler],
        will: tuple[str, str] | None = None,
        client_id: str | None = None,
    ) -> None:
        self.broker = broker
        self.connected = False  # and subscribed
        self.sessions = 0  # connections made so far; what was in flight on an earlier one is void
        self.error: str | None = None
        self._handlers = handlers
        self._will = will
        self._client_id = client_id or f"fracbox-{uuid.uuid4().hex[:12]}"

        self._client: mqtt.Client | None = None
        self._opening: Future[mqtt.Client] | None = None
        self._retry_at = 0.0  # or, while a client is being opened, when that began
        self._retry_s = _FIRST_RETRY_S
        self._uses_version_5 = True
        self._has_answered_version_5 = False
        self._has_answered = False  # the present attempt to connect
        self._answer_due_at = 0.0
        self._connected_at = math.inf
        self._taken_over_at: deque[float] = deque([-math.inf] * _TAKEOVERS, _TAKEOVERS)

        self._in_flight: dict[int, _InFlight] = {}  # by message id
        self._most_in_flight = _USUAL_IN_FLIGHT
        self._acknowledged_at: deque[float] = deque(maxlen=_MOST_IN_FLIGHT)  # of the last messages
        self._limit = SizeLimit()

    @property
    def protocol(self) -> str:
        """The MQTT version in use."""
        return "5" if self._uses_version_5 else "3.1.1"

    @property
    def connected_s(self) -> float:
        """How long this session has lasted."""
        return time.monotonic() - self._connected_at if self.connected else 0.0

    @property
    def name_conflict(self) -> str | None:
        """A message, while the broker keeps ending sessions that it has just granted."""
        if time.monotonic() - self._taken_over_at[0] > _TAKEOVERS_WITHIN_S:
            return None
        return "the broker keeps dropping this box, as it does when two boxes have one name: give each its own --box"

    @property
    def in_flight(self) -> int:
        """The number of messages that the broker has not answered yet."""
        return len(self._in_flight)

    @property
    def window(self) -> int:
        """How many events to keep in flight: enough to fill the link, but no more than it has just carried."""
        since = time.monotonic() - _QUEUE_S
        carried = sum(acknowledged_at > since for acknowledged_at in self._acknowledged_at)
        wanted = max(carried, _LEAST_WINDOW)
        allowed = max(self._most_in_flight - _SPARE_IN_FLIGHT, 1)
        return min(wanted, allowed)

    def most_payload_bytes(self, topic: str) -> float:
        """The largest payload that the broker takes on a topic. It may be infinite."""
        return self._limit.bytes - len(topic.encode()) - _HEADER_BYTES

    def publish(
        self, topic: str, payload: str | bytes, outcome: Outcome = lambda _: None, retain: bool = False
    ) -> None:
        """Send a message at QoS 1, or drop it if there is no connection.

        Args:
            topic: where it goes.
            payload: text is sent as UTF-8.
            outcome: is called when the broker has answered, and never if the connection is lost first.
            retain: whether the broker keeps it for later subscribers.
        """
        if not (self._client and self.connected):
            return
        data = payload.encode() if isinstance(payload, str) else payload
        if len(data) > self.most_payload_bytes(topic):
            outcome(TOO_LARGE)
            return
        packet_bytes = len(data) + len(topic.encode()) + _HEADER_BYTES
        sent = self._client.publish(topic, data, qos=1, retain=retain)
        self._in_flight[sent.mid] = _InFlight(outcome, packet_bytes)

    def work(self, timeout_s: float) -> None:
        """Connect if it is time to, and move messages for up to `timeout_s`."""
        if self._client is None and time.monotonic() < self._retry_at:
            time.sleep(timeout_s)
            return
        try:
            self._client = self._client or self._opened_client(timeout_s)
            if self._client is None:
                return
            has_failed = (result := self._client.loop(timeout_s)) != mqtt.MQTT_ERR_SUCCESS
        except OSError as error:
            self._lost(str(error), version_5=True)
            return
        except (KeyError, ValueError, MQTTException) as error:
            # Mosquitto's message_size_limit answers with a code that MQTT does not allow there, and paho 2.1 raises.
            self._limit.note_refused(self._largest_in_flight() or math.inf)
            self._lost(f"an answer that cannot be read ({error})", self._uses_version_5)
            return

        if self._has_answered and has_failed:
            reason = mqtt.error_string(result) if self.connected else self.error
            self._lost(reason, self._uses_version_5 or self.connected)
        elif not self._has_answered and (has_failed or time.monotonic() > self._answer_due_at):
            # Old brokers meet MQTT 5 with a refusal, a hang-up or silence, so the versions take turns.
            self._lost(f"no answer to MQTT {self.protocol}", self._has_answered_version_5 or not self._uses_version_5)

    def close(self) -> None:
        """Wait briefly for the messages in flight, and disconnect without the last will."""
        deadline = time.monotonic() + _CLOSING_S
        while self.connected and self._in_flight and time.monotonic() < deadline:
            self.work(_CLOSING_POLL_S)
        if self._client:
            self._client.disconnect()
            self._client.loop(_CLOSING_POLL_S)
        self._client = None
        self.connected = False

    def _largest_in_flight(self) -> int:
        return max((message.packet_bytes for message in self._in_flight.values()), default=0)

    def _opened_client(self, timeout_s: float) -> mqtt.Client | None:
        """A new client, once its socket is open. Looking up a name can take minutes, so a thread does it.

        Raises:
            OSError: if the broker cannot be reached.
        """
        if self._opening is None:
            self._opening = Future()
            self._retry_at = time.monotonic()
            threading.Thread(target=self._open_into, args=[self._opening], name="connect", daemon=True).start()
        if not wait([self._opening], timeout_s).done:
            if time.monotonic() - self._retry_at > _HANDSHAKE_S:
                self._report(f"no connection yet: {self.broker.host} is slow to look up, or to reach")
            return None

        opening = self._opening
        self._opening = None
        self._has_answered = False
        patience = _KNOWN_VERSION_PATIENCE if self._has_answered_version_5 else 1
        self._answer_due_at = time.monotonic() + patience * _HANDSHAKE_S
        return opening.result()

    def _open_into(self, opening: "Future[mqtt.Client]") -> None:
        try:
            opening.set_result(self._open())
        except Exception as error:
            opening.set_exception(error)

    def _open(self) -> mqtt.Client:
        protocol = mqtt.MQTTv5 if self._uses_version_5 else mqtt.MQTTv311
        client = mqtt.Client(
            CallbackAPIVersion.VERSION2, self._client_id, protocol=protocol, reconnect_on_failure=False
        )
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_publish = self._on_publish
        for topic, handler in self._handlers.items():
            client.message_callback_add(topic, partial(_call_handler, handler))
        if self.broker.user:
            client.username_pw_set(self.broker.user, self.broker.password)
        if self.broker.tls:
            client.tls_set_context(self.broker.tls)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        client.max_inflight_messages_set(_MOST_IN_FLIGHT)
        client.connect(self.broker.host, self.broker.port, _KEEPALIVE_S)
        # Nagle's algorithm would keep the end of each message until the broker's delayed acknowledgement.
        sock = cast(socket.socket, client.socket())
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return client

    def _on_connect(self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, properties: Any) -> None:
        self._limit.stated = getattr(properties, "MaximumPacketSize", math.inf)
        receive_maximum = getattr(properties, "ReceiveMaximum", math.inf) if self._uses_version_5 else _USUAL_IN_FLIGHT
        self._most_in_flight = int(min(receive_maximum, _MOST_IN_FLIGHT))
        self._has_answered = reason.value != _UNSUPPORTED_VERSION
        self._has_answered_version_5 = self._has_answered and self._uses_version_5
        if reason.is_failure:
            self._report(f"refused: {reason}")
        elif self._handlers:
            client.subscribe([(topic, 1) for topic in self._handlers])
        else:
            self._begin_session()

    def _on_subscribe(self, _client: mqtt.Client, _data: Any, _mid: int, reasons: list[Any], _properties: Any) -> None:
        self._begin_session()
        level = logging.INFO if self._will or self.sessions > 1 else logging.DEBUG
        log.log(level, "connected to %s (MQTT %s)", self.broker, self.protocol)
        for topic, reason in zip(self._handlers, reasons, strict=False):
            if reason.is_failure:
                self._report(f"subscription to {topic} refused: {reason}")

    def _on_publish(self, _client: mqtt.Client, _data: Any, mid: int, reason: Any, _properties: Any) -> None:
        message = self._in_flight.pop(mid, None)
        if message is None:
            return
        self._acknowledged_at.append(time.monotonic())
        refusal = str(reason) if reason.is_failure else None
        if refusal == TOO_LARGE:
            self._limit.note_refused(message.packet_bytes)
        elif refusal is None:
            self._limit.note_accepted(message.packet_bytes)
        message.outcome(refusal)

    def _begin_session(self) -> None:
        self.connected = True
        self.error = None
        self.sessions += 1
        self._retry_s = _FIRST_RETRY_S
        self._connected_at = time.monotonic()

    def _report(self, error: str | None) -> None:
        if error != self.error and self._handlers:
            log.warning("broker %s: %s", self.broker, error)
        self.error = error

    def _lost(self, error: str | None, version_5: bool) -> None:
        """Drop the client, and plan the next attempt.

        Args:
            error: why the connection is lost.
            version_5: whether the next attempt uses MQTT 5.
        """
        if self.connected and self.connected_s < _SHORT_SESSION_S:
            may_be_size = self._limit.note_hang_up(self._largest_in_flight())
            if not may_be_size:
                self._taken_over_at.append(time.monotonic())
        self._report(error)
        self._uses_version_5 = version_5
        if self._client and (sock := self._client.socket()):
            sock.close()
        self._client = None
        self._in_flight = {}
        self.connected = False
        self._retry_at = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
