"""A classified candidate, and whether an analyst should look at its event."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge.inference.classifier import Features
from edge.processing.detection.picking.pick_set import PickSet
from edge.processing.waveforms.traces import Traces

# The probability that a candidate is a real event. Training puts the truth in the classifier's place.
Classify = Callable[[Features, PickSet, Traces], float]

REVIEW_RISK = 0.15  # the probability of being false or misplaced, above which an event is flagged for review
_MISPLACED_M = 100.0
_MISPLACED_SHARES = (0.1, 0.3)  # of the distance to the receivers, between which that limit is kept


@dataclass(frozen=True)
class Detection:
    """Picks with their features, and the classifier's confidence that they are an event."""

    picked: PickSet
    features: Features
    confidence: float


def misplaced_beyond_m(distance_m: float) -> float:
    """How far off an event at some distance from the receivers must be to count as misplaced."""
    lowest_m, highest_m = np.multiply(_MISPLACED_SHARES, distance_m)
    return float(np.clip(_MISPLACED_M, lowest_m, highest_m))


def with_position(features: Features, covariance_m2: np.ndarray, distance_m: float, is_edge: bool) -> Features:
    """The features of an event that has been located.

    Args:
        features: of its detection.
        covariance_m2: of its location.
        distance_m: its mean distance from the receivers.
        is_edge: whether it may lie outside the volume.
    """
    limit_m = misplaced_beyond_m(distance_m)
    error_m = np.sqrt(np.trace(covariance_m2))
    return {**features, "stated_error": error_m / limit_m, "distance": distance_m / limit_m, "edge": float(is_edge)}


def misplaced_by_own_errors(covariance_m2: np.ndarray, distance_m: float) -> float:
    """The probability that an event at a mean distance from the receivers is misplaced: both tails of a Gaussian."""
    stated_error = np.sqrt(np.trace(covariance_m2)) / misplaced_beyond_m(distance_m)
    return math.erfc(1 / (np.sqrt(2) * stated_error))


def needs_review(confidence: float, misplaced: float) -> bool:
    """Whether an event is likely to be false or misplaced.

    Args:
        confidence: that it is real.
        misplaced: the probability that it is misplaced, if it is real.
    """
    real_and_placed = confidence * (1 - misplaced)
    return bool(1 - real_and_placed > REVIEW_RISK)
