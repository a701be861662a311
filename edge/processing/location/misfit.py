"""How badly a point explains an event's picks and polarizations. All tails are heavy, so outliers count little.

A misfit is minus a log likelihood, so that misfits add, and the posterior is proportional to exp(-misfit).
"""

from dataclasses import replace

import numpy as np

from edge.kernels import calls
from edge.processing.location.observations import Observations
from edge.site.tables import Rays
from edge.site.velocity import P, S

FREEDOM = 4.0  # of Student's t
USUAL_MISFIT = 0.7  # the mean of `student` for one pick whose error does follow that t
_AZIMUTH_FLOOR, _DIP_FLOOR, _S_FLOOR = 0.035, 0.25, 0.09  # radians that coupling and layering add
_USELESS_SPREAD = 0.7  # radians
_REWEIGHTINGS = 2
_OFFSET_PICKS = 4  # many picks agree on S minus P, so its tail is as that of so many
_FEWEST_DIRECTIONS = 3
_NEAREST_M = 1e-3
_STRAY = 0.3  # radians; a direction that is further off counts as this far


def student(z2: np.ndarray) -> np.ndarray:
    """Minus the log density of Student's t, but for a constant, from squared standard scores."""
    return (FREEDOM + 1) / 2 * np.log(1 + z2 / FREEDOM)


def _summed(values: np.ndarray) -> np.ndarray:
    """Over the receivers (..., receivers, points). A product with ones is several times quicker than numpy's sum."""
    return np.ones(values.shape[-2], np.float32) @ values


def _summed_student(squared: np.ndarray, knee: np.ndarray) -> np.ndarray:
    """`student` summed over the receivers. `knee` is `FREEDOM` times the variance; `squared` residuals are spoilt."""
    squared /= knee
    squared += 1
    return (FREEDOM + 1) / 2 * _summed(np.log(squared, out=squared))


def _of_phase(pick_s: np.ndarray, variance: np.ndarray, travel_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's origin time and the misfit about it, by iteratively reweighted least squares.

    Args:
        pick_s: of one phase (receivers,).
        variance: of each pick; infinite where there is none, so that it counts for nothing.
        travel_s: from the points (receivers, points).
    """
    if kernels := calls.compiled():
        return kernels.timing_misfit(pick_s, variance, travel_s, _REWEIGHTINGS, FREEDOM)
    delays, weight = pick_s[:, None] - travel_s, 1 / variance
    origin = weight @ delays / weight.sum()
    knee = FREEDOM * variance[:, None]  # the squared residual from which a pick's pull weakens
    for _ in range(_REWEIGHTINGS):
        trust = 1 / (np.square(delays - origin) + knee)
        origin = _summed(trust * delays) / _summed(trust)
    return origin, _summed_student(np.square(delays - origin), knee).astype(float)


class Timing:
    """The misfit of an event's picks.

    P and S each give an origin time of their own, since all picks of one phase may share an error. How far the two
    differ is then one more residual.
    """

    def __init__(self, observations: Observations) -> None:
        self._phases = np.flatnonzero(observations.is_picked.any(axis=1)).tolist()
        self._pick_s = np.where(observations.is_picked, observations.time_s, 0).astype(np.float32)
        self._variance = np.where(observations.is_picked, observations.sigma_s**2, np.inf).astype(np.float32)
        self._offset_s = observations.offset_s

    def __call__(self, rays: Rays, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The origin time and the misfit of each point.

        Args:
            rays: from the points to the receivers.
            blur_s: how far the P and the S traveltimes (2,) may be off, because a point stands for a whole cell.
        """
        blur2 = np.square(blur_s, dtype=np.float32)
        variance = self._variance + blur2[:, None]
        fits = [_of_phase(self._pick_s[phase], variance[phase], rays.time_s[phase]) for phase in self._phases]
        if len(fits) == 1:
            return fits[0]

        (p_origin, p_misfit), (s_origin, s_misfit) = fits
        shared_variance = (self._offset_s**2 + blur2) / 2
        of_p, of_s = (1 / (1 / variance).sum(axis=1) + shared_variance).tolist()  # the variances of the origin times
        apart = s_origin - p_origin
        origin = p_origin + apart * (of_p / (of_p + of_s))
        z2 = apart**2 / (of_p + of_s)
        return origin, p_misfit + s_misfit + _OFFSET_PICKS * student(z2 / _OFFSET_PICKS)


class Polarization:
    """The misfit of an event's directions of motion: P moves along its ray, and S across its own.

    The residuals are parts of the motion's unit vector that should be zero, so its sign does not matter. For P they
    are the part across the ray's vertical plane (`sideways`), and that across the ray within the plane (`dip`). For S
    it is the part `along` the ray. Each is about an angle in radians while it is small.
    """

    def __init__(self, observations: Observations) -> None:
        usable = observations.is_picked & (observations.spread < _USELESS_SPREAD)
        self._has_p, self._has_s = usable.any(axis=1).tolist()
        self._axis = np.where(usable[..., None], observations.axis, 0).astype(np.float32)
        spread2 = np.where(usable, observations.spread**2, np.inf)
        sideways, dip = spread2[P] + _AZIMUTH_FLOOR**2, spread2[P] + _DIP_FLOOR**2
        along = spread2[S] + _S_FLOOR**2 + (_DIP_FLOOR * self._axis[S, :, 2]) ** 2
        self._variance = np.array([sideways, dip, along], np.float32)  # infinite where there is no direction

    def _of_p(self, rays: Rays, blur2: np.ndarray) -> np.ndarray:
        (east, north), (u_east, u_north, u_up) = rays.heading, self._axis[P].T[..., None]
        sideways_variance, dip_variance, _ = self._variance[..., None]
        sideways = north * u_east - east * u_north
        widening = 1 + np.minimum(blur2, 1) * ((1 - u_up**2) / sideways_variance)
        of_azimuth = _summed_student(sideways**2, widening * (FREEDOM * sideways_variance))
        # Straight below a receiver every azimuth fits. The density's own height makes up for that.
        height = _summed(np.log(widening)) / 2
        dip = (east * u_east + north * u_north) * rays.rise[P] - u_up * rays.run[P]
        of_dip = _summed_student(dip**2, FREEDOM * (blur2 + dip_variance))
        return of_azimuth + height + of_dip / 2  # layers bend all rays alike, so the dip counts half

    def _of_s(self, rays: Rays, blur2: np.ndarray) -> np.ndarray:
        (east, north), (u_east, u_north, u_up) = rays.heading, self._axis[S].T[..., None]
        *_, along_variance = self._variance[..., None]
        along = (east * u_east + north * u_north) * rays.run[S] + u_up * rays.rise[S]
        return _summed_student(along**2, FREEDOM * (blur2 + along_variance))

    def __call__(self, rays: Rays, blur_m: float) -> np.ndarray:
        """The misfit of each point, which may be `blur_m` off."""
        if kernels := calls.compiled():
            directions = rays.rise, rays.east_m, rays.north_m
            return kernels.polarization_misfit(self._axis, self._variance, directions, FREEDOM, blur_m)
        blur2 = np.square(np.float32(blur_m) * rays.per_m)  # the azimuth that a cell fills, squared
        misfit = np.zeros(len(rays.points_m))
        if self._has_p:
            misfit += self._of_p(rays, blur2)
        if self._has_s:
            misfit += self._of_s(rays, blur2)
        return misfit


class Terms:
    """Both misfits of one event, made ready for the many points of a search."""

    def __init__(self, observations: Observations) -> None:
        self.used, self.timing, self.polarization = (
            observations.is_picked,
            Timing(observations),
            Polarization(observations),
        )


def with_observed_scatter(observations: Observations, places_m: np.ndarray, point_m: np.ndarray) -> Observations:
    """With the errors of P's directions widened to how far they scatter about a trial source, if that is further.

    Tools that ring turn a clean pulse aside, which its own linearity does not show.

    Args:
        seen: the picks.
        places_m: of the receivers (receivers, 3).
        point_m: the trial source.
    """
    usable = observations.is_picked[P] & (observations.spread[P] < _STRAY)
    if usable.sum() < _FEWEST_DIRECTIONS:
        return observations
    east_m, north_m = (places_m[usable, :2] - point_m[:2]).T
    u_east, u_north, _ = observations.axis[P, usable].T
    sideways = (north_m * u_east - east_m * u_north) / (np.hypot(east_m, north_m) + _NEAREST_M)
    observed = np.minimum(np.abs(sideways), _STRAY).mean() * np.sqrt(np.pi / 2)  # as a Gaussian's deviation
    excess_variance = observed**2 - np.square(observations.spread[P, usable]).mean() - _AZIMUTH_FLOOR**2
    excess = np.sqrt(max(excess_variance, 0))
    return replace(observations, spread=np.hypot(observations.spread, [[excess], [0]]))
