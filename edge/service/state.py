"""A box's state folder."""

import fcntl
import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edge.catalogue.rows import Row
from firmware_bridge.errors import StateError

CATALOGUE, ARCHIVE, EVENTS, STATUS = "catalogue.sqlite", "archive", "events", "status.json"
MOTIONS, HISTORY = "motions.sqlite", "history.jsonl"


@contextmanager
def locked(folder: Path, name: str = "lock") -> Iterator[None]:
    """Hold the folder against a second process. Raises StateError."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / name).open("a")
    except OSError as error:
        raise StateError(f"{folder}: {error.strerror}; choose a folder that can be written") from error
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StateError(
                f"{folder}: another fracbox is using this folder; stop it, or choose another --state"
            ) from None
        yield


def write_status(folder: Path, status: Row) -> None:
    """For `fracbox status`. A full disk shows there as a status that has gone stale."""
    with suppress(OSError):
        (folder / f"{STATUS}.partial").write_text(json.dumps(status))
        (folder / f"{STATUS}.partial").replace(folder / STATUS)


def read_status(folder: Path) -> Row:
    """The last status that the box wrote. Raises StateError."""
    try:
        return dict(json.loads((folder / STATUS).read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise StateError(f"{folder / STATUS}: no status can be read; give the --state of `fracbox run`") from error


def tell_systemd(message: str) -> None:
    """sd_notify, if systemd is listening."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
            sock.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
