"""What is remembered of one channel."""

import math
import zlib
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from firmware_bridge.alignment.render import MARGIN
from firmware_bridge.frames import NS, Frame, continues

REMEMBERED = 300  # frames; GCF can rewind by 255
_MOST_HELD_S = 600.0
_CHECKSUM_BITS = 32
_SHORT_FRAME = 256  # samples; the overhead of a frame with fewer outweighs them, in memory and in time
_START = attrgetter("start_ns")


class Track:
    """A channel's frames that are still needed, and enough of its past to recognise repeats and clock steps.

    Args:
        remembered: the number of past frames that are recognised.
        joins: whether a short frame is kept as one with the frame that continues it.
    """

    def __init__(self, remembered: int, joins: bool) -> None:
        self._joins = joins
        self._remembered = remembered
        self.frames: list[Frame] = []  # in time order
        self.rendered: deque[Frame] = deque()  # those that blocks are done with, in time order
        self.after_step: list[Frame] = []  # held until the other channels show whether the clock stepped
        self.starts: deque[int] = deque(maxlen=2)  # of the last frames to arrive
        self.last_end_ns: int | None = None
        self.last_arrival = 0  # the aligner's frame count when the last arrived
        self.jump_ns = 0
        self._reached_ns = -math.inf  # no frame ends later
        self._unbroken_from_ns = math.inf  # there is no hole from here to there
        self._held_s = 0.0
        self._rendered_s = 0.0
        self._past: dict[int, int] = {}  # each frame's `_fingerprint`, by its start

    def repeats(self, frame: Frame) -> bool:
        """Whether this very frame has come before."""
        return frame.start_ns in self._past and self._past[frame.start_ns] == _fingerprint(frame)

    def rewinds(self, frame: Frame) -> bool:
        """Whether it claims a time that other samples have filled, or one before all that is remembered."""
        if self.last_end_ns is None or frame.start_ns >= self.last_end_ns:
            return False
        tolerance_ns = stamp_tolerance_ns(frame)
        if frame.start_ns >= self.last_end_ns - tolerance_ns:
            return False
        overlaps = any(
            start + tolerance_ns < frame.end_ns
            and frame.start_ns < start + (fingerprint >> _CHECKSUM_BITS) - tolerance_ns
            for start, fingerprint in self._past.items()
        )
        return overlaps or frame.end_ns < min(self._past) - 10 * NS

    def add(self, frame: Frame, bounded: bool) -> int:
        """Keep the frame. Returns how many frames, stamped far ahead, had to make room."""
        if frame.start_ns > self._reached_ns and frame.start_ns - stamp_tolerance_ns(frame) > self._reached_ns:
            self._unbroken_from_ns = frame.start_ns
        self._reached_ns = max(self._reached_ns, frame.end_ns)
        self._insert(frame)
        self._past[frame.start_ns] = _fingerprint(frame)
        if len(self._past) > self._remembered:
            del self._past[next(iter(self._past))]
        self._held_s += _seconds(frame)
        dropped = 0
        while bounded and self._held_s > _MOST_HELD_S and len(self.frames) > 1:
            self._held_s -= _seconds(self.frames.pop())
            self._unbroken_from_ns = math.inf
            dropped += 1
        return dropped

    def _insert(self, frame: Frame) -> None:
        last = self.frames[-1] if self.frames else None
        if self._joins and last and len(last.samples) < _SHORT_FRAME and continues(last, len(last.samples), frame):
            samples = np.concatenate((last.samples, frame.samples))
            self.frames[-1] = Frame(last.channel, last.start_ns, last.rate_hz, samples, last.doubtful_time)
        else:
            insort(self.frames, frame, key=_START)

    def covers(self, start_ns: int, end_ns: int) -> bool:
        """Whether there is no hole from `start_ns` to `end_ns`."""
        if self._unbroken_from_ns <= start_ns:
            return end_ns <= self._reached_ns
        for frame in self.frames:
            if frame.start_ns > start_ns + stamp_tolerance_ns(frame):
                return False
            start_ns = max(start_ns, frame.end_ns)
            if start_ns >= end_ns:
                return True
        return False

    def holes_ns(self, start_ns: int) -> Iterator[tuple[int, int]]:
        """The start and the end of each hole, from a time to the end of the last frame."""
        if self._unbroken_from_ns <= start_ns:
            return
        reached_ns = start_ns
        for frame in self.frames:
            if frame.start_ns > reached_ns + stamp_tolerance_ns(frame):
                yield reached_ns, frame.start_ns
            reached_ns = max(reached_ns, frame.end_ns)

    def pending_before(self, time_ns: int) -> list[Frame]:
        """The frames that are still needed and start before a time."""
        return self.frames[: bisect_left(self.frames, time_ns, key=_START)]

    def forget_before(self, time_ns: int, memory_s: float) -> None:
        """Retire the frames that end before `time_ns`, and keep `memory_s` of them."""
        while self.frames and self.frames[0].end_ns < time_ns:
            self.rendered.append(self.frames.pop(0))
            self._held_s -= _seconds(self.rendered[-1])
            self._rendered_s += _seconds(self.rendered[-1])
        while self.rendered and self._rendered_s - _seconds(self.rendered[0]) >= memory_s:
            self._rendered_s -= _seconds(self.rendered.popleft())

    def between(self, start_ns: int, end_ns: int) -> list[Frame]:
        """The frames, rendered or not, that reach into a span of time, in order."""
        found = []
        for frame in reversed(self.rendered):
            if frame.end_ns <= start_ns:
                break
            if frame.start_ns < end_ns:
                found.append(frame)
        found.reverse()
        for frame in self.frames:
            if frame.start_ns >= end_ns:
                break
            if frame.end_ns > start_ns:
                found.append(frame)
        return found


def stamp_tolerance_ns(frame: Frame) -> int:
    """How far a stamp may be off before it counts as a gap or an overlap."""
    return round(2.5 * NS / frame.rate_hz)


def margin_ns(rate_hz: float) -> int:
    """The context that rendering wants on either side of a block."""
    return round((MARGIN + 1) * NS / rate_hz)


def _seconds(frame: Frame) -> float:
    return len(frame.samples) / frame.rate_hz


def _fingerprint(frame: Frame) -> int:
    """Its duration in nanoseconds, followed by the bits of its checksum. One number takes half the memory of two."""
    checksum = zlib.crc32(np.ascontiguousarray(frame.samples).data)
    return (frame.end_ns - frame.start_ns) << _CHECKSUM_BITS | checksum
