"""The traces around one trial source's arrivals, and the energy of the sources near it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edge.numerics import TINY
from edge.processing.detection.stack.geometry import StackGeometry
from edge.processing.detection.stack.radiation import PRays, moveout_covariance_s2_m2
from edge.processing.detection.stack.source import residual_variance
from edge.site.velocity import P

UPSAMPLING = 8  # fine samples in a grid sample
FIRST_STEP_RAD = 0.6  # the RMS change of phase across the array, from one point of the coarsest lattice to the next
_LATTICE = np.indices((5, 5, 5)).reshape(3, -1).T - 2  # in steps from the middle
_SHIFTS = np.arange(-2, 3)  # of the mean arrival, likewise
_SHIFT_OVER_STEP = 0.83  # from one of those to the next, in phase
_MIN_SHIFT_RAD = 0.15


@dataclass(frozen=True)
class Lattice:
    """Trial sources around a point."""

    points_m: np.ndarray  # (points, 3)
    mean_arrivals: np.ndarray  # (points,): positions in the traces
    energy: np.ndarray  # (points,)
    step_rad: float

    @property
    def best(self) -> tuple[np.ndarray, float, float]:
        """The point with the most energy, its mean arrival, and that energy."""
        index = self.energy.argmax()
        return self.points_m[index], float(self.mean_arrivals[index]), float(self.energy[index])

    @property
    def is_best_inside(self) -> bool:
        """Whether that point has neighbours on every side."""
        return bool(np.abs(_LATTICE[self.energy.argmax()]).max() < _LATTICE.max())

    @property
    def step_variance(self) -> float:
        """The variance of the traces with which the position's standard error would be one step."""
        return float(self.energy.max()) * self.step_rad**2


@dataclass(frozen=True)
class Gather:
    """The traces around the arrivals from one point, finely sampled. Sources near it share its radiation pattern."""

    geometry: StackGeometry
    rays: PRays
    trace_gain: np.ndarray
    basis: np.ndarray
    starts: np.ndarray  # (receivers,): the position of each window's first sample
    fine: np.ndarray  # (receivers, fine samples)

    @cached_property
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
        moveout = (time_s - time_s.mean(axis=1, keepdims=True)) * np.float32(self.geometry.grid_hz * UPSAMPLING)
        moveout += ((mean_arrival - self.starts) * UPSAMPLING + 0.5).astype(np.float32)
        length = self.fine.shape[1]
        index = moveout.astype(np.int32) + np.rint(shifts * UPSAMPLING).astype(np.int32)[:, None, None]
        np.clip(index, 0, length - 1, out=index)
        index += np.arange(len(self.fine), dtype=np.int32) * length
        return self.fine.take(index)

    def lattice(self, centre_m: np.ndarray, mean_arrival: float, step_rad: float) -> Lattice:
        """The trial sources around a point, each at its best time. A parabola interpolates between the times.

        Args:
            centre_m: the point.
            mean_arrival: the position of its mean arrival.
            step_rad: the RMS change of phase across the array, from one trial source to the next.
        """
        points_m = np.clip(centre_m + step_rad * _LATTICE @ self.steps_m.T, *self.geometry.site.region_m)
        shift_rad = max(_SHIFT_OVER_STEP * step_rad, _MIN_SHIFT_RAD)
        spacing = max(round(shift_rad / (2 * np.pi) * self.geometry.period * UPSAMPLING), 1) / UPSAMPLING
        shifts = _SHIFTS * spacing
        energy = np.square(self.samples(points_m, mean_arrival, shifts) @ self.basis).sum(axis=-1, dtype=float)
        middle = np.clip(energy.argmax(axis=0), 1, len(shifts) - 2)
        before, at, after = np.take_along_axis(energy, middle + np.arange(-1, 2)[:, None], axis=0)
        slope = (after - before) / 2
        curvature = before - 2 * at + after
        offset = np.clip(slope / np.maximum(-curvature, TINY), -1, 1)
        highest = at + slope * offset + curvature / 2 * offset**2
        return Lattice(points_m, mean_arrival + shifts[middle] + offset * spacing, highest, step_rad)

    def residual_variance(self, point_m: np.ndarray, mean_arrival: float, energy: float) -> float:
        """As `Source.residual_variance`."""
        return residual_variance(self.samples(point_m[None], mean_arrival, np.zeros(1)), energy, self.trace_gain)
