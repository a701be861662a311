"""The record of one spell of strong motion, and when it is worth publishing."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from edge.catalogue.records import Motion, id_at
from edge.processing.strong_motion.predicted import PredictedArrivals
from edge.processing.strong_motion.trigger import StrongMotionTrigger, TriggerOnset
from edge.site.site import Site
from firmware_bridge.alignment.aligner import TICK_NS

_NEAR_THRESHOLD = 0.02  # a geophone may give as little as this of a slow wave
_GROWN = 1.25  # a motion is published again when its peak has grown by this, or has passed a threshold
_AFTER_NS = 4 * TICK_NS  # for so long after a rise its wave may yet peak


class MotionLog:
    """Most spells are explained at once and reach no threshold. Those are never published.

    Args:
        site: gives the receivers and the thresholds.
        watch: measures the motion.
        lag_ns: the longest S-P time from the region.
    """

    def __init__(self, site: Site, trigger: StrongMotionTrigger, lag_ns: float) -> None:
        self._lag_ns = round(lag_ns)
        self._names, self._trigger = site.receivers.names, trigger
        self._limits_m_s = site.settings.traffic_light.pgv_limits_m_s
        self._onsets: list[TriggerOnset] = []
        self._told: Motion | None = None

    @property
    def open(self) -> bool:
        """Whether a spell is going on."""
        return bool(self._onsets)

    def follow(self, onsets: list[TriggerOnset], now_ns: int) -> Iterator[Motion]:
        """Take a tick's rises, and tell at once of a ground velocity that reaches a threshold."""
        self._onsets += onsets
        if not (self._onsets and self._limits_m_s):
            return
        if max(onset.swing_m_s or 0 for onset in self._onsets) < _NEAR_THRESHOLD * min(self._limits_m_s):
            return
        motion = self._measured(now_ns, self._told.state if self._told else "open")
        told_m_s = (self._told.pgv_m_s or 0) if self._told else 0
        peak_m_s = motion.pgv_m_s or 0
        passes_a_limit = any(told_m_s < limit_m_s <= peak_m_s for limit_m_s in self._limits_m_s)
        grown = peak_m_s >= min(self._limits_m_s) and peak_m_s > _GROWN * told_m_s
        if passes_a_limit or grown:
            yield self._tell(motion)

    def overdue(self, now_ns: int) -> Iterator[Motion]:
        """No event has come in the usual time."""
        if self._onsets and self._told is None:
            yield self._tell(self._measured(now_ns, "open"))

    def unexplained(self, now_ns: int) -> Iterator[Motion]:
        """No event will come."""
        if self._onsets:
            yield self._tell(self._measured(now_ns, "unexplained"))
        self._onsets, self._told = [], None

    def close(self, now_ns: int, known: Collection[PredictedArrivals], at_once: bool = False) -> Iterator[Motion]:
        """No search is open. The spell ends when its last wave has had time to peak."""
        if not self._onsets or not (at_once or now_ns > max(onset.time_ns for onset in self._onsets) + _AFTER_NS):
            return
        if self._cut_by_gap(now_ns, known):
            yield self._tell(self._measured(now_ns, "unexplained"))  # its strongest waves may have been lost
        elif self._told:
            cause = max(known, key=lambda account: sum(map(account.excuses, self._onsets)), default=None)
            motion = self._measured(now_ns, "explained")
            yield self._tell(replace(motion, event_id=cause.event.event_id if cause else None))
        self._onsets, self._told = [], None

    def _cut_by_gap(self, now_ns: int, known: Collection[PredictedArrivals]) -> bool:
        """Whether a gap cut the waves of the spell's event, or could hide the true S wave of a doubtful one."""
        flags = {flag for account in known if any(map(account.spans, self._onsets)) for flag in account.event.flags}
        if "gap" in flags:
            return True
        start_ns = min(onset.time_ns for onset in self._onsets)
        receivers = sorted({onset.receiver for onset in self._onsets})
        is_doubtful = bool(flags & {"edge", "review"})
        return is_doubtful and self._trigger.interrupted(receivers, start_ns, start_ns + self._lag_ns, now_ns)

    def _measured(self, now_ns: int, state: str) -> Motion:
        start_ns = self._told.start_ns if self._told else min(onset.time_ns for onset in self._onsets)
        receivers = sorted({onset.receiver for onset in self._onsets})
        peak = self._trigger.peak(receivers, start_ns - TICK_NS, now_ns)
        station = self._names[peak.receiver]
        motion = Motion(id_at(start_ns), start_ns, now_ns, state, peak.pgv_m_s, station, len(receivers), peak.clipped)
        if self._told and (self._told.pgv_m_s or 0) > (peak.pgv_m_s or 0):  # a peak is never taken back
            return replace(motion, pgv_m_s=self._told.pgv_m_s, station=self._told.station)
        return motion

    def _tell(self, motion: Motion) -> Motion:
        self._told = motion
        return motion
