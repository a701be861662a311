"""A SeedLink server on loopback, with a ring that the test fills."""

import fnmatch
import socketserver
import struct
import threading
from contextlib import contextmanager, suppress

from firmware_bridge.wire.miniseed import pack


def packet(version, station, sequence, record):
    if version == 3:
        return b"SL%06X" % (sequence % 2**24) + record
    kind = b"3D" if record.startswith(b"MS") else b"2D"
    return struct.pack("<2s2sIQB", b"SE", kind, len(record), sequence, len(station)) + station.encode() + record


class _Client(socketserver.BaseRequestHandler):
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

    def negotiate(self):
        """Each pattern's first sequence number, or None for the next to come."""
        server, wanted, station = self.server, {}, None
        while True:
            verb, *words = self.command()
            if verb == "HELLO":
                self.say(
                    f"SeedLink v{server.version}.1 (test)" + " :: SLPROTO:3.1 SLPROTO:4.0" * (server.version == 4), "a"
                )
            elif verb == "SLPROTO" and words == ["4.0"] and server.version == 4:
                self.version = 4
                self.say("OK")
            elif verb == "CAT" and server.stations:
                self.say(*(" ".join([*name.split("_"), "a station"]) for name in server.stations))
                self.request.sendall(b"END")
            elif verb == "STATION":
                station = words[0] if self.version == 4 else f"{words[1]}_{words[0]}"
                self.say("OK")
            elif verb == "DATA":
                first = int(words[0], 10 if self.version == 4 else 16) if words else None
                wanted.setdefault(station or "*", first)
                if station is None:
                    return wanted
                self.say("OK")
            elif verb == "END":
                return wanted
            else:
                self.say("OK" if verb in ("SELECT", "USERAGENT") else "ERROR")

    def handle(self):
        server, self.version = self.server, 3
        with suppress(OSError):
            wanted, cuts, sent = self.negotiate(), server.cuts, 0
            now = len(server.ring)
            server.listeners += 1
            while cuts == server.cuts:
                with server.changed:
                    server.changed.wait_for(lambda sent=sent: len(server.ring) > sent or cuts != server.cuts)
                for station, record in server.ring[sent:] if cuts == server.cuts else ():
                    firsts = [first for pattern, first in wanted.items() if fnmatch.fnmatch(station, pattern)]
                    if firsts and sent >= (now if firsts[0] is None else firsts[0]):
                        self.request.sendall(packet(self.version, station, sent, record))
                    sent += 1


class Server(socketserver.ThreadingTCPServer):
    """With no `stations` it lists none, as a digitizer of one station does."""

    daemon_threads = True

    def __init__(self, version, stations=()):
        super().__init__(("127.0.0.1", 0), _Client)
        self.version, self.stations, self.ring, self.commands = version, stations, [], []
        self.cuts = self.listeners = 0
        self.changed, self.port = threading.Condition(), self.server_address[1]
        self.url = f"seedlink://127.0.0.1:{self.port}"

    def add(self, frames):
        how = (2, 512) if self.version == 3 else (3, 4096)
        with self.changed:
            self.ring += [
                (f"{f.channel.network}_{f.channel.station}", record) for f in frames for record in pack(f, *how)
            ]
            self.changed.notify_all()

    def cut(self):
        with self.changed:
            self.cuts += 1
            self.changed.notify_all()


@contextmanager
def seedlink_server(version, stations=()):
    with Server(version, stations) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield server
        finally:
            server.cut()
            server.shutdown()
