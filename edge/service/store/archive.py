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
from typing import BinaryIO

from firmware_bridge.frames import Frame, to_datetime
from firmware_bridge.wire.miniseed import MiniSeed, archived

log = logging.getLogger("fracbox")
RESERVE_BYTES = 100_000_000  # of the disk, left to the catalogue
_MEMORY_BYTES = 16_000_000  # of samples that are handed over without touching the disk
_CHUNK_BYTES = 131_072
_SYNC_S = 2.0


@dataclass
class _File:
    first: int
    size: int
    path: Path


def archive_files(folder: Path) -> list[Path]:
    """An archive's files, oldest first. Each is named POSITION-TIME.mseed, for its first byte and its first frame."""
    return sorted(folder.glob("[0-9]" * 16 + "-*.mseed"))


def file_time(time_ns: int) -> str:
    """A time as the names of the files give it."""
    return f"{to_datetime(time_ns):%Y%m%dT%H%M%S}"


class Archive:
    """One thread appends and another reads."""

    def __init__(self, folder: Path, quota_bytes: int, least_end: int = 0) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder, self.quota_bytes = folder, quota_bytes
        self._file_bytes = max(min(quota_bytes // 16, 32_000_000), 1)
        paths = archive_files(folder)
        self._files = deque(_File(int(path.name[:16]), path.stat().st_size, path) for path in paths)
        self.end = max([least_end, *(file.first + file.size for file in self._files)])
        self._recent: deque[tuple[int, int, int, list[Frame]]] = deque()  # position, end, bytes in memory, frames
        self._held, self._synced = 0, 0.0
        self._file: BinaryIO | None = None
        self._changed, self._decoder = threading.Condition(), MiniSeed()
        self.turn = threading.Lock()  # held by the writer or the reader while it is busy; for speed, not for safety
        self.error: str | None = None
        self.lost_bytes = 0  # left the archive before the pipeline had read them

    @property
    def size_bytes(self) -> int:
        """What the archive takes of the disk."""
        with self._changed:
            return sum(file.size for file in self._files)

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
            size = sum(frame.samples.nbytes + 400 for frame in frames)
            self._recent.append((self.end, self.end + len(data), size, frames))
            self.end, self._held = self.end + len(data), self._held + size
            while self._held > _MEMORY_BYTES and len(self._recent) > 1:
                self._held -= self._recent.popleft()[2]
            self._changed.notify_all()

    def _write(self, data: bytes, start_ns: int) -> None:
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
        if time.monotonic() - self._synced > _SYNC_S:
            os.fdatasync(self._file.fileno())
            self._synced = time.monotonic()

    def _make_room(self) -> None:
        """Delete the oldest files until the next fits both the quota and the disk."""
        disk = shutil.disk_usage(self._folder)
        spare = disk.free - min(RESERVE_BYTES, disk.total // 10) - self._file_bytes
        excess = max(self.size_bytes + self._file_bytes - self.quota_bytes, -spare)
        while self._files and excess > 0:
            with self._changed:
                oldest = self._files.popleft()
            oldest.path.unlink(missing_ok=True)
            excess, spare = excess - oldest.size, spare + oldest.size
        if spare < 0:
            raise OSError(0, "the disk is nearly full")

    def close(self) -> None:
        """Finish the file that is being written."""
        file, self._file = self._file, None
        if file:
            with suppress(OSError), file:
                os.fdatasync(file.fileno())

    def read(self, position: int, timeout_s: float, wanted_bytes: int = 0) -> tuple[list[Frame], int]:
        """Some of the frames after `position`, and the position to ask for next. Waits if there are none.

        A reader that is behind gets about `wanted_bytes` of them.
        """
        with self._changed:
            self._changed.wait_for(lambda: self.end > position, timeout_s)
            while self._recent and self._recent[0][1] <= position:
                self._held -= self._recent.popleft()[2]
            if self._recent and self._recent[0][0] <= position:
                appends = list(takewhile(lambda its: its[0] <= position + wanted_bytes, self._recent))
                return [frame for *_, frames in appends for frame in frames], appends[-1][1]
            limit = self._recent[0][0] if self._recent else self.end
            found = next((file for file in self._files if file.first + file.size > position), None)
        if position >= limit:
            return [], position
        if found is None or found.first > position:
            return self._lose(position, min(found.first, limit) if found else limit)
        limit = min(found.first + found.size, limit)
        end = min(limit, position + max(wanted_bytes, _CHUNK_BYTES))
        try:
            with found.path.open("rb") as file:
                file.seek(position - found.first)
                return self._decoder.feed(file.read(end - position), last=end == limit), end
        except OSError:
            return self._lose(position, limit)

    @property
    def unbroken_from(self) -> int:
        """The oldest position from which everything can still be read."""
        with self._changed:
            position = self._recent[0][0] if self._recent else self.end
            for file in reversed(self._files):
                position = file.first if file.first < position <= file.first + file.size else position
            return position

    def between(self, first: int, last: int) -> Iterator[list[Frame]]:
        """What is still on disk of the frames between two positions. It leaves `read` undisturbed."""
        with self._changed:
            files = [file for file in self._files if file.first < last and file.first + file.size > first]
        for file in files:
            decoder, end = MiniSeed(), min(last - file.first, file.size)
            with suppress(OSError), file.path.open("rb") as stream:
                stream.seek(max(first - file.first, 0))
                while data := stream.read(min(_CHUNK_BYTES, end - stream.tell())):
                    yield decoder.feed(data)

    def _lose(self, position: int, end: int) -> tuple[list[Frame], int]:
        log.error("%d bytes of samples left the archive before they were processed", end - position)
        self.lost_bytes += end - position
        return [], end

    @property
    def start(self) -> int:
        """The oldest position that is still on disk."""
        with self._changed:
            return self._files[0].first if self._files else self.end
