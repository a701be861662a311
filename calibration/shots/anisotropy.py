"""What the shots resolve of Thomsen's parameters: the posterior, held against the prior."""

from dataclasses import dataclass

import numpy as np

from calibration.shots.inversion import THOMSEN, Inversion
from calibration.shots.prior import prior_covariance
from edge.site.posterior import LAYER_PARAMETERS
from edge.site.site import Site

THOMSEN_NAMES = LAYER_PARAMETERS[THOMSEN]
_MIN_CHANGE_SIGMAS = 3.0
_MIN_CHANGE = 0.02  # a smaller change is as likely to come from thin layers that the model lacks
_RESOLVED_RATIO = 0.5  # a parameter is resolved if its standard deviation falls below this share of the prior's


@dataclass(frozen=True)
class ThomsenEstimate:
    """Epsilon, delta and gamma. Each array has shape (3,), or (3, layers)."""

    before: np.ndarray
    prior_sigma: np.ndarray
    after: np.ndarray
    sigma: np.ndarray

    @property
    def is_resolved(self) -> np.ndarray:
        """Which of them the shots have narrowed enough for the result to be theirs, and not the prior's."""
        return self.sigma < _RESOLVED_RATIO * self.prior_sigma

    @property
    def has_changed(self) -> np.ndarray:
        """Which of them differ from the starting model by more than their errors, and by enough to matter."""
        return np.abs(self.after - self.before) > np.maximum(_MIN_CHANGE_SIGMAS * self.sigma, _MIN_CHANGE)


@dataclass(frozen=True)
class Anisotropy:
    """Thomsen's parameters before and after a calibration."""

    is_fitted: bool  # if not, the shots gave no reason to change them
    layer_weights: np.ndarray  # (layers,): the share of the shots' P traveltime that is spent in each
    along_rays: ThomsenEstimate  # the layers' mean with those weights
    by_layer: ThomsenEstimate


def anisotropy_of(start: Site, inversion: Inversion, is_fitted: bool) -> Anisotropy:
    """Summarise an inversion of a layered model.

    Args:
        start: the starting model.
        inversion: its result.
        is_fitted: whether Thomsen's parameters were free in it.
    """
    layer_weights = inversion.layer_weights()
    layers = len(layer_weights)
    indices = np.arange(len(LAYER_PARAMETERS) * layers).reshape(-1, layers)[THOMSEN]
    prior = prior_covariance(start)

    def estimate(weights: np.ndarray) -> ThomsenEstimate:
        """Of the weighted sums (..., layers) of each parameter."""

        def sigma(covariance: np.ndarray) -> np.ndarray:
            blocks = [covariance[np.ix_(of_parameter, of_parameter)] for of_parameter in indices]
            return np.sqrt([(weights @ block * weights).sum(axis=-1) for block in blocks])

        return ThomsenEstimate(
            before=start.model.thomsen @ weights.T,
            prior_sigma=sigma(prior),
            after=inversion.site.model.thomsen @ weights.T,
            sigma=sigma(inversion.covariance),
        )

    return Anisotropy(is_fitted, layer_weights, estimate(layer_weights), estimate(np.eye(layers)))
