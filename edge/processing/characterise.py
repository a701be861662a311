"""From picks to a finished event: position, size and flags."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from edge.catalogue.records import NETWORKS, Estimate, Event, Pick, id_at
from edge.inference.pickers import Pickers
from edge.processing.detection.classification.confidence import Detection, needs_review, with_position
from edge.processing.detection.picking.picker import PickSet
from edge.processing.location.faint_p import FaintP
from edge.processing.location.locator import Likelihood, Locator
from edge.processing.location.master_events import EarlierEvents
from edge.processing.location.neural.locators import GRID, NeuralEstimate, NeuralLocators
from edge.processing.location.observations import OriginFit, is_single_phase
from edge.processing.magnitude.estimate import MagnitudeEstimate, estimate_magnitude
from edge.processing.magnitude.gap_bound import GapBound
from edge.processing.magnitude.waves import Located
from edge.processing.waveforms.traces import BESIDE_GAP, Traces, cut, values_at
from edge.site.velocity import PHASES, S

_FEWEST = 3  # picks that make a phase count
_UNCONSTRAINED = 0.2  # the longest axis of the errors, over the distance to the receivers
_CLIPPED_WITHIN = 200  # grid samples after an arrival
_LEAST_SNR = 0.1  # that is stated, so that its decibels are finite


@dataclass(frozen=True)
class Subject:
    """What is to be described."""

    detection: Detection  # the picks, with the judge's word
    traces: Traces  # the history in which they lie
    earlier: EarlierEvents | None = None  # only for an event of the ordinary stages, of which only S was picked
    fine: Traces | None = None  # only for a second look, whose `traces` may be slower: those at the site's own scale


@dataclass(frozen=True)
class Characterised:
    """An event, and the grid search's own solution if there is a site."""

    event: Event
    origin: OriginFit | None


class Characteriser:
    """It remembers nothing, so any core may run it.

    Args:
        names: of the receivers.
        locator: None with no site, where events are only picks.
        panel: the waveform locators, which give second opinions or the position itself.
        pickers: give the judge and the model's version.
        location_scale: the bundle's factor on the errors of a position.
        lag: the longest S minus P, in network samples.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        locator: Locator | None,
        neural_locators: NeuralLocators,
        pickers: Pickers,
        location_scale: float,
        lag: int,
    ) -> None:
        self._names, self._locator, self._neural_locators = names, locator, neural_locators
        self._pickers, self._scale, self._lag = pickers, location_scale, lag

    def run(self, subject: Subject) -> Characterised:
        """The event of one set of picks."""
        detection, traces, earlier = subject.detection, subject.traces, subject.earlier
        picked, locator, fine = detection.picked, self._locator, subject.fine or traces
        flags = _flags_of_picks(picked, traces)
        if not (locator and picked.fit):
            return Characterised(self._unlocated(detection, traces, flags), None)
        distance_m = locator.site.receivers.mean_distance_m(picked.fit.position_m)

        more = self._more_evidence(locator, picked, traces, earlier) if earlier else []
        searched = origin = locator.locate(picked.observations, picked.fit, self._scale, more)
        flags["neighbour"] = bool(earlier and earlier.nearness)
        flags["review"] = self._doubted(detection, traces, origin)

        asked = traces.rate_hz == fine.rate_hz and not origin.edge
        opinions = self._opinions(locator, picked, traces, more) if asked else []
        estimates = (Estimate(GRID, tuple(origin.position_m.tolist())), *(one.estimate for one in opinions))
        if any(one.disputes(origin.position_m, origin.covariance_m2) for one in opinions):
            flags |= {"disputed": True, "review": True}
        for chosen in (one for one in opinions if one.estimate.locator == self._neural_locators.chosen):
            origin = locator.moved(
                origin, picked.observations, np.array(chosen.estimate.position_m), chosen.covariance_m2
            )
            flags["review"] |= not chosen.confident
        flags["edge"] = origin.edge

        sized = _size(locator, picked, origin, traces, fine)
        if isinstance(sized, GapBound):
            flags |= {"gap": True, "review": True, "lower_bound": sized.size is not None}
            origin = replace(origin, covariance_m2=origin.covariance_m2 + sized.added_covariance_m2)
        elif sized:
            flags["clipped"] |= sized.clipped
            flags["lower_bound"] = sized.lower_bound
        flags["unconstrained"] = origin.longest_error_m > _UNCONSTRAINED * distance_m
        origin_ns = traces.time_ns(origin.origin_s * traces.rate_hz)
        event = replace(
            self._event(origin_ns, self._picks(picked, traces, origin), flags, detection),
            position_m=tuple(origin.position_m.tolist()),
            covariance_m2=tuple(map(tuple, origin.covariance_m2.tolist())),  # type: ignore[arg-type]
            size=sized.size if sized else None,
            locator=self._neural_locators.chosen if opinions else GRID,
            estimates=estimates if opinions else (),
        )
        return Characterised(event, searched)

    def _event(self, time_ns: int, picks: tuple[Pick, ...], flags: dict[str, bool], detection: Detection) -> Event:
        raised = tuple(sorted(name for name, is_raised in flags.items() if is_raised))
        return Event(id_at(time_ns), time_ns, picks, raised, self._pickers.version, confidence=detection.confidence)

    def _unlocated(self, detection: Detection, traces: Traces, flags: dict[str, bool]) -> Event:
        """Its time is that of its first pick."""
        picks = self._picks(detection.picked, traces, None)
        first_ns = min(pick.time_ns for pick in picks)
        return self._event(first_ns, picks, flags | {"review": self._doubted(detection, traces, None)}, detection)

    def _more_evidence(
        self, locator: Locator, picked: PickSet, traces: Traces, earlier: EarlierEvents
    ) -> list[Likelihood]:
        """For an event of which only S was picked: the energy of its P, and its likeness to strong neighbours."""
        faint_p = FaintP(traces, locator, picked.arrivals[S], self._lag, earlier.arrivals)
        return [faint_p, earlier.nearness] if earlier.nearness else [faint_p]

    def _opinions(
        self, locator: Locator, picked: PickSet, traces: Traces, more: list[Likelihood]
    ) -> list[NeuralEstimate]:
        misfit = partial(locator.misfit, picked.observations, more)
        return [
            one.opinion(traces, picked.arrivals[S], not is_single_phase(picked.used), misfit)
            for one in self._neural_locators.members
        ]

    def _doubted(self, detection: Detection, traces: Traces, origin: OriginFit | None) -> bool:
        """Picks that people made have no confidence, and are not doubted."""
        if detection.confidence is None:
            return False
        after_gap = values_at(traces.near_gaps(after=BESIDE_GAP), detection.picked.at)
        if after_gap[detection.picked.used].mean() > 1 / 2:
            return True  # the gap may have hidden the true onsets
        located = None
        if self._locator and origin:
            distance_m = self._locator.site.receivers.mean_distance_m(origin.position_m)
            located = with_position(detection.features, origin.covariance_m2, distance_m, origin.edge)
        return needs_review(self._pickers.classifier, detection.confidence, located)

    def _picks(self, picked: PickSet, traces: Traces, origin: OriginFit | None) -> tuple[Pick, ...]:
        """In the order of the receivers."""
        picks = []
        for receiver, phase in np.argwhere(picked.used.T):
            this = phase, receiver
            residual_s = float(picked.at[this] / traces.rate_hz - origin.arrivals_s[this]) if origin else None
            pick = Pick(
                station=self._names[receiver],
                phase=PHASES[phase],
                time_ns=traces.time_ns(picked.at[this]),
                sigma_s=float(picked.sigma[this] / traces.rate_hz),
                probability=float(picked.peaks.probability[this]),
                deviation=float(picked.statistics.deviation[this]),
                snr_db=float(20 * np.log10(max(picked.onsets.snr[this], _LEAST_SNR))),
                residual_s=residual_s,
                method=NETWORKS,
            )
            picks.append(pick)
        return tuple(picks)


def _flags_of_picks(picked: PickSet, traces: Traces) -> dict[str, bool]:
    counts = picked.used.sum(axis=1)
    onsets = np.rint(traces.on_grid(picked.arrivals)).astype(int)
    return {
        "single_phase": counts.min() < min(_FEWEST, counts.max()),
        "clipped": any(cut(traces.clipped, start, _CLIPPED_WITHIN).any() for start in onsets),
    }


def _size(
    locator: Locator, picked: PickSet, origin: OriginFit, traces: Traces, fine: Traces
) -> MagnitudeEstimate | GapBound | None:
    """Always from the `fine` traces, at the picks or else at the computed arrivals."""
    at = np.where(picked.used, picked.at, origin.arrivals_s * traces.rate_hz)
    if fine is not traces:
        at = fine.position(traces.time_ns(0)) + at * fine.rate_hz / traces.rate_hz
    travel_s = origin.arrivals_s - origin.origin_s
    located = Located(origin.position_m, origin.covariance_m2, travel_s, at, picked.used, origin.edge)
    return estimate_magnitude(locator.site, fine, located)
