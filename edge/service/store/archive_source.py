"""Any time window of a box's archive. It only reads, so the box may go on writing."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from edge.service.store.archive import archive_files, file_time
from firmware_bridge.errors import RecordError
from firmware_bridge.files import miniseed
from firmware_bridge.files.base import Contents, Reading, UnreadableError
from firmware_bridge.frames import NS, Frame, cut_frames

_MOST_DISORDER_NS = 120 * NS  # between frames that arrive together: twice the longest that a box waits for one
_INDEXED_FILES = 8  # whose indexes are kept; each takes up to a few megabytes


class ArchiveSource:
    """A `WaveformSource` of an archive's folder.

    A file's name gives the time of its first frame, so only the files near a window are opened. Each of these is
    indexed once, by its records' headers. A frame that came over two minutes out of order may not be found.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._contents = lru_cache(_INDEXED_FILES)(_index)

    def window(self, start_ns: int, end_ns: int) -> list[Frame]:
        """See `WaveformSource.window`. A frame that the digitizer sent twice is given twice."""
        frames: list[Frame] = []
        for path in self._files_near(start_ns, end_ns):
            try:
                for contents in self._contents(path, path.stat().st_size):
                    frames += contents.overlapping(start_ns, end_ns)
            except FileNotFoundError:  # the box has just deleted it to make room
                continue
            except OSError as error:
                raise RecordError(f"{path}: {error.strerror}; check the archive's disk and permissions") from error
        parts = cut_frames(frames, start_ns, end_ns)
        return sorted(parts, key=lambda frame: frame.start_ns)

    def _files_near(self, start_ns: int, end_ns: int) -> Iterator[Path]:
        """The files that may hold samples of a window. Each ends about when the next begins."""
        earliest = file_time(start_ns - _MOST_DISORDER_NS)
        latest = file_time(end_ns + _MOST_DISORDER_NS)
        paths = archive_files(self._folder)
        for path, following in pairwise(paths):
            begins = _named_time(path)
            ends = _named_time(following)
            has_clock_step = ends < begins  # so its span is unknown
            if has_clock_step or (begins <= latest and ends >= earliest):
                yield path
        yield from paths[-1:]  # no name tells where the last one ends, or whether the clock stepped in it


def _named_time(path: Path) -> str:
    """The time in a file's name, as `file_time` writes it. Such texts sort as their times do."""
    return path.stem.partition("-")[2]


def _index(path: Path, size_bytes: int) -> list[Contents]:
    """A file's contents, which hold for as long as it has this size. Empty if a power cut left it no whole record."""
    if not size_bytes:
        return []
    try:
        return miniseed.read(path, Reading())
    except UnreadableError:
        return []
