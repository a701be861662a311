"""The history of the traffic light, the monitoring health and operators' actions. Each line of the file is one note."""

import json
import logging
import uuid
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Literal

from edge.catalogue.rows import Row
from edge.service.store.stored_rows import Fields, checksum
from firmware_bridge.errors import StateError
from firmware_bridge.frames import NS, from_iso, iso

log = logging.getLogger("fracbox")
FORMAT = 1
_EVERY_NS = 60 * NS  # a note is taken even if nothing has changed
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
    """Appends notes to a file. Their times are on the digitizer's clock, as the events' are.

    Each start of the box is a new `run`. Only the time between two notes of one run is known.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._run = uuid.uuid4().hex[:8]
        self._waiting: deque[Row] = deque(maxlen=_MOST_WAITING)
        self._light: Row = {"light": "unknown", "reason": "the box is starting"}
        self._monitoring: Row = {"coverage": 0.0, "detectable_mw": None}
        self._noted_ns = 0
        self._may_end_in_mid_line = True

    def note_light(self, time_ns: int, light: str, reason: str) -> None:
        """Take a note if the light or its reason has changed. It does not wait for the disk, so any thread may."""
        shown = {"light": light, "reason": reason}
        if shown != self._light:
            self._light = shown
            self._note(time_ns)

    def note_action(self, time_ns: int, text: str) -> None:
        """Take a note that also has an operator's action in words. Like `note_light`, any thread may."""
        self._note(time_ns, action=text)

    def note_monitoring(self, time_ns: int, coverage: float, detectable_mw: float | None, last: bool = False) -> None:
        """Take a note once a minute, or when the samples stop or return. Then write what is waiting.

        Args:
            time_ns: the present.
            coverage: the share of the recent samples that were usable.
            detectable_mw: the smallest magnitude that is detectable throughout the search volume.
            last: whether the box is stopping, so that a note is taken in any case.
        """
        has_stopped_or_returned = bool(coverage) != bool(self._monitoring["coverage"])
        is_due = abs(time_ns - self._noted_ns) > _EVERY_NS
        self._monitoring = {"coverage": coverage, "detectable_mw": detectable_mw}
        if last or has_stopped_or_returned or is_due:
            self._note(time_ns)
        with suppress(OSError):
            self._write()

    def _note(self, time_ns: int, **more: str) -> None:
        self._noted_ns = time_ns
        note = {"format": FORMAT, "run": self._run, "time": iso(time_ns), **self._light, **self._monitoring, **more}
        self._waiting.append(note | {"checksum": _checksum(note)})

    def _write(self) -> None:
        """Raises OSError."""
        while self._waiting:
            separator = "\n" if self._may_end_in_mid_line else ""
            line = json.dumps(self._waiting[0])
            self._may_end_in_mid_line = True
            with self._path.open("a", encoding="utf-8") as file:
                file.write(f"{separator}{line}\n")
            self._may_end_in_mid_line = False
            self._waiting.popleft()


def _intact_note(line: bytes, path: Path) -> Row | None:
    """None if it is damaged. The first releases wrote no checksum. Raises StateError if it is of a later format."""
    try:
        note = dict(json.loads(line))
        stored_checksum = note.pop("checksum", None)
        if stored_checksum not in (None, _checksum(note)):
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
    notes = [_intact_note(line, path) for line in lines if line]
    if damaged_count := notes.count(None):
        log.warning("%s: %d damaged lines are left out", path, damaged_count)
    return [note for note in notes if note]
