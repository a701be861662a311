"""The judge's word on a candidate: whether it is an event, and whether people should look at it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.inference.classifier import Classifier, Features
from edge.processing.detection.picking.picker import PickSet
from edge.processing.waveforms.traces import Traces

# How likely a candidate is a new event. Training puts the truth in the judge's place.
Classify = Callable[[Features, PickSet, Traces], float]
REVIEW_RISK = 0.15  # the chance of being false or misplaced, above which an event goes to review
_MISPLACED_M, _MISPLACED_SHARE = 100.0, (0.1, 0.3)  # the latter is of the distance to the receivers


@dataclass(frozen=True)
class Detection:
    """Picks with their features, and the classifier's confidence that they are an event."""

    picked: PickSet
    features: Features
    confidence: float


def misplaced_beyond_m(distance_m: float) -> float:
    """How far off an event must be to count as misplaced: 100 m, unless that is tiny or huge at its distance."""
    return float(np.clip(_MISPLACED_M, *np.multiply(_MISPLACED_SHARE, distance_m)))


def with_position(features: Features, covariance_m2: np.ndarray, distance_m: float, edge: bool) -> Features:
    """The evidence of an event that has been located at a mean distance from the receivers."""
    limit_m = misplaced_beyond_m(distance_m)
    error_m = np.sqrt(np.trace(covariance_m2))
    return {**features, "stated_error": error_m / limit_m, "distance": distance_m / limit_m, "edge": float(edge)}


def needs_review(classifier: Classifier, confidence: float, located: Features | None) -> bool:
    """Whether an event is likely false or misplaced. `located` is from `with_position`; None with no site."""
    misplaced = 0.0
    if located:  # the judge may know worse than the event's own errors, but is never let know better
        by_own_errors = math.erfc(1 / (np.sqrt(2) * located["stated_error"]))  # both tails of a Gaussian
        misplaced = max(classifier.misplaced.probability(located), by_own_errors)
    real_and_placed = confidence * (1 - misplaced)
    return bool(1 - real_and_placed > REVIEW_RISK)
