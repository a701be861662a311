"""The removal of duplicates and coda. Every located event passes this step, whichever search found it."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.catalogue.records import BY_STACK, Event
from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.detection.settings import DUPLICATES, VOLUME_SEARCH
from edge.processing.detection.swarm import small_mw
from edge.processing.magnitude.source import strong_velocity_m_s
from edge.site.site import Site
from edge.site.velocity import P, S
from firmware_bridge.alignment.aligner import TICK_NS
from firmware_bridge.frames import NS

_REMEMBERED_EVENTS = 96  # those of ten seconds in a swarm, which outlast the coda of a large event


@dataclass
class _Coda:
    """The time after a strong event in which the networks may pick its scattered waves."""

    start_ns: float
    latest_end_ns: float
    peak_m_s: float = np.inf  # the most ground velocity that it can have
    end_ns: float = np.inf  # when the ground was quiet again


class DuplicateFilter:
    """Remembers the last catalogued events, and tells a new event from their waves.

    Attributes:
        is_swarm: whether small events come so fast that the ground is never quiet.
    """

    def __init__(self, site: Site) -> None:
        self._cycle_ns = NS / site.settings.signal.band_hz[1]
        self._strong_m_s = strong_velocity_m_s(site)
        self._small_mw = small_mw(site)
        self.is_swarm = False
        self.catalogued: deque[PredictedArrivals] = deque(maxlen=_REMEMBERED_EVENTS)
        self._of_strong_motion: PredictedArrivals | None = None  # the last that was found for strong motion
        self._codas: deque[_Coda] = deque(maxlen=_REMEMBERED_EVENTS)

    def is_of_swarm(self, event: Event) -> bool:
        """Whether it is one of a swarm's small events, which lie well under every threshold of magnitude."""
        return self.is_swarm and self._is_small(event)

    def is_strong(self, event: Event) -> bool:
        """Whether its waves reach the level of the strong-motion trigger, and stand out of any swarm."""
        if self.is_of_swarm(event):
            return False
        if event.size:
            return event.size.pgv_m_s > self._strong_m_s
        return max((pick.snr_db or 0 for pick in event.picks), default=0) > DUPLICATES.strong_snr_db

    def is_duplicate(self, new: PredictedArrivals, exceeds_coda: bool = False, explains_motion: bool = True) -> bool:
        """Whether an event is made of a catalogued event's arrivals, or of its coda.

        Args:
            new: the event.
            exceeds_coda: whether it was found for strong motion that is too strong or too late for any known coda.
            explains_motion: False if it was found for strong motion, but is too small or mistimed to explain any.
        """
        if any(self._shares_arrivals(new, known) for known in self.catalogued):
            return True
        if self._may_be_stray_wave(new) or self._may_be_side_lobe(new):
            return True
        if not exceeds_coda and self._may_be_late_scattered_wave(new):
            return True
        if not explains_motion and self._repeats_last_search(new):
            return True
        is_certain_split_s = new.has_clear_split_s and new.confidence >= VOLUME_SEARCH.certain_confidence
        return self._is_in_coda(new) and not (exceeds_coda or new.has_clear_phases or is_certain_split_s)

    def repeats_known_waves(self, new: PredictedArrivals) -> bool:
        """As `is_duplicate`, for an event of the semblance search, which tells much closer waves apart."""
        for known in self.catalogued:
            was_subtracted = not known.is_single_phase
            cycles = DUPLICATES.same_subtracted_arrival_cycles if was_subtracted else DUPLICATES.same_arrival_cycles
            if self._shared_phases(new, known, cycles):
                return True
        return any(coda.peak_m_s == np.inf for coda in self._codas_at(new))  # its classifier judges a small event's

    def add(self, new: PredictedArrivals, is_of_strong_motion: bool = False) -> None:
        """Remember an event that has been catalogued.

        Args:
            new: the event.
            is_of_strong_motion: whether it was found for strong motion. The continuous search has then not seen it,
                so the classifier's coda features cannot suppress even its direct waves.
        """
        self.catalogued.append(new)
        first_ns = new.direct_start_ns.min()
        latest_end_ns = first_ns + DUPLICATES.max_coda_durations * (new.coda_end_ns.max() - first_ns)
        if is_of_strong_motion:
            self._of_strong_motion = new
            self._codas.append(_Coda(first_ns, latest_end_ns))
        elif self.is_strong(new.event):
            start_ns = np.median(new.arrivals_ns[S]) + DUPLICATES.coda_delay_cycles * self._cycle_ns
            self._codas.append(_Coda(start_ns, latest_end_ns, self._coda_peak_m_s(new.event)))
        elif self.is_of_swarm(new.event) and new.has_clear_phases:  # so the earlier codas have sunk beneath the swarm
            for coda in self._codas:
                coda.end_ns = min(coda.end_ns, first_ns)

    def end_codas(self, now_ns: int, is_quiet: bool) -> None:
        """End the codas that are over.

        Args:
            now_ns: the end of the trigger's last tick.
            is_quiet: whether most receivers were near their noise in it.
        """
        for coda in self._codas:
            is_over = is_quiet or now_ns > coda.latest_end_ns
            if is_over and coda.end_ns == np.inf:
                coda.end_ns = now_ns - TICK_NS

    def clear(self) -> None:
        """Forget all events, since the next samples do not follow the last."""
        self.catalogued.clear()
        self._of_strong_motion = None
        self._codas.clear()

    def _is_in_coda(self, new: PredictedArrivals) -> bool:
        peak_m_s = new.event.size.pgv_m_s if new.event.size else 0
        return any(peak_m_s < coda.peak_m_s for coda in self._codas_at(new))

    def _codas_at(self, new: PredictedArrivals) -> list[_Coda]:
        time_ns = np.median(new.arrivals_ns[new.is_picked])
        return [coda for coda in self._codas if coda.start_ns < time_ns < coda.end_ns]

    def _coda_peak_m_s(self, event: Event) -> float:
        """A small event inside the volume has no surface waves, which could exceed its direct ones."""
        if event.size is None or "edge" in event.flags or not self._is_small(event):
            return np.inf
        return DUPLICATES.max_small_coda_share * event.size.pgv_m_s

    def _is_small(self, event: Event) -> bool:
        if {"clipped", "lower_bound"} & set(event.flags):
            return False
        return event.size is None or event.size.mw < self._small_mw

    def _may_be_stray_wave(self, new: PredictedArrivals) -> bool:
        """In a swarm, P alone, or a doubtful source at the volume's wall, is often another event's wave."""
        is_doubtful = new.is_single_phase or new.event.size is None
        is_stray = new.has_p_alone or (is_doubtful and "edge" in new.event.flags)
        return is_stray and self.is_of_swarm(new.event)

    def _may_be_side_lobe(self, new: PredictedArrivals) -> bool:
        """Whether it is a doubtful event of the stack, amid the direct waves of one that the networks have picked."""
        if not {BY_STACK, "review"} <= set(new.event.flags):
            return False
        picked = (known for known in self.catalogued if BY_STACK not in known.event.flags)
        return any(known.covers(new.arrivals_ns[P]) for known in picked)

    def _may_be_late_scattered_wave(self, new: PredictedArrivals) -> bool:
        """A distant point may answer a far stronger event after the ground has become quiet, with one doubtful wave."""
        if (
            not new.is_single_phase
            or new.confidence >= VOLUME_SEARCH.certain_confidence
            or not self._is_small(new.event)
        ):
            return False
        return any(
            np.median(new.arrivals_ns[S] - known.direct_end_ns) > 0 > np.median(new.arrivals_ns[S] - known.coda_end_ns)
            for known in self.catalogued
            if known.peak_snr_db > new.peak_snr_db + DUPLICATES.late_scattering_db
        )

    def _repeats_last_search(self, new: PredictedArrivals) -> bool:
        """Whether it is another association of waves for which a search has already given an event."""
        last = self._of_strong_motion
        return last is not None and (last.covers(new.arrivals_ns[P]) or last.covers(new.arrivals_ns[S]))

    def _shares_arrivals(self, new: PredictedArrivals, known: PredictedArrivals) -> bool:
        # In a swarm, one small event's P may well come with another's S. A strong event's waves hide all others.
        are_reliable = known.has_reliable_phases and new.has_reliable_phases
        may_share_one = are_reliable and not self.is_strong(known.event)
        return self._shared_phases(new, known, DUPLICATES.same_arrival_cycles) > int(may_share_one)

    def _shared_phases(self, new: PredictedArrivals, known: PredictedArrivals, cycles: float) -> int:
        """How many of the new event's two phases have most of their picks within some cycles of the known one's."""
        within_ns = cycles * self._cycle_ns
        if new.arrivals_ns.min() > known.split_s_ns.max(initial=known.arrivals_ns.max()) + within_ns:
            return 0
        # The computed times of an unreliable event do not count against a reliable one, or a reflection would cost it.
        computed_times_count = known.has_reliable_phases or not new.has_reliable_phases
        # The stack has arrivals on every receiver, of which the networks may have seen only a few.
        computed_times_count |= BY_STACK in new.event.flags
        counts = known.is_picked | computed_times_count
        apart_ns = np.abs(new.arrivals_ns[:, None] - known.arrivals_ns)  # (its phase, the known one's, receivers)
        is_on_known = ((apart_ns <= within_ns) & counts).any(axis=1)
        if computed_times_count:  # only one of its two S waves has been picked
            is_on_known |= (np.abs(new.arrivals_ns[:, None] - known.split_s_ns) <= within_ns).any(axis=1)
        shared_picks = (is_on_known & new.is_picked).sum(axis=1)
        if shared_picks.sum() < DUPLICATES.min_shared_picks:
            return 0
        half_of_picks = np.maximum(new.is_picked.sum(axis=1) / 2, 1)
        return int((shared_picks > half_of_picks).sum())
