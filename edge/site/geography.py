"""Between the site's coordinates and WGS84, on the plane that is tangent to the ellipsoid at the anchor."""

import numpy as np

from edge.site.settings import Anchor

_SEMI_MAJOR_AXIS_M = 6378137.0  # of WGS84
_ECCENTRICITY_SQUARED = 6.69437999014e-3  # of WGS84
_ITERATIONS = 4  # of the inverse projection, which converges quickly near the anchor


def to_site(anchor: Anchor, latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """East and north in metres, shape (..., 2).

    Args:
        anchor: ties the site's coordinates to the globe.
        latitude: in WGS84 degrees.
        longitude: in WGS84 degrees.
    """
    origin_m, axes = _tangent_plane(anchor)
    offset_m = _earth_centred(latitude, longitude) - origin_m
    return offset_m @ axes.T + [anchor.east_m, anchor.north_m]


def to_globe(anchor: Anchor, east_m: float, north_m: float) -> tuple[float, float]:
    """Latitude and longitude in WGS84 degrees: the inverse of `to_site`.

    Args:
        anchor: ties the site's coordinates to the globe.
        east_m: in the site's coordinates.
        north_m: in the site's coordinates.
    """
    point_m, axes = _tangent_plane(anchor)
    latitude = np.array(anchor.latitude)
    longitude = np.array(anchor.longitude)
    for _ in range(_ITERATIONS):
        misfit_m = [east_m, north_m] - to_site(anchor, latitude, longitude)
        x, y, z = point_m + misfit_m @ axes
        latitude = np.degrees(np.arctan2(z, (1 - _ECCENTRICITY_SQUARED) * np.hypot(x, y)))
        longitude = np.degrees(np.arctan2(y, x))
        point_m = _earth_centred(latitude, longitude)
    return float(latitude), float(longitude)


def _earth_centred(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The earth-centred, earth-fixed coordinates (..., 3) in metres of points on the ellipsoid."""
    lat = np.radians(latitude)
    lon = np.radians(longitude)
    prime_vertical_m = _SEMI_MAJOR_AXIS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    from_axis_m = prime_vertical_m * np.cos(lat)
    x = from_axis_m * np.cos(lon)
    y = from_axis_m * np.sin(lon)
    z = prime_vertical_m * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
    return np.stack([x, y, z], axis=-1)


def _tangent_plane(anchor: Anchor) -> tuple[np.ndarray, np.ndarray]:
    """The anchor's earth-centred position, and the unit vectors (2, 3) of the site's east and north there."""
    lat, lon, grid_north = np.radians([anchor.latitude, anchor.longitude, anchor.grid_north_deg])
    true_east = [-np.sin(lon), np.cos(lon), 0]
    true_north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    cosine = np.cos(grid_north)
    sine = np.sin(grid_north)
    rotation = np.array([[cosine, -sine], [sine, cosine]])

    origin_m = _earth_centred(np.array(anchor.latitude), np.array(anchor.longitude))
    return origin_m, rotation @ np.array([true_east, true_north])
