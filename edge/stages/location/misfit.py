"""How badly a point explains an event's picks and polarizations. All tails are heavy, so outliers count little.

A misfit is minus a log likelihood, so that misfits add, and the posterior is proportional to exp(-misfit).
"""

from dataclasses import replace

import numpy as np

from edge.site.tables import Rays
from edge.site.velocity import P, S
from edge.stages.picking.sources import Observations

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


def _summed(scaled2: np.ndarray) -> np.ndarray:
    """`student` summed over the first axis, from squared standard scores that are already divided by `FREEDOM`."""
    scaled2 += 1
    return (FREEDOM + 1) / 2 * np.log(scaled2, out=scaled2).sum(axis=0)


def _chosen(mask: np.ndarray) -> np.ndarray | slice:
    """An index that copies nothing if it takes all."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def _origin(delays: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's origin time and the misfit about it, by iteratively reweighted least squares.

    Args:
        delays: pick minus traveltime (picks, points), in seconds.
        variance: of each pick (picks,).
    """
    weight = 1 / variance
    origin = weight @ delays / weight.sum()
    knee = FREEDOM * variance[:, None]  # the squared residual from which a pick's pull weakens
    for _ in range(_REWEIGHTINGS):
        trust = 1 / (np.square(delays - origin) + knee)
        origin = (delays * trust).sum(axis=0) / trust.sum(axis=0)
    return origin, _summed(np.square(delays - origin) / knee)


def timing(seen: Observations, rays: Rays, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The origin time and the misfit of each point.

    P and S each give an origin time of their own, since all picks of one phase may share an error. How far the two
    differ is then one more residual.

    Args:
        seen: the picks.
        rays: from the points to the receivers.
        blur_s: how far the P and the S traveltimes (2,) may be off, because a point stands for a whole cell.
    """
    origins, variances, misfit = [], [], np.zeros(len(rays.points_m))
    for phase in np.flatnonzero(seen.used.any(axis=1)):
        used = _chosen(seen.used[phase])
        variance = (seen.sigma_s[phase, used] ** 2 + blur_s[phase] ** 2).astype(np.float32)
        delays = seen.time_s[phase, used, None].astype(np.float32) - rays.time_s[phase, used]
        origin, of_phase = _origin(delays, variance)
        misfit += of_phase
        shared_variance = (seen.offset_s**2 + blur_s[phase] ** 2) / 2
        origins.append(origin)
        variances.append(float(1 / (1 / variance).sum() + shared_variance))
    if len(origins) == 1:
        return origins[0], misfit
    apart = origins[S] - origins[P]
    origin = origins[P] + apart * variances[P] / sum(variances)
    z2 = apart**2 / sum(variances)
    return origin, misfit + _OFFSET_PICKS * student(z2 / _OFFSET_PICKS)


def polarization(seen: Observations, rays: Rays, blur_m: float) -> np.ndarray:
    """The misfit of each point, which may be `blur_m` off: P moves along its ray, and S across its own.

    The residuals are parts of the motion's unit vector that should be zero, so its sign does not matter. For P they
    are the part across the ray's vertical plane (`sideways`), and that across the ray within the plane (`dip`). For S
    it is the part `along` the ray. Each is about an angle in radians while it is small.
    """
    misfit = np.zeros(len(rays.points_m))
    usable = seen.used & (seen.spread < _USELESS_SPREAD)
    for phase in np.flatnonzero(usable.any(axis=1)):
        used = _chosen(usable[phase])
        # The motion's unit vector and its error, as (receivers, 1).
        u_east, u_north, u_up = seen.axis[phase, used].T[..., None].astype(np.float32)
        spread2 = seen.spread[phase, used, None].astype(np.float32) ** 2
        # The ray's, as (receivers, points).
        east, north = (part[used] for part in rays.heading)
        rise, run = rays.rise[phase, used], rays.run[phase, used]
        blur2 = np.square(np.float32(blur_m) * rays.per_m[used])  # the azimuth that a cell fills, squared
        radial = east * u_east + north * u_north
        if phase == P:
            sideways = north * u_east - east * u_north
            sharp = spread2 + _AZIMUTH_FLOOR**2
            blurred = sharp + np.minimum(blur2, 1) * (1 - u_up**2)
            # Straight below a receiver every azimuth fits. The density's own height makes up for that.
            height = np.log(blurred / sharp).sum(axis=0) / 2
            misfit += _summed(sideways**2 / (FREEDOM * blurred)) + height
            dip = radial * rise - u_up * run
            dip_variance = blur2 + (spread2 + _DIP_FLOOR**2)
            misfit += _summed(dip**2 / (FREEDOM * dip_variance)) / 2  # layers bend all rays alike, so it counts half
        else:
            along = radial * run + u_up * rise
            floor2 = _S_FLOOR**2 + (_DIP_FLOOR * u_up) ** 2
            misfit += _summed(along**2 / (FREEDOM * (blur2 + (spread2 + floor2))))
    return misfit


def with_observed_scatter(seen: Observations, places_m: np.ndarray, point_m: np.ndarray) -> Observations:
    """With the errors of P's directions widened to how far they scatter about a trial source, if that is further.

    Tools that ring turn a clean pulse aside, which its own linearity does not show.

    Args:
        seen: the picks.
        places_m: of the receivers (receivers, 3).
        point_m: the trial source.
    """
    usable = seen.used[P] & (seen.spread[P] < _STRAY)
    if usable.sum() < _FEWEST_DIRECTIONS:
        return seen
    east_m, north_m = (places_m[usable, :2] - point_m[:2]).T
    u_east, u_north, _ = seen.axis[P, usable].T
    sideways = (north_m * u_east - east_m * u_north) / (np.hypot(east_m, north_m) + _NEAREST_M)
    observed = np.minimum(np.abs(sideways), _STRAY).mean() * np.sqrt(np.pi / 2)  # as a Gaussian's deviation
    excess_variance = observed**2 - np.square(seen.spread[P, usable]).mean() - _AZIMUTH_FLOOR**2
    excess = np.sqrt(max(excess_variance, 0))
    return replace(seen, spread=np.hypot(seen.spread, [[excess], [0]]))
