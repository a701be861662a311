"""Whether a strong-motion onset, or a picked wave, belongs to an event, by its time and its amplitude."""

from collections.abc import Iterable
from itertools import permutations

import numpy as np

from edge.processing.detection.arrivals import PredictedArrivals
from edge.processing.magnitude.source import most_velocity_m_s
from edge.processing.strong_motion.reconciliation_settings import RECONCILIATION
from edge.processing.strong_motion.trigger import TriggerOnset
from edge.site.site import Site
from edge.site.velocity import P, S

_DOUBTS = {"clipped", "edge", "gap", "lower_bound", "review", "single_phase", "unconstrained"}  # of an event's flags


def is_during_direct_waves(onset: TriggerOnset, arrivals: PredictedArrivals) -> bool:
    """Whether an onset comes between an event's P wave and the end of its direct S wave."""
    start_ns = arrivals.direct_start_ns[onset.receiver]
    end_ns = arrivals.direct_end_ns[onset.receiver]
    return bool(start_ns <= onset.time_ns <= end_ns)


def is_direct_wave(onset: TriggerOnset, arrivals: PredictedArrivals, site: Site) -> bool:
    """Whether an event explains an onset: it comes with the direct waves, and the magnitude allows its amplitude."""
    if not is_during_direct_waves(onset, arrivals) or _has_unknown_distance(arrivals):
        return False
    return (onset.swing_m_s or 0) <= _highest_velocity_m_s(arrivals, onset.receiver, site)


def could_be_coda(onset: TriggerOnset, arrivals: PredictedArrivals, site: Site) -> bool:
    """Whether an onset is early and weak enough to be of an event's direct waves, reflections or surface waves."""
    start_ns = arrivals.direct_start_ns[onset.receiver]
    end_ns = arrivals.coda_end_ns[onset.receiver]
    if not start_ns <= onset.time_ns <= end_ns or _has_unknown_distance(arrivals):
        return False
    size = arrivals.event.size
    by_peak_m_s = RECONCILIATION.max_coda_over_peak * size.pgv_m_s if size else 0
    by_magnitude_m_s = _highest_velocity_m_s(arrivals, onset.receiver, site)
    return (onset.swing_m_s or 0) <= min(by_peak_m_s, by_magnitude_m_s)


def pairs_two_events(hypothesis: PredictedArrivals, events: Iterable[PredictedArrivals]) -> bool:
    """Whether its P is the wave of one well-located event inside the volume, and its S that of another."""
    sound = [event for event in events if not _DOUBTS & set(event.event.flags)]
    return any(
        first.covers(hypothesis.arrivals_ns[P]) and second.covers(hypothesis.arrivals_ns[S])
        for first, second in permutations(sound, 2)
    )


def _has_unknown_distance(arrivals: PredictedArrivals) -> bool:
    """One phase from outside the volume gives no distance, and so no magnitude that could explain an amplitude."""
    return arrivals.is_single_phase and "edge" in arrivals.event.flags


def _highest_velocity_m_s(arrivals: PredictedArrivals, receiver: int, site: Site) -> float:
    """The most that a source of the event's magnitude can give at a receiver. Zero if it has no magnitude."""
    event = arrivals.event
    if event.size is None:
        return 0.0
    distance_m = np.linalg.norm(site.receivers.position_m[[receiver]] - np.array(event.position_m), axis=1)
    return float(most_velocity_m_s(site, event.size.mw, distance_m)[0])
