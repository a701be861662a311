"""A SeedLink server as a port. It delivers miniSEED, and after any break goes on from the last packet."""

import logging
import re
import socket
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote, urlsplit

from firmware_bridge.errors import LinkError
from firmware_bridge.ports import Deliver, Port
from firmware_bridge.seedlink.handshake import Handshake, matching
from firmware_bridge.seedlink.packets import Packet, Packets
from firmware_bridge.seedlink.positions import ANY_STATION, Positions

log = logging.getLogger("fracbox")
SCHEME = "seedlink://"
DEFAULT_PORT = 18000
_ANSWER_S = 5.0
_POLL_S = 0.2
_FIRST_PACKET_S = 10.0  # less than ports.SILENT_LINK_S, after which a silent connection is closed
_PATTERN = re.compile(r"[A-Za-z0-9*?-]{0,8}_[A-Za-z0-9*?-]{1,8}")


class SeedLinkPort(Port):
    """`name` is seedlink://HOST[:PORT][/NETWORK_STATION,...]. Each station's position is kept in the file `memory`.

    `missing_stations` are those in the name that the server refuses, or of which it sends nothing: ringserver
    grants any name. A station leaves that list with its first packet.

    Raises LinkError if the name cannot be read.
    """

    def __init__(self, name: str, memory: Path, deliver: Deliver) -> None:
        super().__init__(name, deliver)
        try:
            parts = urlsplit(name.replace("?", "%3F"))
            self._address = parts.hostname or "", parts.port or DEFAULT_PORT
            self._wanted = [station for station in unquote(parts.path).strip("/").split(",") if station]
            if not parts.hostname or parts.username or not all(map(_PATTERN.fullmatch, self._wanted)):
                raise ValueError
        except ValueError:
            raise LinkError(
                "--port: write seedlink://HOST:PORT, with /NET_STA,NET_STA for only some stations"
            ) from None
        self._positions = Positions(memory)
        self._unheard = self._wanted
        self.missing_stations: list[str] = []

    def _session(self, stop: threading.Event) -> None:
        with socket.create_connection(self._address, _ANSWER_S) as link:
            granted = set(Handshake(link, self._positions.last).request(self._wanted or [ANY_STATION]))
            refused = [station for station in self._wanted if station not in granted]
            unheard = {*self._unheard, *refused}
            self._unheard = [station for station in self._wanted if station in unheard]
            self._report_missing(refused)
            if not granted:
                raise ConnectionError("the server grants none of the stations")
            self._opened()
            opened_at = time.monotonic()
            link.settimeout(_POLL_S)
            packets = Packets()
            while not stop.is_set():
                self._take(link, packets)
                if time.monotonic() - opened_at > _FIRST_PACKET_S:
                    self._report_missing(self._unheard)

    def _take(self, link: socket.socket, packets: Packets) -> None:
        try:
            if not (data := link.recv(65_536)):
                raise ConnectionError("the server has closed the connection")
        except TimeoutError:
            data = b""
        if found := packets.feed(data):
            self._deliver(b"".join(packet.record for packet in found))
            self._positions.advance(found)
            self._note_stations(found)
        self._positions.save_if_due()
        self._count_received(len(data))

    def _note_stations(self, packets: list[Packet]) -> None:
        stations = {packet.station for packet in packets}
        self._unheard = [pattern for pattern in self._unheard if not matching(stations, pattern)]
        unheard = set(self._unheard)
        self.missing_stations = [pattern for pattern in self.missing_stations if pattern in unheard]

    def _report_missing(self, stations: Iterable[str]) -> None:
        reported = set(self.missing_stations)
        if new := [station for station in stations if station not in reported]:
            log.warning("port %s: the server has no data of %s", self.name, ", ".join(new))
            self.missing_stations = [*self.missing_stations, *new]
