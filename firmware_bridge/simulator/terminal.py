"""The digitizer's end of a pseudo-terminal."""

import fcntl
import os
import re
import select
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from firmware_bridge.errors import LinkError

_OPENING_S = 0.4  # pyserial discards whatever arrives while it opens a port
_LINK_TARGET = re.compile(r"/dev/pts/\d+|/proc/\d+/fd/\d+")


class Terminal:
    """Bytes go to whoever has the other end open, and are lost while nobody has."""

    def __init__(self, master: int, device: str) -> None:
        self._master = master
        self._device = device
        self._poll = select.poll()
        self._poll.register(master, select.POLLIN | select.POLLOUT)
        self._replies = b""

    def _ready(self, timeout_ms: int) -> int:
        return sum(flags for _, flags in self._poll.poll(timeout_ms))

    def wait_for_reader(self) -> None:
        """Return once the other end is open."""
        while self._ready(0) & select.POLLHUP:
            time.sleep(0.02)
        time.sleep(_OPENING_S)

    def write(self, data: bytes) -> None:
        """Send, waiting for a reader that is slow."""
        while not (ready := self._ready(200)) & select.POLLHUP:
            with suppress(OSError):  # the reader has just left
                if ready & select.POLLIN:
                    self._replies += os.read(self._master, 65536)
                if data and ready & select.POLLOUT:
                    data = data[os.write(self._master, data) :]
            if not data:
                return

    def replies(self) -> bytes:
        """What the reader has said since the last call."""
        self.write(b"")
        replies = self._replies
        self._replies = b""
        return replies

    def wait_until_read(self, timeout_s: float = 30.0) -> None:
        """Closing would discard what the reader has not taken yet."""
        deadline = time.monotonic() + timeout_s
        quiet = 0
        while quiet < 4 and not self._ready(0) & select.POLLHUP and time.monotonic() < deadline:
            other_end = os.open(self._device, os.O_RDONLY | os.O_NOCTTY)
            waiting = any(fcntl.ioctl(other_end, termios.FIONREAD, bytes(4)))
            os.close(other_end)
            quiet = 0 if waiting else quiet + 1
            time.sleep(0.05)


@contextmanager
def _mortal_name(device: str) -> Iterator[str]:
    """A name for a device that ends with this process.

    A pseudo-terminal's own name soon passes to another one. A link to it that a killed process left behind would
    lead a box there, to take bytes that are not meant for it.
    """
    if not hasattr(os, "O_PATH"):
        yield device
        return
    handle = os.open(device, os.O_PATH)  # this does not count as a reader
    try:
        yield f"/proc/{os.getpid()}/fd/{handle}"
    finally:
        os.close(handle)


@contextmanager
def linked_terminal(link: Path) -> Iterator[Terminal]:
    """A new pseudo-terminal, with `link` pointing to it meanwhile. Raises LinkError."""
    if os.path.lexists(link) and not (link.is_symlink() and _LINK_TARGET.fullmatch(str(link.readlink()))):
        raise LinkError(f"{link}: it exists and is no link to a pseudo-terminal; choose another --link")
    master, slave = os.openpty()
    with ExitStack() as stack:
        stack.callback(os.close, master)
        tty.setraw(slave)
        device = os.ttyname(slave)
        os.close(slave)
        os.set_blocking(master, False)
        target = stack.enter_context(_mortal_name(device))
        try:
            link.parent.mkdir(parents=True, exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(target)
        except OSError as error:
            raise LinkError(f"{link}: {error.strerror}; choose another --link") from error
        stack.callback(link.unlink, missing_ok=True)
        yield Terminal(master, device)
