"""The waveform archive, which is also the queue between the ports and the pipeline.

Frames are appended as miniSEED 3 in the order that they came. A position is a count of bytes
since the archive began, and each file is named for the position of its first byte.
"""

import logging
import os
import shutil
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO, NamedTuple

from firmware_bridge.frames import Frame, to_datetime
from firmware_bridge.wire.miniseed import MiniSeed, archived

log = logging.getLogger("fracbox")
_RESERVE_BYTES = 100_000_000  # of the disk, left to the catalogue
_MEMORY_BYTES = 64_000_000  # of samples that are handed over from memory; those from the disk are decoded again
_FRAME_OVERHEAD_BYTES = 400  # of memory, beside its samples
_CHUNK_BYTES = 131_072  # that are read at once
_LARGEST_FILE_BYTES = 32_000_000
_FEWEST_FILES = 16  # in the quota, so that deleting one loses little
_SYNC_S = 2.0  # the most that a power cut may lose


def archive_files(folder: Path) -> list[Path]:
    """An archive's files, oldest first. Each is named POSITION-TIME.mseed, for its first byte and its first frame."""
    return sorted(folder.glob("[0-9]" * 16 + "-*.mseed"))


def file_time(time_ns: int) -> str:
    """A time as the names of the files give it."""
    return f"{to_datetime(time_ns):%Y%m%dT%H%M%S}"


def reserve_bytes(disk_bytes: int) -> int:
    """How much of a disk the archive leaves to the catalogue: at most a tenth."""
    return min(_RESERVE_BYTES, disk_bytes // 10)


@dataclass
class _File:
    first: int  # the position of its first byte
    size: int
    path: Path

    @property
    def end(self) -> int:
        return self.first + self.size


class _Batch(NamedTuple):
    """The frames of one `append`, while they are still in memory."""

    first: int  # position
    end: int
    memory_bytes: int
    frames: list[Frame]


class Archive:
    """One thread appends and another reads.

    Args:
        folder: of the files.
        quota_bytes: beyond which the oldest are deleted.
        least_end: a position that was reached before, in case the files were deleted since.
    """

    def __init__(self, folder: Path, quota_bytes: int, least_end: int = 0) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self.quota_bytes = quota_bytes
        self._file_bytes = max(min(quota_bytes // _FEWEST_FILES, _LARGEST_FILE_BYTES), 1)
        self._files: deque[_File] = deque()
        for path in archive_files(folder):
            position, _, _ = path.name.partition("-")
            self._files.append(_File(int(position), path.stat().st_size, path))
        self.end = max([least_end, *(file.end for file in self._files)])
        self._recent: deque[_Batch] = deque()
        self._recent_bytes = 0
        self._file: BinaryIO | None = None  # that is being written
        self._synced_s = 0.0
        self._changed = threading.Condition()
        self._decoder = MiniSeed()
        self.turn = threading.Lock()  # held by the writer or the reader while it is busy; for speed, not for safety
        self.error: str | None = None
        self.lost_bytes = 0  # left the archive before the pipeline had read them

    @property
    def size_bytes(self) -> int:
        """What the archive takes of the disk."""
        with self._changed:
            return sum(file.size for file in self._files)

    @property
    def start(self) -> int:
        """The oldest position that is still on disk."""
        with self._changed:
            return self._files[0].first if self._files else self.end

    @property
    def _memory_start(self) -> int:
        """The oldest position that is still in memory."""
        return self._recent[0].first if self._recent else self.end

    @property
    def unbroken_from(self) -> int:
        """The oldest position from which everything can still be read."""
        with self._changed:
            position = self._memory_start
            for file in reversed(self._files):
                if file.first < position <= file.end:
                    position = file.first
            return position

    def append(self, frames: list[Frame]) -> None:
        """Keep frames. If the disk refuses, they still reach a pipeline that is keeping up."""
        data = b"".join(map(archived, frames))
        try:
            self._write(data, frames[0].start_ns)
            self.error = None
        except OSError as error:
            if self.error != error.strerror:
                log.error("the archive cannot be written: %s", error.strerror)
            self.error = error.strerror
            self.close()
        with self._changed:
            memory_bytes = sum(frame.samples.nbytes + _FRAME_OVERHEAD_BYTES for frame in frames)
            self._recent.append(_Batch(self.end, self.end + len(data), memory_bytes, frames))
            self.end += len(data)
            self._recent_bytes += memory_bytes
            while self._recent_bytes > _MEMORY_BYTES and len(self._recent) > 1:
                self._drop_oldest_batch()
            self._changed.notify_all()

    def _drop_oldest_batch(self) -> None:
        self._recent_bytes -= self._recent.popleft().memory_bytes

    def _write(self, data: bytes, start_ns: int) -> None:
        """Raises OSError."""
        if self._file is None or self._files[-1].size >= self._file_bytes:
            self.close()
            self._make_room()
            path = self._folder / f"{self.end:016d}-{file_time(start_ns)}.mseed"
            self._file = path.open("wb")
            with self._changed:
                self._files.append(_File(self.end, 0, path))
        self._file.write(data)
        self._file.flush()
        self._files[-1].size += len(data)
        if time.monotonic() - self._synced_s > _SYNC_S:
            os.fdatasync(self._file.fileno())
            self._synced_s = time.monotonic()

    def _make_room(self) -> None:
        """Delete the oldest files until the next fits both the quota and the disk. Raises OSError if it cannot."""
        disk = shutil.disk_usage(self._folder)
        spare_bytes = disk.free - reserve_bytes(disk.total) - self._file_bytes
        over_quota_bytes = self.size_bytes + self._file_bytes - self.quota_bytes
        while self._files and (over_quota_bytes > 0 or spare_bytes < 0):
            with self._changed:
                oldest = self._files.popleft()
            oldest.path.unlink(missing_ok=True)
            over_quota_bytes -= oldest.size
            spare_bytes += oldest.size
        if spare_bytes < 0:
            raise OSError(0, "the disk is nearly full")

    def close(self) -> None:
        """Finish the file that is being written."""
        file = self._file
        self._file = None
        if file:
            with suppress(OSError), file:
                os.fdatasync(file.fileno())

    def read(self, position: int, timeout_s: float, wanted_bytes: int = 0) -> tuple[list[Frame], int]:
        """Some of the frames after a position, and the position to ask for next.

        Args:
            position: up to which the reader has them.
            timeout_s: how long to wait if there are none.
            wanted_bytes: about how much a reader that is behind gets.
        """
        with self._changed:
            self._changed.wait_for(lambda: self.end > position, timeout_s)
            while self._recent and self._recent[0].end <= position:
                self._drop_oldest_batch()
            if self._recent and self._recent[0].first <= position:
                batches = list(takewhile(lambda batch: batch.first <= position + wanted_bytes, self._recent))
                frames = [frame for batch in batches for frame in batch.frames]
                return frames, batches[-1].end
            limit = self._memory_start
            file = next((file for file in self._files if file.end > position), None)
        if position >= limit:
            return [], position
        if file is None:
            return self._skip_lost(position, limit)
        if file.first > position:
            return self._skip_lost(position, min(file.first, limit))
        return self._read_file(file, position, min(file.end, limit), wanted_bytes)

    def _read_file(self, file: _File, position: int, limit: int, wanted_bytes: int) -> tuple[list[Frame], int]:
        end = min(limit, position + max(wanted_bytes, _CHUNK_BYTES))
        try:
            with file.path.open("rb") as stream:
                stream.seek(position - file.first)
                data = stream.read(end - position)
        except OSError:
            return self._skip_lost(position, limit)
        return self._decoder.feed(data, last=end == limit), end

    def _skip_lost(self, position: int, end: int) -> tuple[list[Frame], int]:
        log.error("%d bytes of samples left the archive before they were processed", end - position)
        self.lost_bytes += end - position
        return [], end

    def between(self, first: int, last: int) -> Iterator[list[Frame]]:
        """What is still on disk of the frames between two positions. It leaves `read` undisturbed."""
        with self._changed:
            files = [file for file in self._files if file.first < last and file.end > first]
        for file in files:
            decoder = MiniSeed()
            end_offset = min(last - file.first, file.size)
            with suppress(OSError), file.path.open("rb") as stream:
                stream.seek(max(first - file.first, 0))
                while data := stream.read(min(_CHUNK_BYTES, end_offset - stream.tell())):
                    yield decoder.feed(data)
