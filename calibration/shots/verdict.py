"""Whether a calibration is good enough to use. Each problem is one sentence, with what to do about it."""

from collections.abc import Sequence

import numpy as np

from calibration.shots.finding import ShotRecord
from calibration.shots.inversion import Inversion
from calibration.shots.leave_one_out import relative_errors
from calibration.shots.prior import prior_covariance
from calibration.shots.table import Shot
from calibration.traveltimes.derivatives import layer_parameters
from edge.site.posterior import LAYER_PARAMETERS
from edge.site.site import Site
from edge.site.velocity import S

_MAX_RELATIVE_ERROR = 0.04  # the median location error of a shot that is left out, over its distance
_MAX_SCATTER = 3.0  # of the residuals, over the picks' stated errors
_MAX_PRIOR_CHI_SQUARE = 15.1  # of the five layer parameters' means along the rays: the prior's 99th percentile
_MAX_REJECTED_SHARE = 1 / 3  # of the shots that were found
_MIN_ORIENTED_SHARE = 0.5  # of the three-component tools in a well
MISWIRED = "the components are not as the site file says. Correct it as the warning says"


def _misfit_problems(inversion: Inversion, left_out_m: np.ndarray) -> list[str]:
    problems = []
    if inversion.scatter > _MAX_SCATTER:
        problems.append(
            f"the picks miss the model by {inversion.scatter:.1f} times their errors. Look at the picks in the gathers,"
            " check the positions of the shots and the receivers, and start from a model with each formation's layer"
        )
    if len(left_out_m) == 1:
        return [*problems, "one shot cannot be tested. Add two or more at other positions"]
    error = np.nanmedian(relative_errors(inversion.site, inversion.arrivals.positions_m, left_out_m))
    if error > _MAX_RELATIVE_ERROR:
        error_m = np.nanmedian(np.linalg.norm(left_out_m, axis=1))
        problems.append(
            f"a shot that is left out is located {error_m:.0f} m off in the median, {error:.0%} of its distance, and"
            f" the limit is {_MAX_RELATIVE_ERROR:.0%}. Check the positions of the shots and the receivers, or add shots"
        )
    return problems


def _plausibility_problems(start: Site, inversion: Inversion) -> list[str]:
    """An error that all shots share, as in their datum, leaves no residual but bends the model far from its prior."""
    if start.settings.model.grids:
        return []
    to_means = np.kron(np.eye(len(LAYER_PARAMETERS)), inversion.layer_weights())
    change = to_means @ (layer_parameters(inversion.site.model) - layer_parameters(start.model)).ravel()
    of_layers = slice(to_means.shape[1])
    covariance = to_means @ prior_covariance(start)[of_layers, of_layers] @ to_means.T
    if change @ np.linalg.solve(covariance, change) <= _MAX_PRIOR_CHI_SQUARE:
        return []
    return [
        "the velocities or the anisotropy have moved further from the starting model than is likely. Check that the"
        " shots and the receivers have the same origin and depth datum. If they do, calibrate again from this result"
    ]


def _coverage_problems(site: Site, records: Sequence[ShotRecord]) -> list[str]:
    """A well's events are located by S and by polarization. A surface array can do without either."""
    is_in_well = ~site.on_surface & np.any([record.has_three_components for record in records], axis=0)
    if not is_in_well.any():
        return []
    problems = []
    if np.isfinite(site.receivers.azimuth_deg[is_in_well]).mean() < _MIN_ORIENTED_SHARE:
        problems.append("most tools have no azimuth. Add a stronger shot, or one further to the side of the well")
    if not any(np.isfinite(record.time_s[S]).any() for record in records):
        problems.append(
            "no shot shows S, so every event's distance rests on the starting Vp/Vs. Add a source that sends S, such as"
            " a sleeve opening or a strong event beside a perforation"
        )
    return problems


def fit_problems(start: Site, inversion: Inversion, records: Sequence[ShotRecord], left_out_m: np.ndarray) -> list[str]:
    """What is wrong with a fitted model, or missing from it.

    Args:
        start: the starting model.
        inversion: of the shots that were kept.
        records: of those shots.
        left_out_m: their location errors (shots, 3), each when it is left out.
    """
    problems = _misfit_problems(inversion, left_out_m) + _plausibility_problems(start, inversion)
    return problems + _coverage_problems(inversion.site, records)


def table_problems(shots: Sequence[Shot], missing: int, rejected: int) -> list[str]:
    """Why the table of shots may have been matched with the wrong events.

    Args:
        shots: all that it lists.
        missing: how many of them were not found.
        rejected: how many were found, and did not fit.
    """
    if shots[0].time_ns is None and missing + rejected:
        return [
            "the shots have no times and not all are used, so each may have been taken for its neighbour. Give rough"
            " times, or take a misfire out of the table"
        ]
    found = len(shots) - missing
    if rejected > _MAX_REJECTED_SHARE * found:
        return [f"{rejected} of {found} shots do not fit. Check the table's positions and times"]
    return []
