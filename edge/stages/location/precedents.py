"""What earlier events say of one of which only S was picked."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from edge.site.site import Site
from edge.site.velocity import P, S
from edge.stages.conditioning.traces import Traces
from edge.stages.location.neighbours import Nearness, Neighbours
from edge.stages.picking.picker import Picked, lone
from edge.stages.picking.sources import Solution

_REMEMBERED = 8  # events
_NEIGHBOURHOOD = 0.1  # how near an event lies to one that it resembles, over the distance to the receivers


@dataclass(frozen=True)
class Precedents:
    """Of one event."""

    arrivals: list[np.ndarray]  # (2, receivers) of each recent event, as positions in this one's history
    nearness: Nearness | None  # to the strong ones that it resembles


class Recent:
    """The events that have been located so far."""

    def __init__(self, site: Site) -> None:
        self._receivers, self._neighbours = site.receivers, Neighbours(site.volume_m)
        self._arrivals: deque[np.ndarray] = deque(maxlen=_REMEMBERED)  # in network samples from 1970

    def _neighbourhood_m(self, picked: Picked) -> float:
        assert picked.fit
        return _NEIGHBOURHOOD * self._receivers.mean_distance_m(picked.fit.position_m)

    def precedents(self, picked: Picked, traces: Traces) -> Precedents | None:
        """None for an event that has a P wave of its own."""
        if not (lone(picked.used) and picked.used[S].sum() > picked.used[P].sum()):
            return None
        nearness = self._neighbours.near(traces, picked.arrivals[S], self._neighbourhood_m(picked))
        return Precedents([arrivals - traces.start for arrivals in self._arrivals], nearness)

    def remember(self, picked: Picked, traces: Traces, solution: Solution) -> None:
        """Only a sharply located event becomes a neighbour."""
        self._arrivals.append(traces.start + picked.arrivals)
        sharp = solution.longest_error_m < self._neighbourhood_m(picked) / 2
        if sharp and not (lone(picked.used) or solution.edge):
            self._neighbours.remember(traces, picked.arrivals[S], solution.position_m)
