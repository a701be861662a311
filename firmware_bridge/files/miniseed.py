"""miniSEED files, read a record at a time and in time order, however they are laid out."""

import logging
import mmap
from array import array
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from firmware_bridge.files.base import ALL_TIME, Contents, NoWaveformsError, RateTooHighError, Reading, UnreadableError
from firmware_bridge.files.spans import read_spans
from firmware_bridge.frames import MAX_RATE_HZ, NS, Channel, Frame, above_rate_limit
from firmware_bridge.wire.base import BadFrameError
from firmware_bridge.wire.miniseed import SYNC, parse_record, record_length

log = logging.getLogger("fracbox")
_WINDOW = 1 << 22  # bytes that are searched at a time
_LONGEST_RECORD = 1 << 21
_INDEX = np.dtype([(name, np.int64) for name in ("start_ns", "end_ns", "offset", "length")])


def _records(path: Path) -> Iterator[tuple[int, int, tuple[Frame, int] | None]]:
    """Offset, length and header of each intact record."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        at = 0
        released = 0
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


def _frames(path: Path, index: np.ndarray, span_ns: tuple[int, int] = ALL_TIME) -> Iterator[Frame]:
    index = index[(index["end_ns"] > span_ns[0]) & (index["start_ns"] < span_ns[1])]
    for offset, record in read_spans(path, index["offset"], index["length"]):
        try:
            if parsed := parse_record(record):
                yield parsed[0]
        except BadFrameError:
            log.warning("%s: the record at byte %d is damaged and is left as a gap", path, offset)


class _Survey(NamedTuple):
    records: np.ndarray  # the index of those with waveforms, in order of their start
    rates_hz: dict[Channel, float]
    refused_hz: dict[Channel, float]  # the rates of records that are above the limit
    intact_bytes: int  # in records that are whole


def _survey(path: Path) -> _Survey:
    rows = array("q")
    rates = {}
    refused = {}
    intact_bytes = 0
    for offset, length, header in _records(path):
        intact_bytes += length
        if not header:
            continue
        frame, count = header
        if frame.rate_hz > MAX_RATE_HZ:
            refused[frame.channel] = frame.rate_hz
        else:
            rates[frame.channel] = frame.rate_hz
            rows.extend((frame.start_ns, frame.start_ns + round(count * NS / frame.rate_hz), offset, length))
    index = np.frombuffer(rows, _INDEX)
    return _Survey(index[np.argsort(index["start_ns"], kind="stable")], rates, refused, intact_bytes)


def recognises(head: bytes) -> bool:
    """By the start of a record."""
    return bool(SYNC.match(head))


def read(path: Path, _reading: Reading) -> list[Contents]:
    """Raises RecordError if the file holds no waveforms."""
    index, rates, refused, intact_bytes = _survey(path)
    if not intact_bytes:
        raise UnreadableError(f"{path}: no whole miniSEED record; is the file cut short?")
    if refused and not rates:
        raise RateTooHighError(path, max(refused.values()))
    if not rates:
        raise NoWaveformsError(f"{path}: it holds only logs, or channels slower than 20 Hz")
    lost = path.stat().st_size - intact_bytes
    warnings = [f"{path}: {lost} bytes are no whole miniSEED record and are left out"] if lost else []
    if refused:
        why = above_rate_limit(max(refused.values()))
        warnings.append(f"{path}: records of {len(refused)} channels, such as {min(refused)}, are left out: {why}")
    frames = partial(_frames, path, index)
    start_ns = int(index["start_ns"][0])
    end_ns = int(index["end_ns"].max())
    return [Contents(path, rates, start_ns, end_ns, frames, tuple(warnings), within=frames)]
