"""From picks to a finished event: position, size and flags."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np

from edge.events import Estimate, Event, Pick, id_at
from edge.inference.pickers import Pickers
from edge.site.velocity import PHASES, P, S
from edge.stages.conditioning.traces import Traces, cut
from edge.stages.judging.verdicts import Judged, needs_review, with_position
from edge.stages.location.faint_p import FaintP
from edge.stages.location.locator import Evidence, Locator
from edge.stages.location.neighbours import Neighbours
from edge.stages.location.networks.panel import GRID, Panel
from edge.stages.magnitude.sizer import Located, Sized, Sizer
from edge.stages.picking.picker import Picked, lone
from edge.stages.picking.sources import Solution

_REMEMBERED = 8  # events
_FEWEST = 3  # picks that make a phase count
_NEIGHBOURHOOD = 0.1  # how near an event lies to one that it resembles, over the distance to the receivers
_UNCONSTRAINED = 0.2  # the longest axis of the errors, over the distance to the receivers


class Describer:
    """With no `locator` there is no site, and events are only picks."""

    def __init__(
        self,
        names: tuple[str, ...],
        locator: Locator | None,
        panel: Panel,
        pickers: Pickers,
        location_scale: float,
        lag: int,
    ) -> None:
        self._panel, self._judge = panel, pickers.judge
        self._names, self._locator, self._version, self._scale = names, locator, pickers.version, location_scale
        self._lag = lag  # the longest S minus P, in network samples
        self._neighbours = Neighbours(locator.site.volume_m if locator else np.zeros((2, 3)))
        self._recent: deque[np.ndarray] = deque(maxlen=_REMEMBERED)  # arrivals, in network samples from 1970
        self._sizer = Sizer(locator.site) if locator else None

    def describe(self, judged: Judged, traces: Traces, fine: Traces | None = None) -> Event:
        """The event of one set of picks. If `traces` are of a slower time scale, `fine` are those at the site's own."""
        picked, ordinary, fine = judged.picked, fine is None, fine or traces
        counts = picked.used.sum(axis=1)
        onsets = np.rint(traces.on_grid(picked.arrivals)).astype(int)
        flags = {
            "single_phase": counts.min() < min(_FEWEST, counts.max()),
            "clipped": any(cut(traces.clipped, start, 200).any() for start in onsets),
        }
        if not (self._locator and picked.fit):
            picks = self._picks(picked, traces, None)
            first = min(pick.time_ns for pick in picks)
            flags["review"] = self._doubted(judged, None)
            return Event(id_at(first), first, picks, _raised(flags), self._version, confidence=judged.confidence)
        distance = self._locator.site.receivers.mean_distance_m(picked.fit.position_m)
        weak, more = lone(picked.used) and counts[S] > counts[P], list[Evidence]()
        if weak and ordinary:
            others = (arrivals - traces.start for arrivals in self._recent)
            more.append(FaintP(traces, self._locator, picked.arrivals[S], self._lag, others))
            if nearness := self._neighbours.near(traces, picked.arrivals[S], _NEIGHBOURHOOD * distance):
                more.append(nearness)
                flags["neighbour"] = True
        solution = self._locator.locate(picked.seen, picked.fit, self._scale, more)
        if ordinary:
            self._recent.append(traces.start + picked.arrivals)
        if (
            ordinary
            and not (lone(picked.used) or solution.edge)
            and _longest_m(solution) < _NEIGHBOURHOOD / 2 * distance
        ):
            self._neighbours.remember(traces, picked.arrivals[S], solution.position_m)
        flags["review"] = self._doubted(judged, solution)
        misfit = partial(self._locator.misfit, picked.seen, more)
        opinions = [
            one.opinion(traces, picked.arrivals[S], not lone(picked.used), misfit)
            for one in self._panel.members
            if traces.rate_hz == fine.rate_hz and not solution.edge
        ]
        estimates = [Estimate(GRID, tuple(solution.position_m.tolist())), *(one.estimate for one in opinions)]
        if any(one.disputes(solution.position_m, solution.covariance_m2) for one in opinions):
            flags |= {"disputed": True, "review": True}
        for chosen in (one for one in opinions if one.estimate.locator == self._panel.chosen):
            position = np.array(chosen.estimate.position_m)
            solution = self._locator.moved(solution, picked.seen, position, chosen.covariance_m2)
            flags["review"] |= not chosen.confident
        flags |= {"edge": solution.edge, "unconstrained": _longest_m(solution) > _UNCONSTRAINED * distance}
        sized = self._size(picked, solution, traces, fine)
        if sized:
            flags |= {"clipped": flags["clipped"] or sized.clipped, "lower_bound": sized.lower_bound}
        origin = traces.time_ns(solution.origin_s * traces.rate_hz)
        return Event(
            event_id=id_at(origin),
            time_ns=origin,
            picks=self._picks(picked, traces, solution),
            flags=_raised(flags),
            model_version=self._version,
            position_m=tuple(solution.position_m.tolist()),
            covariance_m2=tuple(map(tuple, solution.covariance_m2.tolist())),  # type: ignore[arg-type]
            size=sized.size if sized else None,
            locator=self._panel.chosen if opinions else GRID,
            estimates=tuple(estimates) if opinions else (),
            confidence=judged.confidence,
        )

    def _doubted(self, judged: Judged, solution: Solution | None) -> bool:
        located = None
        if self._locator and solution:
            distance_m = self._locator.site.receivers.mean_distance_m(solution.position_m)
            located = with_position(judged.evidence, solution.covariance_m2, distance_m, solution.edge)
        return judged.confidence is not None and needs_review(self._judge, judged.confidence, located)

    def _size(self, picked: Picked, solution: Solution, traces: Traces, fine: Traces) -> Sized | None:
        if self._sizer is None:
            return None
        at = np.where(picked.used, picked.at, solution.arrivals_s * traces.rate_hz)
        if fine is not traces:
            at = fine.position(traces.time_ns(0)) + at * fine.rate_hz / traces.rate_hz
        travel_s = solution.arrivals_s - solution.origin_s
        return self._sizer.size(fine, Located(solution.position_m, solution.covariance_m2, travel_s, at, picked.used))

    def _picks(self, picked: Picked, traces: Traces, solution: Solution | None) -> tuple[Pick, ...]:
        rate_hz = traces.rate_hz
        return tuple(
            Pick(
                station=self._names[receiver],
                phase=PHASES[phase],
                time_ns=traces.time_ns(picked.at[phase, receiver]),
                sigma_s=float(picked.sigma[phase, receiver] / rate_hz),
                probability=float(picked.peaks.probability[phase, receiver]),
                deviation=float(picked.opinion.deviation[phase, receiver]),
                snr_db=float(20 * np.log10(max(picked.onsets.snr[phase, receiver], 0.1))),
                residual_s=(
                    float(picked.at[phase, receiver] / rate_hz - solution.arrivals_s[phase, receiver])
                    if solution
                    else None
                ),
            )
            for receiver, phase in np.argwhere(picked.used.T)
        )


def _longest_m(solution: Solution) -> float:
    return float(np.sqrt(np.linalg.eigvalsh(solution.covariance_m2)[-1]))


def _raised(flags: dict[str, Any]) -> tuple[str, ...]:
    return tuple(sorted(name for name, raised in flags.items() if raised))
