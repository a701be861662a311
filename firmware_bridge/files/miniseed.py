"""miniSEED files, read a record at a time and in time order, however they are laid out."""

import logging
import mmap
import os
from array import array
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from firmware_bridge.files.base import Contents, NoWaveformsError, Reading, UnreadableError
from firmware_bridge.frames import NS, Channel, Frame
from firmware_bridge.wire.base import BadFrameError
from firmware_bridge.wire.miniseed import SYNC, parse_record, record_length

log = logging.getLogger("fracbox")
_WINDOW = 1 << 22  # bytes that are searched at a time
_LONGEST_RECORD = 1 << 21
_INDEX = np.dtype([(name, np.int64) for name in ("start_ns", "end_ns", "offset", "length")])
_ALL_TIME = -(2**63), 2**63 - 1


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


def _frames(path: Path, index: np.ndarray, span_ns: tuple[int, int] = _ALL_TIME) -> Iterator[Frame]:
    index = index[(index["end_ns"] > span_ns[0]) & (index["start_ns"] < span_ns[1])]
    with path.open("rb", buffering=0) as file:
        for row in index:
            try:
                if parsed := parse_record(os.pread(file.fileno(), row["length"], row["offset"])):
                    yield parsed[0]
            except BadFrameError:
                log.warning("%s: the record at byte %d is damaged and is left as a gap", path, row["offset"])


def _survey(path: Path) -> tuple[np.ndarray, dict[Channel, float], int]:
    """The records with waveforms in order of their start, the channels' rates, and the bytes in sound records."""
    rows, rates, sound = array("q"), {}, 0
    for offset, length, header in _records(path):
        sound += length
        if header:
            frame, count = header
            rates[frame.channel] = frame.rate_hz
            rows.extend((frame.start_ns, frame.start_ns + round(count * NS / frame.rate_hz), offset, length))
    index = np.frombuffer(rows, _INDEX)
    return index[np.argsort(index["start_ns"], kind="stable")], rates, sound


def recognises(head: bytes) -> bool:
    """By the start of a record."""
    return bool(SYNC.match(head))


def read(path: Path, _reading: Reading) -> list[Contents]:
    """Raises RecordError if the file holds no waveforms."""
    index, rates, sound = _survey(path)
    if not sound:
        raise UnreadableError(f"{path}: no whole miniSEED record; is the file cut short?")
    if not rates:
        raise NoWaveformsError(f"{path}: it holds only logs, or channels slower than 20 Hz")
    lost = path.stat().st_size - sound
    warnings = (f"{path}: {lost} bytes are no whole miniSEED record and are left out",) if lost else ()
    frames = partial(_frames, path, index)
    return [
        Contents(path, rates, int(index["start_ns"][0]), int(index["end_ns"].max()), frames, warnings, within=frames)
    ]
