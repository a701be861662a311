"""A box's state folder, and its reports to systemd."""

import json
import os
import socket
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from edge.catalogue.rows import Row
from edge.service.locks import locked_folder
from firmware_bridge.errors import StateError

# The names in a state folder.
CATALOGUE = "catalogue.sqlite"
MOTIONS = "motions.sqlite"
ACTIONS = "actions.sqlite"  # the answers to operators' commands, and the planned work
ARCHIVE = "archive"  # the raw frames
EVENTS = "events"  # the waveforms of each event
HISTORY = "history.jsonl"  # of the traffic light and the coverage
STATUS = "status.json"


def locked(folder: Path) -> AbstractContextManager[None]:
    """Hold a state folder against a second process.

    Raises:
        StateError: if it cannot be written, or is in use.
    """
    if_busy = "another fracbox is using this folder; stop it, or choose another --state"
    return locked_folder(folder, if_busy, lock_file="lock")


def write_status(folder: Path, status: Row) -> None:
    """Store the status for `fracbox status`. A full disk shows there as a status that has gone stale."""
    partial = folder / f"{STATUS}.partial"
    with suppress(OSError):
        partial.write_text(json.dumps(status))
        partial.replace(folder / STATUS)


def read_status(folder: Path) -> Row:
    """The last status that the box wrote.

    Raises:
        StateError: if there is none that can be read.
    """
    path = folder / STATUS
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise StateError(f"{path}: no status can be read; give the --state of `fracbox run`") from error


def notify_systemd(message: str) -> None:
    """Send a message by the sd_notify protocol, if systemd is listening."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # in the abstract namespace
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
        sock.sendto(message.encode(), address)
