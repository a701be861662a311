"""The errors of a hypocentre that the posterior does not show."""

import numpy as np

from edge.processing.location.misfit import MEAN_PICK_MISFIT, MisfitTerms
from edge.processing.location.observations import OriginFit
from edge.site.boxes import distance_outside_m
from edge.site.site import Site
from edge.site.tables import Rays

_PRIOR_PICKS = 8  # the picks' stated errors count as much as the residuals of so many picks
_FITTED_COORDINATES = 3  # are taken from the picks' degrees of freedom; the origin time is not
_BOUNDARY_MARGIN = 0.01  # of a box's side: a point so near a face, beyond one cell, is on the boundary

# Outside the search volume these shares of a distance add to the standard error.
_UNCALIBRATED_ROCK = 0.05  # of the distance beyond the volume, where nobody has calibrated the velocities
_SHARED_DIRECTION_ERROR = 0.02  # of the distance to the receivers, whose directions of motion all err alike
_PHASE_MISIDENTIFICATION = 0.5  # of that distance, for a single phase: its curvature misleads if P was taken for S


def reduced_misfit(terms: MisfitTerms, rays: Rays) -> float:
    """The misfit of the arrival times over that expected from their errors, drawn towards one where picks are few.

    Like a reduced chi-square, it is a factor on variances, and is below one for a very good fit.

    Args:
        terms: the event's picks.
        rays: from its hypocentre.
    """
    _, misfit = terms.timing(rays, blur_s=np.zeros(2))
    observed = misfit[0] / MEAN_PICK_MISFIT
    expected = max(terms.pick_count - _FITTED_COORDINATES, 1)
    return float((_PRIOR_PICKS + observed) / (_PRIOR_PICKS + expected))


def is_on_boundary(box_m: np.ndarray, point_m: np.ndarray, cell_m: np.ndarray, has_top: bool = True) -> bool:
    """Whether a point lies within one cell, and a hundredth of a box, of one of the box's faces.

    Args:
        box_m: the box (2, 3).
        point_m: the point.
        cell_m: the size (3,) of the search's cells.
        has_top: whether the top face counts.
    """
    margin_m = _BOUNDARY_MARGIN * np.ptp(box_m, axis=0) + cell_m
    is_near_low = point_m - box_m[0] < margin_m
    is_near_high = box_m[1] - point_m < margin_m
    if not has_top:
        is_near_low[2] = False
    return bool(is_near_low.any() or is_near_high.any())


def systematic_variance_m2(site: Site, origin: OriginFit, is_single_phase: bool) -> float:
    """The variance, on each axis, of the errors that leave no residual.

    Args:
        site: gives the receivers, the boxes and the error of the velocities.
        origin: the hypocentre.
        is_single_phase: whether it rests on one phase.
    """
    distance_m = site.receivers.mean_distance_m(origin.position_m)
    velocity_error = site.settings.model.error_percent / 100
    sigmas_m = [velocity_error * distance_m]  # wrong velocities stretch the whole ray
    if origin.is_edge:
        sigmas_m.append(_UNCALIBRATED_ROCK * float(distance_outside_m(site.volume_m, origin.position_m)))
        sigmas_m.append(_SHARED_DIRECTION_ERROR * distance_m)
        if is_single_phase:
            sigmas_m.append(_PHASE_MISIDENTIFICATION * distance_m)
        if is_on_boundary(site.region_m, origin.position_m, np.zeros(3), has_top=False):
            sigmas_m.append(distance_m)  # it may lie anywhere beyond the region
    return float(np.square(sigmas_m).sum())
