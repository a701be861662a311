"""SeedLink servers on loopback, with a buffer that the test fills.

Each dialect answers as the source of the real server does, its faults included:

    seiscomp          SeisComP/seedlink, apps/seedlink/iosystem.cc and monitor.cc
    ringserver-2020   EarthScope/ringserver, src/slclient.c and ring.c, from 2020.075 until version 4
    ringserver-4      the same files in version 4

SELECT is accepted and ignored. INFO, TIME, FETCH and BATCH are left out.
"""

import re
import socketserver
import struct
import threading
from contextlib import contextmanager, suppress
from datetime import datetime
from fnmatch import fnmatchcase
from typing import NamedTuple

from firmware_bridge.frames import NS, to_ns
from firmware_bridge.wire.miniseed import pack, parse_record

SEQUENCES_3 = 2**24


def packet(version, station, sequence, record):
    if version == 3:
        return b"SL%06X" % (sequence % SEQUENCES_3) + record
    kind = b"3D" if record.startswith(b"MS") else b"2D"
    return struct.pack("<2s2sIQB", b"SE", kind, len(record), sequence, len(station)) + station.encode() + record


class Stored(NamedTuple):
    index: int  # in `Server.ring`
    station: str
    sequence: int
    start_ns: int
    end_ns: int
    record: bytes


class Request(NamedTuple):
    sequence: int | None = None
    time_ns: int | None = None


def time_ns(text):
    """Of 2026,03,14,23,59,26 or 2026-03-14T23:59:26Z."""
    return to_ns(datetime(*map(int, re.findall(r"\d+", text)[:6])))


class _Connection(socketserver.BaseRequestHandler):
    """A dialect adds `answer`, for one command, and `selection`, which says which packets the requests give."""

    version, record_format = 3, (2, 512)

    def say(self, *lines):
        self.request.sendall("".join(f"{line}\r\n" for line in lines).encode())

    def command(self):
        line = b""
        while not (line.strip() and line.endswith((b"\r", b"\n"))):
            if not (byte := self.request.recv(1)):
                raise ConnectionError
            line += byte
        self.server.commands.append(line.decode().strip())
        return line.decode().split()

    def handle(self):
        server = self.server
        self.requests, self.station, self.streaming = {}, None, False
        with suppress(OSError):
            while not self.streaming:
                self.answer(*self.command())
            with server.changed:
                server.changed.wait_for(lambda: server.reachable)
                is_selected, cuts, passed = self.selection(), server.cuts, server.oldest
                server.listeners += 1
            while True:
                with server.changed:
                    server.changed.wait_for(lambda passed=passed: len(server.ring) > passed or cuts != server.cuts)
                    if cuts != server.cuts:
                        return
                    fresh, passed = server.ring[passed:], len(server.ring)
                for one in filter(is_selected, fresh):
                    self.request.sendall(packet(self.version, one.station, one.sequence, one.record))


class SeisComP(_Connection):
    """Each station has its own buffer and sequence numbers. There are no wildcards."""

    @staticmethod
    def next_sequence(server, station):
        return server.counts.get(station, 0)

    def answer(self, verb, *words):
        server = self.server
        if verb == "HELLO":
            self.say("SeedLink v3.3 (2020.122)", "a network")
        elif verb == "CAT" and server.lists_stations:
            lines = ["{:>2} {:<5} a station\n".format(*station.split("_")) for station in server.stations]
            self.request.sendall("".join([*lines, "END"]).encode())
        elif verb == "STATION" and len(words) == 2 and f"{words[1]}_{words[0]}" in server.stations:
            self.station = f"{words[1]}_{words[0]}"
            self.say("OK")
        elif verb == "DATA" and (request := self.read_request(words)):
            self.requests[self.station or server.stations[0]] = request
            self.streaming = self.station is None  # uni-station mode, which gives only the first station
            if not self.streaming:
                self.say("OK")
        elif verb == "END":
            self.streaming = True
        else:
            self.say("OK" if verb == "SELECT" else "ERROR")

    def read_request(self, words):
        if len(words) < 2:
            return Request(*(int(word, 16) for word in words))
        if self.server.window_extraction and re.fullmatch(r"(\d+,){5}\d+", words[1]):
            return Request(int(words[0], 16), time_ns(words[1]))
        return None

    def first_sequence(self, station, request):
        held = [one.sequence for one in self.server.held() if one.station == station]
        end = self.next_sequence(self.server, station)
        if request.sequence in held:
            return request.sequence
        if request.sequence in (None, end) or not held:
            return end
        # A time gives the start of the disk segment that holds it. Here the whole buffer is one segment.
        is_near = (held[0] - request.sequence) % SEQUENCES_3 <= self.server.seq_gap_limit
        return held[0] if is_near or request.time_ns is not None else end

    def selection(self):
        first = {station: self.first_sequence(station, request) for station, request in self.requests.items()}

        def is_selected(one):
            if one.station not in first or one.sequence < first[one.station]:
                return False
            return one.end_ns >= (self.requests[one.station].time_ns or 0)  # for as long as the connection lasts

        return is_selected


class Ringserver2020(_Connection):
    """All stations share one ring and its sequence numbers. Any station or pattern is granted, held or not."""

    greeting = "SeedLink v3.1 (2020.075 RingServer) :: SLPROTO:3.1 CAP EXTREPLY NSWILDCARD BATCH WS:13"

    @staticmethod
    def next_sequence(server, station):
        return sum(server.counts.values()) + 1

    def answer(self, verb, *words):
        if verb == "HELLO":
            self.say(self.greeting, "Ring Server")
        elif verb == "CAT":
            self.say("CAT command not implemented")
        elif verb == "STATION" and re.fullmatch(r"[\w*?]+", pattern := "_".join(reversed(words))):
            self.station = pattern
            self.requests.setdefault(pattern, Request())
            self.say("OK")
        elif verb == "DATA":
            sequence = int(words[0], 16 if self.version == 3 else 10) if words else None
            request = Request(sequence, *map(time_ns, words[1:]))
            self.streaming = self.station is None
            if self.streaming:  # all-station mode, where a sequence number that is not found hides the time
                self.requests["*"] = Request(sequence)
            else:
                self.requests[self.station], self.station = request, None
                self.say("OK")
        elif verb == "END":
            self.streaming = True
        else:
            self.say("OK" if verb in ("SELECT", "CAPABILITIES") else "ERROR")

    def is_asked_for(self, one):
        return any(fnmatchcase(one.station, pattern) for pattern in self.requests)

    def position(self):
        """The index of the packet after which it starts."""
        held = self.server.held()
        known = [
            one.index
            for one in held
            for request in self.requests.values()
            if request.sequence == one.sequence + 1
            and (request.time_ns is None or request.time_ns // NS == one.start_ns // NS)
        ]
        if known:
            return max(known)
        if times := [request.time_ns for request in self.requests.values() if request.time_ns is not None]:
            for one in held:
                if self.is_asked_for(one) and one.end_ns > min(times):
                    return max(one.index - 1, held[0].index)  # RingAfter never gives the oldest packet
        return len(self.server.ring) - 1

    def selection(self):
        position = self.position()
        return lambda one: one.index > position and self.is_asked_for(one)


class Ringserver4(Ringserver2020):
    greeting = "SeedLink v4.0 (RingServer/4.1.2) :: SLPROTO:4.0 SLPROTO:3.1 CAP WS:13"
    record_format = (3, 4096)

    def answer(self, verb, *words):
        if (verb, *words) == ("SLPROTO", "4.0"):
            self.version = 4
            self.say("OK")
        elif verb == "USERAGENT":
            self.say("OK")
        else:
            super().answer(verb, *words)


DIALECTS = {"seiscomp": SeisComP, "ringserver-2020": Ringserver2020, "ringserver-4": Ringserver4}


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    # Of SeisComP alone. The first two are its own settings; without the third it is a digitizer that has no CAT.
    window_extraction, seq_gap_limit, lists_stations = True, 100_000, True

    def __init__(self, dialect, stations):
        super().__init__(("127.0.0.1", 0), DIALECTS[dialect])
        self.stations, self.commands = stations, []
        self.ring, self.oldest, self.counts = [], 0, {}  # all that was ever added; the first still held; by station
        self.cuts = self.listeners = 0
        self.reachable, self.changed = True, threading.Condition()
        self.port = self.server_address[1]
        self.url = f"seedlink://127.0.0.1:{self.port}"

    def held(self):
        return self.ring[self.oldest :]

    def add(self, frames):
        dialect = self.RequestHandlerClass
        with self.changed:
            for frame in frames:
                station = f"{frame.channel.network}_{frame.channel.station}"
                for record in pack(frame, *dialect.record_format):
                    part, sequence = parse_record(record)[0], dialect.next_sequence(self, station)
                    self.ring.append(Stored(len(self.ring), station, sequence, part.start_ns, part.end_ns, record))
                    self.counts[station] = self.counts.get(station, 0) + 1
            self.changed.notify_all()

    def overwrite(self):
        """Drop all that it holds, as a buffer does in time."""
        self.oldest = len(self.ring)

    def renumber(self):
        """Start again with an empty buffer, as after a restart with a buffer in memory."""
        self.overwrite()
        self.counts.clear()

    @contextmanager
    def outage(self):
        """Hang up on every client, and stream to none until the block ends."""
        with self.changed:
            self.reachable, self.cuts = False, self.cuts + 1
            self.changed.notify_all()
        yield
        with self.changed:
            self.reachable = True
            self.changed.notify_all()


@contextmanager
def seedlink_server(dialect, stations=()):
    """`stations`, as NETWORK_STATION, are those in SeisComP's configuration. A ringserver needs none."""
    with Server(dialect, stations) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server
        finally:
            with server.outage():
                server.shutdown()
