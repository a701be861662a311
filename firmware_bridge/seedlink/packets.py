"""The packets that a SeedLink server streams (FDSN SeedLink 4.0; for version 3, SeisComP's manual)."""

import re
import struct
from typing import NamedTuple

from firmware_bridge.wire.base import BadFrameError
from firmware_bridge.wire.miniseed import record_length

_HEADER_4 = struct.Struct("<2s2sIQB")  # SE, format and subformat, payload length, sequence, length of the station's id
_HEADER_3 = re.compile(rb"SL(?:([0-9A-Fa-f]{6})|INFO..)", re.DOTALL)
_HEADER_3_BYTES = 8
_RECORD_3_BYTES = 512
_MINISEED_FORMATS = b"23"
MAX_PAYLOAD_BYTES = 1 << 20
STATION = re.compile(r"[A-Za-z0-9-]{0,8}_[A-Za-z0-9-]{1,8}")  # NETWORK_STATION, safe to put in a command


class Packet(NamedTuple):
    """One miniSEED record."""

    station: str  # NETWORK_STATION
    sequence: int
    record: bytes


class Packets:
    """Cuts a stream into packets. TCP loses no byte, so anything that is no packet ends the session."""

    def __init__(self) -> None:
        self._waiting = bytearray()

    def feed(self, data: bytes) -> list[Packet]:
        """The records that `data` completes. Raises ValueError, once the packets ahead of the fault have been given."""
        self._waiting += data
        packets: list[Packet] = []
        while len(self._waiting) >= 2:
            try:
                length, packet = self._version_4() if self._waiting.startswith(b"SE") else self._version_3()
            except ValueError:
                if packets:
                    break
                raise
            if length > len(self._waiting):
                break
            del self._waiting[:length]
            packets += [packet] if packet else []
        return packets

    def _version_4(self) -> tuple[int, Packet | None]:
        """The bytes that the first packet needs, and the packet if it is whole and holds miniSEED."""
        if len(self._waiting) < _HEADER_4.size:
            return _HEADER_4.size, None
        _, kind, payload_bytes, sequence, station_bytes = _HEADER_4.unpack_from(self._waiting)
        if payload_bytes > MAX_PAYLOAD_BYTES:
            raise ValueError(f"a SeedLink packet of {payload_bytes} bytes, and the limit is {MAX_PAYLOAD_BYTES}")
        payload_at = _HEADER_4.size + station_bytes
        length = payload_at + payload_bytes
        if length > len(self._waiting) or kind[0] not in _MINISEED_FORMATS:
            return length, None
        station = self._waiting[_HEADER_4.size : payload_at].decode("latin-1")
        return length, Packet(station, sequence, bytes(self._waiting[payload_at:length]))

    def _version_3(self) -> tuple[int, Packet | None]:
        """Likewise. Records are of 512 bytes, unless they say otherwise."""
        if self._waiting.startswith(b"SL") and len(self._waiting) < _HEADER_3_BYTES:
            return _HEADER_3_BYTES, None
        if not (header := _HEADER_3.match(bytes(self._waiting[:_HEADER_3_BYTES]))):
            raise ValueError(f"the server sent {bytes(self._waiting[:40])!r} in place of a SeedLink packet")
        start = bytes(self._waiting[_HEADER_3_BYTES : _HEADER_3_BYTES + _RECORD_3_BYTES])
        try:
            record_bytes = record_length(memoryview(start)) or _RECORD_3_BYTES
        except BadFrameError:
            record_bytes = _RECORD_3_BYTES
        if record_bytes > MAX_PAYLOAD_BYTES:
            raise ValueError(f"a miniSEED record of {record_bytes} bytes, and the limit is {MAX_PAYLOAD_BYTES}")
        length = _HEADER_3_BYTES + record_bytes
        if length > len(self._waiting) or header[1] is None:
            return length, None
        network, station = (part.decode("latin-1").strip() for part in (start[18:20], start[8:13]))
        return length, Packet(f"{network}_{station}", int(header[1], 16), bytes(self._waiting[_HEADER_3_BYTES:length]))
