"""The small events of a swarm that wait: those of the semblance search, and those to which it may yet add a P wave.

None of them bears on the traffic light, and no other event waits for them or gives way to them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from edge.catalogue.records import BY_SEMBLANCE, Event
from edge.processing.detection.settings import DUPLICATES
from edge.processing.detection.swarm import small_mw, small_pgv_m_s
from edge.site.site import Site
from firmware_bridge.frames import NS

_UNCERTAIN_SIZE_FLAGS = {"clipped", "gap", "lower_bound"}


def _s_picks_ns(event: Event) -> dict[str, int]:
    return {pick.station: pick.time_ns for pick in event.picks if pick.phase == "S"}


def _has_s_alone(event: Event) -> bool:
    return "single_phase" in event.flags and 2 * len(_s_picks_ns(event)) > len(event.picks)


class SwarmEventQueue:
    """Holds them until the semblance search has passed."""

    def __init__(self, site: Site) -> None:
        self._small_mw = small_mw(site)
        self._small_pgv_m_s = small_pgv_m_s(site)
        self._same_pick_ns = DUPLICATES.same_subtracted_arrival_cycles / site.settings.signal.band_hz[1] * NS
        self._by_semblance: list[Event] = []
        self._with_s_alone: list[Event] = []

    @property
    def is_empty(self) -> bool:
        """Whether no event waits."""
        return not (self._by_semblance or self._with_s_alone)

    def takes(self, event: Event) -> bool:
        """Whether an event waits here. One of the continuous search must have passed the reconciler."""
        if BY_SEMBLANCE in event.flags:
            self._by_semblance.append(event)
            return True
        if _has_s_alone(event) and self._is_small(event):
            self._with_s_alone.append(event)
            return True
        return False

    def semblance_events(self, is_independent: Callable[[Event], bool]) -> Iterator[Event]:
        """Those of the semblance search. One that adds a P wave to a waiting event takes that one's place and its id.

        Args:
            is_independent: says whether an event is made of no catalogued one's waves.
        """
        while self._by_semblance:
            event = self._by_semblance.pop(0)
            same = next((lone for lone in self._with_s_alone if self._share_s_wave(lone, event)), None)
            if same and not _has_s_alone(event):
                self._with_s_alone.remove(same)
                yield replace(event, event_id=same.event_id)
            elif not same and is_independent(event):
                yield event

    def passed_events(self, searched_until_ns: float) -> Iterator[Event]:
        """Those with S alone that the semblance search has left behind, as the continuous search found them."""
        for event in list(self._with_s_alone):
            if max(_s_picks_ns(event).values()) < searched_until_ns:
                self._with_s_alone.remove(event)
                yield event

    def _is_small(self, event: Event) -> bool:
        if event.size is None or _UNCERTAIN_SIZE_FLAGS & set(event.flags):
            return False
        return event.size.mw < self._small_mw and event.size.pgv_m_s < self._small_pgv_m_s

    def _share_s_wave(self, first: Event, second: Event) -> bool:
        first_ns = _s_picks_ns(first)
        second_ns = _s_picks_ns(second)
        apart_ns = [abs(first_ns[station] - second_ns[station]) for station in first_ns.keys() & second_ns.keys()]
        return bool(apart_ns) and bool(np.median(apart_ns) < self._same_pick_ns)
