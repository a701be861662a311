"""Positions and their errors as arrays, on the axes east, north and depth."""

import numpy as np

from edge.catalogue.records import Estimate, Event, Origin

CHI_SQUARE_90 = 6.25  # with three degrees of freedom: the squared Mahalanobis radius of the 90% error ellipsoid


def position(located: Event | Origin | Estimate) -> np.ndarray:
    """The hypocentre (3,) in metres; NaN where it is unknown."""
    if located.position_m is None:
        return np.full(3, np.nan)
    return np.array(located.position_m, float)


def covariance(located: Event | Origin) -> np.ndarray:
    """The covariance (3, 3) in square metres. Where it is unknown it is NaN on the diagonal, and zero elsewhere."""
    if located.covariance_m2 is None:
        return np.diag(np.full(3, np.nan))
    matrix_m2 = np.array(located.covariance_m2, float)
    is_off_diagonal = ~np.eye(3, dtype=bool)
    matrix_m2[is_off_diagonal & np.isnan(matrix_m2)] = 0.0
    return matrix_m2


def standard_errors(located: Event | Origin) -> np.ndarray:
    """Of the position (3,), in metres; NaN where they are unknown."""
    return np.sqrt(np.diag(covariance(located)))
