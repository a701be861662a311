"""What picking needs of a locator: a trial source, to tell good picks from bad."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

_LONE_SHARE = 0.35  # of the other phase's picks, below which a phase hardly counts
# One phase alone makes an event on this share of the working receivers, but on no fewer and no more than these.
_ONE_PHASE_SHARE, _ONE_PHASE_FEWEST, _ONE_PHASE_MOST = 0.4, 4, 12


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
class OriginFit:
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


class QuickLocator(Protocol):
    """Fits a source to picks."""

    def predict(self, observations: Observations) -> OriginFit:
        """A quick fit, where events are expected."""
        ...

    def anywhere(self, observations: Observations) -> OriginFit:
        """A quick fit in the whole region."""
        ...


def is_single_phase(used: np.ndarray) -> bool:
    """Whether one phase has all but a few of these picks."""
    counts = used.sum(axis=1)
    return bool(counts.min() < _LONE_SHARE * counts.max())


def fewest_of_one_phase(receivers: int) -> float:
    """The picks that make an event with no other phase, among so many working receivers."""
    return min(receivers, max(_ONE_PHASE_FEWEST, min(_ONE_PHASE_SHARE * receivers, _ONE_PHASE_MOST)))
