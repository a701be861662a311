"""The last packet of each station, kept in a file so that a stream can resume after a restart."""

import json
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pymseed import MS3Record, PymseedError

from firmware_bridge.frames import MAX_CHANNELS, from_iso, iso
from firmware_bridge.seedlink.packets import STATION, Packet

FORMAT = 1
ANY_STATION = "*"
_SAVE_S = 2.0
_SAVES_BEHIND = 2  # by when a packet's samples have reached the disk


class Position(NamedTuple):
    """A packet's sequence number, and the start time of its record if that is known."""

    sequence: int
    start_ns: int | None


def _position(packet: Packet) -> Position:
    try:
        return Position(packet.sequence, MS3Record.parse(packet.record, validate_crc=False).starttime)
    except PymseedError:
        return Position(packet.sequence, None)


def _load(path: Path) -> dict[str, Position]:
    """Nothing if the file is missing or unreadable. The first release wrote no `times`."""
    try:
        stored = json.loads(path.read_bytes())
        sequences = stored["sequences"] if stored["format"] == FORMAT else {}
        times = {station: from_iso(text) for station, text in stored.get("times", {}).items()}
        return {
            station: Position(int(sequence), times.get(station))
            for station, sequence in sequences.items()
            if station == ANY_STATION or STATION.fullmatch(station)
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


class Positions:
    """Follows the packets of one server."""

    def __init__(self, path: Path) -> None:
        self._last: dict[str, Position | Packet] = dict(_load(path))  # a packet is parsed only when it is asked for
        self._path = path
        self._saved_at = time.monotonic()
        self._unsaved = deque([self.last], _SAVES_BEHIND + 1)

    @property
    def last(self) -> dict[str, Position]:
        """Each station's position, and under ANY_STATION that of the very last packet."""
        positions = {name: _position(one) if isinstance(one, Packet) else one for name, one in self._last.items()}
        self._last.update(positions)
        return positions

    def advance(self, packets: list[Packet]) -> None:
        """Move past one or more packets, given in the order in which they came."""
        for station, packet in {packet.station: packet for packet in packets}.items():
            if station in self._last or (STATION.fullmatch(station) and len(self._last) <= MAX_CHANNELS):
                self._last[station] = packet
        self._last[ANY_STATION] = packets[-1]

    def save_if_due(self) -> None:
        """What is saved is a little old, so that a power cut may bring a packet twice but loses none."""
        if time.monotonic() - self._saved_at <= _SAVE_S:
            return
        self._saved_at = time.monotonic()
        self._unsaved.append(self.last)
        positions = self._unsaved[0].items()
        sequences = {station: last.sequence for station, last in positions}
        times = {station: iso(last.start_ns) for station, last in positions if last.start_ns is not None}
        partial = self._path.with_suffix(".partial")
        with suppress(OSError):
            partial.write_text(json.dumps({"format": FORMAT, "sequences": sequences, "times": times}))
            partial.replace(self._path)
