"""What earlier events say of one of which only S was picked."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.processing.detection.picking.picker import PickSet
from edge.processing.location.neighbours import Nearness, Neighbours
from edge.processing.location.observations import OriginFit, is_single_phase
from edge.processing.waveforms.traces import Traces
from edge.site.site import Site
from edge.site.velocity import P, S

_REMEMBERED = 8  # events
_NEIGHBOURHOOD = 0.1  # how near an event lies to one that it resembles, over the distance to the receivers


@dataclass(frozen=True)
class EarlierEvents:
    """Of one event."""

    arrivals: list[np.ndarray]  # (2, receivers) of each recent event, as positions in this one's history
    nearness: Nearness | None  # to the strong ones that it resembles


class MasterEvents:
    """The events that have been located so far."""

    def __init__(self, site: Site) -> None:
        self._receivers, self._neighbours = site.receivers, Neighbours(site.volume_m)
        self._arrivals: deque[np.ndarray] = deque(maxlen=_REMEMBERED)  # in network samples from 1970

    def _neighbourhood_m(self, picked: PickSet) -> float:
        assert picked.fit
        return _NEIGHBOURHOOD * self._receivers.mean_distance_m(picked.fit.position_m)

    def earlier(self, picked: PickSet, traces: Traces) -> EarlierEvents | None:
        """None for an event that has a P wave of its own."""
        if not (is_single_phase(picked.used) and picked.used[S].sum() > picked.used[P].sum()):
            return None
        nearness = self._neighbours.near(traces, picked.arrivals[S], self._neighbourhood_m(picked))
        return EarlierEvents([arrivals - traces.start for arrivals in self._arrivals], nearness)

    def remember(self, picked: PickSet, traces: Traces, origin: OriginFit) -> None:
        """Only a sharply located event becomes a neighbour."""
        self._arrivals.append(traces.start + picked.arrivals)
        sharp = origin.longest_error_m < self._neighbourhood_m(picked) / 2
        if sharp and not (is_single_phase(picked.used) or origin.edge):
            self._neighbours.remember(traces, picked.arrivals[S], origin.position_m)
