"""What the light showed and how well the box could see, kept for the report. Each line of the file is one note."""

import json
import uuid
from collections import deque
from contextlib import suppress
from pathlib import Path

from edge.rows import Row
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS, iso

FORMAT = 1
_EVERY_NS = 60 * NS
_MOST_WAITING = 10_000  # notes, while the disk refuses them


class History:
    """Times are on the digitizer's clock, as the events' are. Two notes of a `run` vouch for the time between."""

    def __init__(self, path: Path) -> None:
        self._path, self._run = path, uuid.uuid4().hex[:8]
        self._waiting: deque[Row] = deque(maxlen=_MOST_WAITING)
        self._light: Row = {"light": "unknown", "reason": "the box is starting"}
        self._sight: Row = {"coverage": 0.0, "detectable_mw": None}
        self._noted_ns = 0
        self._torn = True  # whether the file may end in the middle of a line

    def note_light(self, time_ns: int, light: str, reason: str) -> None:
        """Any thread may call it, since it does not wait for the disk."""
        if (shown := {"light": light, "reason": reason}) != self._light:
            self._light = shown
            self._note(time_ns)

    def note_sight(self, time_ns: int, coverage: float, detectable_mw: float | None, last: bool = False) -> None:
        """Takes a note once a minute, or when the samples stop or return. Then it writes what is waiting."""
        turned = bool(coverage) != bool(self._sight["coverage"])
        self._sight = {"coverage": coverage, "detectable_mw": detectable_mw}
        if last or turned or abs(time_ns - self._noted_ns) > _EVERY_NS:
            self._note(time_ns)
        with suppress(OSError):
            self._write()

    def _note(self, time_ns: int) -> None:
        self._noted_ns = time_ns
        self._waiting.append({"format": FORMAT, "run": self._run, "time": iso(time_ns)} | self._light | self._sight)

    def _write(self) -> None:
        while self._waiting:
            line, self._torn = "\n" * self._torn + json.dumps(self._waiting[0]) + "\n", True
            with self._path.open("a", encoding="utf-8") as file:
                file.write(line)
            self._torn = False
            self._waiting.popleft()


def read_history(path: Path) -> list[Row]:
    """The notes in the order taken, but for any that a power cut tore. Raises StateError."""
    try:
        lines = path.read_bytes().splitlines() if path.exists() else []
    except OSError as error:
        raise StateError(f"{path}: {error.strerror}") from error
    notes = []
    for line in lines:
        with suppress(ValueError, KeyError, TypeError):
            if (note := json.loads(line))["format"] > FORMAT:
                raise StateError(f"{path}: format {note['format']} needs a newer fracbox; this one reads {FORMAT}")
            notes.append(note)
    return notes
