"""What the light showed and how well the box could see, kept for the report. Each line of the file is one note."""

import json
import logging
import uuid
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Literal

from edge.catalogue.rows import Row
from edge.service.store.records import Fields, checksum
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS, from_iso, iso

log = logging.getLogger("fracbox")
FORMAT = 1
_EVERY_NS = 60 * NS
_MOST_WAITING = 10_000  # notes, while the disk refuses them


class _Note(Fields):
    run: str
    time: str
    light: Literal["green", "unknown", "amber", "red"]
    reason: str
    coverage: float
    detectable_mw: float | None


def _checksum(note: Row) -> int:
    return checksum(json.dumps(note).encode())


class History:
    """Times are on the digitizer's clock, as the events' are. Two notes of a `run` stand for the time between."""

    def __init__(self, path: Path) -> None:
        self._path, self._run = path, uuid.uuid4().hex[:8]
        self._waiting: deque[Row] = deque(maxlen=_MOST_WAITING)
        self._light: Row = {"light": "unknown", "reason": "the box is starting"}
        self._monitoring: Row = {"coverage": 0.0, "detectable_mw": None}
        self._noted_ns = 0
        self._torn = True  # whether the file may end in the middle of a line

    def note_light(self, time_ns: int, light: str, reason: str) -> None:
        """Any thread may call it, since it does not wait for the disk."""
        if (shown := {"light": light, "reason": reason}) != self._light:
            self._light = shown
            self._note(time_ns)

    def note_sight(self, time_ns: int, coverage: float, detectable_mw: float | None, last: bool = False) -> None:
        """Takes a note once a minute, or when the samples stop or return. Then it writes what is waiting."""
        turned = bool(coverage) != bool(self._monitoring["coverage"])
        self._monitoring = {"coverage": coverage, "detectable_mw": detectable_mw}
        if last or turned or abs(time_ns - self._noted_ns) > _EVERY_NS:
            self._note(time_ns)
        with suppress(OSError):
            self._write()

    def _note(self, time_ns: int) -> None:
        self._noted_ns = time_ns
        note = {"format": FORMAT, "run": self._run, "time": iso(time_ns)} | self._light | self._monitoring
        self._waiting.append(note | {"checksum": _checksum(note)})

    def _write(self) -> None:
        while self._waiting:
            line, self._torn = "\n" * self._torn + json.dumps(self._waiting[0]) + "\n", True
            with self._path.open("a", encoding="utf-8") as file:
                file.write(line)
            self._torn = False
            self._waiting.popleft()


def _sound_note(line: bytes, path: Path) -> Row | None:
    """None if it is damaged. The first releases wrote no checksum. Raises StateError."""
    try:
        note = dict(json.loads(line))
        if note.pop("checksum", None) not in (None, _checksum(note)):
            return None
        if note["format"] > FORMAT:
            raise StateError(f"{path}: format {note['format']} needs a newer fracbox; this one reads {FORMAT}")
        from_iso(_Note.model_validate(note).time)
    except (ValueError, KeyError, TypeError):
        return None
    return note


def read_history(path: Path) -> list[Row]:
    """The notes in the order taken, but for any that are damaged, as by a power cut. Raises StateError."""
    try:
        lines = path.read_bytes().splitlines() if path.exists() else []
    except OSError as error:
        raise StateError(f"{path}: {error.strerror}") from error
    notes = [_sound_note(line, path) for line in lines if line]
    if damaged := notes.count(None):
        log.warning("%s: %d damaged lines are left out", path, damaged)
    return [note for note in notes if note]
