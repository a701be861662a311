"""The direction and size of a cloud of events."""

from dataclasses import dataclass

import numpy as np

FEWEST_PLACED = 8
_CORE_SHARE = 0.95  # of the events, nearest to the middle, that give the direction; a few strays would sway it
_EXTENT_QUANTILES = (0.05, 0.95)


@dataclass(frozen=True)
class Shape:
    """Each extent holds nine tenths of the events."""

    azimuth_deg: float  # of the long axis in map view, from 0 to 180
    azimuth_error_deg: float
    length_m: float
    width_m: float
    height_m: float
    top_m: float
    bottom_m: float


def _extent(values: np.ndarray) -> float:
    return float(np.ptp(np.quantile(values, _EXTENT_QUANTILES)))


def shape_of(place_m: np.ndarray) -> Shape | None:
    """Of positions (events, 3) east, north and deep. None if they are too few."""
    if len(place_m) < FEWEST_PLACED:
        return None
    flat_m = place_m[:, :2] - np.median(place_m[:, :2], axis=0)
    radius_m = np.linalg.norm(flat_m, axis=1)
    core_m = flat_m[radius_m <= np.quantile(radius_m, _CORE_SHARE)]
    (small, large), axes = np.linalg.eigh(np.cov(core_m.T))
    across, along = axes.T
    # The standard error of a principal axis (Anderson 1963). It grows without bound as the cloud becomes round.
    error_rad = np.sqrt(abs(small * large) / len(core_m)) / (large - small) if large > small else np.inf
    top_m, bottom_m = np.quantile(place_m[:, 2], _EXTENT_QUANTILES)
    return Shape(
        azimuth_deg=round(float(np.degrees(np.arctan2(*along))), 1) % 180,
        azimuth_error_deg=min(float(np.degrees(error_rad)), 90.0),
        length_m=_extent(flat_m @ along),
        width_m=_extent(flat_m @ across),
        height_m=float(bottom_m - top_m),
        top_m=float(top_m),
        bottom_m=float(bottom_m),
    )
