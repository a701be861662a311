"""What picking needs of a locator: a trial source, to tell good picks from bad."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Observations:
    """Arrays of shape (2, receivers) for P and S."""

    used: np.ndarray
    time_s: np.ndarray  # from any recent moment
    sigma_s: np.ndarray
    offset_s: float  # error of S minus P that all receivers share
    axis: np.ndarray  # (2, receivers, 3): direction of motion, east, north, up
    spread: np.ndarray  # its error in radians; infinite where there is none

    def exchanged(self) -> "Observations":
        """With every P taken for an S, and every S for a P."""
        return Observations(
            self.used[::-1], self.time_s[::-1], self.sigma_s[::-1], self.offset_s, self.axis[::-1], self.spread[::-1]
        )


@dataclass(frozen=True)
class Solution:
    """Times are on the clock of the observations."""

    position_m: np.ndarray
    origin_s: float
    arrivals_s: np.ndarray  # (2, receivers), computed
    arriving: np.ndarray  # (2, receivers, 3): the rays' unit vectors at the receivers; east, north, up
    covariance_m2: np.ndarray
    misfit: float
    edge: bool = False

    @property
    def longest_error_m(self) -> float:
        """The longest half axis of its error ellipsoid."""
        return float(np.sqrt(np.linalg.eigvalsh(self.covariance_m2)[-1]))


class SourceFinder(Protocol):
    """Fits a source to picks."""

    def predict(self, seen: Observations) -> Solution:
        """A quick fit, where events are expected."""
        ...

    def anywhere(self, seen: Observations) -> Solution:
        """A quick fit in the whole region."""
        ...
