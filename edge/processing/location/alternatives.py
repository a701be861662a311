"""Other readings of an event's picks, whose locations its errors must cover.

Student's t sets single outliers aside. It does not help where all picks of a phase lie on the wrong wave: noise or a
scattered wave taken for P, or in anisotropic rock the fast S wave taken for P and the slow one for S. The joint origin
is then a compromise, which one phase or both fit worse than they would fit a source of their own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edge.numerics import expit
from edge.processing.location.misfit import MEAN_PICK_MISFIT
from edge.processing.location.observations import Observations, is_single_phase
from edge.site.velocity import P, S

_SUSPECT_FIT = 1.3  # the reduced misfit from which other readings are tried
_MIN_PICKS = 4  # of a phase that is located alone: one for each unknown of an origin
_LEAST_PROBABILITY = 0.1  # of a reading that the 90% ellipsoid must cover

# The negative log of the prior odds that all picks of a phase are wrong.
_MISFIT_PER_PICK = 0.7  # a faint pick is as often noise as not
_MAX_MISFIT = 7.0  # many picks are not independent, since they follow one moveout


class SinglePhaseFit(NamedTuple):
    """The picks of one phase, located alone."""

    moment_m2: np.ndarray  # (3, 3): their posterior's second moment about the joint origin
    best_misfit: float
    joint_misfit: float  # their misfit at the joint origin


def _probability(joint_misfit: float, own_misfit: float, kept_picks: int, rejected_picks: int) -> float:
    """Of a reading that keeps the picks of one phase, and rejects the others.

    Args:
        joint_misfit: of the kept picks at the joint origin, as they are labelled.
        own_misfit: theirs at their own best location. Where that too is poor, the model is at fault and not a label.
        kept_picks: their number.
        rejected_picks: that of the others.
    """
    unexplained = max(own_misfit - MEAN_PICK_MISFIT * (kept_picks - _MIN_PICKS), 0)
    prior_misfit = min(_MISFIT_PER_PICK * rejected_picks, _MAX_MISFIT)
    log_odds = joint_misfit - own_misfit - unexplained - prior_misfit
    return float(expit(np.array(log_odds)))


def alternatives_covariance_m2(
    observations: Observations, reduced_misfit: float, fit_alone: Callable[[Observations], SinglePhaseFit]
) -> np.ndarray:
    """What other readings add to an origin's covariance (3, 3): each one's second moment times its probability.

    Args:
        observations: the picks, as they are labelled.
        reduced_misfit: of all their times at the origin.
        fit_alone: locates the picks of one phase.
    """
    covariance_m2 = np.zeros((3, 3))
    p_picks, s_picks = observations.is_picked.sum(axis=1).tolist()
    is_suspect = reduced_misfit > _SUSPECT_FIT or is_single_phase(observations.is_picked)
    if not (is_suspect and p_picks and s_picks >= _MIN_PICKS):
        return covariance_m2

    s_waves = observations.of_phase(S)
    s_alone = fit_alone(s_waves)
    p_is_wrong = _probability(s_alone.joint_misfit, s_alone.best_misfit, s_waves.pick_count, p_picks)
    readings = [(s_alone, p_is_wrong)]

    if p_picks >= _MIN_PICKS and p_is_wrong >= _LEAST_PROBABILITY:
        p_as_labelled = fit_alone(observations.of_phase(P))
        p_as_s = fit_alone(observations.of_phase(P).exchanged())
        readings.append((p_as_s, _probability(p_as_labelled.joint_misfit, p_as_s.best_misfit, p_picks, s_picks)))

    for fit, probability in readings:
        if probability >= _LEAST_PROBABILITY:
            covariance_m2 += probability * fit.moment_m2
    return covariance_m2
