"""A source of bytes that is read without pause, and reopened whenever it is lost."""

import logging
import termios
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import serial

from firmware_bridge.errors import LinkError

log = logging.getLogger("fracbox")
Deliver = Callable[[bytes], None]
_RETRY_S = 0.3
SILENT_LINK_S = 12.0  # a link whose far end has lost power looks open for ever
_PORT_ERRORS = (OSError, termios.error, ValueError)  # pyserial's own is an OSError; a refused baud rate a ValueError


class Port(ABC):
    """Its thread hands bytes to `deliver` and does nothing else."""

    missing_stations: Sequence[str] = ()  # that were asked for by name, and of which a server has no data

    def __init__(self, name: str, deliver: Deliver) -> None:
        self.name = name
        self._deliver = deliver
        self.error: str | None = "not yet opened"
        self.bytes = 0
        self.reopened = -1
        self._received_at = 0.0

    def read_until(self, stop: threading.Event) -> None:
        """The thread's work."""
        while not stop.is_set():
            try:
                self._session(stop)
            except _PORT_ERRORS as error:
                if self.error != str(error):
                    log.warning("port %s: %s; trying again until it opens", self.name, error)
                self.error = str(error)
                stop.wait(_RETRY_S)

    @abstractmethod
    def _session(self, stop: threading.Event) -> None:
        """Open, and read until `stop`. Raises OSError or ValueError if it is lost."""

    def _opened(self) -> None:
        self.error = None
        self.reopened += 1
        self._received_at = time.monotonic()
        log.info("port %s is open", self.name)

    def _count_received(self, count: int) -> None:
        """Count what a read gave. Raises TimeoutError if a link has been silent for too long."""
        if count:
            self.bytes += count
            self._received_at = time.monotonic()
        elif "://" in self.name and time.monotonic() - self._received_at > SILENT_LINK_S:
            raise TimeoutError(f"silent for {SILENT_LINK_S:g} s")

    def reply(self, data: bytes) -> None:  # noqa: B027
        """Send acknowledgements. If they cannot go, the digitizer carries on without them."""


class SerialPort(Port):
    """A device or a pyserial URL. Raises LinkError if it is neither."""

    def __init__(self, name: str, baud: int, deliver: Deliver) -> None:
        super().__init__(name, deliver)
        write_timeout_s = None if name.lower().startswith("rfc2217://") else 0.05  # which pyserial lacks there
        try:
            self._serial = serial.serial_for_url(
                name, baud, timeout=0.02, write_timeout=write_timeout_s, exclusive=True, do_not_open=True
            )
        except (ValueError, serial.SerialException) as error:
            raise LinkError(
                f"port {name}: {error}; give a device such as /dev/ttyUSB0, socket://HOST:PORT or seedlink://HOST:PORT"
            ) from error

    def _session(self, stop: threading.Event) -> None:
        with self._serial:
            self._opened()
            while not stop.is_set():
                # pyserial drops what a read has gathered when the device vanishes in the middle of it, so
                # ask only for what is there. A socket cannot tell how much that is.
                waiting = self._serial.in_waiting
                data = self._serial.read(4096 if waiting == 1 and "://" in self.name else max(waiting, 1))
                if data:
                    self._deliver(data)
                self._count_received(len(data))

    def reply(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except (*_PORT_ERRORS, TypeError, AttributeError) as error:  # the last two if it closes meanwhile
            log.debug("port %s: no reply sent: %s", self.name, error)
