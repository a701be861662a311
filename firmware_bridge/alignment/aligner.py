"""Frames in, blocks out. Blocks lie on a grid fixed to 1970, so they do not depend on the framing."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from statistics import median_low

import numpy as np

from firmware_bridge.alignment.render import render_all
from firmware_bridge.alignment.track import REMEMBERED, Track, margin_ns, stamp_tolerance_ns
from firmware_bridge.frames import NS, Frame

_GIVE_UP_NS = 10 * NS  # a channel that has been silent this long is no longer waited for
_ACTIVE_FRAMES = 16  # per channel; one that had none of so many frames has no say in the array's time
_REMEMBERED_OF_FILES = 100_000  # frames of all channels. Those of files come in order, so a repeat comes at once.
_MANY_CHANNELS = 300  # of more, short frames are joined as they come
TICK_NS = NS // 4  # the interval at which the strong-motion trigger runs
_TICK_PATIENCE_NS = 3 * NS // 10  # how long a tick waits for channels that lag behind most


@dataclass(frozen=True)
class Block:
    """Samples `first` onward of the grid, for every channel."""

    first: int
    samples: np.ndarray  # (channels, length), NaN where there are none
    clipped: np.ndarray  # the same shape

    @classmethod
    def blank(cls, first: int, shape: tuple[int, ...]) -> "Block":
        """A block of gap."""
        return cls(first, np.full(shape, np.nan), np.zeros(shape, bool))


@dataclass(frozen=True)
class Tick:
    """The frames of another `TICK_NS` have come. Ticks do not wait for a block, or for long for a late channel."""

    end_ns: int
    resumes: int | None  # after a gap or a step of the clock, the first sample of the block that it lies in


@dataclass
class Counts:
    """What the frames have been like."""

    frames: int = 0
    repeated: int = 0
    out_of_order: int = 0
    unused: int = 0  # came after their block had left, or were stamped far ahead
    clock_steps: int = 0
    last_step_s: float = 0.0


class Aligner:
    """Resamples the frames of many channels onto one grid, and hands them on in blocks.

    Args:
        channels: the number of rows in a block.
        grid_hz: the grid's sampling rate.
        length: the grid samples in a block.
        patience_s: how long a block waits for late frames, in the data's own time. With None, frames must come in
            order of their start, as from files.
        memory_s: how much of each channel is kept after its blocks have left.
    """

    def __init__(
        self, channels: int, grid_hz: int, length: int, patience_s: float | None = None, memory_s: float = 0.0
    ) -> None:
        self._memory_s = memory_s
        self._ticked_ns: int | None = None  # the end of the last tick
        self.counts = Counts()
        self.grid_hz = grid_hz
        self._length = length
        self._patience_s = patience_s
        self._tracks = self._new_tracks(channels)
        self._unjumped = 0  # the channel that last lacked another's jump
        self._next: int | None = None  # first sample of the block after the last to leave
        self._resumed_ns: int | None = None  # when the present stretch of data began
        self._slowest_hz: float = grid_hz  # of the grid and of any frame
        self._margin_ns = margin_ns(grid_hz)
        self._longest_ns = 0  # of any frame
        self._newest_ns = 0  # the start of the last frame to arrive
        self._latest_ns = 0  # no frame has started later

    @property
    def frame_s(self) -> float:
        """How long the longest frames are, and so how long a healthy line can be quiet."""
        return self._longest_ns / NS

    def holes_s(self) -> float:
        """For how long most channels lack samples, among those that wait for a block.

        It tells of a loss before the patience is over. A channel that only trails the others has no hole.
        """
        if self._next is None:
            return 0.0
        tracks = self._active_tracks()
        holes = [hole for track in tracks for hole in track.holes_ns(self._time(self._next))]
        edges = sorted([(start_ns, 1) for start_ns, _ in holes] + [(end_ns, -1) for _, end_ns in holes])
        lacking = 0
        missing_ns = 0
        for (time_ns, change), (next_ns, _) in pairwise(edges):
            lacking += change
            if 2 * lacking > len(tracks):
                missing_ns += next_ns - time_ns
        return missing_ns / NS

    def add(self, channel: int, frame: Frame) -> None:
        """Take a frame of one of the channels."""
        track = self._tracks[channel]
        self.counts.frames += 1
        track.last_arrival = self.counts.frames
        if track.repeats(frame):
            self.counts.repeated += 1
        elif self._patience_s is not None and self._follows_step(track, frame):
            track.after_step.append(frame)
        else:
            self.counts.unused += len(track.after_step)  # a single bad stamp, not a step
            track.after_step.clear()
            self._keep(track, frame)

    def blocks(self, last: bool = False) -> Iterator[Block]:
        """The blocks that are ready, or with `last` all that remain. After a clock step they go back in time."""
        return (step for step in self.steps(last) if isinstance(step, Block))

    def frames(self, channel: int, start_ns: int, end_ns: int) -> list[Frame]:
        """A channel's frames that reach into a span of time, in order, as far as they are remembered."""
        return self._tracks[channel].between(start_ns, end_ns)

    def steps(self, last: bool = False) -> Iterator[Block | Tick]:
        """As `blocks`, with the ticks among them in the order of their ends."""
        while self._stepped(last):
            yield from self._ready(True)
            self._restart()
        yield from self._ready(last)

    def _new_tracks(self, channels: int) -> list[Track]:
        remembered = REMEMBERED
        if self._patience_s is None:
            remembered = min(remembered, _REMEMBERED_OF_FILES // max(channels, 1))
        return [Track(remembered, joins=channels > _MANY_CHANNELS) for _ in range(channels)]

    def _follows_step(self, track: Track, frame: Frame) -> bool:
        """Whether it goes back to a time that its channel has filled, or that the blocks have long left."""
        if track.after_step and abs(frame.start_ns - track.after_step[-1].end_ns) <= stamp_tolerance_ns(frame):
            return True
        left_behind = self._next is not None and frame.end_ns < self._time(self._next) - self._wait_ns()
        return left_behind or track.rewinds(frame)

    def _keep(self, track: Track, frame: Frame) -> None:
        if track.last_end_ns is not None and track.last_end_ns != frame.start_ns:
            jump = frame.start_ns - track.last_end_ns
            if jump < -stamp_tolerance_ns(frame):
                self.counts.out_of_order += 1
            elif jump > stamp_tolerance_ns(frame):
                self._note_jump(track, jump, stamp_tolerance_ns(frame))
        if self._next is not None and frame.end_ns <= self._time(self._next):
            self.counts.unused += 1
        track.last_end_ns = frame.end_ns
        track.starts.append(frame.start_ns)
        self.counts.unused += track.add(frame, bounded=self._patience_s is not None)
        self._newest_ns = frame.start_ns
        self._latest_ns = max(self._latest_ns, frame.start_ns)
        self._longest_ns = max(self._longest_ns, min(frame.end_ns - frame.start_ns, _GIVE_UP_NS))
        if frame.rate_hz < self._slowest_hz:
            self._slowest_hz = frame.rate_hz
            self._margin_ns = margin_ns(max(frame.rate_hz, self.grid_hz / 8))

    def _note_jump(self, track: Track, jump_ns: int, tolerance_ns: int) -> None:
        """The same jump on every channel at once is a step forward, or a loss that cannot be told from one."""
        track.jump_ns = jump_ns
        # The search goes on from where it last ended, so that a jump on every channel takes about one pass in all.
        for channel in chain(range(self._unjumped, len(self._tracks)), range(self._unjumped)):
            other = self._tracks[channel]
            has_jumped = other.jump_ns and abs(other.jump_ns - jump_ns) <= tolerance_ns
            if not has_jumped and self._is_active(other):
                self._unjumped = channel
                return
        self.counts.clock_steps += 1
        self.counts.last_step_s = jump_ns / NS
        for other in self._active_tracks():
            other.jump_ns = 0

    def _is_active(self, track: Track) -> bool:
        """Whether a channel has had one of the last frames."""
        return bool(track.starts) and track.last_arrival >= self.counts.frames - _ACTIVE_FRAMES * len(self._tracks)

    def _active_tracks(self) -> list[Track]:
        return list(filter(self._is_active, self._tracks))

    def _stepped(self, last: bool) -> bool:
        """Whether it has become clear that the whole array's clock went back."""
        held = [t for t in self._tracks if t.after_step]
        if not held:
            return False
        active = len(self._active_tracks())
        waited_ns = max(t.after_step[-1].start_ns - t.after_step[0].start_ns for t in held)
        if not (last or waited_ns > self._wait_ns() or (len(held) >= active and waited_ns > 0)):
            return False
        step_ns = held[0].after_step[0].start_ns - (held[0].last_end_ns or 0)
        if step_ns < -stamp_tolerance_ns(held[0].after_step[0]):  # or else they are only still behind
            self.counts.clock_steps += 1
            self.counts.last_step_s = step_ns / NS
        if 2 * len(held) > active:
            return True
        for track in held:  # only some went back; the others' time stands
            frames = track.after_step
            track.after_step = []
            for frame in frames:
                self._keep(track, frame)
        return False

    def _restart(self) -> None:
        held = [track.after_step for track in self._tracks]
        self._tracks = self._new_tracks(len(self._tracks))
        self._next = None
        self._resumed_ns = None
        self._ticked_ns = None
        for track, frames in zip(self._tracks, held, strict=True):
            track.last_arrival = self.counts.frames
            for frame in frames:
                self._keep(track, frame)

    def _time(self, sample: int) -> int:
        return sample * NS // self.grid_hz

    def _wait_ns(self) -> int:
        return round((self._patience_s or 0) * NS) + self._longest_ns

    def _ready(self, last: bool) -> Iterator[Block | Tick]:
        while starts := [t.frames[0].start_ns for t in self._tracks if t.frames]:
            first = min(starts) * self.grid_hz // NS // self._length * self._length
            if self._next is not None:
                first = max(first, self._next)
            if first != self._next or self._resumed_ns is None:
                self._resumed_ns = self._time(first)
            start_ns = self._time(first)
            end_ns = self._time(first + self._length)
            tick = self._next_tick(first)
            is_block_due = tick.end_ns > end_ns and (last or self._complete(start_ns, end_ns, self._wait_ns()))
            if is_block_due:
                yield self._render(first)
            elif last or self._complete(max(start_ns, tick.end_ns - TICK_NS), tick.end_ns, _TICK_PATIENCE_NS):
                self._ticked_ns = tick.end_ns
                yield tick
            else:
                return
        while last and self._ticks_trail():
            tick = self._next_tick(self._next or 0)
            self._ticked_ns = tick.end_ns
            yield tick

    def _ticks_trail(self) -> bool:
        """Whether the last block holds samples that no tick has covered. Those just before a gap must have one too."""
        return self._next is not None and self._ticked_ns is not None and self._ticked_ns < self._time(self._next)

    def _next_tick(self, first: int) -> Tick:
        """The one that follows the last, unless the block that begins at `first` leaves a gap behind it."""
        earliest_ns = self._time(first) // TICK_NS * TICK_NS
        if self._ticked_ns is not None and (self._ticked_ns >= earliest_ns or self._ticks_trail()):
            return Tick(self._ticked_ns + TICK_NS, None)
        return Tick(earliest_ns + TICK_NS, first)

    def _complete(self, start_ns: int, end_ns: int, wait_ns: int) -> bool:
        end_ns += self._margin_ns
        if self._patience_s is None:
            return self._newest_ns >= end_ns
        # The median, so that neither one bad stamp nor one bad clock drags the rest along.
        if self._latest_ns >= end_ns + wait_ns:
            progress = [min(t.starts) for t in self._active_tracks()]
            if progress and median_low(progress) >= end_ns + wait_ns:
                return True
        resumed = self._resumed_ns or 0
        has_awaited = False
        for track in self._tracks:
            is_silent = max(track.last_end_ns or 0, resumed) <= start_ns - _GIVE_UP_NS
            is_far_ahead = bool(track.frames) and track.frames[0].start_ns >= end_ns + _GIVE_UP_NS
            if is_silent or is_far_ahead:
                continue
            if not track.covers(start_ns, end_ns):
                return False
            has_awaited = True
        return has_awaited

    def _render(self, first: int) -> Block:
        self._next = first + self._length
        end_ns = self._time(self._next)
        frames = [track.pending_before(end_ns + self._margin_ns) for track in self._tracks]
        for track in self._tracks:
            track.forget_before(end_ns - self._margin_ns, self._memory_s)
        return Block(first, *render_all(frames, first, self._length, self.grid_hz))
