"""The candidate loop: a search proposes arrival times, the networks pick them, and the classifier gives a confidence.

Every search goes through this loop, whatever its region and time scale. `volume.py` has the continuous one, and
`regional/` the one that strong motion triggers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from edge.inference.classifier import Features
from edge.numerics import logit
from edge.processing.detection.association.candidates import Candidate
from edge.processing.detection.classification.coda import EarlierEvent
from edge.processing.detection.classification.confidence import Classify, Detection
from edge.processing.detection.classification.features import measure_features
from edge.processing.detection.classification.regional import SoughtWave, regional_features
from edge.processing.detection.classification.screening import Screen, screening_features
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.detection.picking.picker import MANY_RECEIVERS, Picker
from edge.processing.detection.settings import VOLUME_SEARCH
from edge.processing.waveforms.traces import Traces

_MARGINAL_LOG_ODDS = 0.5  # from the threshold, within which the scatter of the Monte Carlo passes could decide
_MARGINAL_PASSES = 12  # of each MD-Net, with which such a candidate is picked again

Result = TypeVar("Result", covariant=True)


@dataclass(frozen=True)
class Proposal:
    """A candidate, with all that is needed to pick and classify it."""

    candidate: Candidate
    traces: Traces
    probability: np.ndarray  # (receivers, 2, samples): SeisFormer's, of P and S
    is_free: np.ndarray  # (receivers, samples): where picks may fall
    picker: Picker
    passes: int | None  # Monte Carlo passes of each MD-Net; None for as many as settle the result
    silent_stations: np.ndarray | None = None  # (receivers,): are picked only if their own traces show the event
    earlier_events: Sequence[EarlierEvent] = ()  # whose coda it could be
    sought_wave: SoughtWave | None = None  # only in a regional search
    is_in_swarm: bool = False  # where new events in a coda are too common for the screen

    def pick(self, passes: int | None) -> PickSet | None:
        """Its picks with so many Monte Carlo passes. None if they are too few for an event."""
        return self.picker.pick(
            self.traces, self.candidate, self.probability, self.is_free, passes, self.silent_stations
        )


class Search(Protocol[Result]):
    """A source of candidates. Each proposal is either skipped or recorded before the next is asked for."""

    def proposals(self) -> Iterator[Proposal]:
        """The candidates, most promising first."""

    def skips(self, proposal: Proposal, picks: PickSet) -> bool:
        """Whether these picks are not to be classified now, since they are not of what is being searched for."""

    def record(self, proposal: Proposal, detection: Detection | None) -> None:
        """Take a proposal's outcome, whatever its confidence. It is None if it was coda, or had too few picks."""

    def result(self) -> Result:
        """What the search has found, once it has no more proposals."""


@dataclass(frozen=True)
class Detector:
    """Picks and classifies the candidates of any search. It has no memory."""

    classify: Classify
    least_confidence: float  # from which a candidate is an event
    screen: Screen | None = None  # with None, every candidate is picked

    def detect(self, search: Search[Result]) -> Result:
        """Run a search to its end. Raises ModelError if a network fails."""
        for proposal in search.proposals():
            unpicked = screening_features(
                proposal.candidate, proposal.traces, proposal.probability, proposal.earlier_events
            )
            is_screened_out = not proposal.is_in_swarm and self._is_coda(unpicked)
            picks = None if is_screened_out else proposal.pick(proposal.passes)
            if picks and search.skips(proposal, picks):
                continue
            detection = self._classified(proposal, picks, unpicked)
            if detection and proposal.passes is None and self._is_marginal(detection):
                picks = proposal.pick(_MARGINAL_PASSES)
                detection = self._classified(proposal, picks, unpicked)
            search.record(proposal, detection)
        return search.result()

    def _is_coda(self, unpicked: Features) -> bool:
        """Whether a candidate is so surely made of an earlier event's waves that it is not worth picking."""
        return bool(unpicked and self.screen and self.screen(unpicked) < VOLUME_SEARCH.least_screened_probability)

    def _classified(self, proposal: Proposal, picks: PickSet | None, unpicked: Features) -> Detection | None:
        if picks is None:
            return None
        traces = proposal.traces
        tolerance = proposal.picker.tolerance
        features = measure_features(picks, traces, proposal.probability, tolerance, proposal.earlier_events)
        features |= unpicked
        if proposal.sought_wave:
            features |= regional_features(picks, traces, proposal.probability, proposal.sought_wave)
        confidence = self.classify(features, picks, traces)
        return Detection(picks.with_true_phase(traces.rate_hz), features, confidence)

    def _is_marginal(self, detection: Detection) -> bool:
        """Whether more passes could change the decision. A large array averages their scatter out by itself."""
        margin = logit(detection.confidence) - logit(self.least_confidence)
        is_large_array = detection.features["receivers"] > MANY_RECEIVERS
        return abs(margin) < _MARGINAL_LOG_ODDS and not is_large_array
