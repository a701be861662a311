"""The azimuth and the dimensions of a cloud of events."""

from dataclasses import dataclass

import numpy as np

FEWEST_LOCATED = 8  # events, for a shape
_CORE_SHARE = 0.95  # of the events, nearest to the median, that give the azimuth; a few outliers would turn it
_EXTENT_QUANTILES = (0.05, 0.95)
_LARGEST_AZIMUTH_ERROR_DEG = 90.0  # that of a round cloud


@dataclass(frozen=True)
class Shape:
    """Each extent runs from the 5th to the 95th percentile of the events."""

    azimuth_deg: float  # of the long axis in map view, from 0 to 180
    azimuth_error_deg: float
    length_m: float
    width_m: float
    height_m: float
    top_m: float
    bottom_m: float


def _extent(values: np.ndarray) -> float:
    return float(np.ptp(np.quantile(values, _EXTENT_QUANTILES)))


def _azimuth_error_deg(minor_variance: float, major_variance: float, count: int) -> float:
    """The standard error of a principal axis of so many points (Anderson 1963)."""
    if major_variance <= minor_variance:
        return _LARGEST_AZIMUTH_ERROR_DEG
    error_rad = np.sqrt(abs(minor_variance * major_variance) / count) / (major_variance - minor_variance)
    return min(float(np.degrees(error_rad)), _LARGEST_AZIMUTH_ERROR_DEG)


def shape_of(position_m: np.ndarray) -> Shape | None:
    """The shape of positions (events, 3). None if they are too few."""
    if len(position_m) < FEWEST_LOCATED:
        return None
    epicentres_m = position_m[:, :2] - np.median(position_m[:, :2], axis=0)
    radius_m = np.linalg.norm(epicentres_m, axis=1)
    core_m = epicentres_m[radius_m <= np.quantile(radius_m, _CORE_SHARE)]

    (minor_variance, major_variance), axes = np.linalg.eigh(np.cov(core_m.T))
    minor_axis, major_axis = axes.T
    azimuth_deg = float(np.degrees(np.arctan2(*major_axis)))
    top_m, bottom_m = np.quantile(position_m[:, 2], _EXTENT_QUANTILES).tolist()
    return Shape(
        azimuth_deg=round(azimuth_deg, 1) % 180,
        azimuth_error_deg=_azimuth_error_deg(minor_variance, major_variance, len(core_m)),
        length_m=_extent(epicentres_m @ major_axis),
        width_m=_extent(epicentres_m @ minor_axis),
        height_m=bottom_m - top_m,
        top_m=top_m,
        bottom_m=bottom_m,
    )
