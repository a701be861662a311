"""Files over MQTT, a chunk at a time, for links that carry nothing else.

The asker publishes {"id", "path", "offset"} on TOPIC/ask. The answer on TOPIC/chunk is one line of
JSON, {"id", "size"} with a null size if there is no such file, and then up to `CHUNK_BYTES`.
"""

import json
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from paho.mqtt.client import MQTTMessage

from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import read_command

CHUNK_BYTES = 65_536
_HEADER_BYTES = 128
_ASK_AGAIN_S = 8.0


def inside(folder: Path, path: str) -> Path | None:
    """The file at a path within a folder, or None if there is none or the path leads out of it."""
    try:
        found = (folder / path).resolve()
        return found if found.is_relative_to(folder.resolve()) and found.is_file() else None
    except (OSError, ValueError):
        return None


def answer(connection: Connection, message: MQTTMessage, find: Callable[[str], Path | None]) -> None:
    """Serve one request. Raises ValueError if it is malformed."""
    request = read_command(message)
    path, offset = request.get("path"), request.get("offset")
    if not (isinstance(path, str) and type(offset) is int and 0 <= offset < 2**40):
        raise ValueError("a request needs a path and an offset")
    size, data, topic = None, b"", message.topic.removesuffix("ask") + "chunk"
    chunk_bytes = int(max(min(CHUNK_BYTES, connection.room(topic) - _HEADER_BYTES), _HEADER_BYTES))
    try:
        if found := find(path):
            with found.open("rb") as file:
                file.seek(offset)
                size, data = found.stat().st_size, file.read(chunk_bytes)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from error
    header = json.dumps({"id": request.get("id"), "size": size}).encode()
    connection.publish(topic, header + b"\n" + data)


class Asker:
    """`on_chunk` must be the connection's handler for the chunks."""

    def __init__(self) -> None:
        self._answers: dict[str, tuple[int | None, bytes] | None] = {}

    def on_chunk(self, message: MQTTMessage) -> None:
        """Take an answer, if it is one that is awaited."""
        line, _, data = message.payload.partition(b"\n")
        try:
            header = json.loads(line[:2048])
            if header["id"] in self._answers and (header["size"] is None or type(header["size"]) is int):
                self._answers[header["id"]] = header["size"], bytes(data[:CHUNK_BYTES])
        except (ValueError, KeyError, TypeError, RecursionError):
            return

    def read(self, connection: Connection, topic: str, path: str, offset: int, patience_s: float) -> Iterator[bytes]:
        """The file from `offset` on. It works the connection. Raises FileNotFoundError or TimeoutError."""
        while True:
            name, deadline, asked = uuid.uuid4().hex, time.monotonic() + patience_s, (0, 0.0)
            self._answers = {name: None}
            while (reply := self._answers[name]) is None:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"nobody answered on {topic} within {patience_s:g} s")
                if connection.connected and (
                    asked[0] != connection.sessions or time.monotonic() - asked[1] > _ASK_AGAIN_S
                ):
                    connection.publish(f"{topic}/ask", json.dumps({"id": name, "path": path, "offset": offset}))
                    asked = connection.sessions, time.monotonic()
                connection.work(0.05)
            size, data = reply
            if size is None:
                raise FileNotFoundError(path)
            yield data
            offset += len(data)
            if offset >= size or not data:
                return
