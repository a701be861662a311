"""From a node of the scan to the source that explains the most energy, and its errors.

Ever finer lattices are searched, each around the best point of the last. Their axes are scaled so that a step along any
changes the moveout alike. The likelihood of a source is the exponential of half its energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge.numerics import TINY, median
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.radiation import (
    COMPONENTS,
    PRays,
    moveout_covariance_s2_m2,
    orthonormal,
    trace_p,
)
from edge.processing.detection.stack.settings import STACK
from edge.processing.detection.stack.traces import MatchedTraces
from edge.site.stacking import FEWEST_FOR_TENSOR
from edge.site.velocity import P

_UPSAMPLING = 8
_SINC_REACH = 4  # grid samples on either side
_WINDOW_PERIODS = 1.5  # on either side of a predicted arrival, within which a trial source's may lie
_LATTICE = np.indices((5, 5, 5)).reshape(3, -1).T - 2  # in steps from the middle
_FIRST_STEP_RAD = 0.6  # the RMS change of phase across the array, from one point of the first lattice to the next
_FINEST_STEP_RAD = 0.07
_SHIFTS_RAD = np.linspace(-1, 1, 5)  # of the mean arrival, in the first lattice
_MIN_SHIFT_RANGE_RAD = 0.3
_MAX_MOVES = 6  # of a lattice whose best point lies on its surface
_MIN_FIRST_SHARE = 0.75  # of the threshold, that the first lattice must reach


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
        return _residual_variance(self.at_arrival, self.energy, self.trace_gain)

    @property
    def coherence(self) -> float:
        """Its share of what the traces hold beyond their noise. Poor statics lower it."""
        unexplained = (self.residual_variance - 1) * np.count_nonzero(self.trace_gain)
        return float(self.energy / (self.energy + unexplained + TINY))

    @property
    def is_coherent(self) -> bool:
        """Whether that is enough to trust its position."""
        return self.coherence >= STACK.reliable_coherence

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
    return replace(best, covariance_m2=best.covariance_m2 + (weight * apart_m.T) @ apart_m / weight.sum())


def _residual_variance(samples: np.ndarray, energy: float, trace_gain: np.ndarray) -> float:
    """As measured, less the standard error of that measurement."""
    freedom = max(int(np.count_nonzero(trace_gain)) - COMPONENTS, 1)
    variance = (float(np.square(samples).sum()) - energy) / freedom
    return max(variance / (1 + np.sqrt(2 / freedom)), 1.0)


class Refiner:
    """Fits sources to the matched traces of one geometry. It has no memory."""

    def __init__(self, geometry: StackGeometry) -> None:
        self.geometry = geometry
        self.half_window = int(np.ceil(_WINDOW_PERIODS * geometry.period))  # grid samples
        self._rad_per_sample = 2 * np.pi / geometry.period
        fine = np.arange(2 * self.half_window * _UPSAMPLING + 1) / _UPSAMPLING + _SINC_REACH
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
        step_rad = _FIRST_STEP_RAD
        position_m = start_m
        moves = 0
        gather = None
        while True:
            gather = gather or self._gather(traces, position_m, mean_arrival)
            if gather is None:
                return None
            points_m = np.clip(position_m + step_rad * _LATTICE @ gather.steps_m.T, *self.geometry.site.region_m)
            shift_range = max(step_rad / _FIRST_STEP_RAD, _MIN_SHIFT_RANGE_RAD) / self._rad_per_sample
            energy, arrivals = gather.energy(points_m, mean_arrival, shift_range * _SHIFTS_RAD)
            best = int(energy.argmax())
            if energy[best] < _MIN_FIRST_SHARE * least_energy:
                return None

            is_on_surface = np.abs(_LATTICE[best]).max() == _LATTICE.max()
            if is_on_surface and moves < _MAX_MOVES:
                moves += 1
                gather = None if step_rad == _FIRST_STEP_RAD else gather
            else:
                variance = gather.residual_variance(points_m[best], arrivals[best], energy[best])
                step_variance = energy[best] * step_rad**2  # with which a standard error would be one step
                if step_variance < 2 * variance or step_rad / 2 < _FINEST_STEP_RAD:
                    break
                step_rad /= 2
            position_m = points_m[best]
            mean_arrival = arrivals[best]

        weight = np.exp((energy - energy[best]) / (2 * max(variance, step_variance / 2)))
        weight /= weight.sum()
        position_m = weight @ points_m
        deviation_m = points_m - position_m
        covariance_m2 = (weight * deviation_m.T) @ deviation_m
        return self.source_at(traces, position_m, float(weight @ arrivals), covariance_m2)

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

    def _gather(self, traces: MatchedTraces, position_m: np.ndarray, mean_arrival: float) -> "_Gather | None":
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
        return _Gather(geometry, rays, trace_gain, basis.astype(np.float32), starts, fine)


@dataclass(frozen=True)
class _Gather:
    """The traces around the arrivals from one point, finely sampled. Sources near it share its radiation pattern."""

    geometry: StackGeometry
    rays: PRays
    trace_gain: np.ndarray
    basis: np.ndarray
    starts: np.ndarray  # (receivers,): the position of each window's first sample
    fine: np.ndarray  # (receivers, fine samples)

    @property
    def steps_m(self) -> np.ndarray:
        """Three moves of the source, as columns, that each change the phase by one radian in the RMS.

        None is longer than the volume, in whichever direction the array cannot resolve.
        """
        geometry = self.geometry
        variances_s2_m2, axes = np.linalg.eigh(moveout_covariance_s2_m2(self.rays.gradient_s_m[0], self.basis))
        rad_per_m = np.sqrt(np.abs(variances_s2_m2)) * 2 * np.pi * geometry.grid_hz / geometry.period
        return axes / np.maximum(rad_per_m, 1 / np.ptp(geometry.site.volume_m, axis=0).max())

    def samples(self, points_m: np.ndarray, mean_arrival: float, shifts: np.ndarray) -> np.ndarray:
        """The samples (shifts, points, receivers) at the arrivals from points, as their mean is shifted."""
        time_s = self.geometry.tables.rays(points_m).time_s[P].T
        moveout = (time_s - time_s.mean(axis=1, keepdims=True)) * np.float32(self.geometry.grid_hz * _UPSAMPLING)
        moveout += ((mean_arrival - self.starts) * _UPSAMPLING + 0.5).astype(np.float32)
        length = self.fine.shape[1]
        index = moveout.astype(np.int32) + np.rint(shifts * _UPSAMPLING).astype(np.int32)[:, None, None]
        np.clip(index, 0, length - 1, out=index)
        index += np.arange(len(self.fine), dtype=np.int32) * length
        return self.fine.take(index)

    def energy(self, points_m: np.ndarray, mean_arrival: float, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's highest energy (points,), and the mean arrival that gives it.

        Args:
            points_m: the trial sources.
            mean_arrival: a position near theirs.
            shifts: evenly spaced grid samples from it, between which a parabola interpolates.
        """
        spacing = max(round((shifts[1] - shifts[0]) * _UPSAMPLING), 1) / _UPSAMPLING
        shifts = (np.arange(len(shifts)) - len(shifts) // 2) * spacing
        energy = np.square(self.samples(points_m, mean_arrival, shifts) @ self.basis).sum(axis=-1, dtype=float)
        middle = np.clip(energy.argmax(axis=0), 1, len(shifts) - 2)
        before, at, after = np.take_along_axis(energy, middle + np.arange(-1, 2)[:, None], axis=0)
        slope = (after - before) / 2
        curvature = before - 2 * at + after
        offset = np.clip(slope / np.maximum(-curvature, TINY), -1, 1)
        return at + slope * offset + curvature / 2 * offset**2, mean_arrival + shifts[middle] + offset * spacing

    def residual_variance(self, point_m: np.ndarray, mean_arrival: float, energy: float) -> float:
        """As `Source.residual_variance`."""
        return _residual_variance(self.samples(point_m[None], mean_arrival, np.zeros(1)), energy, self.trace_gain)
