"""What neural locators add to the grid search. This module runs no network: `neural/` does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from edge.catalogue.records import Estimate
from edge.processing.waveforms.traces import Traces

GRID = "grid"  # the grid search's name among the locators
_DISPUTE_SIGMAS = 5.0  # the Mahalanobis distance from which two locations disagree

PointMisfit = Callable[[np.ndarray], np.ndarray]  # the misfit (points,) of an event's picks at points (points, 3)


@dataclass(frozen=True)
class NeuralEstimate:
    """A neural locator's position, with its errors."""

    estimate: Estimate
    covariance_m2: np.ndarray
    is_confident: bool  # its confidence reaches the threshold in the network's paper

    def disputes(self, position_m: np.ndarray, covariance_m2: np.ndarray) -> bool:
        """Whether it is confident, and further from another location than the errors of both allow.

        Args:
            position_m: the other location.
            covariance_m2: that location's errors.
        """
        if not self.is_confident:
            return False
        offset_m = position_m - self.estimate.position_m
        joint_covariance_m2 = covariance_m2 + self.covariance_m2
        squared_sigmas = offset_m @ np.linalg.solve(joint_covariance_m2, offset_m)
        return bool(squared_sigmas > _DISPUTE_SIGMAS**2)


class NeuralLocator(Protocol):
    """Locates an event from its waveforms."""

    name: str

    def locate(
        self, traces: Traces, s_samples: np.ndarray, has_both_phases: bool, misfit: PointMisfit
    ) -> NeuralEstimate:
        """The network's position for one event.

        Args:
            traces: hold the event.
            s_samples: its S arrivals (receivers,) in the traces, which place the network's window.
            has_both_phases: whether P and S were both picked, which sets the errors.
            misfit: chooses among several sources in the window, and the azimuth around a single well.
        """
        ...


@dataclass(frozen=True)
class NeuralLocators:
    """The neural locators that run on each event, and the name of the locator whose position is published."""

    members: tuple[NeuralLocator, ...] = ()
    chosen: str = GRID
