"""miniSEED files, read a record at a time and in time order, however they are laid out."""

import logging
import mmap
from array import array
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from firmware_bridge.errors import RecordError
from firmware_bridge.files.base import Contents
from firmware_bridge.frames import NS, Frame
from firmware_bridge.wire.base import BadFrameError
from firmware_bridge.wire.miniseed import SYNC, parse_record, record_length

log = logging.getLogger("fracbox")
_WINDOW = 1 << 22  # bytes that are searched at a time
_LONGEST_RECORD = 1 << 21


def _records(path: Path) -> Iterator[tuple[int, int, tuple[Frame, int] | None]]:
    """Offset, length and header of each sound record."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = released = 0
        while found := SYNC.search(data, at):
            at = found.start()
            try:
                length = record_length(memoryview(data[at : at + 272]))
                if length is None or length > min(len(data) - at, _LONGEST_RECORD):
                    raise BadFrameError
                yield at, length, parse_record(data[at : at + length], with_samples=False)
                at += length
            except BadFrameError:
                at += 1
            if at - released > _WINDOW:  # mapped pages would otherwise count as memory in use
                data.madvise(mmap.MADV_DONTNEED)
                released = at


def _frames(path: Path) -> Iterator[Frame]:
    index = array("q")
    for offset, length, header in _records(path):
        if header:
            index.extend((header[0].start_ns, offset, length))
    rows = np.frombuffer(index, np.int64).reshape(-1, 3)
    with path.open("rb", buffering=0) as file:
        for _, offset, length in rows[np.argsort(rows[:, 0], kind="stable")]:
            file.seek(offset)
            try:
                if parsed := parse_record(file.read(length)):
                    yield parsed[0]
            except BadFrameError:
                log.warning("%s: the record at byte %d is damaged and is left as a gap", path, offset)


def recognises(head: bytes) -> bool:
    """By the start of a record."""
    return bool(SYNC.match(head))


def read(path: Path, _receivers: int | None = None) -> Contents:
    """Raises RecordError if the file holds no waveforms."""
    rates, first, last, sound = {}, 2**63, -(2**63), 0
    for _, length, header in _records(path):
        sound += length
        if header:
            frame, count = header
            rates[frame.channel] = frame.rate_hz
            first, last = min(first, frame.start_ns), max(last, frame.start_ns + round(count * NS / frame.rate_hz))
    if not rates:
        raise RecordError(f"{path}: no whole miniSEED record with waveforms at 20 Hz or more; is the file cut short?")
    lost = path.stat().st_size - sound
    warnings = (f"{path}: {lost} bytes are no whole miniSEED record and are left out",) if lost else ()
    return Contents(rates, first, last, partial(_frames, path), warnings)
