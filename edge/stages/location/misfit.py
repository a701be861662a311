"""How badly a point explains an event's picks and polarizations. All tails are heavy, so outliers count little."""

from dataclasses import replace

import numpy as np

from edge.site.tables import Tables
from edge.site.velocity import P, S
from edge.stages.picking.sources import Observations

FREEDOM = 4.0  # of Student's t
USUAL_MISFIT = 0.7  # its mean for one pick
_AZIMUTH_FLOOR, _DIP_FLOOR, _S_FLOOR = 0.035, 0.25, 0.09  # radians that coupling and layering add
_STRAY = 0.3  # radians; a direction that is further off counts as this far


def student(z2: np.ndarray) -> np.ndarray:
    """Minus the log density of Student's t, from squared standard scores."""
    return (FREEDOM + 1) / 2 * np.log1p(z2 / FREEDOM)


def _origin(delays: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The robust mean of each row of (points, picks), and the misfit about it."""
    origin = delays @ weight / weight.sum()
    for _ in range(2):
        trust = weight / (FREEDOM + np.square(delays - origin[:, None]) * weight)
        origin = np.einsum("ij,ij->i", delays, trust) / trust.sum(axis=1)
    return origin, student(np.square(delays - origin[:, None]) * weight).sum(axis=1)


def timing(seen: Observations, times_s: np.ndarray, blur_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Origin time and misfit of each point, from traveltimes (points, 2, receivers) good to `blur_s` (2,)."""
    origins, variances, misfit = [], [], np.zeros(len(times_s))
    for phase in np.flatnonzero(seen.used.any(axis=1)):
        used = seen.used[phase]
        weight = (1 / (seen.sigma_s[phase, used] ** 2 + blur_s[phase] ** 2)).astype(np.float32)
        origin, cost = _origin(seen.time_s[phase, used].astype(np.float32) - times_s[:, phase, used], weight)
        origins.append(origin)
        variances.append(1 / weight.sum() + (seen.offset_s**2 + blur_s[phase] ** 2) / 2)
        misfit += cost
    if len(origins) == 1:
        return origins[0], misfit
    apart = origins[S] - origins[P]
    z2 = apart**2 / sum(variances)
    # Many picks agree on this offset, so it is let off more slowly than a single pick is.
    return origins[P] + apart * variances[P] / sum(variances), misfit + 4 * student(z2 / 4)


def polarization(seen: Observations, tables: Tables, points_m: np.ndarray, blur_m: float) -> np.ndarray:
    """Misfit of each point: P moves along its ray, and S across its own."""
    misfit, usable = np.zeros(len(points_m)), seen.used & (seen.spread < 0.7)
    if not usable.any():
        return misfit
    places, rises = tables.receivers.position_m, tables.rise(points_m)
    east, north = ((places[:, axis, None] - points_m[:, axis]).astype(np.float32) for axis in (0, 1))
    per_m = 1 / (np.sqrt(east * east + north * north) + np.float32(1e-3))  # (receivers, points)
    east, north, blur2 = east * per_m, north * per_m, np.square(blur_m * per_m)
    for phase in np.flatnonzero(usable.any(axis=1)):
        r = usable[phase]
        u_east, u_north, u_up = seen.axis[phase, r].T[..., None].astype(np.float32)
        spread2, rise = seen.spread[phase, r, None].astype(np.float32) ** 2, rises[:, phase].T[r]
        run, radial = np.sqrt(np.maximum(1 - rise**2, 0)), east[r] * u_east + north[r] * u_north
        if phase == P:
            sideways, dip = north[r] * u_east - east[r] * u_north, radial * rise - u_up * run
            sharp = spread2 + _AZIMUTH_FLOOR**2
            blurred = sharp + np.minimum(blur2[r], 1) * (1 - u_up**2)
            # Straight below a receiver every azimuth fits. The density's own height makes up for that.
            misfit += (student(sideways**2 / blurred) + np.log(blurred / sharp) / 2).sum(axis=0)
            misfit += 0.5 * student(dip**2 / (spread2 + _DIP_FLOOR**2 + blur2[r])).sum(axis=0)
        else:
            floor2 = _S_FLOOR**2 + (_DIP_FLOOR * u_up) ** 2
            misfit += student((radial * run + u_up * rise) ** 2 / (spread2 + floor2 + blur2[r])).sum(axis=0)
    return misfit


def with_observed_scatter(seen: Observations, places_m: np.ndarray, point_m: np.ndarray) -> Observations:
    """With the errors of P's directions widened to how far they scatter about a trial source, if that is further.

    Tools that ring turn a clean pulse aside, which its own linearity does not show.
    """
    usable = seen.used[P] & (seen.spread[P] < _STRAY)
    if usable.sum() < 3:
        return seen
    east_m, north_m = (places_m[usable, :2] - point_m[:2]).T
    u_east, u_north, _ = seen.axis[P, usable].T
    sideways = (north_m * u_east - east_m * u_north) / (np.hypot(east_m, north_m) + 1e-3)
    observed = np.minimum(np.abs(sideways), _STRAY).mean() * np.sqrt(np.pi / 2)  # as a Gaussian's deviation
    excess = observed**2 - np.square(seen.spread[P, usable]).mean() - _AZIMUTH_FLOOR**2
    return replace(seen, spread=np.hypot(seen.spread, [[np.sqrt(max(excess, 0))], [0]]))
