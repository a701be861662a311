"""A SeedLink server as a port. It delivers miniSEED, and after any break goes on from the last packet."""

import json
import logging
import re
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote, urlsplit

from firmware_bridge.errors import LinkError
from firmware_bridge.frames import MAX_CHANNELS
from firmware_bridge.ports import Deliver, Port
from firmware_bridge.seedlink.packets import STATION, Packet, Packets

log = logging.getLogger("fracbox")
SCHEME, DEFAULT_PORT = "seedlink://", 18000
FORMAT = 1  # of the file of sequence numbers
_ANSWER_S, _POLL_S = 5.0, 0.2
_LONGEST_LINE = 4096
_SAVE_S = 2.0
_SAVES_BEHIND = 2  # by when a packet's samples have reached the disk
_SEQUENCES_3 = 1 << 24
_ANY = "*"
_PATTERN = re.compile(r"[A-Za-z0-9*?-]{0,8}_[A-Za-z0-9*?-]{1,8}")


class _Talk:
    """Commands and their answers. Raises OSError or ValueError."""

    def __init__(self, link: socket.socket) -> None:
        self._link = link

    def send(self, command: str) -> None:
        self._link.sendall(f"{command}\r\n".encode("ascii"))

    def line(self, last: str | None = None) -> str:
        """It is read byte by byte, since packets may follow. `last` is a line that needs no ending."""
        line = b""
        while not line.endswith(b"\r\n") and (line.decode("latin-1") != last):
            if not (byte := self._link.recv(1)) or len(line) > _LONGEST_LINE:
                raise ConnectionError("no answer as a SeedLink server gives")
            line += byte
        return line.decode("latin-1").strip()

    def granted(self, command: str) -> bool:
        self.send(command)
        return (self.line() or self.line()).startswith("OK")


class SeedLinkPort(Port):
    """`name` is seedlink://HOST[:PORT][/NETWORK_STATION,...]. The sequence numbers are kept in `memory`.

    Raises LinkError if the name cannot be read.
    """

    backfills = True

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
        self._memory, self._saved_at = memory, time.monotonic()
        self._last = self._recalled()  # each station's sequence number; that of the very last packet under _ANY
        self._unsaved = deque([dict(self._last)], _SAVES_BEHIND + 1)

    def _recalled(self) -> dict[str, int]:
        try:
            stored = json.loads(self._memory.read_bytes())
            sequences = stored["sequences"] if stored["format"] == FORMAT else {}
            return {name: int(its) for name, its in sequences.items() if name == _ANY or STATION.fullmatch(name)}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return {}

    def _save(self) -> None:
        """What is saved is a little old, so a power cut brings some packets twice and none never."""
        self._unsaved.append(dict(self._last))
        self._saved_at, partial = time.monotonic(), self._memory.with_suffix(".partial")
        with suppress(OSError):
            partial.write_text(json.dumps({"format": FORMAT, "sequences": self._unsaved[0]}))
            partial.replace(self._memory)

    def _session(self, stop: threading.Event) -> None:
        with socket.create_connection(self._address, _ANSWER_S) as link:
            talk, packets = _Talk(link), Packets()
            talk.send("HELLO")
            greeting, _ = talk.line(), talk.line()
            if not greeting.lower().startswith("seedlink"):
                raise ConnectionError(f"it is no SeedLink server: it says {greeting[:60]!r}")
            if "SLPROTO:4." in greeting and talk.granted("SLPROTO 4.0"):
                self._ask_4(talk)
            else:
                self._ask_3(talk)
            self._opened()
            link.settimeout(_POLL_S)
            while not stop.is_set():
                self._take(link, packets)

    def _take(self, link: socket.socket, packets: Packets) -> None:
        try:
            if not (data := link.recv(65_536)):
                raise ConnectionError("the server has closed the connection")
        except TimeoutError:
            data = b""
        if found := packets.feed(data):
            self._deliver(b"".join(packet.record for packet in found))
            self._note(found)
        if time.monotonic() - self._saved_at > _SAVE_S:
            self._save()
        self._heard(len(data))

    def _note(self, packets: list[Packet]) -> None:
        for packet in packets:
            if packet.station in self._last or (STATION.fullmatch(packet.station) and len(self._last) <= MAX_CHANNELS):
                self._last[packet.station] = packet.sequence
        self._last[_ANY] = packets[-1].sequence

    def _resumable(self) -> list[str]:
        return [station for station in self._last if station != _ANY]

    def _ask_4(self, talk: _Talk) -> None:
        """A station goes by the first request that matches it, so those that resume come first."""
        granted = False
        for station in dict.fromkeys([*self._resumable(), *(self._wanted or [_ANY])]):
            if talk.granted(f"STATION {station}"):
                resumed = station != _ANY and station in self._last and talk.granted(f"DATA {self._last[station] + 1}")
                granted |= resumed or talk.granted("DATA")
        self._begin(talk, granted)

    def _ask_3(self, talk: _Talk) -> None:
        """Version 3 has no wildcard that all servers know. One that lists no stations is asked for all that it has."""

        def data(station: str) -> str:
            return f"DATA {(self._last[station] + 1) % _SEQUENCES_3:06X}" if station in self._last else "DATA"

        if not (stations := self._wanted or self._listed(talk)):
            return talk.send(data(_ANY))
        granted = False
        for station in dict.fromkeys([*self._resumable(), *stations]):
            network, _, code = station.partition("_")
            if talk.granted(f"STATION {code} {network}".strip()):
                granted |= talk.granted(data(station))
            else:
                log.warning("port %s: the server has no station %s", self.name, station)
        return self._begin(talk, granted)

    @staticmethod
    def _listed(talk: _Talk) -> list[str]:
        talk.send("CAT")
        stations: list[str] = []
        while (line := talk.line(last="END")) != "END" and not line.startswith("ERROR"):
            if len(stations) > MAX_CHANNELS:
                raise ConnectionError(f"the server has over {MAX_CHANNELS} stations; name yours after the address")
            stations.append("_".join(line.split()[:2]))
        return list(filter(STATION.fullmatch, stations))

    @staticmethod
    def _begin(talk: _Talk, granted: bool) -> None:
        if not granted:
            raise ConnectionError("the server grants none of the stations")
        talk.send("END")
