"""A connection that comes back by itself, worked from a single thread."""

import logging
import math
import socket
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from typing import Any, cast

from paho.mqtt import MQTTException
from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from edge.service.mqtt.broker import Broker
from edge.service.mqtt.limit import SizeLimit

log = logging.getLogger("fracbox")
_KEEPALIVE_S, _LONGEST_RETRY_S, _HANDSHAKE_S = 15, 5.0, 4.0
_UNSUPPORTED_VERSION = 132
# Two clients of one name throw each other out: so many short sessions in so long a time are taken for that.
_OUSTED, _OUSTED_WITHIN_S, _SHORT_SESSION_S = 3, 12.0, 5.0
_HEADER_BYTES = 16  # of a packet, beside its topic and payload
_MOST_IN_FLIGHT = 64  # messages, unless the broker states a lower Receive Maximum
_USUAL_IN_FLIGHT = 20  # for MQTT 3.1.1, in which it cannot; this is Mosquitto's default
_LEAST_WINDOW, _QUEUE_S = 8, 1.0  # messages; and how long those in flight may keep the next one waiting
_SPARE_IN_FLIGHT = 2  # for the status and the site
TOO_LARGE = "Packet too large"  # as MQTT 5 words it
Handler = Callable[[mqtt.MQTTMessage], None]
Outcome = Callable[[str | None], None]  # gets the broker's reason if it refused


class Connection:
    """Each attempt uses a new paho client, so nothing is queued in memory across an outage.

    Handlers and outcomes run inside `work`, on the caller's thread.
    """

    def __init__(
        self,
        broker: Broker,
        handlers: Mapping[str, Handler],
        will: tuple[str, str] | None = None,
        client_id: str | None = None,
    ) -> None:
        self.broker, self._handlers, self._will = broker, handlers, will
        self._client_id = client_id or f"fracbox-{uuid.uuid4().hex[:12]}"
        self._client: mqtt.Client | None = None
        self._opening: Future[mqtt.Client] | None = None
        self._outcomes: dict[int, tuple[Outcome, int]] = {}  # each with the size of its packet
        self._most_in_flight = _USUAL_IN_FLIGHT
        self._answered_at: deque[float] = deque(maxlen=_MOST_IN_FLIGHT)  # of the last messages
        self._limit, self._connected_at = SizeLimit(), math.inf
        self._ousted_at: deque[float] = deque([-math.inf] * _OUSTED, _OUSTED)
        self._retry_at, self._retry_s = 0.0, 0.25
        self._version_5, self._knows_5 = True, False
        self._answered, self._answer_by = False, 0.0
        self.connected = False  # and subscribed
        self.sessions = 0  # connections made so far; what was in flight on an earlier one is void
        self.error: str | None = None

    @property
    def protocol(self) -> str:
        """The MQTT version in use."""
        return "5" if self._version_5 else "3.1.1"

    @property
    def connected_s(self) -> float:
        """How long this session has lasted."""
        return time.monotonic() - self._connected_at if self.connected else 0.0

    @property
    def contested(self) -> str | None:
        """The cause, while the broker keeps ending sessions that it has just granted."""
        if time.monotonic() - self._ousted_at[0] > _OUSTED_WITHIN_S:
            return None
        return "the broker keeps dropping this box, as it does when two boxes have one name: give each its own --box"

    def room(self, topic: str) -> float:
        """The most bytes that a payload may have."""
        return self._limit.bytes - len(topic.encode()) - _HEADER_BYTES

    def work(self, timeout_s: float) -> None:
        """Connect if it is time to, and move messages for up to `timeout_s`."""
        if self._client is None and time.monotonic() < self._retry_at:
            time.sleep(timeout_s)
            return
        try:
            self._client = self._client or self._opened(timeout_s)
            if self._client is None:
                return
            result = self._client.loop(timeout_s)
        except OSError as error:
            self._lost(str(error), version_5=True)
            return
        except (KeyError, ValueError, MQTTException) as error:
            # Mosquitto's message_size_limit answers with a code that MQTT does not allow there, and paho 2.1 raises.
            self._limit.refused(max((size for _, size in self._outcomes.values()), default=math.inf))
            self._lost(f"an answer that cannot be read ({error})", self._version_5)
            return
        if self._answered and result != mqtt.MQTT_ERR_SUCCESS:
            self._lost(mqtt.error_string(result) if self.connected else self.error, self._version_5 or self.connected)
        elif not self._answered and (result != mqtt.MQTT_ERR_SUCCESS or time.monotonic() > self._answer_by):
            # Old brokers meet MQTT 5 with a refusal, a hang-up or silence, so the versions take turns.
            self._lost(f"no answer to MQTT {self.protocol}", self._knows_5 or not self._version_5)

    def _opened(self, timeout_s: float) -> mqtt.Client | None:
        """Looking up a name can take minutes, so it is done on a thread that nobody waits for. Raises OSError."""
        if self._opening is None:
            self._opening, self._retry_at = Future(), time.monotonic()
            threading.Thread(target=self._open_into, args=[self._opening], name="connect", daemon=True).start()
        if not wait([self._opening], timeout_s).done:
            if time.monotonic() - self._retry_at > _HANDSHAKE_S:
                self._report(f"no connection yet: {self.broker.host} is slow to look up, or to reach")
            return None
        opening, self._opening = self._opening, None
        self._answered, self._answer_by = False, time.monotonic() + _HANDSHAKE_S * (3 if self._knows_5 else 1)
        return opening.result()

    def _open_into(self, opening: "Future[mqtt.Client]") -> None:
        try:
            opening.set_result(self._open())
        except Exception as error:
            opening.set_exception(error)

    def _open(self) -> mqtt.Client:
        protocol = mqtt.MQTTv5 if self._version_5 else mqtt.MQTTv311
        client = mqtt.Client(
            CallbackAPIVersion.VERSION2, self._client_id, protocol=protocol, reconnect_on_failure=False
        )
        client.on_connect, client.on_subscribe, client.on_publish = (
            self._on_connect,
            self._on_subscribe,
            self._on_publish,
        )
        for topic, handler in self._handlers.items():
            client.message_callback_add(topic, lambda _client, _data, message, handler=handler: handler(message))  # type: ignore[misc]
        if self.broker.user:
            client.username_pw_set(self.broker.user, self.broker.password)
        if self.broker.tls:
            client.tls_set_context(self.broker.tls)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        client.max_inflight_messages_set(_MOST_IN_FLIGHT)
        client.connect(self.broker.host, self.broker.port, _KEEPALIVE_S)
        # Nagle's algorithm would keep the end of each message until the broker's delayed acknowledgement.
        cast(socket.socket, client.socket()).setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return client

    def _on_connect(self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, properties: Any) -> None:
        self._limit.stated = getattr(properties, "MaximumPacketSize", math.inf)
        stated = getattr(properties, "ReceiveMaximum", math.inf) if self._version_5 else _USUAL_IN_FLIGHT
        self._most_in_flight = int(min(stated, _MOST_IN_FLIGHT))
        self._answered = reason.value != _UNSUPPORTED_VERSION
        self._knows_5 = self._answered and self._version_5
        if reason.is_failure:
            self._report(f"refused: {reason}")
        elif self._handlers:
            client.subscribe([(topic, 1) for topic in self._handlers])
        else:
            self._on_subscribe(client, None, 0, [], None)

    def _on_subscribe(self, _client: mqtt.Client, _data: Any, _mid: int, reasons: list[Any], _properties: Any) -> None:
        self.connected, self.error, self._retry_s = True, None, 0.25
        self.sessions, self._connected_at = self.sessions + 1, time.monotonic()
        if self._handlers:
            (log.info if self._will or self.sessions > 1 else log.debug)(
                "connected to %s (MQTT %s)", self.broker, self.protocol
            )
        for topic, reason in zip(self._handlers, reasons, strict=False):
            if reason.is_failure:
                self._report(f"subscription to {topic} refused: {reason}")

    def _on_publish(self, _client: mqtt.Client, _data: Any, mid: int, reason: Any, _properties: Any) -> None:
        if mid in self._outcomes:
            outcome, size = self._outcomes.pop(mid)
            self._answered_at.append(time.monotonic())
            refusal = str(reason) if reason.is_failure else None
            if refusal == TOO_LARGE:
                self._limit.refused(size)
            elif refusal is None:
                self._limit.accepted(size)
            outcome(refusal)

    def _report(self, error: str | None) -> None:
        if error != self.error and self._handlers:
            log.warning("broker %s: %s", self.broker, error)
        self.error = error

    def _lost(self, error: str | None, version_5: bool) -> None:
        if self.connected and self.connected_s < _SHORT_SESSION_S:
            unanswered = max((size for _, size in self._outcomes.values()), default=0)
            if not self._limit.blames(unanswered):
                self._ousted_at.append(time.monotonic())
        self._report(error)
        self._version_5 = version_5
        if self._client and (sock := self._client.socket()):
            sock.close()
        self._client, self._outcomes, self.connected = None, {}, False
        self._retry_at, self._retry_s = time.monotonic() + self._retry_s, min(2 * self._retry_s, _LONGEST_RETRY_S)

    @property
    def in_flight(self) -> int:
        """Messages that the broker has not answered yet."""
        return len(self._outcomes)

    @property
    def window(self) -> int:
        """How many events to keep in flight: enough to fill the link, but no more than it has just carried."""
        lately = time.monotonic() - _QUEUE_S
        carried = sum(answered_at > lately for answered_at in self._answered_at)
        return max(min(max(carried, _LEAST_WINDOW), self._most_in_flight - _SPARE_IN_FLIGHT), 1)

    def publish(
        self, topic: str, payload: str | bytes, outcome: Outcome = lambda _: None, retain: bool = False
    ) -> None:
        """Send at QoS 1 if connected. `outcome` is never called if the connection goes first."""
        if not (self._client and self.connected):
            return
        data = payload.encode() if isinstance(payload, str) else payload
        if len(data) > self.room(topic):
            outcome(TOO_LARGE)
        else:
            size = len(data) + len(topic.encode()) + _HEADER_BYTES
            self._outcomes[self._client.publish(topic, data, 1, retain).mid] = outcome, size

    def close(self) -> None:
        """Let what is in flight land, and leave without the last will."""
        deadline = time.monotonic() + 2
        while self.connected and self._outcomes and time.monotonic() < deadline:
            self.work(0.05)
        if self._client:
            self._client.disconnect()
            self._client.loop(0.05)
        self._client, self.connected = None, False
