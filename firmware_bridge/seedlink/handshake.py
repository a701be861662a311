"""The commands that ask a SeedLink server for stations, each from the packet after the last that came."""

import re
import socket
import time
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase

from firmware_bridge.frames import MAX_CHANNELS, NS, to_datetime
from firmware_bridge.seedlink.packets import STATION
from firmware_bridge.seedlink.positions import ANY_STATION, Position

_LONGEST_LINE = 4096
_SEQUENCES_3 = 1 << 24
_TIME_FORMATS = {3: "%Y,%m,%d,%H,%M,%S", 4: "%Y-%m-%dT%H:%M:%SZ"}
_LISTED_STATION = re.compile(r"(\S{1,2}) +(\S+).*")  # network, station and description
_CHANNEL_DELAY_NS = 60 * NS  # how far one channel's packets may lag another's: the largest `patience_s`


def matching(stations: Collection[str], pattern: str) -> list[str]:
    """The stations that a name gives, which may have the wildcards * and ?."""
    if STATION.fullmatch(pattern):
        return [pattern] if pattern in stations else []
    return [station for station in stations if station != ANY_STATION and fnmatchcase(station, pattern)]


class Handshake:
    """The start of one connection. Its methods raise OSError.

    Args:
        link: A socket on which nothing has been sent.
        last: The last packet that came from each station.
    """

    def __init__(self, link: socket.socket, last: Mapping[str, Position]) -> None:
        self._link = link
        self._last = last
        self._send("HELLO")
        self._greeting = self._line()
        if not self._greeting.lower().startswith("seedlink"):
            raise ConnectionError(f"it is no SeedLink server: it says {self._greeting[:60]!r}")
        self._line()  # the operator's name
        self._version = 4 if "SLPROTO:4." in self._greeting and self._granted("SLPROTO 4.0") else 3

    def request(self, patterns: Sequence[str]) -> list[str]:
        """Ask for the stations of each pattern, and return the patterns that are granted. If any is, packets follow."""
        has_wildcards = self._version == 4 or "NSWILDCARD" in self._greeting
        listed = [] if has_wildcards or all(map(STATION.fullmatch, patterns)) else self._listed()
        if not (has_wildcards or listed) and list(patterns) == [ANY_STATION]:
            self._send(self._data_commands(ANY_STATION, with_time=False)[0])  # uni-station mode has no answer
            return [ANY_STATION]

        def names(pattern: str) -> list[str]:
            if STATION.fullmatch(pattern):
                return [pattern]
            return [*matching(self._last, pattern), pattern] if has_wildcards else matching(listed, pattern)

        # A station goes by the first request that matches it, and a wildcard has no position, so wildcards come last.
        asked = dict.fromkeys(name for pattern in patterns for name in names(pattern))
        granted = set(filter(self._request_station, sorted(asked, key=lambda name: not STATION.fullmatch(name))))
        if granted:
            self._send("END")
        return [pattern for pattern in patterns if granted.intersection(names(pattern))]

    def _listed(self) -> list[str]:
        """The answer to CAT, up to END. It is empty if the server answers anything else."""
        self._send("CAT")
        stations: list[str] = []
        while entry := _LISTED_STATION.fullmatch(self._line(unterminated=b"END")):
            if len(stations) > MAX_CHANNELS:
                raise ConnectionError(f"the server has over {MAX_CHANNELS} stations; name yours after the address")
            stations.append(f"{entry[1]}_{entry[2]}")
        return list(filter(STATION.fullmatch, stations))

    def _request_station(self, name: str) -> bool:
        network, _, code = ("*_*" if name == ANY_STATION else name).partition("_")
        if not self._granted(f"STATION {name}" if self._version == 4 else f"STATION {code} {network}".strip()):
            return False
        return any(map(self._granted, self._data_commands(name) if STATION.fullmatch(name) else ["DATA"]))

    def _data_commands(self, station: str, with_time: bool = True) -> list[str]:
        """The best first. SeisComP refuses a time when its `window_extraction` is off."""
        if (last := self._last.get(station)) is None:
            return ["DATA"]
        following = last.sequence + 1
        by_sequence = f"DATA {following}" if self._version == 4 else f"DATA {following % _SEQUENCES_3:06X}"
        if last.start_ns is None or not with_time:
            return [by_sequence, "DATA"]
        start = to_datetime(self._resume_time_ns(last.start_ns)).strftime(_TIME_FORMATS[self._version])
        return [f"{by_sequence} {start}", by_sequence, "DATA"]

    def _resume_time_ns(self, start_ns: int) -> int:
        """The time from which a server resumes if it no longer has the packet. With none it may skip all that it holds.

        Ringserver takes a sequence number only with the second in which the packet before it starts. To other servers
        the time is also a filter, for as long as the connection lasts. So theirs is early enough to pass a channel
        that lags, and does not follow a wrong time stamp into the future.
        """
        if "ringserver" in self._greeting.lower():
            return start_ns // NS * NS
        return min(start_ns, time.time_ns()) - _CHANNEL_DELAY_NS

    def _send(self, command: str) -> None:
        self._link.sendall(f"{command}\r\n".encode("ascii"))

    def _line(self, unterminated: bytes | None = None) -> str:
        """A line that ends in CR LF or LF, or is `unterminated`. It is read byte by byte, since packets may follow."""
        line = b""
        while not line.endswith(b"\n") and line != unterminated:
            if not (byte := self._link.recv(1)) or len(line) > _LONGEST_LINE:
                raise ConnectionError("no answer as a SeedLink server gives")
            line += byte
        return line.decode("latin-1").strip()

    def _granted(self, command: str) -> bool:
        self._send(command)
        return (self._line() or self._line()).startswith("OK")  # an empty line is the ending of CAT's END
