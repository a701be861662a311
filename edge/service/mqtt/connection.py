"""A connection that comes back by itself, worked from a single thread."""

import logging
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from edge.service.mqtt.broker import Broker

log = logging.getLogger("fracbox")
_KEEPALIVE_S, _LONGEST_RETRY_S, _HANDSHAKE_S = 15, 5.0, 4.0
_UNSUPPORTED_VERSION = 132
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
        self._outcomes: dict[int, Outcome] = {}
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

    def work(self, timeout_s: float) -> None:
        """Connect if it is time to, and move messages for up to `timeout_s`."""
        if self._client is None and time.monotonic() < self._retry_at:
            time.sleep(timeout_s)
            return
        try:
            self._client = self._client or self._open()
            result = self._client.loop(timeout_s)
        except OSError as error:
            self._lost(str(error), version_5=True)
            return
        if self._answered and result != mqtt.MQTT_ERR_SUCCESS:
            self._lost(mqtt.error_string(result) if self.connected else self.error, self._version_5 or self.connected)
        elif not self._answered and (result != mqtt.MQTT_ERR_SUCCESS or time.monotonic() > self._answer_by):
            # Old brokers meet MQTT 5 with a refusal, a hang-up or silence, so the versions take turns.
            self._lost(f"no answer to MQTT {self.protocol}", self._knows_5 or not self._version_5)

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
        client.connect(self.broker.host, self.broker.port, _KEEPALIVE_S)
        self._answered, self._answer_by = False, time.monotonic() + _HANDSHAKE_S * (3 if self._knows_5 else 1)
        return client

    def _on_connect(self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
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
        self.sessions += 1
        if self._handlers:
            (log.info if self._will or self.sessions > 1 else log.debug)(
                "connected to %s (MQTT %s)", self.broker, self.protocol
            )
        for topic, reason in zip(self._handlers, reasons, strict=False):
            if reason.is_failure:
                self._report(f"subscription to {topic} refused: {reason}")

    def _on_publish(self, _client: mqtt.Client, _data: Any, mid: int, reason: Any, _properties: Any) -> None:
        if outcome := self._outcomes.pop(mid, None):
            outcome(str(reason) if reason.is_failure else None)

    def _report(self, error: str | None) -> None:
        if error != self.error and self._handlers:
            log.warning("broker %s: %s", self.broker, error)
        self.error = error

    def _lost(self, error: str | None, version_5: bool) -> None:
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

    def publish(
        self, topic: str, payload: str | bytes, outcome: Outcome = lambda _: None, retain: bool = False
    ) -> None:
        """Send at QoS 1 if connected. `outcome` is never called if the connection goes first."""
        if self._client and self.connected:
            self._outcomes[self._client.publish(topic, payload, 1, retain).mid] = outcome

    def close(self) -> None:
        """Let what is in flight land, and leave without the last will."""
        deadline = time.monotonic() + 2
        while self.connected and self._outcomes and time.monotonic() < deadline:
            self.work(0.05)
        if self._client:
            self._client.disconnect()
            self._client.loop(0.05)
        self._client, self.connected = None, False
