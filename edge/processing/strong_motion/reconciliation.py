"""The matching of strong motion with events, and the choice of what is searched for in the whole region.

The continuous search covers only the volume, at one time scale, and makes several small events of one large or
distant one. So its events pass through here. Those that are well located inside the volume are given at once. Three
things start a regional search:

1. strong motion that no event explains, whose event replaces those that the continuous search made of it;
2. an event that clipped, lies at the volume's wall, has P alone, or is strong but uncertain;
3. a clear wave from outside the volume, which the classifier has rejected for lack of its other phase.

In a swarm, the small events start none: see `swarm_trigger.py`.

A search runs only for motion that may have a seismic source, and within a budget. Whichever search found it, a strong
event is catalogued only if it passes `source_check.py`. Strong motion for which no event is found is given as
unexplained, with its likely kind, so that the traffic light cannot be green.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edge.catalogue.records import SHOT, Event, Motion
from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.detection.duplicates import DuplicateFilter
from edge.processing.detection.regional.search import SearchRequest
from edge.processing.detection.settings import VOLUME_SEARCH
from edge.processing.location.locator import Locator
from edge.processing.location.tolerance import longest_s_minus_p_s
from edge.processing.magnitude.source import lowest_threshold_mw, reaches_red_magnitude
from edge.processing.strong_motion.kinds.identification import Identification
from edge.processing.strong_motion.matching import pairs_two_events
from edge.processing.strong_motion.motion_log import MotionLog
from edge.processing.strong_motion.reconciliation_settings import RECONCILIATION
from edge.processing.strong_motion.search_budget import Priority, SearchBudget, motion_priority
from edge.processing.strong_motion.search_times import certain_from_ns
from edge.processing.strong_motion.source_check import SourceCheck
from edge.processing.strong_motion.swarm_trigger import SwarmTrigger
from edge.processing.strong_motion.trigger import StrongMotionTrigger
from edge.processing.strong_motion.unexplained import UnexplainedOnsets
from edge.processing.waveforms.traces import Traces
from edge.site.velocity import P, S
from firmware_bridge.frames import NS


@dataclass(frozen=True)
class Searching:
    """Is given at every tick while strong motion has no event."""

    waited_s: float  # since the motion came; zero while it may be the coda of a known event


# A motion is given when it reaches a threshold, stays open too long, or is never explained. Pass each finding on
# before asking for the next, since a search may follow it that is slow or fails.
Finding = Event | Motion | Searching


class Reconciler:
    """Takes the continuous search's events and the trigger's ticks in the order of their time.

    Args:
        locator: gives the site and its tables.
        trigger: finds the strong motion.
        swarm_trigger: tells it from the small events of a swarm.
        source_check: says whether a motion's source is seismic.
        search_region: gives the event of a wave, if it finds one. It may raise ModelError.
    """

    def __init__(
        self,
        locator: Locator,
        trigger: StrongMotionTrigger,
        swarm_trigger: SwarmTrigger,
        source_check: SourceCheck,
        search_region: Callable[[SearchRequest], Event | None],
    ) -> None:
        self._site = locator.site
        self._tables = locator.tables
        self._light = locator.site.settings.traffic_light
        self._trigger = trigger
        self._swarm = swarm_trigger
        self._source_check = source_check
        self._search_region = search_region
        self._budget = SearchBudget(len(locator.site.receivers.names))
        self._longest_s_minus_p_ns = longest_s_minus_p_s(locator.tables, locator.site.region_m) * NS
        self._duplicates = DuplicateFilter(locator.site)
        self._motions = MotionLog(locator.site, trigger, self._longest_s_minus_p_ns)
        self._unexplained = UnexplainedOnsets(locator.site, swarm_trigger)
        self._held: deque[PredictedArrivals] = deque()  # events that wait for a regional search
        self._unassociated_ns: deque[np.ndarray] = deque()
        self._refused: PredictedArrivals | None = None  # by the source check, after the last final search
        self._next_search_ns = 0.0  # for the unexplained onsets, unless a new one comes or the search is final
        self._now_ns = 0
        self._is_quiet = True  # as the trigger found the last tick

    @property
    def has_unexplained_motion(self) -> bool:
        """Whether there is strong motion that no event explains yet."""
        return self._unexplained.is_wave

    @property
    def is_settled(self) -> bool:
        """Whether nothing that has been seen may yet give an event or a motion."""
        return not (self._unexplained.onsets or self._held or self._unassociated_ns or self._motions.is_open)

    @property
    def is_deciding(self) -> bool:
        """Whether an event or a strong motion waits for a search, so that waves already seen may yet get an event."""
        return bool(self._held) or self.has_unexplained_motion

    def is_independent(self, event: Event) -> bool:
        """Whether an event of the semblance search is made of no catalogued event's waves, and of no nuisance."""
        arrivals = self._arrivals_of(event)
        return not (self._duplicates.repeats_known_waves(arrivals) or self._source_check.is_amid_nuisance(arrivals))

    def note_swarm(self, is_swarm: bool, traces: Traces) -> None:
        """Take whether the continuous search finds a swarm, and the traces of its block, ahead of its events."""
        self._duplicates.is_swarm = is_swarm
        if not is_swarm:
            self._swarm.end()
        elif not self._swarm.is_active:
            self._swarm.begin()
            self._unassociated_ns.clear()
            if self._swarm.are_small(self._unexplained.onsets):
                self._unexplained.clear()
        self._swarm.add_block(traces)

    def add_event(self, event: Event) -> Iterator[Event]:
        """Take an event of the continuous search. It is given back at once unless it is a duplicate, or must wait."""
        arrivals = self._arrivals_of(event)
        if self._duplicates.is_duplicate(arrivals):
            return
        follows_motion = self._unexplained.precede_end_of(arrivals)
        if self._needs_regional_search(arrivals) or follows_motion or not self._is_clearly_seismic(arrivals):
            self._held.append(arrivals)
        else:
            yield self._catalogue(arrivals)

    def add_unassociated(self, waves_ns: Iterable[np.ndarray]) -> None:
        """Take the onsets (receivers,) of clear waves of which the continuous search has made no event."""
        if not self._swarm.is_active:
            self._unassociated_ns.extend(waves_ns)

    def tick(self, end_ns: int) -> Iterator[Finding]:
        """Run the trigger up to the time `end_ns`, and give what is settled by then."""
        self._now_ns = end_ns
        triggered = self._trigger.look(end_ns)
        self._is_quiet = triggered.is_calm
        self._duplicates.end_codas(end_ns, self._is_quiet)
        if self._is_quiet:
            self._source_check.note_calm(end_ns)
        onsets = self._swarm.select(triggered.onsets) + triggered.threshold_onsets
        if self._unexplained.add(onsets, self._duplicates.catalogued):
            self._next_search_ns = 0
        yield from self._motions.add(onsets, end_ns)

        if self.has_unexplained_motion:
            yield from self._follow_motion()
        if self.has_unexplained_motion:
            return
        self._unexplained.remove_until(end_ns - self._trigger.crossing_ns)  # later onsets may yet join the rest
        yield from self._search_for_held(is_final=False)
        yield from self._search_for_unassociated(end_ns - self._longest_s_minus_p_ns)
        yield from self._motions.close(end_ns, self._duplicates.catalogued)

    def settle(self) -> Iterator[Finding]:
        """Decide everything with what is known now, since the time for an S wave is up or no more samples follow."""
        try:
            while self.has_unexplained_motion and (findings := list(self._search_for_motion(is_final=True))):
                yield from findings
        except Exception:  # the networks have failed, so the motion has not been explained
            yield from self._give_up()
            raise
        if self.has_unexplained_motion:
            while self._held:
                yield from self._catalogue_if_seismic(self._held.popleft())
            yield from self._give_up()
        yield from self._search_for_held(is_final=True)
        yield from self._search_for_unassociated(np.inf)
        yield from self._motions.close(self._now_ns, self._duplicates.catalogued, at_once=True)

    def forget(self) -> None:
        """Forget the catalogued events, since the next samples do not follow the last."""
        self._duplicates.clear()
        self._refused = None

    def _follow_motion(self) -> Iterator[Finding]:
        """Search when the motion has stopped growing, again from time to time, and last when no S wave can follow."""
        first_ns, last_ns = self._unexplained.span_ns
        exceeds_coda = self._unexplained.exceed_coda(self._duplicates.catalogued)
        yield Searching((self._now_ns - first_ns) / NS if exceeds_coda else 0.0)
        if exceeds_coda and self._now_ns > last_ns + RECONCILIATION.overdue_s * NS:
            yield from self._motions.overdue(self._now_ns)

        pulse_ns = self._unexplained.pulse_ns
        latest_s_ns = first_ns + self._longest_s_minus_p_ns + self._trigger.crossing_ns
        if self._now_ns >= latest_s_ns + pulse_ns:
            yield from self.settle()
        elif self._now_ns >= max(last_ns + pulse_ns + self._trigger.delay_ns, self._next_search_ns):
            # An S wave that is no larger than the P wave gives no new onset, so the search must be repeated.
            evenly_ns = self._longest_s_minus_p_ns / RECONCILIATION.repeated_searches
            self._next_search_ns = self._now_ns + max(RECONCILIATION.min_search_interval_s * NS, evenly_ns)
            yield from self._search_for_motion(is_final=False)

    def _search_for_motion(self, is_final: bool) -> Iterator[Finding]:
        """The event of the unexplained onsets, if one is found and its S wave is certain."""
        first_ns, onsets_ns = self._unexplained.sought()
        identification = self._source_check.of_motion(first_ns, self._now_ns)
        self._motions.identification = identification
        priority = motion_priority(identification, is_final)
        if priority is None:
            return
        if identification.kind == SHOT:  # no larger S wave is to be expected
            self._next_search_ns = math.inf
        found = self._search(onsets_ns, self._held, identification, is_final, priority)
        if found is None or not self._source_check.admits(found, identification):
            return
        if not self._is_confident(found) and pairs_two_events(found, self._held):  # which makes it far too large
            return
        exceeds_coda = self._unexplained.exceed_coda(self._duplicates.catalogued)
        explains_motion = self._unexplained.are_partly_explained_by(found)
        if self._duplicates.is_duplicate(found, exceeds_coda, explains_motion):
            return
        is_surely_red = identification.is_conclusive and reaches_red_magnitude(self._light, found.event.size)
        if not is_final:
            certain_ns = certain_from_ns(found, self._unexplained.pulse_ns, is_surely_red)
            if certain_ns is None:
                return
            if certain_ns > self._now_ns:
                self._next_search_ns = certain_ns
                return

        self._next_search_ns = math.inf if is_surely_red else 0  # under a red light, the rest is not urgent
        # An event that the classifier rejects is kept, since its magnitude may stop the job. But it explains nothing.
        # Nor does one for review in a swarm, where a distant wave finds a partner by chance, and then seems small.
        may_be_mispaired = self._swarm.is_active and "review" in found.event.flags
        if exceeds_coda and (may_be_mispaired or not self._is_confident(found)):
            yield from self._motions.close_unexplained(self._now_ns)
        yield self._catalogue(found, is_of_strong_motion=True)

    def _search_for_held(self, is_final: bool) -> Iterator[Finding]:
        """The held events in turn, each as a regional search finds it, or else as it is."""
        while self._held:
            held = self._held[0]
            if not is_final and self._awaits_samples(held):
                return
            self._held.popleft()
            if self._duplicates.is_duplicate(held):
                continue
            found = None
            if self._needs_regional_search(held):
                phase = held.main_phase
                onsets_ns = np.where(held.is_picked[phase], held.arrivals_ns[phase], np.nan)
                search = self._search_for_wave if self._is_large(held) else self._search_for_weak_wave
                found = search(onsets_ns, [held])
            is_better = found is not None and self._is_confident(found) and not self._duplicates.is_duplicate(found)
            best = found if found and is_better else held
            if self._owes_size_to_doubtful_distance(best):
                yield from self._motions.refused(best, self._source_check.of_event(best, self._now_ns), self._now_ns)
            else:
                yield from self._catalogue_if_seismic(best)

    def _owes_size_to_doubtful_distance(self, arrivals: PredictedArrivals) -> bool:
        """Whether an event that reaches a threshold, but explains no strong motion, may be a swarm's small one.

        Its S wave and another event's wave give a false S-P time, which puts it far away and makes it seem large.
        """
        flags = set(arrivals.event.flags)
        is_doubtful = {"edge", "review", "unconstrained"} <= flags and "clipped" not in flags
        mw = arrivals.event.mw
        return self._swarm.is_active and is_doubtful and mw is not None and mw >= lowest_threshold_mw(self._light)

    def _awaits_samples(self, held: PredictedArrivals) -> bool:
        """Whether an event's S wave may yet come, or the source check has yet to see its coda."""
        latest_s_ns = held.arrivals_ns[P].max() + self._longest_s_minus_p_ns
        if held.has_p_alone and self._now_ns < latest_s_ns:
            return True
        coda_ns = held.arrivals_ns[S].max() + self._unexplained.pulse_ns
        return self._now_ns < coda_ns and self._needs_source_check(held)

    def _search_for_unassociated(self, before_ns: float) -> Iterator[Finding]:
        """The events of waves before a time. The classifier has rejected each once, so both phases must be clear."""
        while self._unassociated_ns and np.nanmax(self._unassociated_ns[0]) < before_ns:
            onsets_ns = self._unassociated_ns.popleft()
            is_of_nuisance = self._source_check.is_during_nuisance(np.nanmin(onsets_ns))
            if is_of_nuisance or any(known.covers(onsets_ns) for known in self._duplicates.catalogued):
                continue
            found = self._search_for_weak_wave(onsets_ns, [])
            if found and found.has_clear_phases:
                yield from self._catalogue_if_seismic(found)

    def _is_large(self, arrivals: PredictedArrivals) -> bool:
        """Whether an event could bear on the light, as it is or at another location."""
        event = arrivals.event
        is_bound = bool({"clipped", "lower_bound"} & set(event.flags))
        return is_bound or self._duplicates.is_strong(event) or self._source_check.matters(event)

    def _search_for_weak_wave(
        self, onsets_ns: np.ndarray, guesses: Sequence[PredictedArrivals]
    ) -> PredictedArrivals | None:
        """As `_search_for_wave`, within the budget for waves that cannot bear on the light."""
        if not self._budget.allows_weak(self._now_ns):
            return None
        found = self._search_for_wave(onsets_ns, guesses)
        self._budget.spend_weak(has_found=bool(found and found.has_clear_phases and "edge" in found.event.flags))
        return found

    def _search_for_wave(self, onsets_ns: np.ndarray, guesses: Sequence[PredictedArrivals]) -> PredictedArrivals | None:
        """For one that did not fire the trigger, or whose motion has an event already."""
        first_ns = np.nanmin(onsets_ns)
        identification = self._source_check.of_wave(first_ns, self._now_ns)
        if not self._source_check.could_admit(first_ns, identification):
            return None
        if self._refused and self._refused.covers(onsets_ns):  # another search would find it again
            return self._refused
        return self._search(onsets_ns, guesses, identification, is_final=True, priority=Priority.OTHER)

    def _search(
        self,
        onsets_ns: np.ndarray,
        guesses: Sequence[PredictedArrivals],
        identification: Identification,
        is_final: bool,
        priority: Priority,
    ) -> PredictedArrivals | None:
        amplitude_m_s = self._unexplained.amplitude_m_s
        if not self._budget.allows(priority, amplitude_m_s, self._now_ns):
            return None
        request = SearchRequest(
            onsets_ns=onsets_ns,
            end_ns=self._now_ns,
            period_s=self._unexplained.period_s,
            catalogued_ns=[known.arrivals_ns for known in self._duplicates.catalogued],
            guesses_ns=[guess.arrivals_ns for guess in guesses if guess.has_reliable_phases],
            is_final=is_final,
            is_shot=identification.kind == SHOT,
        )
        event = self._search_region(request)
        found = self._arrivals_of(event) if event else None
        is_admitted = found is not None and self._source_check.admits(found, identification)
        if is_final:
            self._refused = None if is_admitted else found
        if not (found and is_admitted and self._is_confident(found)):
            self._budget.spend(amplitude_m_s)
        return found

    def _needs_source_check(self, arrivals: PredictedArrivals) -> bool:
        event = arrivals.event
        has_triggered = self._motions.is_open and self._duplicates.is_strong(event)
        return has_triggered or self._source_check.matters(event) or self._source_check.is_amid_nuisance(arrivals)

    def _is_clearly_seismic(self, arrivals: PredictedArrivals) -> bool:
        """Whether an event can be catalogued before its coda has been seen."""
        if not self._needs_source_check(arrivals):
            return True
        identification = self._source_check.of_event(arrivals, self._now_ns)
        return self._source_check.admits(arrivals, identification, is_early=True)

    def _catalogue_if_seismic(self, arrivals: PredictedArrivals) -> Iterator[Finding]:
        """One that is refused leaves a motion if it would have mattered, so that the light cannot be green."""
        if self._duplicates.is_duplicate(arrivals):
            return
        if self._needs_source_check(arrivals):
            identification = self._source_check.of_event(arrivals, self._now_ns)
            if not self._source_check.admits(arrivals, identification):
                if self._source_check.matters(arrivals.event):
                    yield from self._motions.refused(arrivals, identification, self._now_ns)
                return
        yield self._catalogue(arrivals)

    def _catalogue(self, arrivals: PredictedArrivals, is_of_strong_motion: bool = False) -> Event:
        self._duplicates.add(arrivals, is_of_strong_motion)
        self._duplicates.end_codas(self._now_ns, self._is_quiet)
        self._unexplained.remove_explained(arrivals)
        return arrivals.event

    def _give_up(self) -> Iterator[Motion]:
        if self._unexplained.exceed_coda(self._duplicates.catalogued):
            yield from self._motions.close_unexplained(self._now_ns)
        self._unexplained.clear()
        self._next_search_ns = 0

    def _needs_regional_search(self, arrivals: PredictedArrivals) -> bool:
        """Whether an event of the continuous search may really lie outside the volume, or be larger than it seems."""
        if self._duplicates.is_of_swarm(arrivals.event):
            return False
        flags = set(arrivals.event.flags)
        if flags & {"clipped", "edge", "lower_bound"} or arrivals.has_p_alone:
            return True
        is_well_picked = arrivals.has_reliable_phases and arrivals.has_clear_s
        is_uncertain = not is_well_picked or bool(flags & {"review", "unconstrained"})
        is_uncertain |= self._swarm.is_active and arrivals.confidence < VOLUME_SEARCH.certain_confidence
        return is_uncertain and self._duplicates.is_strong(arrivals.event)

    def _is_confident(self, arrivals: PredictedArrivals) -> bool:
        return arrivals.confidence >= self._site.settings.judge.least_confidence

    def _arrivals_of(self, event: Event) -> PredictedArrivals:
        return PredictedArrivals.of(event, self._site, self._tables)
