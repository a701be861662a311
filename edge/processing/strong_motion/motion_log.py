"""The measurement of one episode of strong motion, and when it is published."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from edge.catalogue.records import DISTANT_EARTHQUAKE, EARTHQUAKE, ELECTRICAL, Motion, id_at
from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.strong_motion.kinds.identification import Identification
from edge.processing.strong_motion.matching import could_be_coda, is_during_direct_waves
from edge.processing.strong_motion.trigger import StrongMotionTrigger, TriggerOnset
from edge.site.site import Site
from firmware_bridge.alignment.aligner import TICK_NS

_GROWTH = 1.25  # of the peak, after which a motion is published again
_TIME_TO_PEAK_NS = 4 * TICK_NS  # after an onset


class MotionLog:
    """Follows an episode from its first onset. One that is soon explained and reaches no threshold is not published.

    Each method gives the versions of the motion that are to be published.

    Args:
        site: gives the receivers and the thresholds.
        trigger: measures the motion.
        longest_s_minus_p_ns: from anywhere in the region.
    """

    def __init__(self, site: Site, trigger: StrongMotionTrigger, longest_s_minus_p_ns: float) -> None:
        self._site = site
        self._trigger = trigger
        self._longest_s_minus_p_ns = round(longest_s_minus_p_ns)
        self._thresholds_m_s = site.settings.traffic_light.pgv_limits_m_s
        self._onsets: list[TriggerOnset] = []
        self._published: Motion | None = None  # the last version
        self._unexplained: Motion | None = None  # the last that was closed so
        self.identification = Identification(kind=None)  # the latest of the open episode

    @property
    def is_open(self) -> bool:
        """Whether an episode is going on."""
        return bool(self._onsets)

    def add(self, onsets: list[TriggerOnset], now_ns: int) -> Iterator[Motion]:
        """Take a tick's onsets. A ground velocity that reaches a threshold is published at once."""
        self._onsets += onsets
        if self._onsets and self._is_worth_publishing(self._trigger.recent_pgv_m_s):
            self._published = self._measured(now_ns, self._published.state if self._published else "open")
            yield self._published

    def overdue(self, now_ns: int) -> Iterator[Motion]:
        """No event has come in the usual time, so the motion is published as open."""
        if self._onsets and self._published is None:
            self._published = self._measured(now_ns, "open")
            yield self._published

    def close_unexplained(self, now_ns: int) -> Iterator[Motion]:
        """No event will come."""
        if self._onsets:
            self._unexplained = self._measured(now_ns, "unexplained")
            yield self._unexplained
        self._reset()

    def refused(self, arrivals: PredictedArrivals, identification: Identification, now_ns: int) -> Iterator[Motion]:
        """The motion of an event that was refused, unless that has been given already.

        Args:
            arrivals: the event's.
            identification: of its motion.
            now_ns: the end of the last tick.
        """
        last = self._unexplained
        if last and arrivals.arrivals_ns[arrivals.is_picked].min() < last.end_ns and identification.kind != EARTHQUAKE:
            return
        if self.identification.kind != EARTHQUAKE:  # a false event in its coda does not make it a nuisance
            self.identification = identification
        if not self._onsets:  # it was too weak for the trigger, or came amid a lasting motion
            first_ns = np.where(arrivals.is_picked, arrivals.arrivals_ns, np.inf).min(axis=0)
            picked = np.flatnonzero(np.isfinite(first_ns)).tolist()
            self._onsets = [TriggerOnset(receiver, round(first_ns[receiver]), None, 0.0) for receiver in picked]
        yield from self.close_unexplained(now_ns)

    def close(self, now_ns: int, catalogued: Collection[PredictedArrivals], at_once: bool = False) -> Iterator[Motion]:
        """End an episode for which no search is open, once its last wave has had time to peak.

        Args:
            now_ns: the end of the last tick.
            catalogued: the recent events.
            at_once: whether no more samples will come.
        """
        if not self._onsets:
            return
        last_peak_ns = max(onset.time_ns for onset in self._onsets) + _TIME_TO_PEAK_NS
        if now_ns <= last_peak_ns and not at_once:
            return
        if self._is_cut_by_gap(now_ns, catalogued):  # its strongest waves may have been lost
            self.identification = Identification(kind=EARTHQUAKE)
            yield self._measured(now_ns, "unexplained")
        elif self._published:
            cause = max(catalogued, key=self._onsets_of, default=None)
            event_id = cause.event.event_id if cause else None
            yield replace(self._measured(now_ns, "explained"), event_id=event_id, kind=None, back_azimuth_deg=None)
        self._reset()

    @property
    def _published_m_s(self) -> float:
        return (self._published.pgv_m_s or 0) if self._published else 0

    @property
    def _start_ns(self) -> int:
        return min(onset.time_ns for onset in self._onsets)

    @property
    def _receivers(self) -> list[int]:
        return sorted({onset.receiver for onset in self._onsets})

    def _is_worth_publishing(self, peak_m_s: float) -> bool:
        """Whether a ground velocity has passed a threshold since the last version, or has grown beyond one."""
        before_m_s = self._published_m_s
        reached_m_s = [limit_m_s for limit_m_s in self._thresholds_m_s if limit_m_s <= peak_m_s]
        return bool(reached_m_s) and (max(reached_m_s) > before_m_s or peak_m_s > _GROWTH * before_m_s)

    def _reset(self) -> None:
        self._onsets = []
        self._published = None
        self.identification = Identification(kind=None)

    def _onsets_of(self, arrivals: PredictedArrivals) -> int:
        """How many of the episode's onsets could be of an event."""
        return sum(could_be_coda(onset, arrivals, self._site) for onset in self._onsets)

    def _is_cut_by_gap(self, now_ns: int, catalogued: Collection[PredictedArrivals]) -> bool:
        """Whether a gap cut the waves of the episode's event, or could hide the true S wave of an uncertain one."""
        flags: set[str] = set()
        for arrivals in catalogued:
            if any(is_during_direct_waves(onset, arrivals) for onset in self._onsets):
                flags.update(arrivals.event.flags)
        if "gap" in flags:
            return True
        is_uncertain = bool(flags & {"edge", "review"})
        latest_s_ns = self._start_ns + self._longest_s_minus_p_ns
        return is_uncertain and self._trigger.interrupted(self._receivers, self._start_ns, latest_s_ns, now_ns)

    def _measured(self, now_ns: int, state: str) -> Motion:
        start_ns = self._published.start_ns if self._published else self._start_ns
        receivers = self._receivers
        peak = self._trigger.peak(receivers, start_ns - TICK_NS, now_ns)
        pgv_m_s = peak.pgv_m_s
        station = self._site.receivers.names[peak.receiver]
        if self._published and self._published_m_s > (pgv_m_s or 0):  # a published peak is never lowered
            pgv_m_s = self._published.pgv_m_s
            station = self._published.station
        kind = self._kind(pgv_m_s, peak.is_electrical)
        return Motion(
            motion_id=id_at(start_ns),
            start_ns=start_ns,
            end_ns=now_ns,
            state=state,
            pgv_m_s=None if kind == ELECTRICAL else pgv_m_s,
            station=station,
            receivers=len(receivers),
            clipped=peak.clipped,
            kind=kind,
            back_azimuth_deg=self.identification.back_azimuth_deg if kind == DISTANT_EARTHQUAKE else None,
        )

    def _kind(self, pgv_m_s: float | None, is_electrical: bool) -> str | None:
        """An electrical motion has no ground velocity. So the trees alone cannot call it that, if one matters.

        Args:
            pgv_m_s: as measured between the electrical transients.
            is_electrical: whether the trigger found that all of it was such transients.
        """
        if is_electrical and pgv_m_s is None and not self.identification.is_conclusive:
            return ELECTRICAL
        reaches_threshold = any((pgv_m_s or 0) >= limit_m_s for limit_m_s in self._thresholds_m_s)
        kind = self.identification.kind
        return None if kind == ELECTRICAL and reaches_threshold else kind
