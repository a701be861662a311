"""Announcing releases over MQTT, and serving them to boxes that have no other link."""

import hashlib
import logging
import threading
from pathlib import Path

from paho.mqtt.client import MQTTMessage

from edge.service.mqtt.broker import Broker
from edge.service.mqtt.connection import Connection
from edge.service.mqtt.topics import RELEASES, ROOT
from edge.service.mqtt.transfer import answer, inside
from edge.service.updates.releases import UpdateError

log = logging.getLogger("fracbox")


def serve(folder: Path, broker: Broker, stop: threading.Event) -> None:
    """Until `stop`. Only the repository's metadata and release files are served. Raises UpdateError."""
    timestamp = folder / "metadata" / "timestamp.json"
    if not timestamp.is_file():
        raise UpdateError(f"{folder}: not a repository; make one with `fracbox release init`")

    def find(path: str) -> Path | None:
        part, _, rest = path.partition("/")
        return inside(folder / part, rest) if part in ("metadata", "targets") else None

    def on_ask(message: MQTTMessage) -> None:
        try:
            answer(connection, message, find)
        except ValueError as error:
            log.warning("%s: %s", message.topic, error)

    connection = Connection(broker, {f"{ROOT}/+/+/update/ask": on_ask})
    told = ("", 0)
    while not stop.is_set():
        connection.work(0.2)
        news = hashlib.sha256(timestamp.read_bytes()).hexdigest()[:16], connection.sessions
        if connection.connected and news != told:
            connection.publish(RELEASES, f'{{"timestamp":"{news[0]}"}}', retain=True)
            told = news
    connection.close()
