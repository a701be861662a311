"""A point source that has been fitted to the matched traces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge.numerics import TINY
from edge.processing.detection.stack.radiation import COMPONENTS, PRays
from edge.processing.detection.stack.settings import STACK


@dataclass(frozen=True)
class Source:
    """A point source, and what its P wave looks like on the stacked receivers."""

    position_m: np.ndarray
    origin: float  # a position in the traces
    covariance_m2: np.ndarray  # of the position, from the noise alone
    rays: PRays  # from that one position
    trace_gain: np.ndarray  # (receivers,): brings each trace to unit running noise at its arrival; zero in a gap
    basis: np.ndarray  # (receivers, 6), from `orthonormal`
    aligned: np.ndarray  # (receivers, lags): the traces, times `trace_gain`, at whole samples around their arrivals
    is_doubtful: bool = False  # whether much of its wave fits no point source there

    @property
    def at_arrival(self) -> np.ndarray:
        """The samples (receivers,) at the arrivals."""
        return self.aligned[:, self.aligned.shape[1] // 2]

    @property
    def energy(self) -> float:
        """That its best tensor explains."""
        return float(np.square(self.at_arrival @ self.basis).sum())

    @property
    def residual_variance(self) -> float:
        """Of the traces at their arrivals, once the source is taken out. It is one for noise, and never less."""
        return residual_variance(self.at_arrival, self.energy, self.trace_gain)

    @property
    def coherence(self) -> float:
        """Its share of what the traces hold beyond their noise. Poor statics lower it."""
        unexplained = (self.residual_variance - 1) * np.count_nonzero(self.trace_gain)
        return float(self.energy / (self.energy + unexplained + TINY))

    @property
    def is_reliable(self) -> bool:
        """Whether it is surely no side lobe of another source."""
        return self.coherence >= STACK.reliable_coherence and not self.is_doubtful

    @property
    def is_clear(self) -> bool:
        """Whether its P wave shows on many of the single traces."""
        is_used = self.trace_gain > 0
        snr = np.abs(self.at_arrival[is_used]) / self.trace_gain[is_used]
        return bool((snr > STACK.min_pick_snr).mean() >= STACK.clear_share)

    def arrivals(self, grid_hz: int) -> np.ndarray:
        """The positions (receivers,) of P."""
        return self.origin + self.rays.time_s[0] * grid_hz


def likeliest(sources: Sequence[Source]) -> Source:
    """Of several for one wave, that which explains the most. Its errors cover the others, each by its likelihood."""
    energy = np.array([source.energy for source in sources])
    best = sources[int(energy.argmax())]
    weight = np.exp((energy - energy.max()) / (2 * best.residual_variance))
    apart_m = np.array([source.position_m for source in sources]) - best.position_m
    return replace(best, covariance_m2=best.covariance_m2 + spread_m2(apart_m, weight / weight.sum()))


def spread_m2(apart_m: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted sum (3, 3) of the outer products of offsets (points, 3)."""
    return (weight * apart_m.T) @ apart_m


def residual_variance(samples: np.ndarray, energy: float, trace_gain: np.ndarray) -> float:
    """That of `Source`: as measured, less the standard error of that measurement.

    Args:
        samples: of each trace at its arrival.
        energy: that the source explains of them.
        trace_gain: is zero for the traces that do not count.
    """
    freedom = max(int(np.count_nonzero(trace_gain)) - COMPONENTS, 1)
    variance = (float(np.square(samples).sum()) - energy) / freedom
    return max(variance / (1 + np.sqrt(2 / freedom)), 1.0)
