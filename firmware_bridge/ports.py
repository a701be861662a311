"""A serial port that is read without pause, and reopened whenever it is lost."""

import logging
import termios
import threading
from collections.abc import Callable

import serial

from firmware_bridge.errors import LinkError

log = logging.getLogger("fracbox")
_RETRY_S = 0.3
_PORT_ERRORS = (OSError, termios.error, ValueError)  # pyserial's own is an OSError; a refused baud rate a ValueError


class Port:
    """A device or a pyserial URL. Its thread hands bytes to `deliver` and does nothing else."""

    def __init__(self, name: str, baud: int, deliver: Callable[[bytes], None]) -> None:
        self.name, self._deliver = name, deliver
        try:
            self._serial = serial.serial_for_url(
                name, baud, timeout=0.02, write_timeout=0.05, exclusive=True, do_not_open=True
            )
        except (ValueError, serial.SerialException) as error:
            raise LinkError(
                f"port {name}: {error}; give a device such as /dev/ttyUSB0, or socket://HOST:PORT"
            ) from error
        self.error: str | None = "not yet opened"
        self.bytes = 0
        self.reopened = -1

    def read_until(self, stop: threading.Event) -> None:
        """The thread's work."""
        while not stop.is_set():
            try:
                with self._serial:
                    self.error, self.reopened = None, self.reopened + 1
                    log.info("port %s is open", self.name)
                    while not stop.is_set():
                        self._read()
            except _PORT_ERRORS as error:
                if self.error != str(error):
                    log.warning("port %s: %s; trying again until it opens", self.name, error)
                self.error = str(error)
                stop.wait(_RETRY_S)

    def _read(self) -> None:
        # pyserial drops what a read has gathered when the device vanishes in the middle of it, so
        # ask only for what is there. A socket cannot tell how much that is.
        waiting = self._serial.in_waiting
        if data := self._serial.read(4096 if waiting == 1 and "://" in self.name else max(waiting, 1)):
            self.bytes += len(data)
            self._deliver(data)

    def reply(self, data: bytes) -> None:
        """Send acknowledgements. If they cannot go, the digitizer carries on without them."""
        try:
            self._serial.write(data)
        except (*_PORT_ERRORS, TypeError, AttributeError) as error:  # the last two if it closes meanwhile
            log.debug("port %s: no reply sent: %s", self.name, error)
