"""Telling P from S by their polarization across the array, where there is no site.

One receiver cannot know whether P moves the ground vertically, as at the surface, or horizontally, as beside a well.
The arrivals on all receivers show which it is, and each ambiguous arrival then takes the phase that it resembles.
"""

import numpy as np

from edge.numerics import TINY_POWER, expit, running_mean
from edge.site.velocity import P, S

_WINDOW = 16  # network samples after an onset, in which its polarization is measured
_MIN_VARIANCE = 0.01  # of the vertical fraction within a phase, so that a few arrivals prove little
_MIN_PRIOR = 0.02  # the network's phase is never taken to be wrong less often than this
_ITERATIONS = 3
_MIN_PROBABILITY = 0.1  # a sample with less is no arrival, and is left as it is


def vertical_fraction(filtered: np.ndarray) -> np.ndarray:
    """The vertical part of the energy just after each sample of the traces (receivers, 3, samples).

    It is a half if all three components are alike, or if the receiver has no horizontals.
    """
    power = np.square(filtered, dtype=float)
    energy = np.maximum(running_mean(power, 0, _WINDOW - 1), 0)
    horizontal = energy[:, :2].mean(axis=1)
    vertical = energy[:, 2]
    fraction = vertical / (vertical + horizontal + TINY_POWER)
    return np.where(horizontal > 0, fraction, 0.5)


def _p_posterior(fraction: np.ndarray, weight: np.ndarray, p_prior: np.ndarray) -> np.ndarray:
    """The probability that each arrival is P, from its vertical fraction, its weight in the fit, and its prior.

    The fractions of P and of S are taken as two Gaussians of one variance, fitted by expectation-maximisation.
    """
    prior_log_odds = np.log(p_prior / (1 - p_prior))
    p_posterior = p_prior
    for _ in range(_ITERATIONS):
        s_posterior = 1 - p_posterior
        p_mean = np.average(fraction, weights=weight * p_posterior)
        s_mean = np.average(fraction, weights=weight * s_posterior)
        p_squares = p_posterior * (fraction - p_mean) ** 2
        s_squares = s_posterior * (fraction - s_mean) ** 2
        variance = np.average(p_squares + s_squares, weights=weight) + _MIN_VARIANCE

        midpoint = (p_mean + s_mean) / 2
        log_likelihood_ratio = (p_mean - s_mean) * (fraction - midpoint) / variance
        p_posterior = expit(prior_log_odds + log_likelihood_ratio)
    return p_posterior


def identify_phases(probability: np.ndarray, vertical: np.ndarray) -> np.ndarray:
    """The probabilities, with each arrival's total divided anew between P and S.

    Args:
        probability: of P and S (receivers, 2, samples), which is the prior.
        vertical: the vertical fraction of the energy (receivers, samples).
    """
    either_phase = probability.sum(axis=1)
    is_arrival = either_phase > _MIN_PROBABILITY
    if not is_arrival.any():
        return probability

    total = either_phase[is_arrival]
    p_prior = probability[:, P][is_arrival] / total
    p_prior = np.clip(p_prior, _MIN_PRIOR, 1 - _MIN_PRIOR)
    p_posterior = _p_posterior(vertical[is_arrival], total**2, p_prior)

    identified = probability.copy()
    identified[:, P][is_arrival] = total * p_posterior
    identified[:, S][is_arrival] = total * (1 - p_posterior)
    return identified
