"""How badly trial points explain an event's arrival times and polarizations.

A misfit is a negative log likelihood, so misfits add, and the posterior is proportional to exp(-misfit). Every residual
follows Student's t, whose heavy tails let outliers count little. `edge/kernels/misfit.c` has the same loops in C.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from edge.kernels import calls
from edge.processing.location.observations import Observations
from edge.site.tables import Rays
from edge.site.velocity import P, S

FREEDOM = 4.0  # the degrees of freedom of Student's t
MEAN_PICK_MISFIT = 0.7  # the mean of `student` for a pick whose error does follow that distribution
_REWEIGHTINGS = 2  # iterations of reweighted least squares for an origin time
_S_MINUS_P_PICKS = 4  # many picks agree on the S-P time, so the tail of its residual is as that of so many

# The errors in radians that coupling and layering add to a direction of motion, however linear that is.
_P_AZIMUTH_FLOOR = 0.035
_DIP_FLOOR = 0.25
_S_FLOOR = 0.09
_MAX_USABLE_SPREAD = 0.7  # radians; a direction with a larger error is not used

# For measuring the scatter of P's azimuths.
_MIN_DIRECTIONS = 3
_MAX_SCATTER = 0.3  # radians; a direction that is further off counts as this far
_MIN_OFFSET_M = 1e-3  # keeps an azimuth finite straight above or below a receiver


def student(squared_score: np.ndarray) -> np.ndarray:
    """The negative log density of Student's t, but for a constant, from squared residuals over their variances."""
    return (FREEDOM + 1) / 2 * np.log(1 + squared_score / FREEDOM)


def _sum_over_receivers(values: np.ndarray) -> np.ndarray:
    """Of an array (..., receivers, points). A product with ones is several times quicker than numpy's sum."""
    return np.ones(values.shape[-2], np.float32) @ values


def _summed_student(squared_residual: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """`student` summed over the receivers.

    Args:
        squared_residual: (receivers, points). It is overwritten.
        scale: `FREEDOM` times the residuals' variance.
    """
    squared_residual /= scale
    squared_residual += 1
    logs = np.log(squared_residual, out=squared_residual)
    return (FREEDOM + 1) / 2 * _sum_over_receivers(logs)


def _fit_origin_times(pick_s: np.ndarray, variance: np.ndarray, travel_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's origin time and the misfit about it, by iteratively reweighted least squares.

    Args:
        pick_s: the arrival times (receivers,) of one phase.
        variance: of each; infinite where there is no pick, so that it counts for nothing.
        travel_s: the traveltimes (receivers, points).
    """
    if kernels := calls.compiled():
        return kernels.timing_misfit(pick_s, variance, travel_s, _REWEIGHTINGS, FREEDOM)
    implied_origin_s = pick_s[:, None] - travel_s
    weight = 1 / variance
    origin_s = weight @ implied_origin_s / weight.sum()
    scale = FREEDOM * variance[:, None]  # the squared residual from which a pick's weight falls
    for _ in range(_REWEIGHTINGS):
        weight = 1 / (np.square(implied_origin_s - origin_s) + scale)
        origin_s = _sum_over_receivers(weight * implied_origin_s) / _sum_over_receivers(weight)
    misfit = _summed_student(np.square(implied_origin_s - origin_s), scale)
    return origin_s, misfit.astype(float)


class OriginTimes(NamedTuple):
    """What the picks of one phase say of each point."""

    origin_s: np.ndarray  # (points,)
    misfit: np.ndarray  # (points,): of the picks, about that origin time
    variance: float  # of the origin time, with the error that all these picks share

    def difference_misfit(self, other: "OriginTimes") -> np.ndarray:
        """Of the difference between two phases' origin times, which is one more residual."""
        squared_score = (other.origin_s - self.origin_s) ** 2 / (self.variance + other.variance)
        return _S_MINUS_P_PICKS * student(squared_score / _S_MINUS_P_PICKS)

    def joined(self, other: "OriginTimes") -> "OriginTimes":
        """What two phases say together."""
        share = self.variance / (self.variance + other.variance)
        origin_s = self.origin_s + (other.origin_s - self.origin_s) * share
        return OriginTimes(origin_s, self.misfit + other.misfit + self.difference_misfit(other), share * other.variance)


class PhaseTimes:
    """The picks of one phase.

    Args:
        is_picked: which receivers (receivers,) have one.
        time_s: their times.
        sigma_s: their standard errors.
        offset_s: the standard error that all receivers share in the time between this phase and another.
    """

    def __init__(self, is_picked: np.ndarray, time_s: np.ndarray, sigma_s: np.ndarray, offset_s: float) -> None:
        self.time_s = np.where(is_picked, time_s, 0).astype(np.float32)
        self.variance = np.where(is_picked, sigma_s**2, np.inf).astype(np.float32)
        self._offset_s = offset_s

    def fit(self, travel_s: np.ndarray, blur_s: float) -> OriginTimes:
        """To the traveltimes (receivers, points), which may be off by `blur_s`."""
        blur_variance = np.float32(blur_s) ** 2
        variance = self.variance + blur_variance
        origin_s, misfit = _fit_origin_times(self.time_s, variance, travel_s)
        random_variance = 1 / (1 / variance).sum()
        shared_variance = (self._offset_s**2 + blur_variance) / 2
        return OriginTimes(origin_s, misfit, float(random_variance + shared_variance))


class Timing:
    """The misfit of an event's arrival times.

    P and S each give an origin time of their own, since all picks of one phase may share an error.
    """

    def __init__(self, observations: Observations) -> None:
        by_phase = zip(observations.is_picked, observations.time_s, observations.sigma_s, strict=True)
        self._of_phase = {
            phase: PhaseTimes(is_picked, time_s, sigma_s, observations.offset_s)
            for phase, (is_picked, time_s, sigma_s) in enumerate(by_phase)
            if is_picked.any()
        }

    def __call__(self, rays: Rays, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin time and the misfit of each point.

        Args:
            rays: from the points to the receivers.
            blur_s: how far the P and the S traveltimes (2,) may be off, because a point represents a whole cell.
        """
        fits = [picks.fit(rays.time_s[phase], blur_s[phase]) for phase, picks in self._of_phase.items()]
        joint = reduce(OriginTimes.joined, fits)
        return joint.origin_s, joint.misfit

    def picked_as_sv(self, rays: Rays) -> np.ndarray:
        """A mask (receivers, points) of the S picks that are taken for SV. Here there are none."""
        return np.zeros(rays.east_m.shape, bool)


class Polarization:
    """The misfit of an event's directions of particle motion: P moves along its ray, and S across its own.

    The residuals are components of the motion's unit vector that should be zero, so its sign does not matter. For P
    they are the *transverse* component, across the ray's vertical plane, and the *dip* component, across the ray within
    that plane. For S it is the *longitudinal* component, along the ray. While small, each is an angle in radians.
    """

    def __init__(self, observations: Observations) -> None:
        is_usable = observations.is_picked & (observations.spread < _MAX_USABLE_SPREAD)
        self._has_phase = is_usable.any(axis=1).tolist()
        self._axis = np.where(is_usable[..., None], observations.axis, 0).astype(np.float32)

        measured_variance = np.where(is_usable, observations.spread**2, np.inf)
        transverse_variance = measured_variance[P] + _P_AZIMUTH_FLOOR**2
        dip_variance = measured_variance[P] + _DIP_FLOOR**2
        s_dip_error = _DIP_FLOOR * self._axis[S, :, 2]  # an error in the ray's dip matters only for vertical motion
        longitudinal_variance = measured_variance[S] + _S_FLOOR**2 + s_dip_error**2
        self._variance = np.array([transverse_variance, dip_variance, longitudinal_variance], np.float32)

    def __call__(self, rays: Rays, blur_m: float) -> np.ndarray:
        """The misfit of each point, from which the source may lie `blur_m` away."""
        if kernels := calls.compiled():
            return kernels.polarization_misfit(
                axis=self._axis,
                variance=self._variance,
                cos_incidence=rays.cos_incidence,
                east_m=rays.east_m,
                north_m=rays.north_m,
                freedom=FREEDOM,
                blur_m=blur_m,
            )
        blur_variance = np.square(np.float32(blur_m) * rays.inverse_offset_per_m)  # of the azimuth, across a cell
        misfit = np.zeros(len(rays.points_m))
        if self._has_phase[P]:
            misfit += self._p_misfit(rays, blur_variance)
        if self._has_phase[S]:
            misfit += self._s_misfit(rays, blur_variance)
        return misfit

    def _p_misfit(self, rays: Rays, blur_variance: np.ndarray) -> np.ndarray:
        east, north, up = self._axis[P].T[..., None]
        transverse_variance, dip_variance, _ = self._variance[..., None]

        transverse = rays.cos_azimuth * east - rays.sin_azimuth * north
        horizontal_share = 1 - up**2
        widening = 1 + np.minimum(blur_variance, 1) * (horizontal_share / transverse_variance)
        azimuth_misfit = _summed_student(transverse**2, widening * (FREEDOM * transverse_variance))
        # Straight below a receiver every azimuth fits. The normalization of the density makes up for that.
        normalization = _sum_over_receivers(np.log(widening)) / 2

        radial = rays.sin_azimuth * east + rays.cos_azimuth * north
        dip = radial * rays.cos_incidence[P] - up * rays.sin_incidence[P]
        dip_misfit = _summed_student(dip**2, FREEDOM * (blur_variance + dip_variance))
        return azimuth_misfit + normalization + dip_misfit / 2  # layers bend all rays alike, so the dip counts half

    def _s_misfit(self, rays: Rays, blur_variance: np.ndarray) -> np.ndarray:
        east, north, up = self._axis[S].T[..., None]
        _, _, longitudinal_variance = self._variance[..., None]
        radial = rays.sin_azimuth * east + rays.cos_azimuth * north
        longitudinal = radial * rays.sin_incidence[S] + up * rays.cos_incidence[S]
        return _summed_student(longitudinal**2, FREEDOM * (blur_variance + longitudinal_variance))


class MisfitTerms:
    """Both misfits of one event, prepared for the many points of a search.

    Args:
        observations: the picks and their polarizations.
        timing: the misfit of their times, if an S pick need not be of the tables' S.
    """

    def __init__(self, observations: Observations, timing: Timing | None = None) -> None:
        self.is_picked = observations.is_picked
        self.pick_count = observations.pick_count
        self.has_two_waves = observations.has_two_waves
        self.timing = timing or Timing(observations)
        self.polarization = Polarization(observations.with_clearer_s_axes())


def with_observed_scatter(observations: Observations, receivers_m: np.ndarray, source_m: np.ndarray) -> Observations:
    """With the errors of P's directions widened to their scatter about a trial source, if that is larger.

    A badly coupled tool rings, and so turns the direction of a clean pulse, which the pulse's linearity does not show.

    Args:
        observations: the picks and their polarizations.
        receivers_m: the receivers' positions (receivers, 3).
        source_m: the trial source.
    """
    is_usable = observations.is_picked[P] & (observations.spread[P] < _MAX_SCATTER)
    if is_usable.sum() < _MIN_DIRECTIONS:
        return observations
    east_m, north_m = (receivers_m[is_usable, :2] - source_m[:2]).T
    offset_m = np.hypot(east_m, north_m) + _MIN_OFFSET_M
    east, north, _ = observations.axis[P, is_usable].T
    transverse = (north_m * east - east_m * north) / offset_m

    mean_deviation = np.minimum(np.abs(transverse), _MAX_SCATTER).mean()
    observed_sigma = mean_deviation * np.sqrt(np.pi / 2)  # as for a Gaussian
    stated_variance = np.square(observations.spread[P, is_usable]).mean()
    excess_variance = observed_sigma**2 - stated_variance - _P_AZIMUTH_FLOOR**2
    excess_sigma = np.sqrt(max(excess_variance, 0))
    return replace(observations, spread=np.hypot(observations.spread, [[excess_sigma], [0]]))
