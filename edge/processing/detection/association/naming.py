"""With no site, the array's own polarization helps to tell P from S.

One receiver cannot know whether P moves its ground up and down, as at the surface, or sideways, as beside a well.
The arrivals on all receivers show which it is, and then each doubtful one can be named by the company that it keeps.
"""

import numpy as np

from edge.numerics import TINY_POWER, expit, running_mean
from edge.site.velocity import P, S

_PULSE = 16  # network samples after an onset, in which its direction is measured
_LEAST_VARIANCE = 0.01  # of the vertical share within a phase, so that a few arrivals prove little
_SUREST = 0.02  # a scan's naming is never taken to be wrong less often than this
_ROUNDS = 3
_FAINT = 0.1  # a lower probability is no arrival


def vertical_share(filtered: np.ndarray) -> np.ndarray:
    """Of the energy just after each sample, from traces (receivers, 3, samples); a half if all three are alike."""
    energy = np.maximum(running_mean(np.square(filtered, dtype=float), 0, _PULSE - 1), 0)
    horizontal = energy[:, :2].mean(axis=1)
    return np.where(horizontal > 0, energy[:, 2] / (energy[:, 2] + horizontal + TINY_POWER), 0.5)


def named_by_polarization(probability: np.ndarray, vertical: np.ndarray) -> np.ndarray:
    """The scan's probability (receivers, 2, samples), shared out anew between P and S.

    The vertical shares (receivers, samples) of P and of S are taken as two Gaussians of one variance, which are fitted
    by expectation and maximisation, with the scan's naming as each arrival's prior.
    """
    either = probability.sum(axis=1)
    arrivals = either > _FAINT
    if not arrivals.any():
        return probability
    weight, share = either[arrivals] ** 2, vertical[arrivals]
    is_p = np.clip(probability[:, P][arrivals] / either[arrivals], _SUREST, 1 - _SUREST)
    prior_log_odds = np.log(is_p / (1 - is_p))
    for _ in range(_ROUNDS):
        p_mean = np.average(share, weights=weight * is_p)
        s_mean = np.average(share, weights=weight * (1 - is_p))
        variance = np.average(is_p * (share - p_mean) ** 2 + (1 - is_p) * (share - s_mean) ** 2, weights=weight)
        log_ratio = (p_mean - s_mean) * (share - (p_mean + s_mean) / 2) / (variance + _LEAST_VARIANCE)
        is_p = expit(prior_log_odds + log_ratio)
    named = probability.copy()
    named[:, P][arrivals] = either[arrivals] * is_p
    named[:, S][arrivals] = either[arrivals] * (1 - is_p)
    return named
