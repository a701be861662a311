"""Many files as one recording, streamed in time order."""

import heapq
import logging
import zlib
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import count, groupby, takewhile
from pathlib import Path

from firmware_bridge.errors import RecordError
from firmware_bridge.files import gcf, miniseed, sac, seg2, segy
from firmware_bridge.files.base import Contents, open_plain
from firmware_bridge.files.numbered import UNDATED_GAP_NS
from firmware_bridge.frames import MAX_CHANNELS, Channel, Frame

log = logging.getLogger("fracbox")
_FORMATS = (miniseed, seg2, sac, gcf, segy)  # each has `recognises` and `read`; the surest signs first


def _read(path: Path, receivers: int | None) -> Contents | None:
    try:
        with open_plain(path) as file:
            head = file.read(16_384)
        kind = next((kind for kind in _FORMATS if kind.recognises(head)), None)
        if kind in (miniseed, gcf) and path.suffix == ".gz":
            raise RecordError(f"{path}: this format is read out of order, so it cannot stay gzipped; unpack it")
        return kind.read(path, receivers) if kind else None
    except (OSError, EOFError, zlib.error) as error:
        raise RecordError(
            f"{path}: {getattr(error, 'strerror', None) or error}; check the name and the file"
        ) from error


def _contents(path: Path, receivers: int | None) -> list[Contents]:
    if not path.is_dir():
        if found := _read(path, receivers):
            return [found]
        raise RecordError(f"{path}: not a recording that fracbox reads; give miniSEED, SEG-Y, SEG-2, SAC or GCF")
    files = {
        p: _read(p, receivers)
        for p in sorted(path.rglob("*"))
        if p.is_file() and not p.name.startswith("._") and p.suffix not in (".csv", ".toml")
    }
    if others := [p.name for p, found in files.items() if not found]:
        log.warning("%s: %d files are no recordings and are left out: %s", path, len(others), ", ".join(others[:5]))
    if len(others) == len(files):
        raise RecordError(f"{path}: this folder holds no recording")
    return [found for found in files.values() if found]


def _later(contents: Contents, shift_ns: int) -> Contents:
    def frames() -> Iterator[Frame]:
        return (replace(frame, start_ns=frame.start_ns + shift_ns) for frame in contents.frames())

    return replace(contents, start_ns=contents.start_ns + shift_ns, end_ns=contents.end_ns + shift_ns, frames=frames)


def _in_turn(files: list[Contents]) -> Iterator[Contents]:
    """Files with no date would all lie on top of each other, so they follow in the order given."""
    shift_ns = 0
    for contents in files:
        yield contents if contents.dated else _later(contents, shift_ns)
        shift_ns += 0 if contents.dated else -(-contents.end_ns // UNDATED_GAP_NS) * UNDATED_GAP_NS


class Recording:
    """Files and folders. Raises RecordError if one that is named cannot be read.

    The site's number of `receivers` helps to sort the traces of formats that name none.
    """

    def __init__(self, paths: Sequence[Path], receivers: int | None = None) -> None:
        self._files = sorted(
            _in_turn([c for path in paths for c in _contents(path, receivers)]), key=lambda c: c.start_ns
        )
        if not self._files:
            raise RecordError("no recording was given")
        self.rates_hz: dict[Channel, float] = {k: v for c in self._files for k, v in c.rates_hz.items()}
        if len(self.rates_hz) > MAX_CHANNELS:
            raise RecordError(f"{paths[0]}: {len(self.rates_hz)} channels, and the limit is {MAX_CHANNELS}")
        self.start_ns, self.end_ns = self._files[0].start_ns, max(c.end_ns for c in self._files)
        self.positions_m = self._files[0].positions_m
        for warning in dict.fromkeys(w for c in self._files for w in c.warnings):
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

    def batches(self, span_ns: int) -> Iterator[list[Frame]]:
        """The same frames, in lists of those that start within one span."""
        return (list(frames) for _, frames in groupby(self.frames(), lambda frame: frame.start_ns // span_ns))

    def between(self, start_ns: int, end_ns: int) -> "Recording":
        """The same recording, but for the frames that lie wholly outside a span."""

        def within(contents: Contents) -> Contents:
            def frames() -> Iterator[Frame]:
                if contents.within:
                    return contents.within((start_ns, end_ns))
                return (f for f in takewhile(lambda f: f.start_ns < end_ns, contents.frames()) if f.end_ns > start_ns)

            return replace(contents, frames=frames, within=None)

        part = copy(self)
        part._files = [within(c) for c in self._files if c.start_ns < end_ns and c.end_ns > start_ns]
        return part

    def spans_ns(self) -> list[tuple[int, int]]:
        """Each file's start and end."""
        return [(c.start_ns, c.end_ns) for c in self._files]

    def excerpts(self, spans_ns: Sequence[tuple[int, int]]) -> Iterator[tuple[int, list[Frame]]]:
        """For each start and end, its index and the samples within it; earliest first, in one pass."""
        frames, held = self.frames(), list[Frame]()
        for index in sorted(range(len(spans_ns)), key=spans_ns.__getitem__):
            start_ns, end_ns = spans_ns[index]
            held = [frame for frame in held if frame.end_ns > start_ns]
            while (not held or held[-1].start_ns < end_ns) and (frame := next(frames, None)):
                held += [frame] * (frame.end_ns > start_ns)
            yield index, [part for frame in held if len((part := frame.between(start_ns, end_ns)).samples)]
