"""How old the samples are when they arrive, on any kind of port.

A frame's *offset* is its last time stamp minus the moment at which it arrived. That is the digitizer's clock error
less the delay on the link, and one frame cannot tell the two apart. So the box first needs a *reference*: the offset
of frames that it knows to be prompt. After that, whatever the offset falls short of the reference is delay.

Offsets are taken against the monotonic clock, so that setting the box's own clock does not change them.
"""

import json
import math
import time
from collections.abc import Collection, Iterable
from statistics import median_low
from typing import NamedTuple, Protocol

from edge.service.text import duration
from firmware_bridge.frames import MAX_CHANNELS, NS, Channel, Frame

MOST_DELAY_S = 3.0  # beyond a frame's own length
_CAUGHT_UP_S = 2.0  # at which a backlog has drained; it is less, so that jitter cannot make the light flicker
_AGREEMENT_S = 5.0  # between the time stamps and the box's clock, within which each confirms the other
_LONGEST_DELAY_S = 86_400.0  # no link holds samples for longer, and then delivers them at the pace of real time
_MOST_EARLY_S = 0.5  # frames that beat the reference by more show that it was itself delayed
_LONGEST_REPEAT_S = 10.0  # that a server sends again after a break; time stamps that go back further have stepped
_MOST_DRIFT = 200e-6  # of one free-running quartz clock against another
_MOST_CHANNELS_SEEN = 4 * MAX_CHANNELS  # a noisy line gives new names without end

_WINDOW_S = 0.5  # the largest offset in such a time is that of its least delayed frame
_JITTER_S = 0.1  # of those largest offsets
_LEAST_STEADY_S = 2.0  # for which the offset must hold to count as steady
_MOST_STEADY_S = 60.0  # likewise, after it has been changing slowly


class Clock(Protocol):
    """The box's two clocks in seconds, as the `time` module gives them."""

    def monotonic(self) -> float: ...

    def time(self) -> float: ...


class _Arrival(NamedTuple):
    """A channel's last frame."""

    at: float  # monotonic
    stamp_s: float  # of its end, from 1970
    length_s: float


class _OffsetTrend:
    """Whether the time stamps advance as fast as time passes. Those of a backlog advance faster, or slower."""

    def __init__(self) -> None:
        self.offset_s = math.inf  # since its last change
        self.is_steady = False
        self._changed_at = -math.inf
        self._needed_s = _LEAST_STEADY_S
        self._was_rising: bool | None = None  # at its last change
        self._window_began_at = -math.inf
        self._largest_in_window_s = -math.inf

    def add(self, at: float, offset_s: float) -> None:
        """Take the array's offset at a monotonic time."""
        self._largest_in_window_s = max(self._largest_in_window_s, offset_s)
        if at - self._window_began_at < _WINDOW_S:
            return
        change_s = self._largest_in_window_s - self.offset_s
        if abs(change_s) > _JITTER_S:
            is_rising = change_s > 0
            # A backlog that drains or grows slowly moves the offset seldom. So wait twice as long as that last took.
            needed_s = 2 * (at - self._changed_at) if is_rising == self._was_rising else 0.0
            self._needed_s = min(max(needed_s, _LEAST_STEADY_S), _MOST_STEADY_S)
            self._was_rising = is_rising if math.isfinite(change_s) else None
            self._changed_at = at
            self.offset_s = self._largest_in_window_s
        self.is_steady = at - self._changed_at >= self._needed_s
        self._window_began_at = at
        self._largest_in_window_s = -math.inf


class _State(NamedTuple):
    """It is replaced whole, so that another thread never sees half of a change."""

    last_frame_at: float = -math.inf  # monotonic
    offset_s: float = 0.0  # the median over the site's channels
    reference_s: float | None = None  # None while no frames are known to be prompt
    newest_s: float = -math.inf  # the latest time stamp since the last step back
    is_backlog: bool = False


class Recency:
    """One thread adds frames, and any may ask.

    Args:
        note: what `note` gave in the last run, so that a backlog is recognised after a restart too.
        clock: the box's clocks.
    """

    def __init__(self, note: str | None = None, clock: Clock = time) -> None:
        self._clock = clock
        self._arrivals: dict[Channel, _Arrival] = {}
        self._trend = _OffsetTrend()
        self._state = _State()
        if stored := json.loads(note or "null"):
            reference_s = stored["reference_s"] + self._epoch_s
            self._state = _State(reference_s=reference_s, newest_s=stored["newest_s"])

    def note(self) -> str:
        """What the next run must know, as JSON."""
        state = self._state
        if state.reference_s is None:
            return "null"
        return json.dumps({"reference_s": state.reference_s - self._epoch_s, "newest_s": state.newest_s})

    def add_frames(self, frames: Iterable[Frame], waited_s: float) -> None:
        """Take frames that arrived `waited_s` ago."""
        at = self._clock.monotonic() - waited_s
        if len(self._arrivals) > _MOST_CHANNELS_SEEN:
            self._arrivals.clear()
        for frame in frames:
            length_s = (frame.end_ns - frame.start_ns) / NS
            self._arrivals[frame.channel] = _Arrival(at, frame.end_ns / NS, length_s)

    def update(self, channels: Collection[Channel]) -> None:
        """Work out the delay of the site's `channels`. A server's other stations may be prompt while these are not."""
        before = self._state
        arrivals = [self._arrivals[channel] for channel in channels if channel in self._arrivals]
        at = max((arrival.at for arrival in arrivals), default=-math.inf)
        if at <= before.last_frame_at:
            return
        recent = [arrival for arrival in arrivals if at - arrival.at < MOST_DELAY_S + arrival.length_s]
        offset_s = median_low(arrival.stamp_s - arrival.at for arrival in recent)
        stamp_s = median_low(arrival.stamp_s for arrival in recent)
        self._trend.add(at, offset_s)

        has_stepped_back = stamp_s < before.newest_s - _LONGEST_REPEAT_S
        newest_s = stamp_s if has_stepped_back else max(stamp_s, before.newest_s)
        reference_s = None if has_stepped_back else before.reference_s
        # Drift is allowed for only while frames arrive, or after a long break a long delay would pass for drift.
        passed_s = min(at - before.last_frame_at, MOST_DELAY_S)
        reference_s = self._next_reference(reference_s, offset_s, passed_s)

        most_delay_s = _CAUGHT_UP_S if before.is_backlog else MOST_DELAY_S
        is_backlog = reference_s is not None and reference_s - offset_s > most_delay_s
        self._state = _State(at, offset_s, reference_s, newest_s, is_backlog)

    @property
    def delay_s(self) -> float:
        """How much later than prompt frames the last ones arrived. Zero while that is not known."""
        state = self._state
        if state.reference_s is None:
            return 0.0
        return max(state.reference_s - state.offset_s, 0.0)

    @property
    def do_clocks_agree(self) -> bool:
        """Whether the stamps of the last frames confirm the box's clock."""
        state = self._state
        return math.isfinite(state.last_frame_at) and abs(state.offset_s - self._epoch_s) <= _AGREEMENT_S

    def on_box_clock_ns(self, stamp_ns: int) -> int | None:
        """When a sample with this time stamp was recorded, by the box's clock. None while that is not known."""
        reference_s = self._state.reference_s
        if reference_s is None:
            return None
        return stamp_ns - round((reference_s - self._epoch_s) * NS)

    def fault(self, frame_s: float) -> str | None:
        """Why the newest samples may not be recent, in words. `frame_s` is the length of the longest frames."""
        state = self._state
        silent_s = self._clock.monotonic() - state.last_frame_at
        if math.isinf(silent_s):
            return "no frames of the site's channels have arrived"
        if state.reference_s is None:
            behind_s = self._epoch_s - state.offset_s
            if 0 < behind_s < _LONGEST_DELAY_S:
                return f"the newest samples are {duration(behind_s)} old, unless the box's clock or theirs is wrong"
            return "the samples may be a backlog: their stamps are not yet seen to keep pace with the box's clock"
        age_s = silent_s + state.reference_s - state.offset_s
        if state.is_backlog or age_s > MOST_DELAY_S + frame_s:
            return f"the newest samples are {duration(age_s)} old"
        return None

    @property
    def _epoch_s(self) -> float:
        """The offset of frames whose time stamps agree with the box's clock."""
        return self._clock.time() - self._clock.monotonic()

    def _next_reference(self, reference_s: float | None, offset_s: float, passed_s: float) -> float | None:
        """The reference, brought up to date.

        Args:
            reference_s: the one so far.
            offset_s: that of the newest frames.
            passed_s: the time over which the clocks may have drifted since.
        """
        ahead_s = offset_s - self._epoch_s  # of the box's clock
        is_steady = self._trend.is_steady and abs(offset_s - self._trend.offset_s) <= _MOST_EARLY_S

        if reference_s is None or offset_s > reference_s + _MOST_EARLY_S:
            if abs(ahead_s) <= _AGREEMENT_S:
                return offset_s
            may_be_delay = -_LONGEST_DELAY_S < ahead_s < 0
            return self._trend.offset_s if is_steady and not may_be_delay else None

        delay_s = reference_s - offset_s
        if delay_s <= MOST_DELAY_S:
            most_drift_s = _MOST_DRIFT * passed_s
            drift_s = min(max(delay_s, -most_drift_s), most_drift_s)
            return reference_s - drift_s

        # A fast clock that was corrected during a break looks like a backlog. Only the box's own clock can tell.
        was_ahead_s = reference_s - self._epoch_s
        is_corrected = abs(ahead_s) < min(MOST_DELAY_S, was_ahead_s)
        return offset_s if is_steady and is_corrected else reference_s
