"""From a node of the scan to the source that explains the most energy, and its errors.

Ever finer lattices are searched, each around the best point of the last. Their axes are scaled so that a step along any
changes the moveout alike. The likelihood of a source is the exponential of half its energy.
"""

from collections.abc import Sequence

import numpy as np

from edge.numerics import median
from edge.processing.detection.stack.gather import FIRST_STEP_RAD, UPSAMPLING, Gather, Lattice
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.radiation import (
    orthonormal,
    trace_p,
)
from edge.processing.detection.stack.source import Source, spread_m2
from edge.processing.detection.stack.traces import MatchedTraces
from edge.site.stacking import FEWEST_FOR_TENSOR

_SINC_REACH = 4  # grid samples on either side
_WINDOW_PERIODS = 1.5  # on either side of a predicted arrival, within which a trial source's may lie
_FINEST_STEP_RAD = 0.07
_OWN_PEAK_RAD = 1.0  # a point that changes the phase by more lies on another peak
_MAX_MOVES = 6  # of a lattice whose best point lies on its surface
_MIN_FIRST_SHARE = 0.75  # of the threshold, that the first lattice must reach


def _of_other_peaks_m2(
    lattices: Sequence[Lattice], gather: Gather, position_m: np.ndarray, energy: float, variance: float
) -> np.ndarray:
    """What the points of the coarsest lattices that lie off a source's own peak add to its covariance.

    Args:
        lattices: those that were searched.
        gather: gives the scale of a peak.
        position_m: of the source.
        energy: of the source.
        variance: of the traces about it.
    """
    apart_m = np.vstack([lattice.points_m for lattice in lattices]) - position_m
    is_other = np.linalg.norm(np.linalg.solve(gather.steps_m, apart_m.T), axis=0) > _OWN_PEAK_RAD
    lower = np.minimum(np.hstack([lattice.energy for lattice in lattices]) - energy, 0)
    weight = is_other * np.exp(lower / (2 * variance))
    return spread_m2(apart_m, weight / (1 + weight.sum()))


class Refiner:
    """Fits sources to the matched traces of one geometry. It has no memory."""

    def __init__(self, geometry: StackGeometry) -> None:
        self.geometry = geometry
        self.half_window = int(np.ceil(_WINDOW_PERIODS * geometry.period))  # grid samples
        fine = np.arange(2 * self.half_window * UPSAMPLING + 1) / UPSAMPLING + _SINC_REACH
        lag = fine - np.arange(2 * (self.half_window + _SINC_REACH) + 1)[:, None]
        lanczos = np.sinc(lag) * np.sinc(lag / _SINC_REACH) * (np.abs(lag) < _SINC_REACH)
        self._interpolation = lanczos.astype(np.float32)

    def fit(
        self, traces: MatchedTraces, start_m: np.ndarray, mean_arrival: float, least_energy: float
    ) -> Source | None:
        """The best source near a point, anywhere in the region. None if it falls far short of `least_energy`.

        Args:
            traces: hold its P wave.
            start_m: the point.
            mean_arrival: the position of the mean P arrival from it.
            least_energy: the threshold.
        """
        climbed = self._climb(traces, start_m, mean_arrival, least_energy)
        if climbed is None:
            return None
        gather, first_lattices = climbed
        lattice = first_lattices[-1]
        variance = gather.residual_variance(*lattice.best)
        while lattice.step_variance >= 2 * variance and lattice.step_rad / 2 >= _FINEST_STEP_RAD:
            lattice = gather.lattice(*lattice.best[:2], lattice.step_rad / 2)
            for _ in range(_MAX_MOVES):
                if lattice.is_best_inside:
                    break
                lattice = gather.lattice(*lattice.best[:2], lattice.step_rad)
            variance = gather.residual_variance(*lattice.best)

        # A peak that is narrower than the lattice is widened to it, so that the mean lies between the points.
        *_, highest = lattice.best
        weight = np.exp((lattice.energy - highest) / (2 * max(variance, lattice.step_variance / 2)))
        weight /= weight.sum()
        position_m = weight @ lattice.points_m
        covariance_m2 = spread_m2(lattice.points_m - position_m, weight)
        covariance_m2 += _of_other_peaks_m2(first_lattices, gather, position_m, highest, variance)
        return self.source_at(traces, position_m, float(weight @ lattice.mean_arrivals), covariance_m2)

    def _climb(
        self, traces: MatchedTraces, position_m: np.ndarray, mean_arrival: float, least_energy: float
    ) -> tuple[Gather, list[Lattice]] | None:
        """The coarsest lattices, each around the best point of the one before, until that lies inside one."""
        lattices = []
        for _ in range(_MAX_MOVES + 1):
            gather = self._gather(traces, position_m, mean_arrival)
            if gather is None:
                return None
            lattices.append(gather.lattice(position_m, mean_arrival, FIRST_STEP_RAD))
            position_m, mean_arrival, energy = lattices[-1].best
            if energy < _MIN_FIRST_SHARE * least_energy:
                return None
            if lattices[-1].is_best_inside:
                break
        assert gather
        return gather, lattices

    def source_at(
        self, traces: MatchedTraces, position_m: np.ndarray, mean_arrival: float, covariance_m2: np.ndarray
    ) -> Source | None:
        """The source at a known position. None if too few traces have samples of it.

        Args:
            traces: hold its P wave.
            position_m: its position.
            mean_arrival: the position of its mean P arrival.
            covariance_m2: of its position.
        """
        gather = self._gather(traces, position_m, mean_arrival)
        if gather is None:
            return None
        reach = round(self.geometry.period / 2)
        aligned = gather.samples(position_m[None], mean_arrival, np.arange(-reach, reach + 1))[:, 0].T
        origin = mean_arrival - gather.rays.time_s.mean() * traces.grid_hz
        return Source(position_m, origin, covariance_m2, gather.rays, gather.trace_gain, gather.basis, aligned)

    def _gather(self, traces: MatchedTraces, position_m: np.ndarray, mean_arrival: float) -> Gather | None:
        geometry = self.geometry
        rays = trace_p(geometry.tables, position_m[None])
        arrivals = mean_arrival + (rays.time_s[0] - rays.time_s.mean()) * traces.grid_hz
        amplitude_weight = traces.amplitude_weight
        variance = traces.loudness_at(traces.rows, arrivals)
        is_usable = (amplitude_weight > 0) & np.isfinite(variance)
        if is_usable.sum() < FEWEST_FOR_TENSOR:
            return None
        # A trace that lacks a strong wave, as when its clock is wrong, must not outweigh those that hold it.
        weight = np.square(amplitude_weight)
        of_wave = median((variance[is_usable] - 1) / weight[is_usable])
        trace_gain = is_usable / np.sqrt(np.maximum(variance, 1 + of_wave * weight))

        starts = np.rint(arrivals).astype(int) - self.half_window
        windows = traces.cut(traces.rows, starts - _SINC_REACH, len(self._interpolation))
        fine = (windows * trace_gain[:, None].astype(np.float32)) @ self._interpolation
        fine[:, [0, -1]] = 0  # for the arrivals that lie beyond a window
        basis = orthonormal(rays.amplitude[0] * (amplitude_weight * trace_gain)[:, None])
        return Gather(geometry, rays, trace_gain, basis.astype(np.float32), starts, fine)
