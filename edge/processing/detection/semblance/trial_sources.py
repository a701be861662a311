"""Where a swarm's missed events may lie: around those that have been found."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge.numerics import median
from edge.processing.detection.semblance.neighbours import Neighbours, moveout_difference
from edge.processing.detection.semblance.settings import SEMBLANCE
from edge.processing.detection.semblance.waves import Wave
from edge.processing.location.locator import Locator
from edge.site.velocity import P, S

FITTING_SOURCES = 48  # that stand for all whose moveout fits a wave
_SOURCES = 1024
_SCATTER = (0.03, 0.12)  # of the distance to the receivers: the standard deviations of the first half and the second


@dataclass(frozen=True)
class MasterEvent:
    """An event of the swarm that the networks have picked with both phases."""

    sample: float  # of its S wave, in network samples from 1970
    position_m: np.ndarray
    residual: np.ndarray  # (2, receivers): network samples from its predicted arrivals to its picks; NaN with none


def _statics(masters: Sequence[MasterEvent]) -> np.ndarray:
    """Each receiver's median residual (2, receivers), which is what the velocity model lacks for this swarm."""
    residuals = np.array([master.residual for master in masters])
    statics = np.zeros(residuals.shape[1:])
    for phase, receiver in np.ndindex(statics.shape):
        values = residuals[:, phase, receiver]
        known = values[np.isfinite(values)]
        if len(known) >= SEMBLANCE.min_master_events:
            statics[phase, receiver] = median(known)
    return statics


def _scattered_m(masters: Sequence[MasterEvent], locator: Locator) -> np.ndarray:
    """Random points (sources, 3) around the master events, the nearer ones first."""
    masters_m = np.array([master.position_m for master in reversed(masters)])
    distance_m = locator.site.receivers.mean_distance_m(masters_m.mean(axis=0))
    sigma_m = distance_m * np.repeat(_SCATTER, _SOURCES // len(_SCATTER))
    offsets_m = sigma_m[:, None] * np.random.default_rng(0).normal(size=(_SOURCES, 3))
    return np.clip(np.resize(masters_m, (_SOURCES, 3)) + offsets_m, *locator.site.reach_m)


class TrialSources:
    """Points around a swarm's master events, with their rays.

    Args:
        masters: oldest first.
        locator: gives the site and its tables.
        neighbours: between which moveouts are compared.
        rate_hz: the networks' rate.

    Attributes:
        statics: network samples (2, receivers) that have been added to the tables' times.
        traveltimes: (sources, 2, receivers), in network samples.
        delays: between neighbours (sources, 2, pairs).
        arriving: the rays' unit vectors (2, receivers, sources, 3) at the receivers.
    """

    def __init__(
        self, masters: Sequence[MasterEvent], locator: Locator, neighbours: Neighbours, rate_hz: float
    ) -> None:
        rays = locator.tables.rays(_scattered_m(masters, locator))
        self.statics = _statics(masters)
        self.traveltimes = rays.time_s.transpose(2, 0, 1) * rate_hz + self.statics
        self.delays = neighbours.delays(self.traveltimes)
        self.arriving = rays.arriving
        self.neighbours = neighbours

    def distinct(self) -> np.ndarray:
        """The indices of sources whose S moveouts stand for all others', or for as many as can be scanned."""
        chosen: list[int] = []
        uncovered = np.arange(_SOURCES)
        while len(uncovered) and len(chosen) < SEMBLANCE.max_moveouts:
            chosen.append(uncovered[0])
            difference = moveout_difference(self.delays[uncovered, S], self.delays[uncovered[0], S])
            uncovered = uncovered[difference > SEMBLANCE.same_moveout]
        return np.array(chosen)

    def moveouts(self, sources: np.ndarray) -> np.ndarray:
        """Network samples (sources, receivers) from the mean S arrival of each of some sources, given by index."""
        traveltimes = self.traveltimes[sources, S]
        return traveltimes - traveltimes.mean(axis=1, keepdims=True)

    def nearest(self, arrivals: np.ndarray, phase: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the sources that best fit a wave's moveout, and their differences from it, best first.

        Args:
            arrivals: the wave's (receivers,).
            phase: as which it is taken.
            count: how many are wanted.
        """
        difference = moveout_difference(self.delays[:, phase], self.neighbours.delays(arrivals))
        sources = np.argsort(difference, kind="stable")[:count]
        return sources, difference[sources]

    def polarization_misfits(self, wave: Wave, phase: int) -> np.ndarray:
        """The shares of a wave's energy that a phase cannot have, for each of the sources that best fit its moveout."""
        sources, _ = self.nearest(wave.at, phase, FITTING_SOURCES)
        along_rays = wave.share_along(self.arriving[phase][:, sources])
        return 1 - along_rays if phase == P else along_rays
