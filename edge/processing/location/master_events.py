"""Earlier events, which help to locate an event of which only S was picked."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.processing.location.neighbours import NeighbourPrior, Neighbours
from edge.processing.location.observations import OriginFit
from edge.processing.location.observed_event import ObservedEvent
from edge.site.site import Site
from edge.site.velocity import P, S

_RECENT_EVENTS = 8  # whose arrival times are kept
_RADIUS_SHARE = 0.1  # how near an event lies to one that it resembles, over its distance from the receivers


@dataclass(frozen=True)
class EarlierEvents:
    """What earlier events say of one event."""

    arrival_samples: list[np.ndarray]  # (2, receivers) of each recent event, in this event's traces
    prior: NeighbourPrior | None  # draws it towards the master events that it resembles, if there are any


class MasterEvents:
    """The arrival times of recent events, and the S waveforms of those that were well located."""

    def __init__(self, site: Site) -> None:
        self._receivers = site.receivers
        self._neighbours = Neighbours(site.volume_m)
        self._arrival_samples: deque[np.ndarray] = deque(maxlen=_RECENT_EVENTS)  # network samples from 1970

    def _radius_m(self, origin: OriginFit) -> float:
        return _RADIUS_SHARE * self._receivers.mean_distance_m(origin.position_m)

    def earlier(self, event: ObservedEvent) -> EarlierEvents | None:
        """What is known that helps to locate an event. None if it has two waves of its own, or no waveforms."""
        is_picked = event.observations.is_picked
        is_s_only = not event.observations.has_two_waves and is_picked[S].sum() > is_picked[P].sum()
        if not (is_s_only and event.waveforms and event.preliminary):
            return None
        traces = event.waveforms.traces
        s_samples = event.waveforms.arrival_samples[S]
        prior = self._neighbours.prior(traces, s_samples, self._radius_m(event.preliminary))
        arrival_samples = [samples - traces.start for samples in self._arrival_samples]
        return EarlierEvents(arrival_samples, prior)

    def remember(self, event: ObservedEvent, origin: OriginFit) -> None:
        """Keep an event's arrival times. If it is well located by two waves, it also becomes a master event.

        Args:
            event: nothing is kept of one with no waveforms.
            origin: the grid search's location.
        """
        if not (event.waveforms and event.preliminary):
            return
        traces = event.waveforms.traces
        arrival_samples = event.waveforms.arrival_samples
        self._arrival_samples.append(traces.start + arrival_samples)

        is_precise = origin.longest_error_m < self._radius_m(event.preliminary) / 2
        if is_precise and event.observations.has_two_waves and not origin.is_edge:
            self._neighbours.remember(traces, arrival_samples[S], origin.position_m)
