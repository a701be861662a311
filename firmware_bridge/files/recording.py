"""Many files as one recording, streamed in time order."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

from firmware_bridge.errors import RecordError
from firmware_bridge.files import miniseed
from firmware_bridge.files.base import Contents
from firmware_bridge.frames import MAX_CHANNELS, Channel, Frame
from firmware_bridge.wire.miniseed import SYNC

log = logging.getLogger("fracbox")


def _read(path: Path) -> Contents | None:
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        return miniseed.read(path) if SYNC.match(head) else None
    except OSError as error:
        raise RecordError(f"{path}: {error.strerror}; check the name") from error


def _contents(path: Path) -> list[Contents]:
    if not path.is_dir():
        if found := _read(path):
            return [found]
        raise RecordError(f"{path}: not a recording that fracbox reads; give miniSEED")
    files = {p: _read(p) for p in sorted(path.rglob("*")) if p.is_file() and not p.name.startswith(".")}
    if others := [p.name for p, found in files.items() if not found]:
        log.warning("%s: %d files are no recordings and are left out: %s", path, len(others), ", ".join(others[:5]))
    if len(others) == len(files):
        raise RecordError(f"{path}: this folder holds no recording")
    return [found for found in files.values() if found]


class Recording:
    """Files and folders. Raises RecordError if one that is named cannot be read."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._files = sorted((c for path in paths for c in _contents(path)), key=lambda c: c.start_ns)
        if not self._files:
            raise RecordError("no recording was given")
        self.rates_hz: dict[Channel, float] = {k: v for c in self._files for k, v in c.rates_hz.items()}
        if len(self.rates_hz) > MAX_CHANNELS:
            raise RecordError(f"{paths[0]}: {len(self.rates_hz)} channels, and the limit is {MAX_CHANNELS}")
        self.start_ns, self.end_ns = self._files[0].start_ns, max(c.end_ns for c in self._files)
        for warning in (w for c in self._files for w in c.warnings):
            log.warning("%s", warning)

    def frames(self) -> Iterator[Frame]:
        """Every frame in order of its start. A file is opened only when its time has come."""
        order = count()
        heap: list[tuple[int, int, Frame | None, Iterator[Frame]]]
        heap = [(c.start_ns, next(order), None, c.frames()) for c in self._files]
        while heap:
            _, _, frame, rest = heapq.heappop(heap)
            if frame:
                yield frame
            if following := next(rest, None):
                heapq.heappush(heap, (following.start_ns, next(order), following, rest))
