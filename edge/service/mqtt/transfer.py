"""Files over MQTT, a chunk at a time, for links that carry nothing else.

The asker publishes {"id", "path", "offset"} on TOPIC/ask. The answer on TOPIC/chunk is one line of
JSON, {"id", "size"} with a null size if there is no such file, and then up to `CHUNK_BYTES`.
"""

import json
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from paho.mqtt.client import MQTTMessage

from edge.service.mqtt.connection import Connection
from edge.service.mqtt.publisher import read_command

CHUNK_BYTES = 65_536
_HEADER_BYTES = 128  # that are left for an answer's line of JSON
_LONGEST_HEADER_BYTES = 2048  # that are read of it
_MOST_OFFSET_BYTES = 2**40  # far beyond any file, and within what a seek takes
_ASK_AGAIN_S = 8.0  # with no answer
_POLL_S = 0.05


class _Chunk(NamedTuple):
    """An answer."""

    file_bytes: int | None  # None if there is no such file
    data: bytes


def inside(folder: Path, path: str) -> Path | None:
    """The file at a path within a folder, or None if there is none or the path leads out of the folder."""
    try:
        found = (folder / path).resolve()
        is_inside = found.is_relative_to(folder.resolve())
        return found if is_inside and found.is_file() else None
    except (OSError, ValueError):
        return None


def answer(connection: Connection, message: MQTTMessage, find: Callable[[str], Path | None]) -> None:
    """Serve one request.

    Args:
        connection: takes the answer.
        message: the request.
        find: gives the file for a requested path, or None.

    Raises:
        ValueError: if the request is malformed, or the file cannot be read.
    """
    request = read_command(message)
    path = request.get("path")
    offset = request.get("offset")
    if not (isinstance(path, str) and type(offset) is int and 0 <= offset < _MOST_OFFSET_BYTES):
        raise ValueError("a request needs a path and an offset")

    topic = message.topic.removesuffix("ask") + "chunk"
    fitting_bytes = max(connection.most_payload_bytes(topic) - _HEADER_BYTES, _HEADER_BYTES)
    chunk_bytes = int(min(CHUNK_BYTES, fitting_bytes))
    chunk = _Chunk(None, b"")
    try:
        if found := find(path):
            with found.open("rb") as file:
                file.seek(offset)
                chunk = _Chunk(found.stat().st_size, file.read(chunk_bytes))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from error
    header = json.dumps({"id": request.get("id"), "size": chunk.file_bytes})
    connection.publish(topic, header.encode() + b"\n" + chunk.data)


class Asker:
    """Fetches files. `on_chunk` must be the connection's handler for TOPIC/chunk."""

    def __init__(self) -> None:
        self._answers: dict[str, _Chunk | None] = {}  # by the id of the open request

    def on_chunk(self, message: MQTTMessage) -> None:
        """Take an answer, if it is well formed and awaited."""
        line, _, data = message.payload.partition(b"\n")
        try:
            header = json.loads(line[:_LONGEST_HEADER_BYTES])
            file_bytes = header["size"]
            if header["id"] in self._answers and (file_bytes is None or type(file_bytes) is int):
                self._answers[header["id"]] = _Chunk(file_bytes, bytes(data[:CHUNK_BYTES]))
        except (ValueError, KeyError, TypeError, RecursionError):
            return

    def read(self, connection: Connection, topic: str, path: str, offset: int, patience_s: float) -> Iterator[bytes]:
        """The chunks of a file.

        Args:
            connection: is driven while this waits.
            topic: to which /ask is added.
            path: of the file, as the other side knows it.
            offset: the first byte that is wanted.
            patience_s: for each chunk.

        Raises:
            FileNotFoundError: if the other side has no such file.
            TimeoutError: if it does not answer.
        """
        while True:
            chunk = self._fetch(connection, topic, path, offset, patience_s)
            if chunk.file_bytes is None:
                raise FileNotFoundError(path)
            yield chunk.data
            offset += len(chunk.data)
            if offset >= chunk.file_bytes or not chunk.data:
                return

    def _fetch(self, connection: Connection, topic: str, path: str, offset: int, patience_s: float) -> _Chunk:
        """Ask for one chunk, and again in each new session or after a silence."""
        request_id = uuid.uuid4().hex
        request = json.dumps({"id": request_id, "path": path, "offset": offset})
        deadline = time.monotonic() + patience_s
        asked_session = 0
        asked_at = 0.0
        self._answers = {request_id: None}
        while (chunk := self._answers[request_id]) is None:
            if time.monotonic() > deadline:
                raise TimeoutError(f"nobody answered on {topic} within {patience_s:g} s")
            is_due = asked_session != connection.sessions or time.monotonic() - asked_at > _ASK_AGAIN_S
            if connection.connected and is_due:
                connection.publish(f"{topic}/ask", request)
                asked_session = connection.sessions
                asked_at = time.monotonic()
            connection.work(_POLL_S)
        return chunk
