"""Where a release comes from. None of them is trusted: the signatures are."""

import http.client
import urllib.error
import urllib.request
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from edge.service.mqtt.connection import Connection
from edge.service.mqtt.transfer import CHUNK_BYTES, Asker

_PATIENCE_S = 30.0  # for each answer of a server
_ABSENT_STATUSES = (403, 404)  # some static hosts answer 403 for a file that they lack


class Source(ABC):
    """A copy of the update repository."""

    @abstractmethod
    def read(self, path: str, offset: int = 0) -> Iterator[bytes]:
        """The chunks of a file.

        Args:
            path: within the repository.
            offset: the first byte that is wanted.

        Raises:
            FileNotFoundError: if there is no such file.
            OSError: if the link fails.
        """


class Folder(Source):
    """A folder, such as a USB stick's."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def read(self, path: str, offset: int = 0) -> Iterator[bytes]:
        with (self._folder / path).open("rb") as file:
            file.seek(offset)
            yield from iter(partial(file.read, CHUNK_BYTES), b"")


class Web(Source):
    """Any static web server; one that honours ranges lets downloads resume."""

    def __init__(self, url: str) -> None:
        self._url = url.rstrip("/")

    def read(self, path: str, offset: int = 0) -> Iterator[bytes]:
        headers = {"Range": f"bytes={offset}-"} if offset else {}
        try:
            request = urllib.request.Request(f"{self._url}/{path}", headers=headers)
            with urllib.request.urlopen(request, timeout=_PATIENCE_S) as response:
                if response.status == http.HTTPStatus.OK:  # the range was ignored
                    response.read(offset)
                yield from iter(partial(response.read1, CHUNK_BYTES), b"")
                if response.length:
                    raise ConnectionError(f"the link was cut {response.length} bytes before the end of {path}")
        except urllib.error.HTTPError as error:
            error_type = FileNotFoundError if error.code in _ABSENT_STATUSES else ConnectionError
            raise error_type(f"{path}: HTTP {error.code}") from None
        except (http.client.HTTPException, ValueError) as error:
            raise ConnectionError(repr(error)) from error


class OverMqtt(Source):
    """`fracbox release serve`, through the broker."""

    def __init__(self, connection: Connection, asker: Asker, topic: str) -> None:
        self._read = partial(asker.read, connection, topic)

    def read(self, path: str, offset: int = 0) -> Iterator[bytes]:
        return self._read(path, offset, _PATIENCE_S)
